import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj


@pytest.mark.parametrize("solver", ["mjls", "appsi_highs"])
def test_the_cost_is_the_published_one(example, solver):
    assert example.costs[solver] == pytest.approx(44272.8275, rel=1e-6)


def test_the_least_nominal_cost_among_those_policies_is_the_published_one(example):
    assert example.frugal.cost() == pytest.approx(35076.7368, rel=1e-6)


@pytest.mark.parametrize("name", ["published", "frugal", "siting"])
def test_the_limits_hold_at_corners_of_the_box(example, name):
    controller = getattr(example, name).policy.controller()
    signs = np.random.default_rng(0).choice([-1, 1], size=(2000, example.N))
    errors = signs * example.DEMAND_ERROR * example.DEMAND
    runs = mj.simulate(controller, zeta=np.pad(errors, [(0, 0), (1, 0)]))
    assert example.MIN_STOCK - 1e-3 <= runs.states.min() <= runs.states.max()
    assert runs.states.max() <= example.MAX_STOCK + 1e-3
    assert -1e-3 <= runs.inputs.min() <= runs.inputs.max() <= example.MAX_OUTPUT + 1e-3
    assert runs.inputs.sum(axis=1).max() <= example.MAX_TOTAL + 1e-3


def test_no_other_choice_of_sites_is_cheaper(example):
    # Two factories cannot meet the largest total demand, which leaves five choices.
    assert (1 + example.DEMAND_ERROR) * example.DEMAND.sum() > 2 * example.MAX_TOTAL
    unit_cost, setup_cost = example.SITE_UNIT_COST, example.SETUP_COST
    costs = {}
    for sites in *itertools.combinations(unit_cost, 3), tuple(unit_cost):
        m = example.build({f: unit_cost[f] for f in sites}, setup_cost={})
        pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
        costs[sites] = m.cost() + sum(setup_cost[f] for f in sites)
    assert tuple(example.opened) == min(costs, key=costs.get)
    assert example.siting.cost() == pytest.approx(min(costs.values()), rel=1e-4)


def test_it_draws_a_picture(example):
    assert example.pictures == ["inventory.png"]
