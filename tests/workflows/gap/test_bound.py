"""`optimality_gap` against optima that dynamic programming or algebra gives."""

import math
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct

import pyomo_mjls as mj
from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.workflows.gap import relaxed
from tests import reservoir
from tests.reservoir import lake, model, optimum, solved


@pytest.mark.parametrize("keywords", [{}, {"memory": 1}, {"cells": 2}, {"purify": "inputs"}])
def test_the_bound_of_a_small_tree_is_the_optimum_and_the_model_is_left_alone(keywords):
    m = solved(model(**keywords))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = reservoir.values(m), [c.name for c in m.component_objects(active=True)]
    gap = mj.optimality_gap(m)
    assert (gap.design, gap.bound) == pytest.approx((m.cost(), optimum()), 1e-6)
    assert gap.relative == pytest.approx(1 - optimum() / m.cost(), abs=1e-6)
    assert (reservoir.values(m), [c.name for c in m.component_objects(active=True)]) == before
    assert not m.dual
    assert solved(m).cost() == pytest.approx(gap.design)


def test_the_bound_stays_below_the_optimum_where_paths_merge():
    gap = mj.optimality_gap(solved(model(lake(14), cells=5)))
    assert 0.97 * optimum(14) <= gap.bound <= optimum(14) + 1e-6


def test_the_bound_takes_the_worst_disturbance():
    plant = lake(Bd=-1)
    gap = mj.optimality_gap(solved(model(plant, cells=4, uncertainty=mj.Box(plant.d, 1))))
    assert optimum() < gap.bound <= optimum(loss=1) + 1e-6 <= gap.design + 2e-6


def test_under_a_radius_the_bound_takes_the_driest_chain():
    gap = mj.optimality_gap(solved(model(lake(radius=0.1), cells=4)))
    assert gap.bound == pytest.approx(optimum(transition=[[0.6, 0.4], [0.3, 0.7]]), 1e-6)


def effort_model(plant, **keywords):
    inputs = plant.u if plant.horizon < math.inf else plant.u[0]
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, **keywords)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(inputs))
    m.cost = pyo.Objective(expr=m.effort.bound)
    return m


def test_without_noise_bounds_on_moments_lose_nothing():
    plant = lake(3)
    m = effort_model(plant, memory=2)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[2:], bound=2)
    m.aim = mj.RobustMeanQuadratic(policy=m.policy, form=mj.sum_squares(plant.x[3] - 5), bound=1)
    gap = mj.optimality_gap(solved(m))
    assert gap.bound == pytest.approx(gap.design, 1e-4)


def test_the_bound_ignores_noise_and_names_what_it_leaves_out():
    plant = mj.System(A=1, B=1, Bs=0.1, x0=4, horizon=2)
    m = effort_model(plant)
    m.arrive = mj.RobustMeanBound(policy=m.policy, signal=plant.x[2], upper=2)
    m.safe = mj.ChanceConstraint(policy=m.policy, signal=plant.x[2], upper=2, risk=0.01)
    gap = mj.optimality_gap(solved(m))
    assert gap.bound == pytest.approx(2, 1e-5)  # two steps of -1
    assert gap.design > 2.1
    assert gap.left_out == ("safe",)
    assert "leaves out safe" in str(gap)


def test_a_periodic_chain_that_runs_for_ever_gives_no_bound(caplog):
    chain = mj.MarkovChain([[0, 1], [1, 0]], 0)
    plant = mj.System(A=0.5, B=1, Bs=1, chain=chain, horizon=math.inf)
    gap = mj.optimality_gap(solved(effort_model(plant)))
    assert (gap.bound, gap.relative, gap.left_out) == (-math.inf, math.inf, ("effort",))
    assert "found no bound" in caplog.text


def test_two_policies_are_bounded_together():
    m = pyo.ConcreteModel()
    m.north, m.south = model(cells=2), model(lake(4))
    m.north.cost.deactivate()
    m.south.cost.deactivate()
    m.profit = pyo.Objective(expr=100 - m.north.bill.bound - m.south.bill.bound, sense=pyo.maximize)
    assert mj.optimality_gap(solved(m)).bound == pytest.approx(100 - optimum() - optimum(4), 1e-6)


@pytest.mark.parametrize("status", [Status.INACCURATE, Status.TIME_LIMIT])
def test_a_solve_that_is_not_optimal_gives_no_bound(monkeypatch, status):
    def spoilt(*arguments, solve=relaxed.solve_aside):
        translation, outcome = solve(*arguments)
        return translation, replace(outcome, status=status)

    monkeypatch.setattr(relaxed, "solve_aside", spoilt)
    gap = mj.optimality_gap(solved(model(cells=2)))
    assert gap.bound == -math.inf
    assert "no bound" in str(gap)


def test_an_interrupt_leaves_the_model_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    m = solved(model(cells=2))
    before = reservoir.values(m)
    monkeypatch.setattr(relaxed, "solve_aside", interrupt)
    with pytest.raises(KeyboardInterrupt):
        mj.optimality_gap(m)
    assert reservoir.values(m) == before
    assert solved(m).cost() == pytest.approx(before["bill.bound"])


def in_disjunct(m):
    m.option = Disjunct()
    m.option.low = mj.RobustBound(policy=m.policy, signal=m.policy.system.x[1], lower=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.cost.deactivate(), "one active objective, but has 0"),
        (lambda m: m.capacity.set_value(3), "must hold a solution, but its values break storage"),
        (lambda m: m.bill.bound.set_value(1), "must hold a solution"),
        (
            lambda m: m.add_component("cheap", pyo.Constraint(expr=m.bill.bound <= 1)),
            "a constraint",
        ),
        (in_disjunct, r"option\.low must not lie in a Disjunct"),
    ],
)
def test_a_model_without_a_solution_or_beyond_reach_is_refused(change, words):
    m = solved(model(cells=2))
    change(m)
    with pytest.raises(ValueError, match=words):
        mj.optimality_gap(m)


def test_an_unsolved_model_is_refused():
    with pytest.raises(ValueError, match=r"[Ss]olve"):
        mj.optimality_gap(model(cells=2))
