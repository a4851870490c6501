"""How a solve by sweeps ends when it is not at an ordinary optimum."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj
from pyomo_mjls.policies import capacity
from pyomo_mjls.riccati import newton, response
from tests.masses import capped_masses
from tests.methods.moments.problems import regulator, solved

SWEEPS = "mjls.riccati"


def walk(**changes):
    return mj.System(**({"A": 1, "B": 1, "Bs": 1, "x0": 1, "horizon": 3} | changes))


def report(model, solver=SWEEPS, **keywords):
    return pyo.SolverFactory(solver).solve(model, **keywords).solver


@pytest.mark.parametrize("horizon", [3, math.inf])
@pytest.mark.parametrize(("cap", "outcome"), [(0.99, "infeasible"), (1.01, "optimal")])
def test_no_variance_is_below_that_of_the_last_noise(cap, outcome, horizon):
    m = regulator(plant := walk(horizon=horizon))
    m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[2], bound=cap)
    found = report(m)
    assert found.outcome == outcome
    assert ("must give way" in found.message) == (outcome == "infeasible")


def test_a_mean_that_only_a_huge_input_reaches_is_not_called_infeasible():
    plant = walk(A=np.eye(2), B=[[1, 1], [1, 1.0001]], Bs=np.eye(2), x0=[0, 0], horizon=1)
    m = regulator(plant, mj.sum_squares(plant.u))
    m.apart = mj.RobustMeanBound(policy=m.policy, signal=plant.x[1], lower=[0, 1], upper=[0, 1])
    found = report(m)
    assert found.outcome in ("optimal", "failed")
    assert found.objective_value in (None, pytest.approx(2e8, rel=1e-5))


@pytest.mark.parametrize("weight", [1e-14, 0])
def test_a_faint_slope_on_a_nearly_free_input_is_not_overlooked(weight):
    plant = walk(B=[[1, 1]], horizon=1)
    first, second = plant.u[0]
    form = mj.sum_squares(first - 1) + weight * mj.sum_squares(second) - 5e-8 * second
    m = regulator(plant, form + mj.sum_squares(plant.x[0]))
    found = report(m)
    assert found.outcome == "failed" or found.objective_value == pytest.approx(0.9375, rel=1e-5)


def test_actuators_that_are_all_but_the_same_give_no_false_verdict():
    B = [[1, 1], [1, 1 + 1e-7]]
    plant = walk(A=np.eye(2), B=B, Bs=0.1 * np.eye(2), x0=[1, -1], horizon=2)
    m = regulator(plant, mj.sum_squares(plant.x[-1]))
    assert report(m).objective_value in (None, pytest.approx(0.02, rel=1e-4))
    m.cost.bound.fix(0.5)
    assert report(m).outcome != "infeasible"


@pytest.mark.parametrize(("noise", "far"), [(1e-12, 3), (1, 3e12)])
@pytest.mark.parametrize("ask", ["target", "mean", "own Var", "budget"])
def test_noise_far_below_what_is_asked_gives_no_false_verdict(ask, noise, far):
    """In each case the optimum is far², by a move of that size in one step."""
    plant = walk(Bs=noise, x0=0, horizon=1)
    x, effort = plant.x[1], mj.sum_squares(plant.u)
    m = regulator(plant, 2 * effort + 2 * mj.sum_squares(x - far) if ask == "target" else effort)
    if ask == "mean":
        m.there = mj.RobustMeanBound(policy=m.policy, signal=x, lower=far)
    if ask == "own Var":
        m.goal = pyo.Var()
        m.there = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(x - m.goal))
        m.objective.expr = 3 * (m.cost.bound + m.there.bound + (m.goal - far) ** 2)
    if ask == "budget":
        m.cost.bound.fix(far**2)
        m.there = mj.RobustAverageQuadratic(policy=m.policy, form=-far * x.sum())
        m.other = pyo.Var(bounds=(-2 * far**2, None))
        m.objective.expr = m.there.bound + m.other + 4 * far**2
    found = report(m)
    assert found.outcome in ("optimal", "failed")
    assert found.objective_value in (None, pytest.approx(far**2, rel=1e-5))


def test_a_linear_objective_on_a_budget():
    m = regulator(plant := walk(A=0.5), plant.x[-1].sum())
    m.budget = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u), bound=0.1)
    assert solved(m, SWEEPS) == pytest.approx(0.125 - (0.1 * 1.3125) ** 0.5, rel=1e-6)


def test_an_objective_that_no_specification_affects():
    m = regulator(walk())
    m.cost.bound.fix(100)
    m.share = pyo.Var(bounds=(0, 1))
    m.objective.expr = m.share + 1
    assert solved(m, SWEEPS) == pytest.approx(1)
    assert mj.verify(m).ok


@pytest.mark.parametrize("solver", [SWEEPS, "mjls.clarabel"])
def test_an_infinite_param_opens_a_covariance_bound(solver):
    m = regulator(plant := walk())
    free = solved(m, solver)
    m.room = pyo.Param(initialize=1.01, mutable=True)
    m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[2], bound=m.room)
    assert solved(m, solver) > free
    m.room = math.inf
    assert solved(m, solver) == pytest.approx(free)
    assert mj.verify(m).ok


def test_a_limit_on_iterations_ends_the_solve():
    assert report(capped_masses(4), options={"max_iter": 2}).outcome == "iteration limit"


def test_own_constraints_in_conflict_and_an_own_ray():
    m = regulator(walk())
    m.spare = pyo.Var()
    m.objective.expr += m.spare
    assert report(m).outcome == "unbounded"
    m.conflict = pyo.Constraint([0, 1], rule=lambda m, i: m.spare >= 1 if i else m.spare <= 0)
    assert report(m).outcome == "infeasible"


def test_an_input_that_gains_without_limit_gives_no_verdict_and_no_bound():
    plant = walk()
    results = pyo.SolverFactory(SWEEPS).solve(regulator(plant, plant.u[0].sum()))
    assert results.solver.outcome == "failed"
    assert "may be unbounded" in results.solver.message
    assert results.problem.lower_bound == -math.inf


@pytest.mark.parametrize("horizon", [3, math.inf])
def test_means_alone(horizon):
    plant = walk(A=0.5, x0=0, horizon=horizon)
    m = regulator(plant, plant.x[2].sum())
    m.push = mj.RobustMeanBound(policy=m.policy, signal=plant.u[:2], lower=-2, upper=2)
    assert solved(m, SWEEPS) == pytest.approx(-3 if horizon == 3 else -4, rel=1e-6)


def test_a_model_without_an_objective_gets_a_feasible_policy():
    m = regulator(plant := walk())
    m.objective.deactivate()
    m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1], bound=1.001)
    m.rest = mj.RobustMeanBound(policy=m.policy, signal=plant.x[-1], lower=5, upper=5)
    assert report(m).outcome == "optimal"
    assert mj.verify(m).ok


@pytest.mark.parametrize("x0", [0, 1])
def test_an_optimum_of_zero(x0):
    plant = walk(Bs=0, x0=x0)
    assert abs(solved(regulator(plant, mj.sum_squares(plant.x[-1])), SWEEPS)) < 1e-12


def test_for_ever_a_state_that_nothing_excites_or_prices_still_settles():
    plant = walk(A=np.diag([1, 0.5]), B=np.eye(2), Bs=[[0], [1]], x0=[3, 0], horizon=math.inf)
    m = regulator(plant, mj.sum_squares(plant.u[0]) + mj.sum_squares(plant.x[0][1]))
    m.level = mj.RobustMeanBound(policy=m.policy, signal=plant.x[0][0], lower=1, upper=1)
    solved(m, SWEEPS)
    runs = mj.simulate(m.policy.controller(), runs=3, steps=200, seed=0)
    assert_allclose(runs.states[:, -1, 0], 1, atol=1e-4)


def test_a_gap_saves_rounds_and_is_kept():
    m = regulator(plant := walk())
    m.room = pyo.Var()
    m.caps = mj.CovarianceBound(
        [1, 2], policy=m.policy, signal=lambda _, t: plant.u[t], bound=m.room
    )
    m.objective.expr += 5 * m.room
    full = report(m)
    results = pyo.SolverFactory(SWEEPS).solve(m, gap=1e-2)
    assert results.solver.outcome == "optimal"
    assert results.solver.iterations < full.iterations
    assert results.problem.lower_bound <= full.objective_value
    assert m.objective() <= 1.01 * results.problem.lower_bound
    assert mj.verify(m).ok


@pytest.fixture
def stalls(monkeypatch):
    monkeypatch.setattr(newton, "MOST_ROUNDS", 2)


def test_after_a_stall_the_cones_take_over(stalls):
    m = capped_masses(4)
    found = report(m, "mjls")
    assert (found.outcome, found.backend) == ("optimal", "clarabel")
    assert "falling back on the cones" in found.attempts
    assert m.cost() == pytest.approx(15.054600, rel=1e-6)


@pytest.mark.parametrize("solver", ["mjls", SWEEPS])
def test_without_cones_a_stall_gives_its_reason_and_its_bound(solver, stalls, monkeypatch):
    if solver == "mjls":
        monkeypatch.setattr(capacity, "MOST_MOMENT_TERMS", 1)
    m = capped_masses(4)
    results = pyo.SolverFactory(solver).solve(m)
    assert results.solver.outcome == "failed"
    assert "had not settled" in results.solver.message
    assert "the optimum is at least" in results.solver.message
    assert 14 < results.problem.lower_bound < 15.054600
    assert m.energy.bound.value is None


def test_a_time_limit_leaves_the_model_as_it_was():
    m = capped_masses(4)
    assert report(m, "mjls", timelimit=0).outcome == "time limit"
    assert m.energy.bound.value is None
    assert not hasattr(m.policy, "unknown_moments")


def test_ctrl_c_keeps_the_last_controller(monkeypatch):
    m = regulator(plant := walk())
    cost = solved(m, SWEEPS)
    gain = m.policy.controller().K(1)
    m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[2], bound=1.01)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(response, "curvature", interrupt)
        report(m)
    assert m.objective() == cost
    assert m.policy.controller().K(1) == gain
    assert solved(m, SWEEPS) > cost
