import numpy as np
import pyomo.environ as pyo
import pytest


def test_simulation_gives_the_running_cost(example):
    runs = example.runs
    costs = (runs.states[:, 1:] @ example.HOLDING_COST).sum(axis=1)
    costs += example.RAMP_COST * (np.diff(runs.inputs, axis=1) ** 2).sum(axis=(1, 2))
    error = costs.std() / np.sqrt(len(runs))
    assert costs.mean() == pytest.approx(example.m.running.bound(), abs=4 * error)


def test_simulation_starts_from_the_chosen_stock_and_keeps_the_risks(example):
    m, runs = example.m, example.runs
    assert runs.states[0, 0] == pytest.approx([m.starting_stock[p]() for p in m.products])
    capacity = np.array([m.capacity[p]() for p in m.products])
    assert (runs.states < 0).mean(axis=0).max() <= example.RISK
    assert (runs.inputs > capacity + 1e-3).mean(axis=0).max() <= example.RISK


def test_the_budgets_price_is_the_slope_of_the_optimum(example):
    m, costs = example.m.clone(), []
    for change in -5, 5:
        m.funds = example.m.funds.value + change
        pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
        costs.append(m.cost())
    price = example.m.dual[example.m.budget]
    assert price < -0.1
    assert price == pytest.approx((costs[1] - costs[0]) / 10, rel=0.02)


def test_free_capacity_is_worth_the_funds_that_it_releases(example):
    m = example.m
    for p in m.products:
        worth = m.capacity_price[p] * (1 - m.dual[m.budget])
        assert -m.overtime[p].shadow_price.sum() == pytest.approx(worth, rel=1e-3)


def test_it_draws_a_picture(example):
    assert example.pictures == ["capacity.png"]
