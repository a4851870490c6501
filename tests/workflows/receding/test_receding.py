import itertools

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
from pyomo_mjls import kernel
from pyomo_mjls.solvers.plugins import ConicSolver
from pyomo_mjls.workflows.receding import NoPolicyError, RecedingHorizon

A = np.array([[[1.0, 0.5], [0.0, 1.0]], [[1.1, 0.5], [-0.2, 0.8]]])
B = np.array([[[0.0], [0.5]], [[0.1], [0.2]]])
P = np.array([[0.7, 0.3], [0.4, 0.6]])
CHAIN = mj.MarkovChain(P, "stationary", labels=["dry", "wet"])
CART = mj.System(A=A[0], B=B[0], horizon=3)


def regulator(plant):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, memory=plant.horizon - 1)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = pyo.Objective(expr=m.effort.bound)
    return m


def kernel_regulator(plant):
    m = pmo.block()
    m.policy = kernel.AffinePolicy(system=plant, memory=plant.horizon - 1)
    m.effort = kernel.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = pmo.objective(m.effort.bound)
    return m


def fenced(plant):
    """A regulator that is infeasible from beyond 10."""
    m = regulator(plant)
    m.fence = mj.RobustMeanBound(policy=m.policy, signal=plant.x[0], upper=10)
    return m


def riccati(A, B, P, horizon):
    """Return each mode's first gain and cost matrix, for unit weights on x_1..x_N and u."""
    V = np.zeros(A.shape)
    for _ in range(horizon):
        S = np.eye(A.shape[1]) + np.einsum("ij,jkl->ikl", P, V)
        K = np.linalg.solve(np.eye(B.shape[2]) + transposed(B) @ S @ B, transposed(B) @ S @ A)
        V = transposed(A) @ S @ (A - B @ K)
    return K, V


def transposed(matrices):
    return matrices.swapaxes(1, 2)


@pytest.mark.parametrize("build", [regulator, kernel_regulator])
def test_each_step_is_the_jump_lqr_and_each_mode_is_built_once(build):
    built = []
    plant = mj.System(A=A, B=B, chain=CHAIN, horizon=3)
    loop = RecedingHorizon(plant, lambda plant: built.append(plant) or build(plant))
    K, V = riccati(A, B, P, 3)
    x = np.array([3.0, -1.0])
    for mode in [0, 1, 1, 0, 1, 0]:
        step = loop.step(x, CHAIN.labels[mode])
        assert (step.solved, step.status, step.age) == (True, "optimal", 0)
        assert step.u == pytest.approx(-K[mode] @ x, abs=1e-5)
        assert step.objective == pytest.approx(x @ V[mode] @ x, rel=1e-5)
        x = A[mode] @ x + B[mode] @ step.u
    assert len(built) == 2
    assert mj.verify(step.model).ok


def test_states_of_any_size_keep_their_accuracy():
    loop = RecedingHorizon(CART, regulator)
    (K,), (V,) = riccati(A[:1], B[:1], [[1]], 3)
    assert loop.step([0, 0]).u == pytest.approx([0], abs=1e-8)
    for size in [1, 1e4, 1e-3, 1e6, 5e4, 2e7, 1e-8]:
        x = size * np.array([1, -0.3])
        step = loop.step(x)
        assert step.u == pytest.approx(-K @ x, rel=1e-5, abs=0)
        assert step.objective == pytest.approx(x @ V @ x, rel=1e-5, abs=0)


def test_a_small_state_that_grows_beside_a_large_one_is_still_solved():
    def build(plant):
        m = pyo.ConcreteModel()
        m.policy = mj.AffinePolicy(system=plant)
        form = mj.sum_squares(plant.x[1][1]) + mj.sum_squares(plant.u[0])
        m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=form)
        m.cost = pyo.Objective(expr=m.effort.bound)
        return m

    loop = RecedingHorizon(mj.System(A=np.eye(2), B=[[0], [1]], horizon=1), build)
    for small in [1e-4, 1e3]:
        assert loop.step([1e6, small]).u == pytest.approx([-small / 2], rel=1e-5)


def test_a_shrinking_time_varying_problem_follows_one_least_squares_plan():
    drift = np.array([1.0, -2.0, 0.5, 3.0])

    def build(plant, t):
        return regulator(plant.replace(horizon=4 - t, drift=drift[t:, None]))

    sums = np.tril(np.ones((4, 4)))
    free = np.concatenate([2 + sums @ drift, np.zeros(4)])
    plan = np.linalg.lstsq(np.vstack([sums, np.eye(4)]), -free, rcond=None)[0]
    loop, x = RecedingHorizon(mj.System(A=1, B=1, horizon=4), build), 2.0
    for t in range(4):
        (u,) = loop.step(x, t=t).u
        assert u == pytest.approx(plan[t], abs=1e-5)
        x += u + drift[t]


def test_a_users_own_parameter_takes_effect_in_a_kept_model():
    wind = pmo.parameter(0.0)
    loop = RecedingHorizon(mj.System(A=1, B=1, drift=wind, horizon=1), regulator)
    first = loop.step(4)
    wind.value = 2.0
    second = loop.step(4)
    assert second.model is first.model
    assert [*first.u, *second.u] == pytest.approx([-2, -3])


@pytest.mark.parametrize("solver", ["highs", "appsi_highs"])
def test_a_persistent_solver_sees_each_new_state(solver):
    pytest.importorskip("highspy")
    if solver not in pyo.SolverFactory:
        pytest.skip(f"This Pyomo has no solver {solver!r}.")

    def build(plant):
        m = pyo.ConcreteModel()
        m.policy = mj.AffinePolicy(system=plant)
        m.stock = mj.RobustMeanBound(policy=m.policy, signal=plant.x[1], lower=10)
        m.cost = pyo.Objective(expr=m.policy.offset(0)[0])
        return m

    loop = RecedingHorizon(mj.System(A=1, B=1, horizon=1), build, solver=solver)
    assert [loop.step(x).u[0] for x in (4, 7)] == pytest.approx([6, 3])


def test_an_estimate_is_corrected_by_the_output_as_in_a_kalman_filter():
    loop = RecedingHorizon(mj.System(A=1, B=1, C=2, Ds=1, x0_cov=3, horizon=1), regulator)
    posterior = 4 + 3 * 2 / (2 * 3 * 2 + 1) * (10 - 2 * 4)
    assert loop.step(4, y=10).u == pytest.approx([-posterior / 2], rel=1e-5)
    with pytest.raises(ValueError, match=r"y must be given.*x0_cov"):
        loop.step(4)


def test_an_exact_state_needs_no_output():
    loop = RecedingHorizon(CART.replace(C=[[1, 0]], state_names=["place", "speed"]), regulator)
    (K,), _ = riccati(A[:1], B[:1], [[1]], 3)
    assert loop.step({"speed": 2, "place": 1}).u == pytest.approx(-K @ [1, 2], rel=1e-5)


def test_the_last_policy_goes_on_with_its_feedback_until_it_runs_out(caplog):
    loop = RecedingHorizon(mj.System(A=1, B=1, Bs=1, horizon=3), fenced)
    first = loop.step(5)
    # With noise in the state, the optimal policy is LQR with the gains 8/13, 3/5 and 1/2.
    for age, x, gain in [(1, 20, 3 / 5), (2, 30, 1 / 2)]:
        step = loop.step(x)
        assert (step.solved, step.status, step.objective) == (False, "infeasible", None)
        assert (step.age, step.controller) == (age, first.controller)
        assert step.u == pytest.approx([-gain * x], rel=1e-3)
        assert f"policy of {age} step(s) ago" in caplog.text
    with pytest.raises(NoPolicyError, match="used all its 3") as caught:
        loop.step(20)
    assert caught.value.status == "infeasible"
    assert mj.find_conflicts(caught.value.model)[0].alone == pytest.approx(10, rel=1e-4)
    assert loop.step(5).u == pytest.approx([-5 * 8 / 13], rel=1e-5)


def with_policy(**keywords):
    def build(plant):
        m = pyo.ConcreteModel()
        m.policy = mj.AffinePolicy(system=plant, **keywords)
        m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
        m.fence = mj.RobustMeanBound(policy=m.policy, signal=plant.x[0], upper=10)
        m.cost = pyo.Objective(expr=m.effort.bound)
        return m

    return build


@pytest.mark.filterwarnings("ignore:Feedback is lost")
def test_a_late_mode_is_predicted_and_never_seen():
    a = np.array([0.5, 2.0])
    plant = mj.System(A=list(a), B=1, chain=CHAIN.starting_from("dry"), horizon=1)
    loop = RecedingHorizon(plant, with_policy(mode_delay=2))
    for mode, chances in [(None, [1, 0]), (None, P[0]), ("dry", (P @ P)[0]), ("wet", (P @ P)[1])]:
        assert loop.step(4, mode).u == pytest.approx([-2 * a @ chances], rel=1e-5)
    with pytest.raises(ValueError, match="mode must be one of"):
        loop.step(4)

    loop = RecedingHorizon(plant.replace(horizon=3), with_policy(mode_delay=2))
    controller = loop.step(4, "wet").controller
    run = controller.start()
    expected = [run.step(y, mode)[0] for y, mode in [(4, None), (20, None), (20, "dry")]]
    assert [loop.step(20, "dry").u[0] for _ in range(2)] == pytest.approx(expected[1:])


def test_hidden_modes_are_filtered_from_their_reports():
    a, T = np.array([0.5, 2.0, 1.0]), np.array([[0.6, 0.3, 0.1], [0.1, 0.8, 0.1], [0.5, 0, 0.5]])
    plant = mj.System(A=list(a), B=1, chain=mj.MarkovChain(T, [0.2, 0.2, 0.6]), horizon=1)
    build = with_policy(observed={0: "on", 1: "on", 2: "off"})
    loop = RecedingHorizon(plant, build)
    for report, chances in [
        ("on", [1, 1, 0]),
        ("on", [7, 11, 0]),
        ("off", [0, 0, 1]),
        ("on", [1, 0, 0]),
    ]:
        expected = -2 * np.average(a, weights=chances)
        assert loop.step(4, report).u == pytest.approx([expected], rel=1e-5)
    with pytest.raises(ValueError, match="one of the reports"):
        loop.step(4, 0)
    unsure = plant.replace(chain=mj.MarkovChain(T, [0.2, 0.2, 0.6], radius=0.01))
    with pytest.raises(ValueError, match="radius cannot be used with mode_delay or observed"):
        RecedingHorizon(unsure, build).step(4, "on")


@pytest.mark.parametrize(
    ("radius", "keywords"), [(0, {"purify": "inputs"}), (0.1, {"disturbance_delay": 1})]
)
def test_each_step_equals_a_design_for_its_own_state(radius, keywords):
    chain = mj.MarkovChain(P, 0, radius=radius)
    plant, build = mj.System(A=[0.5, 2.0], B=1, chain=chain, horizon=3), with_policy(**keywords)
    loop = RecedingHorizon(plant, build)
    for x in 4, -1:
        m = build(plant.replace(x0=x))
        pyo.SolverFactory("mjls").solve(m)
        assert loop.step(x, 0).objective == pytest.approx(m.cost(), rel=1e-5)


def test_a_warm_step_takes_fewer_iterations(monkeypatch):
    counts, solve = [], ConicSolver.solve

    def counting(*arguments, **keywords):
        results = solve(*arguments, **keywords)
        counts.append(results.solver.iterations)
        return results

    monkeypatch.setattr(ConicSolver, "solve", counting)
    for warmstart in False, True:
        plant = mj.System(A=A, B=B, Bs=0.1 * np.eye(2), chain=CHAIN, horizon=3)
        loop = RecedingHorizon(plant, regulator, solver="mjls.scs", warmstart=warmstart)
        first, second = (loop.step([3, 1], "dry").objective for _ in range(2))
        assert first == pytest.approx(second, rel=1e-4)
    assert counts[3] < counts[1] == counts[0]


def test_a_refused_step_changes_nothing():
    chain = mj.MarkovChain([[1, 0], [0.5, 0.5]], 0)
    loop = RecedingHorizon(mj.System(A=1, B=1, Bs=1, chain=chain, horizon=3), fenced)
    loop.step(5, 0)
    for state, mode, y, error, text in [
        ([1, 2], 0, None, ValueError, r"state must have shape \(1,\)"),
        (np.nan, 0, None, ValueError, "state"),
        (1, 0, [1, 2], ValueError, "y must have shape"),
        (1, 2, None, ValueError, "mode must be one of"),
        (1, None, None, ValueError, "mode must be one of"),
        (20, 1, None, NoPolicyError, "1 no chance to follow 0"),
    ]:
        with pytest.raises(error, match=text):
            loop.step(state, mode, y=y)
    with pytest.raises(TypeError, match="unexpected keyword"):
        loop.step(1, 0, typo=1)
    step = loop.step(20, 0)
    assert step.age == 1
    assert step.u == pytest.approx([-12], rel=1e-3)


def test_reset_forgets_the_policy():
    loop = RecedingHorizon(mj.System(A=1, B=1, horizon=3), fenced)
    loop.step(5)
    loop.reset()
    with pytest.raises(NoPolicyError, match="no earlier policy"):
        loop.step(20)


@pytest.mark.parametrize(
    ("settings", "status"),
    [({"timelimit": 0}, "time limit"), ({"options": {"max_iter": 1}}, "iteration limit")],
)
def test_an_unfinished_solve_gives_no_input(settings, status):
    loop = RecedingHorizon(CART, regulator, solver="mjls.clarabel", **settings)
    with pytest.raises(NoPolicyError) as caught:
        loop.step([1, 2])
    assert caught.value.status == status


def test_integer_labels_are_never_taken_for_positions():
    chain = mj.MarkovChain(P, "stationary", labels=[1, 0])
    loop = RecedingHorizon(mj.System(A=A, B=B, chain=chain, horizon=2), regulator)
    K, _ = riccati(A, B, P, 2)
    for label, x in itertools.product([0, 1], [[1, 2], [2, 1]]):
        assert loop.step(x, label).u == pytest.approx(-K[1 - label] @ x, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "error", "text"),
    [
        (lambda plant: regulator(plant.replace(x0=[1, 2])), ValueError, "another x0"),
        (lambda plant: regulator(plant.replace(chain=CHAIN)), ValueError, "other modes"),
        (lambda plant: pyo.ConcreteModel(), ValueError, "one active policy, but it has 0"),
        (lambda plant: None, TypeError, "build must return a Pyomo model"),
    ],
)
def test_a_model_of_something_else_is_refused(build, error, text):
    loop = RecedingHorizon(mj.System(A=A, B=B, chain=CHAIN, horizon=2), build)
    with pytest.raises(error, match=text):
        loop.step([1, 2], "dry")


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"system": mj.System(A=[[[1]], [[2]]], B=1, horizon=2)}, ValueError, "its A varies"),
        ({"system": mj.System(A=0.5, B=1, horizon=np.inf)}, ValueError, "needs a finite horizon"),
        ({"gap": -1}, ValueError, "gap must not be negative"),
        ({"system": regulator}, TypeError, "system must be a System"),
        ({"build": pyo.ConcreteModel()}, TypeError, "build must be a function"),
        ({"solver": "mjls.typo"}, ValueError, "solver must be a name"),
        ({"timelimit": -1}, ValueError, "timelimit must not be negative"),
    ],
)
def test_bad_arguments_are_named(changes, error, text):
    with pytest.raises(error, match=text):
        RecedingHorizon(**{"system": CART, "build": regulator} | changes)
