"""Long-run means and covariances under periodic chains, against a plain recursion of moments."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.methods.stagewise.adversary import minimising
from tests.methods.stagewise.recursion import step_moments
from tests.random_problems import solve

DAY_AND_NIGHT = [[0, 1], [1, 0]]
BRANCHING = [[0, 0.3, 0.7], [1, 0, 0], [1, 0, 0]]
ENTERED_LATE = [[0.4, 0.6, 0], [0, 0, 1], [0, 1, 0]]
TWO_CYCLES = [[0.2, 0.3, 0, 0.5, 0, 0], *np.eye(6)[[2, 1, 4, 5, 3]]]


def periodic_plant(P, initial=0, radius=0.0, **more):
    m = len(P)
    A = np.linspace(0.2, 0.6, m).reshape(m, 1, 1)
    drift = 3 * np.cos(2 * np.arange(m))[:, None]
    chain = mj.MarkovChain(P, initial, radius=radius)
    return mj.System(A=A, B=1, Bs=0.2, drift=drift, chain=chain, horizon=math.inf, **more)


def least_covariance(plant, **options):
    """Return a solved model that minimises the trace of Cov(x, u), and that bound."""
    m = minimising(plant, mj.sum_squares(plant.u[0]), output_memory=1, **options)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=[plant.x[0], plant.u[0]])
    m.cost.expr += m.spread.bound[0, 0] + m.spread.bound[1, 1]
    solve(m)
    return m, np.array([[m.spread.bound[i, j]() for j in range(2)] for i in range(2)])


@pytest.mark.parametrize(
    ("P", "initial", "exact"),
    [
        (DAY_AND_NIGHT, 0, True),
        (DAY_AND_NIGHT, [0.9, 0.1], True),
        (DAY_AND_NIGHT, "stationary", True),
        (BRANCHING, [0.2, 0.8, 0], True),
        (ENTERED_LATE, 0, False),
        (TWO_CYCLES, [0, 0.3, 0.1, 0.4, 0.2, 0], True),
        (TWO_CYCLES, 0, False),
    ],
)
def test_each_step_s_covariance_is_about_its_own_mean(P, initial, exact):
    plant = periodic_plant(P, initial)
    m, bound = least_covariance(plant)
    controller = m.policy.controller()
    average = step_moments(controller, skipped=60, kept=6)[1].mean(axis=0)
    worst = mj.worst_covariance(controller, [plant.x[0], plant.u[0]], bound)
    assert worst.covariance == pytest.approx(average, abs=1e-9)
    assert bound == pytest.approx(average, abs=1e-4)
    assert m.spread.exact == exact


@pytest.mark.parametrize("delay", [0, 2])
def test_a_disturbance_moves_only_the_mean_where_the_modes_are_certain(delay):
    plant = periodic_plant(DAY_AND_NIGHT, Bd=1)
    m, bound = least_covariance(plant, uncertainty=mj.Box(plant.d[0], 1), disturbance_delay=delay)
    _, covariances = step_moments(m.policy.controller(), d=np.ones(1), skipped=60, kept=2)
    assert bound == pytest.approx(covariances.mean(axis=0), abs=1e-5)
    assert m.spread.exact


def test_the_swing_of_the_mean_does_not_count_under_a_radius():
    """The next state is 5 by day, and -5 ± 1 by night with a chance of 0.3 ± 0.1 of the plus."""
    chain = mj.MarkovChain(BRANCHING, 0, radius=0.1)
    plant = mj.System(A=0, B=0, drift=[[5], [-4], [-6]], chain=chain, horizon=math.inf)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, output_memory=1)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[0])
    m.cost = pyo.Objective(expr=m.spread.bound[0, 0])
    assert solve(m) == pytest.approx(4 * 0.4 * 0.6 / 2, rel=1e-5)
    assert mj.verify(m).ok
    assert not m.spread.exact


@pytest.mark.parametrize(("P", "initial"), [(BRANCHING, [0.9, 0.1, 0]), (ENTERED_LATE, 0)])
def test_a_bound_holds_where_a_radius_hides_the_phase(P, initial):
    plant = periodic_plant(P, initial, radius=0.1)
    m, bound = least_covariance(plant)
    controller = m.policy.controller()
    worst = mj.worst_covariance(controller, [plant.x[0], plant.u[0]], bound)
    average = step_moments(controller, worst.chain, skipped=60, kept=2)[1].mean(axis=0)
    assert worst.covariance == pytest.approx(average, abs=1e-9)
    assert worst.attained <= worst.certified < 1e-4
    assert not m.spread.exact


def test_a_mean_bound_is_on_the_average_over_the_phases_for_any_number_of_rows():
    plant = periodic_plant(TWO_CYCLES, [0, 0.3, 0.1, 0.4, 0.2, 0])
    x, u = plant.x[0], plant.u[0]
    m = minimising(plant, mj.sum_squares(u), output_memory=1)
    m.levels = mj.RobustMeanBound(
        policy=m.policy, signal=[x, u, plant.x[2] - u], lower=[2, -9, None], upper=[2, 9, 9]
    )
    solve(m)
    controller = m.policy.controller()
    means, _ = step_moments(controller, skipped=60, kept=6)
    mean_x, mean_u = means.mean(axis=0)
    assert mean_x == pytest.approx(2, abs=1e-6)
    assert np.ptp(means[:, 0]) > 0.1
    cases = mj.worst_mean_entries(controller, [x, u, plant.x[2] - u])
    assert [case.certified for case in cases] == pytest.approx([mean_x, mean_u, mean_x - mean_u])
    assert mj.verify(m).ok
    assert "all 6 phases" in "".join(m.levels.summary())


@pytest.mark.parametrize(("lower", "upper", "effort"), [(-9, 1, 0.25), (5, 9, 2.25), (3, 3, 0.25)])
def test_each_row_of_a_mean_bound_has_its_own_limits(lower, upper, effort):
    """Each state of x' = 0.5 x + u + 1 settles at 2 (1 + u), and the second is held at 2.4."""
    plant = mj.System(A=0.5 * np.eye(2), B=np.eye(2), drift=[1, 1], horizon=math.inf)
    m = minimising(plant, mj.sum_squares(plant.u[0]), output_memory=1)
    m.levels = mj.RobustMeanBound(
        policy=m.policy, signal=plant.x[0], lower=[lower, 2.4], upper=[upper, 2.4]
    )
    assert solve(m) == pytest.approx(effort + 0.04, rel=1e-6)
    assert mj.verify(m).ok
