"""A violation is measured against the inequality's own data, whatever stands beside it."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_mjls as mj
from pyomo_mjls.closed_loop.coordinates import TreeCoordinates
from pyomo_mjls.closed_loop.loop import ClosedLoop


def open_loop(plant, inputs, **keywords):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, open_loop=True, **keywords)
    for t, u in enumerate(inputs):
        m.policy.offset(t)[0].value = u
    return m


def status(m):
    return mj.verify(m)[m.spec].status


@pytest.mark.parametrize("state", [1, 1e4, 1e8])
@pytest.mark.parametrize("ends", [(-1, 1), (None, 1), (-1e9, 1)])
@pytest.mark.parametrize(("u", "expected"), [(1.01, "VIOLATED"), (1 + 1e-6, "holds")])
def test_a_large_state_excuses_no_input(state, ends, u, expected):
    plant = mj.System(A=0.5, B=1, x0=state, horizon=2)
    m = open_loop(plant, [u, 0])
    m.spec = mj.RobustMeanBound(policy=m.policy, signal=plant.u, lower=ends[0], upper=ends[1])
    assert status(m) == expected


@pytest.mark.parametrize("origin", [0, 1e6, -1e9])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize(("miss", "expected"), [(1e-2, "VIOLATED"), (1e-7, "holds")])
def test_origin_and_units_change_nothing(origin, unit, miss, expected):
    plant = mj.System(A=1, B=1, Bd=1, x0=origin * unit, horizon=2)
    m = open_loop(plant, [(1 + miss) * unit, 0], uncertainty=mj.Box(plant.d, 0.5 * unit))
    m.spec = mj.RobustMeanBound(policy=m.policy, signal=plant.x[2], upper=(origin + 2) * unit)
    assert status(m) == expected


@pytest.mark.parametrize("constant", [0, 1e6])
@pytest.mark.parametrize(("bound", "expected"), [(3.99, "VIOLATED"), (4 - 1e-6, "holds")])
def test_a_constant_in_a_form_changes_nothing(constant, bound, expected):
    plant = mj.System(A=1, B=1, x0=1, horizon=1)
    m = open_loop(plant, [1])
    form = mj.sum_squares(plant.x[1]) + constant
    m.spec = mj.RobustAverageQuadratic(policy=m.policy, form=form, bound=bound + constant)
    assert status(m) == expected


@pytest.mark.parametrize(("small", "expected"), [(0.99, "VIOLATED"), (1, "holds")])
def test_a_large_variance_hides_no_small_one(small, expected):
    turn = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    plant = mj.System(A=np.eye(2), B=[1, 0], Bs=turn * [1e3, 1], horizon=1)
    m = open_loop(plant, [0])
    bound = turn @ np.diag([1e6, small]) @ turn.T
    m.spec = mj.CovarianceBound(policy=m.policy, signal=plant.x[1], bound=bound)
    assert status(m) == expected
    assert mj.verify(m)[m.spec].attained == pytest.approx(1 / small)


@pytest.mark.parametrize(("t", "expected"), [(0.9, "VIOLATED"), (1, "holds")])
@pytest.mark.parametrize("x", [1e6, 1e9])
def test_a_large_eigenvalue_hides_no_negative_one(t, expected, x):
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(initialize=x), pyo.Var(initialize=t + 200 / x)
    x, t = m.x, m.t
    m.spec = mj.MatrixInequality(matrix=[[x + t + 19, x - t + 1], [x - t + 1, x + t - 21]])
    assert status(m) == expected


@pytest.mark.parametrize("transformation", ["gdp.bigm", None])
def test_the_chosen_disjunct_is_verified(transformation):
    plant = mj.System(A=1, B=1, horizon=1)
    m = open_loop(plant, [15])
    m.small, m.large = Disjunct(), Disjunct()
    m.small.cap = mj.RobustMeanBound(policy=m.policy, signal=plant.u, upper=9)
    m.large.cap = mj.RobustMeanBound(policy=m.policy, signal=plant.u, upper=20)
    m.choice = Disjunction(expr=[m.small, m.large])
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m, bigM=1000)
    for small in True, False:
        m.small.indicator_var.value, m.large.indicator_var.value = small, not small
        (verdict,) = mj.verify(m)
        assert verdict.component is (m.small if small else m.large).cap
        assert verdict.ok is not small


def halved_disturbance(patch):
    step = TreeCoordinates.step

    def halved(*at):
        return replace(maps := step(*at), added=0.5 * maps.added)

    patch.setattr(TreeCoordinates, "step", halved)


def shrunken_dynamics(patch):
    maps = ClosedLoop.maps
    patch.setattr(ClosedLoop, "maps", lambda *at: replace(e := maps(*at), state=0.7 * e.state))


SPECIFICATIONS = {
    "average": lambda m, x: mj.RobustAverageQuadratic(
        policy=m.policy, form=mj.sum_squares(x[1:]), bound=m.level
    ),
    "mean": lambda m, x: mj.RobustMeanQuadratic(
        policy=m.policy, form=mj.sum_squares(x[-1]), bound=m.level
    ),
    "entries": lambda m, x: mj.RobustMeanBound(
        policy=m.policy, signal=x[2:], lower=-m.level, upper=m.level
    ),
    "covariance": lambda m, x: mj.CovarianceBound(policy=m.policy, signal=x[-1], bound=m.level),
}


@pytest.mark.parametrize("fault", [None, halved_disturbance, shrunken_dynamics])
@pytest.mark.parametrize("kind", SPECIFICATIONS)
@pytest.mark.parametrize("horizon", [3, 9], ids=["every path", "sampled"])
def test_a_fault_that_design_and_analysis_share_is_caught(fault, kind, horizon, monkeypatch):
    if fault:
        fault(monkeypatch)
    chain = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], [0.5, 0.5])
    plant = mj.System(A=[0.8, 1], B=1, Bd=1, Bs=0.3, x0=1, chain=chain, horizon=horizon)
    m = pyo.ConcreteModel()
    m.level = pyo.Var()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Ball(plant.d, 1), open_loop=True)
    m.spec = SPECIFICATIONS[kind](m, plant.x)
    m.cost = pyo.Objective(expr=m.level)
    results = pyo.SolverFactory("mjls").solve(m)
    if fault and results.solver.outcome == "inaccurate":  # the solve's own replay caught it
        m.solutions.load_from(results)
    else:
        pyo.assert_optimal_termination(results)
    assert status(m) == ("VIOLATED" if fault else "holds")


def test_a_small_solve_runs_the_controller_before_it_says_optimal(monkeypatch):
    plant = mj.System(A=1, B=1, Bs=0.1, x0=1, horizon=2)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.spec = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = pyo.Objective(expr=m.spec.bound)
    step = mj.Run.step
    monkeypatch.setattr(mj.Run, "step", lambda *arguments: step(*arguments) + 0.1)
    assert pyo.SolverFactory("mjls").solve(m).solver.outcome == "inaccurate"
    assert m.spec.bound.value is None


@pytest.mark.parametrize("kind", ["RobustAverageQuadratic", "RobustMeanQuadratic"])
@pytest.mark.parametrize(("bound", "expected"), [(0.99, "VIOLATED"), (1, "holds")])
def test_a_policy_that_swings_wildly_does_not_excuse_itself(kind, bound, expected):
    plant = mj.System(A=1, B=1, x0=1, chain=mj.MarkovChain([[0.5] * 2] * 2, [0.5] * 2), horizon=1)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, open_loop=True)
    m.policy.offset(0, 0)[0].value, m.policy.offset(0, 1)[0].value = 1e6, -1e6
    m.level = pyo.Var(initialize=bound)
    form = mj.sum_squares(plant.x[1]) if "Mean" in kind else plant.x[1].sum()
    m.spec = getattr(mj, kind)(policy=m.policy, form=form, bound=m.level)
    assert status(m) == expected


@pytest.mark.parametrize(("horizon", "expected"), [(2, "VIOLATED"), (40, "NOT PROVEN")])
def test_a_fault_in_the_running_controller_is_caught(horizon, expected, monkeypatch):
    plant = mj.System(A=1, B=1, Bs=0.1, horizon=horizon)
    m = open_loop(plant, [0] * horizon)
    m.spec = mj.RobustMeanBound(policy=m.policy, signal=plant.u, upper=1)
    step = mj.Run.step
    monkeypatch.setattr(mj.Run, "step", lambda *arguments: step(*arguments) + 2)
    assert status(m) == expected


@pytest.mark.parametrize(("miss", "expected"), [(1.0, "VIOLATED"), (0.0, "holds")])
def test_a_wild_policy_does_not_hide_behind_a_far_origin(miss, expected):
    chain = mj.MarkovChain([[0.5] * 2] * 2, [0.5] * 2)
    plant, m = mj.System(A=1, B=1, Bs=0.1, x0=1e6, chain=chain, horizon=1), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, open_loop=True)
    m.policy.offset(0, 0)[0].value, m.policy.offset(0, 1)[0].value = 1e6 + 2 * miss, -1e6
    m.spec = mj.RobustMeanBound(policy=m.policy, signal=plant.x[1], upper=1e6)
    assert status(m) == expected


def test_runaway_offsets_excuse_no_covariance():
    plant, m = mj.System(A=1, B=1, Bs=1, horizon=1), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, open_loop=True)
    m.policy.offset(0)[0].value = 1e12
    m.spec = mj.CovarianceBound(policy=m.policy, signal=plant.x[1], bound=0.5)
    assert status(m) == "VIOLATED"
