"""Data of any size down to zero is ordinary: alone, and beside numbers of order one."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.backends.adapters import Highs
from pyomo_mjls.solvers.continuous import attempts
from pyomo_mjls.solvers.continuous.claims import ClaimVerifier
from pyomo_mjls.solvers.continuous.outcome import Check
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.reading.translation import translate
from pyomo_mjls.solvers.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

A = np.array([0.9, 1.2])
N = 3
LEAST = 5e-324


def switching(chance=0.3):
    return mj.MarkovChain([[1 - chance, chance], [chance, 1 - chance]], [1 - chance, chance])


def riccati(chain, x0, target=0.0, noise=0.0):
    """Return the least E Σ (x_{t+1} - target)² + u_t², and the first input in each mode."""
    X = np.zeros((2, 2, 2))  # the cost to go over (x, 1), for each mode of the step before
    error = np.outer([1, -target], [1, -target])
    B = np.array([1.0, 0.0])
    for _ in range(N):
        by_mode, gains = [], []
        for a, ahead in zip(A, X + error, strict=True):
            step = np.diag([a, 1.0])
            gain = -B @ ahead @ step / (1 + ahead[0, 0])
            closed = step + np.outer(B, gain)
            of_noise = np.diag([0, noise**2 * ahead[0, 0]])
            by_mode.append(closed.T @ ahead @ closed + np.outer(gain, gain) + of_noise)
            gains.append(gain)
        X = np.tensordot(chain.transition, by_mode, axes=1)
    start = np.array([x0, 1.0])
    return start @ np.tensordot(chain.initial, by_mode, axes=1) @ start, np.array(gains) @ start


def tracking(x0, chain=None, target=0.0, weight=1.0, **data):
    plant = mj.System(A=list(A), B=1, x0=x0, chain=chain or switching(), horizon=N, **data)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, memory=N - 1)
    form = mj.sum_squares(plant.x[1:] - target) + mj.sum_squares(plant.u)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=weight * m.loss.bound)
    return m, plant


def solve(m, solver="mjls"):
    report = pyo.SolverFactory(solver).solve(m).solver
    assert report.outcome == "optimal", report.attempts


def first_inputs(m):
    return [m.policy.h[0, mode, 0].value for mode in range(2)]


def largest_gain(m):
    return max(abs(gain.value or 0) for gain in m.policy.H.values())


@pytest.mark.parametrize("solver", ["mjls.clarabel", "mjls.scs"])
@pytest.mark.parametrize("x0", [1e-20, 1e-100, 1e-155, 1e-200, LEAST])
def test_a_tiny_start_gets_its_own_input(x0, solver):
    m, _ = tracking(x0)
    solve(m, solver)
    inputs = x0 * riccati(switching(), 1.0)[1]
    assert first_inputs(m) == pytest.approx(inputs, rel=1e-3, abs=1e-122)


def test_a_param_may_shrink_to_nothing_and_come_back():
    start = pyo.Param(initialize=1.0, mutable=True)
    start.construct()
    m, _ = tracking(start)
    m.start = start
    for x0 in 1.0, 1e-160, LEAST, 0.0, 1e-60, 2.0:
        start.value = x0
        solve(m)
        cost, _ = riccati(switching(), x0)
        assert m.cost() == pytest.approx(cost, rel=1e-5, abs=1e-200 if x0 else 1e-15)


@pytest.mark.parametrize("x0", [1e-200, LEAST])
def test_a_linear_program_on_tiny_data(x0):
    plant = mj.System(A=list(A), B=1, x0=x0, chain=switching(), horizon=N)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_abs(plant.x[1:]))
    m.limit = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-1, upper=1)
    m.cost = pyo.Objective(expr=m.loss.bound)
    solve(m)
    assert first_inputs(m) == pytest.approx([0, 0], abs=1e-120)


@pytest.mark.parametrize("weight", [1e-200, 1e-310, LEAST])
def test_the_objective_may_have_any_weight(weight):
    m, _ = tracking(1.0, weight=weight)
    solve(m)
    assert m.loss.bound() == pytest.approx(riccati(switching(), 1.0)[0], rel=1e-5)


@pytest.mark.parametrize(("x0", "noise"), [(1e-200, 0.1), (1.0, 1e-200), (1.0, LEAST)])
def test_tiny_data_beside_ordinary_data(x0, noise):
    m, _ = tracking(x0, Bs=noise)
    solve(m)
    assert m.cost() == pytest.approx(riccati(switching(), x0, noise=noise)[0], rel=1e-5)
    assert largest_gain(m) < 1e3


@pytest.mark.parametrize("solver", ["mjls.clarabel", "mjls.scs"])
@pytest.mark.parametrize("x0", [1e-12, 1e-200])
@pytest.mark.parametrize("kind", [mj.RobustMeanBound, mj.RobustBound])
def test_a_loose_limit_does_not_hide_a_target(kind, x0, solver):
    m, plant = tracking(x0, target=0.3)
    m.limit = kind(policy=m.policy, signal=plant.u, lower=-1, upper=1)
    solve(m, solver)
    assert m.cost() == pytest.approx(riccati(switching(), x0, target=0.3)[0], rel=3e-5)


def least_effort(x0):
    plant = mj.System(A=1, B=1, x0=x0, horizon=4)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u))
    return m, plant


@pytest.mark.parametrize("x0", [1e-8, 1e-17, 1e-200])
def test_a_limit_may_ask_for_far_more_than_the_data_suggests(x0):
    m, plant = least_effort(x0)
    m.arrival = mj.RobustMeanBound(policy=m.policy, signal=plant.x[4], lower=2)
    m.cost = pyo.Objective(expr=m.effort.bound)
    solve(m)
    assert m.cost() == pytest.approx(4 * 0.5**2, rel=1e-5)


@pytest.mark.parametrize("x0", [1e-17, 1e-200])
def test_so_may_a_price(x0):
    m, plant = least_effort(x0)
    m.sales = mj.RobustAverageQuadratic(policy=m.policy, form=-plant.x[4].sum())
    m.cost = pyo.Objective(expr=m.effort.bound + m.sales.bound)
    solve(m)
    assert m.cost() == pytest.approx(4 * (0.5**2 - 0.5), rel=1e-5)


@pytest.mark.parametrize("chance", [1e-20, 1e-110, 1e-200, LEAST])
def test_a_tiny_probability_counts_for_nothing_in_a_mean(chance):
    m, _ = tracking(2.0, switching(chance), Bs=0.1)
    solve(m)
    assert m.cost() == pytest.approx(riccati(switching(0.0), 2.0, noise=0.1)[0], rel=1e-5)


@pytest.mark.parametrize("chance", [1e-20, 1e-200, LEAST])
@pytest.mark.parametrize(("memory", "depth"), [(0, 1), (2, 3)])
def test_a_tiny_probability_counts_in_full_for_a_limit(memory, depth, chance):
    plant = mj.System(A=list(A), B=1, x0=1, chain=switching(chance), horizon=N)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, memory=memory, depth=depth)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u))
    m.limit = mj.RobustBound(policy=m.policy, signal=plant.x[1:], upper=1)
    m.cost = pyo.Objective(expr=m.effort.bound)
    solve(m)
    assert m.cost() == pytest.approx(0, abs=1e-8)  # the usual mode needs no input
    controller = m.policy.controller()
    for modes in itertools.product(range(2), repeat=N):
        run, x = controller.start(strict=False), 1.0
        for mode in modes:
            x = A[mode] * x + run.step([x], mode)[0]
            assert x <= 1 + 1e-5


@pytest.mark.parametrize("chance", [1e-14, 1e-40])
def test_a_tiny_probability_makes_no_ray(chance):
    """The cost is at least zero, however the rows of the rare paths are scaled."""
    plant = mj.System(A=list(A), B=1, Bd=1, x0=1, chain=switching(chance), horizon=N)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, memory=2, uncertainty=mj.Box(plant.d, 0.2))
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_abs(plant.w))
    m.cost = pyo.Objective(expr=m.loss.bound)
    scaled = ScaledProblem.from_data(translate(m).problem)

    def ask(problem, check, aim):
        return attempts.solve(problem, Settings({Highs: {}}), check)

    assert ClaimVerifier(scaled, Check(), ask).unboundedness is None
