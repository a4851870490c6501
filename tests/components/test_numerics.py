"""Units, unstable plants, and values known from Riccati recursions."""

import itertools
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy

import pyomo_mjls as mj
from benchmarks import problems
from tests.random_problems import in_units, random_problem, solve

SOLVERS = ["mjls.clarabel", "mjls.scs"]


def every_kind_of_specification(problem, convert, signals, worth):
    m = problem.model()
    tracked, final = map(convert, signals)
    m.miss = mj.RobustAverageQuadratic(policy=m.policy, form=worth * mj.sum_squares(tracked))
    m.mean = mj.RobustMeanQuadratic(policy=m.policy, form=worth * mj.sum_squares(final))
    m.spread = mj.CovarianceBound(policy=m.policy, signal=final * worth**0.5, bound=m.mean.bound)
    m.top = pyo.Var()
    m.range = mj.RobustMeanBound(policy=m.policy, signal=final * worth, lower=-m.top, upper=m.top)
    m.tail = mj.ChanceConstraint(policy=m.policy, signal=final * worth, upper=m.top, risk=0.2)
    m.cost = pyo.Objective(expr=m.miss.bound + m.mean.bound + m.top)
    return m


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("modes", [1, 2])
def test_the_answer_is_the_same_in_any_units(modes, solver):
    problem = random_problem(3, modes=modes, sets="balls", horizon=3)
    plant = problem.system
    signals, optima = (plant.w - 1, plant.x[3]), []
    for x, u, y, worth in (1, 1, 1, 1), (1e4, 1e-4, 1, 1e-4), (1e-4, 1e4, 1e4, 1e4):
        mixed = x * np.array([1, x**-2])[: plant.n_x]
        scaled = in_units(problem, mixed, np.full(plant.n_u, u), np.full(plant.n_y, y))
        m = every_kind_of_specification(*scaled, signals, worth)
        optima.append(solve(m, solver) / worth)
        assert mj.verify(m).ok
    assert optima == pytest.approx([optima[0]] * 3, rel=1e-4)


def test_scs_does_not_stop_early_where_the_objective_is_flat():
    problem = random_problem(1067, horizon=2)
    plant, rng = problem.system, problem.rng
    worth = 10 ** rng.uniform(-4, 4)
    signals = plant.w - 10 ** rng.uniform(-1, 2), problem.signal(2)
    units = (10 ** rng.uniform(-4, 4, n) for n in (plant.n_x, plant.n_u, plant.n_y))
    m = every_kind_of_specification(*in_units(problem, *units), signals, worth)
    assert solve(m, "mjls.scs") == pytest.approx(solve(m, "mjls.clarabel"), rel=1e-5)


def lqg_cost(plant):
    """The least E Σ ‖x_{t+1}‖² + ‖u_t‖² when u_t may use y_0..y_t, by Riccati recursions."""
    A, B, C, Bs, Ds = (getattr(plant, name)[0, 0] for name in ("A", "B", "C", "Bs", "Ds"))
    X, penalties, cost = np.zeros_like(A), [], 0.0
    for _ in range(plant.horizon):
        ahead = X + np.eye(len(A))
        curvature = np.eye(plant.n_u) + B.T @ ahead @ B
        K = np.linalg.solve(curvature, B.T @ ahead @ A)
        X, cost = A.T @ ahead @ (A - B @ K), cost + np.trace(Bs.T @ ahead @ Bs)
        penalties.insert(0, K.T @ curvature @ K)
    Y = plant.x0_cov
    cost += plant.x0 @ X @ plant.x0 + np.trace(X @ Y)
    for penalty in penalties:
        Y = Y - Y @ C.T @ np.linalg.solve(C @ Y @ C.T + Ds @ Ds.T, C @ Y)
        cost, Y = cost + np.trace(penalty @ Y), A @ Y @ A.T + Bs @ Bs.T
    return cost


def unstable(horizon, growth=1.3):
    return mj.System(
        A=[[growth, 1], [0, 0.8]],
        B=[[0], [1]],
        C=[[1, 0]],
        Bs=[[0.3, 0], [0.1, 0]],
        Ds=[[0, 0.2]],
        x0=[1, -1],
        x0_cov=np.eye(2),
        horizon=horizon,
    )


def regulator(plant, baseline=None):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, baseline=baseline)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = pyo.Objective(expr=m.effort.bound)
    return m


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("horizon", "with_baseline"), [(1, False), (10, False), (40, True)])
def test_one_mode_reaches_the_lqg_cost(horizon, with_baseline, solver):
    plant = unstable(horizon)
    with warnings.catch_warnings():
        warnings.simplefilter("error", mj.GrowthWarning)
        m = regulator(plant, mj.Baseline.lqg(plant) if with_baseline else None)
    assert solve(m, solver) == pytest.approx(lqg_cost(plant), rel=1e-4)
    assert mj.verify(m).ok


@pytest.mark.parametrize("horizon", [15, 30, 40])
def test_fast_growth_warns_and_no_wrong_value_is_called_optimal(horizon):
    plant = unstable(horizon, growth=2.0).replace(Bs=np.zeros((2, 2)), x0_cov=0)
    with pytest.warns(mj.GrowthWarning, match="baseline"):
        m = regulator(plant)
    report = pyo.SolverFactory("mjls.clarabel").solve(m).solver
    if horizon <= 30:
        assert m.cost() == pytest.approx(lqg_cost(plant), rel=1e-5)
    else:
        assert report.outcome == "inaccurate"
        assert "'effort' cannot be trusted" in report.message
        assert m.effort.bound.value is None


def least_squares_over_all_paths(plant):
    """The least cost of one input for each time and mode, from a start in the first mode."""
    N = plant.horizon
    paths = np.array([(0, *rest) for rest in itertools.product([0, 1], repeat=N - 1)])
    roots = np.sqrt(plant.chain.transition[paths[:, :-1], paths[:, 1:]].prod(axis=1))
    x, rows = np.tile(np.outer(plant.x0, np.eye(1 + 2 * N)[0]), (len(paths), 1, 1)), []
    for t, modes in enumerate(paths.T):
        u = np.eye(1 + 2 * N)[1 + 2 * t + modes][:, None]
        x = plant.A[t, modes] @ x + plant.B[t, modes] @ u
        rows += [x, u]
    M = (roots[:, None, None] * np.hstack(rows)).reshape(-1, 1 + 2 * N)
    columns = M[:, 1:][:, M[:, 1:].any(axis=0)]
    return np.linalg.qr(np.column_stack([columns, M[:, 0]]), mode="r")[-1, -1] ** 2


@pytest.mark.filterwarnings("ignore::pyomo_mjls.GrowthWarning")
@pytest.mark.parametrize("horizon", [8, 11, 14])
def test_an_optimum_that_is_tiny_beside_the_data_is_not_taken_for_zero(horizon):
    A = [[[0, 1], [-2.5, 3.2]], [[0, 1], [5.3, -5.2]]]
    chain = mj.MarkovChain([[0.6, 0.4], [0.3, 0.7]], [1, 0])
    plant = mj.System(A=A, B=[[0], [1]], x0=[1, 1], chain=chain, horizon=horizon)
    optimum = least_squares_over_all_paths(plant)
    report = pyo.SolverFactory("mjls.clarabel").solve(regulator(plant)).solver
    if horizon == 14 and report.outcome == "inaccurate" and scipy.__version__.startswith("1.12."):
        pytest.xfail("With the round-off of this SciPy, no verdict is given.")
    assert report.outcome == "optimal"
    assert report.objective_value == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_start_that_no_data_foretold(size, solver):
    m = pyo.ConcreteModel()
    m.x0 = pyo.Var([0, 1])
    m.total = pyo.Constraint(expr=m.x0[0] + m.x0[1] >= 2 * size)
    plant = mj.System(A=np.eye(2), B=np.eye(2), x0=m.x0, horizon=2)
    m.policy = mj.AffinePolicy(system=plant)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = pyo.Objective(expr=m.effort.bound)
    assert solve(m, solver) == pytest.approx(2 * 0.6 * size**2, rel=1e-4)


def test_without_uncertainty_there_is_no_semidefinite_cone():
    results = pyo.SolverFactory("mjls").solve(problems.noise_only(8))
    assert pyo.check_optimal_termination(results)
    assert results.problem.number_of_semidefinite_cones == 0


def test_covariance_steering_matches_a_model_in_disturbance_responses():
    pytest.importorskip("cvxpy")
    from benchmarks import cvxpy_models

    m = problems.covariance_steering(8)
    assert solve(m) == pytest.approx(
        cvxpy_models.covariance_steering(8).solve("CLARABEL"), rel=1e-6
    )
    assert mj.verify(m).ok
