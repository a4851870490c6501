import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

from pyomo_mjls.problem import Baseline, MarkovChain, System

# Samuelson's multiplier-accelerator, with the solution in rafaelbeirigo/mjlstd.
P = np.array([[0.67, 0.17, 0.16], [0.30, 0.47, 0.23], [0.26, 0.10, 0.64]])
A = np.array([[[0, 1], [-2.5, 3.2]], [[0, 1], [-4.3, 4.5]], [[0, 1], [5.3, -5.2]]])
COST = np.array(
    [
        [[1.8974, -2.0028], [0, 0.9268]],
        [[3.1623, -0.9487], [0, 2.6646]],
        [[2.2361, -2.0125], [0, 0.6708]],
    ]
)
R = [2.6, 1.165, 10 / 9]
F = [[2.31717677, -2.33169061], [4.168449, -3.71314585], [-5.16574215, 5.79334185]]
X = [
    [[18.66177577, -18.95610168], [-18.95610168, 28.10885744]],
    [[30.88198653, -21.60107817], [-21.60107817, 36.27417714]],
    [[35.42062478, -38.6164977], [-38.6164977, 49.71203005]],
]


def lqg(system, **weights):
    return Baseline.lqg(system, **weights).matrices(system)


def test_gains_are_shaped_like_system_matrices():
    system = System(A=A, B=[0, 1], chain=MarkovChain(P, 0), horizon=2, state_names=["a", "b"])
    gains = [pd.DataFrame([row[::-1]], columns=["b", "a"]) for row in F]
    baseline = Baseline(feedback=gains)
    gains[0].iloc[0, 0] = 0
    feedback, observer = baseline.matrices(system)
    assert_array_equal(feedback[1, :, 0], F)
    assert_array_equal(observer, np.zeros((2, 3, 2, 2)))
    with pytest.raises(ValueError, match=r"feedback must have shape \(1, 2\)"):
        Baseline(feedback=np.eye(2)).matrices(system)
    with pytest.raises(ValueError, match="R in mode 1 must be positive semidefinite"):
        Baseline.lqg(system, R=[1, -1, 1])


def test_samuelsons_published_gains():
    system = System(A=A, B=[0, 1], chain=MarkovChain(P, 0), horizon=40)
    Q = COST.transpose(0, 2, 1) @ COST
    assert_allclose(lqg(system, Q=Q, R=R)[0][0, :, 0], F, rtol=1e-5)
    assert_allclose(lqg(system, Q=Q, R=R, terminal=np.tensordot(P, X, 1))[0][-1, :, 0], F, 1e-5)


@pytest.mark.parametrize("units", [[1, 1], [1e-6, 1e6]])
def test_one_mode_reaches_the_algebraic_riccati_gain_in_any_units(units):
    B, T = np.array([[1, 0], [1, 2]]), np.diag(units)
    E = solve_discrete_are(A[0], B, np.eye(2), np.eye(2))
    inverse = np.linalg.inv(T)
    system = System(A=T @ A[0] @ inverse, B=T @ B @ T, horizon=40)
    gain = T @ lqg(system, Q=inverse**2, R=T**2)[0][0, 0] @ T
    assert_allclose(gain, -np.linalg.solve(np.eye(2) + B.T @ E @ B, B.T @ E @ A[0]))


def test_free_and_redundant_inputs_give_a_deadbeat_gain():
    system = System(A=A[0], B=[[1, 0, 0], [0, 1, 1]], horizon=5)
    assert_allclose(A[0] + system.B @ lqg(system, R=0)[0], 0, atol=1e-12)


@pytest.mark.parametrize("prior", [0, 1])
def test_one_mode_gives_the_kalman_predictor(prior):
    rng = np.random.default_rng(1)
    C, Bs, Ds = rng.normal(size=(1, 2)), rng.normal(size=(2, 3)), rng.normal(size=(1, 3))
    Y = prior * np.eye(2)
    for L in lqg(System(A=A[0], C=C, Bs=Bs, Ds=Ds, x0_cov=Y, horizon=12))[1][:, 0]:
        innovation = C @ Y @ C.T + Ds @ Ds.T
        kalman = (A[0] @ Y @ C.T + Bs @ Ds.T) @ np.linalg.inv(innovation)
        assert_allclose(L, kalman, rtol=1e-9)
        Y = A[0] @ Y @ A[0].T + Bs @ Bs.T - kalman @ innovation @ kalman.T


def test_no_nearby_observer_has_a_smaller_error_over_all_paths():
    chain = MarkovChain([[0.5, 0.5, 0], [0.2, 0.8, 0], [0, 0, 1]], [0.3, 0.7, 0])
    system = System(A=A / 3, C=[1, 1], Bs=np.eye(2), Ds=[0, 1], x0_cov=1, chain=chain, horizon=3)

    def error(L):
        total = 0
        for path in itertools.product(range(2), repeat=3):
            Y = system.x0_cov
            for key in enumerate(path):
                closed = system.A[key] - L[key] @ system.C[key]
                noise = system.Bs[key] - L[key] @ system.Ds[key]
                Y = closed @ Y @ closed.T + noise @ noise.T
            total += (
                chain.initial[path[0]] * chain.transition[path[:-1], path[1:]].prod() * Y.trace()
            )
        return total

    L = lqg(system)[1]
    for step in 1e-4 * np.random.default_rng(0).normal(size=(5, *L.shape)):
        assert min(error(L + step), error(L - step)) > error(L)


@pytest.mark.parametrize("switching", [False, True])
@pytest.mark.parametrize(
    "sources",
    [
        {},
        {"C": [1, 0]},
        {"C": [1, 0], "Bd": [0, 1], "Dd": 1},
        {"C": [1, 0], "Ds": 1},
        {"C": [1, 0], "Ds": 1e6, "x0": [1e-3, 0]},
        {"C": [1, 0], "Bs": [[0, 0], [1e-14, 0]], "Ds": [0, 1]},
        {"Bs": [1, 1]},
        {"x0_cov": np.ones((2, 2))},
        {"C": [-3, 1], "Bs": [0, 1]},
    ],
)
def test_the_observer_is_stable_whatever_the_noise_excites(sources, switching):
    chain = MarkovChain(P, 0) if switching else None
    system = System(A=A / 4.5 if switching else A[0], chain=chain, horizon=80, **sources)
    closed = system.A - lqg(system)[1] @ system.C
    moments = system.chain.initial[:, None, None] * np.eye(2)
    for step in closed:
        moments = np.tensordot(system.chain.transition.T, step @ moments @ step.swapaxes(1, 2), 1)
    assert moments.sum(axis=0).trace() < 1e-2


def test_an_overflow_is_explained():
    with pytest.raises(ValueError, match="unstable part that B does not reach"):
        Baseline.lqg(System(A=np.diag([1e10, 1]), B=[0, 1], horizon=20))
