"""Long-run bounds, against Riccati equations, frequency responses and simulation."""

import math

import control
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.methods.stagewise.adversary import minimising, regulator
from tests.random_problems import solve

A, B, C = np.array([[1.1, 0.3], [0, 0.7]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])


def energy(plant):
    return mj.sum_squares([plant.x[0], plant.u[0]])


def one_mode(**more):
    plant = mj.System(A=A, B=B, C=C, horizon=math.inf, **more)
    return plant, mj.Baseline(
        -control.dlqr(A, B, np.eye(2), 1)[0], control.dlqr(A.T, C.T, np.eye(2), 1)[0].T
    )


def switching(P=((0.8, 0.2), (0.3, 0.7)), radius=0, initial=(1, 0), **changes):
    chain = mj.MarkovChain(P, initial, radius=radius)
    data = {"A": [[[0.9]], [[0.4]]], "B": 1, "Bs": 0.3} | changes
    return mj.System(**data, chain=chain, horizon=math.inf)


def long_runs(controller, **keywords):
    """Return the states and inputs of many runs, once they have settled."""
    runs = mj.simulate(controller, 400, seed=0, steps=300, **keywords)
    return runs.states[:, 50:-1], runs.inputs[:, 50:]


def test_samuelson_s_economy_has_the_average_cost_of_its_riccati_solutions():
    P = np.array([[0.67, 0.17, 0.16], [0.30, 0.47, 0.23], [0.26, 0.10, 0.64]])
    modes = [[[0, 1], [-2.5, 3.2]], [[0, 1], [-4.3, 4.5]], [[0, 1], [5.3, -5.2]]]
    weights = np.array(
        [
            [[1.8974, -2.0028], [0, 0.9268]],
            [[3.1623, -0.9487], [0, 2.6646]],
            [[2.2361, -2.0125], [0, 0.6708]],
        ]
    )
    r, traces = [2.6, 1.165, 10 / 9], [46.77063321, 67.15616367, 85.13265483]
    chain = mj.MarkovChain(P, "stationary")
    plant = mj.System(A=modes, B=[[0], [1]], Bs=np.eye(2), chain=chain, horizon=math.inf)
    x, u = plant.x[0], plant.u[0]
    form = mj.by_mode(
        0,
        [
            mj.sum_squares(W @ x) + own * mj.sum_squares(u)
            for W, own in zip(weights, r, strict=True)
        ],
    )
    Q, R = weights.swapaxes(1, 2) @ weights, np.reshape(r, (3, 1, 1))
    m = minimising(plant, form, baseline=mj.Baseline.lqg(plant, Q=Q, R=R))
    assert solve(m) == pytest.approx(chain.initial @ traces, rel=1e-5)
    assert m.loss.exact


def test_one_mode_has_the_lqg_cost():
    plant, _ = one_mode(Bs=np.eye(2, 3), Ds=[[0, 0, 0.5]])
    K, X, _ = control.dlqr(A, B, np.eye(2), 1)
    _, S, _ = control.dlqe(A, np.eye(2), C, np.eye(2), 0.25)
    filtered = S - S @ C.T @ C @ S / (C @ S @ C.T + 0.25)
    expected = X.trace() + (K.T @ (1 + B.T @ X @ B) @ K @ filtered).trace()
    m = minimising(plant, energy(plant), baseline=mj.Baseline.lqg(plant, Q=1, R=1))
    assert solve(m) == pytest.approx(expected, rel=1e-6)


def test_one_mode_has_the_closed_loop_s_peak_gain():
    plant, baseline = one_mode(Bd=[[0.2], [0.5]], Dd=0.1)
    m = minimising(plant, energy(plant), baseline=baseline, uncertainty=mj.Box(plant.d[0], 2))
    bound, run = solve(m), m.policy.controller().start()
    x, response = np.zeros(2), []
    for d in np.eye(1, 512)[0]:
        u = run.step(C @ x + 0.1 * d)
        response.append([*x, *u])
        x = A @ x + B @ u + np.array([0.2, 0.5]) * d
    gains = (abs(np.fft.rfft(response, 8192, axis=0)) ** 2).sum(axis=1)
    assert bound == pytest.approx(4 * gains.max(), rel=1e-5)
    assert mj.verify(m)[m.loss].certified == pytest.approx(bound, rel=1e-5)


def test_the_benchmark_lies_just_above_the_cost_of_a_step_of_the_exact_sweep():
    m = regulator(math.inf, output_memory=3, disturbance_delay=3)
    assert 0.41614 < solve(m) < 0.41772
    assert mj.verify(m).ok


def test_drift_by_mode_rows_across_steps_and_a_variable_agree_with_simulation():
    m = pyo.ConcreteModel()
    m.push = pyo.Var(bounds=(0.5, 2))
    plant = switching(drift=[[m.push], [-1]])
    x, u = plant.x, plant.u
    m.policy = mj.AffinePolicy(system=plant, memory=1, output_memory=2)
    form = energy(plant) + mj.sum_squares(u[2] - u[0]) + x[1].sum() + 3
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.level = mj.RobustMeanBound(policy=m.policy, signal=x[0], lower=0.3)
    m.cost = pyo.Objective(expr=m.loss.bound)
    bound = solve(m)
    x, u = long_runs(m.policy.controller())
    average = (x**2 + u**2 + x).mean() + ((u[:, 2:] - u[:, :-2]) ** 2).mean() + 3
    assert bound == pytest.approx(average, rel=3e-3)
    assert x.mean() == pytest.approx(0.3, abs=0.01)
    assert mj.verify(m).ok


def test_a_covariance_is_exact_without_a_disturbance():
    plant = switching(drift=[[1], [0]])
    m = minimising(plant, mj.sum_squares(plant.u[0]), output_memory=2)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=[plant.x[0], plant.x[1]], bound=0.4)
    solve(m)
    x, _ = long_runs(m.policy.controller())
    covariance = np.cov(x[:, :-1].ravel(), x[:, 1:].ravel())
    assert np.linalg.eigvalsh(covariance)[-1] == pytest.approx(0.4, rel=0.03)
    assert m.spread.exact and mj.verify(m)[m.spread].certified == pytest.approx(0.4, rel=1e-5)


def test_a_covariance_holds_under_disturbances_and_other_chains():
    plant = switching(radius=0.1, Bd=[[[0.2]], [[-0.2]]])
    options = {"uncertainty": mj.Box(plant.d[0], 1), "output_memory": 1, "disturbance_delay": 1}
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, **options)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=[plant.x[0], plant.u[0]])
    m.cost = pyo.Objective(expr=m.spread.bound[0, 0] + m.spread.bound[1, 1])
    solve(m)
    bound = [[m.spread.bound[i, j]() for j in range(2)] for i in range(2)]
    controller = m.policy.controller()
    worst = mj.worst_covariance(controller, [plant.x[0], plant.u[0]], bound)
    x, u = long_runs(controller, zeta=worst.zeta, chain=worst.chain)
    assert np.cov(x.ravel(), u.ravel()) == pytest.approx(worst.covariance, rel=0.03)
    assert worst.attained <= worst.certified == pytest.approx(0, abs=1e-5)


def test_no_chain_of_the_set_passes_the_average():
    plant = switching(radius=0.1, drift=[[1], [0]])
    m = minimising(plant, energy(plant), output_memory=1)
    bound, controller = solve(m), m.policy.controller()
    worst = mj.worst_average(controller, energy(plant))
    x, u = long_runs(controller, chain=worst.chain)
    assert (x**2 + u**2).mean() == pytest.approx(worst.attained, rel=0.01)
    assert 0.95 * bound < worst.attained < worst.certified == pytest.approx(bound, rel=1e-5)


def scalar_cost(a):
    """The least average of x² + u² for x' = a x + u + 0.3 e."""
    return 0.09 * control.dlqr(a, 1, 1, 1)[1].item()


def test_a_transient_mode_is_not_weighed_but_gets_good_gains():
    plant = switching(P=[[0.999, 0.001], [0, 1]])
    m = minimising(plant, energy(plant), baseline=mj.Baseline(observer=plant.A), output_memory=8)
    assert solve(m) == pytest.approx(scalar_cost(0.4), rel=1e-5)
    healthy = mj.MarkovChain([[1, 0], [0, 1]], [1, 0])
    x, u = long_runs(m.policy.controller(), chain=healthy)
    assert (x**2 + u**2).mean() == pytest.approx(scalar_cost(0.9), rel=0.02)
    assert "does not cover [0]" in "".join(m.loss.summary())


def test_absorbing_modes_are_weighed_by_their_chances():
    plant = switching(P=[[1, 0], [0, 1]], initial=[0.25, 0.75])
    m = minimising(plant, energy(plant), baseline=mj.Baseline.lqg(plant, Q=1, R=1))
    assert solve(m) == pytest.approx(0.25 * scalar_cost(0.9) + 0.75 * scalar_cost(0.4), rel=1e-6)


def test_a_mode_that_an_uncertain_chain_need_not_leave_is_covered():
    plant = switching(P=[[0.99, 0.01], [0, 1]], radius=0.02)
    m = minimising(plant, energy(plant), baseline=mj.Baseline.lqg(plant, Q=1, R=1))
    assert solve(m) == pytest.approx(scalar_cost(0.9), rel=1e-5)
    assert mj.verify(m)[m.loss].attained == pytest.approx(scalar_cost(0.9), rel=1e-5)


def test_a_baseline_that_some_chain_makes_unstable_is_refused():
    plant = switching(P=[[0.5, 0.5], [0.5, 0.5]], radius=0.3, A=[[[1.2]], [[0.1]]])
    with pytest.raises(ValueError, match=r"A \+ B F stable in mean square for every chain"):
        minimising(plant, energy(plant))


def test_a_mean_that_never_settles_is_refused_by_name():
    plant = switching(Bd=1)
    m = minimising(plant, energy(plant), uncertainty=mj.Box(plant.d[0], 1), output_memory=1)
    with pytest.raises(ValueError, match="RobustMeanBound has no long-run meaning"):
        m.level = mj.RobustMeanBound(policy=m.policy, signal=plant.x[0], upper=1)


@pytest.mark.parametrize("horizon", [4, math.inf])
def test_a_far_origin_changes_nothing(horizon):
    def figures(origin):
        plant = switching(Bd=0.3, x0=[origin], drift=[[0.1 * origin], [0.6 * origin]])
        plant = plant.replace(horizon=horizon)
        form = mj.sum_squares([plant.x[3] - origin, plant.u[0], plant.u[1], plant.u[2]])
        options = {"output_memory": 2, "disturbance_delay": 1}
        m = minimising(plant, form, uncertainty=mj.Box(plant.d, 1), **options)
        bound, worst = solve(m), mj.worst_average(m.policy.controller(), form)
        return bound, worst.certified, worst.attained

    assert figures(1e6) == pytest.approx(figures(0), rel=1e-5)
