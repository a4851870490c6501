"""`Baseline.lqg` keeps to the user's weights and noise, or warns."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import pyomo_mjls as mj
from pyomo_mjls.problem.baselines.regulators import stationary
from tests.problem.baselines.test_baseline import lqg

pytestmark = pytest.mark.filterwarnings("error")

GOLDEN = (1 + math.sqrt(5)) / 2
"""The least average of v² + u² for v' = v + u + e, at the gain 1 / GOLDEN."""

CART = np.array([[1.0, 1], [0, 1]])
CHAIN = mj.MarkovChain([[0.9, 0.1], [0.4, 0.6]], 0)


@pytest.mark.parametrize(("chain", "mode_delay"), [(None, 0), (CHAIN, 0), (CHAIN, 1)])
def test_an_integrator_without_weight_gets_nearly_the_lq_gain(chain, mode_delay):
    cart = mj.System(A=CART, B=[0, 1], chain=chain, horizon=math.inf)
    with pytest.warns(UserWarning, match="Q leaves out a state"):
        F = lqg(cart, Q=[0, 1], mode_delay=mode_delay)[0][0, 0]
    closed = CART + cart.B[0, 0] @ F
    assert abs(np.linalg.eigvals(closed)).max() < 1 - 1e-5
    assert_allclose(F, [[0, -1 / GOLDEN]], atol=3e-3)
    covariance = solve_discrete_lyapunov(closed, np.eye(2))
    assert covariance[1, 1] + (F @ covariance @ F.T).item() == pytest.approx(GOLDEN, rel=3e-3)


def test_a_bias_without_noise_gets_nearly_the_kalman_gain():
    system = mj.System(A=CART, B=[0, 1], C=[1, 0], Bs=[[1, 0], [0, 0]], Ds=[0, 1], horizon=math.inf)
    with pytest.warns(UserWarning, match="noise does not excite a state"):
        L = lqg(system)[1][0, 0]
    assert abs(np.linalg.eigvals(CART - L @ system.C[0, 0])).max() < 1 - 1e-5
    assert_allclose(L.ravel(), [1 / GOLDEN, 0], atol=3e-3)


@pytest.mark.parametrize(("a", "horizon"), [(1, math.inf), (2, 30)])
def test_an_observer_that_takes_over_from_kalman_s_says_so(a, horizon):
    noise = {"Bs": [[1, 0], [0, 0]], "Ds": [0, 1]}
    system = mj.System(A=np.diag([0.5, a]), B=[0, 1], C=[1, 1], Bd=[0, 1], **noise, horizon=horizon)
    with pytest.warns(UserWarning, match="designed it for more noise"):
        L = lqg(system)[1][-1, 0]
    assert abs(np.linalg.eigvals(system.A[0, 0] - L @ system.C[0, 0])).max() < 0.99


@pytest.mark.parametrize(("a", "gain"), [(0.5, 0), (2, -1.5)])
def test_a_state_off_the_edge_needs_no_weight(a, gain):
    """The least effort leaves a stable pole alone, and mirrors an unstable one."""
    F = lqg(mj.System(A=a, B=1, horizon=math.inf), Q=0)[0]
    assert F.item() == pytest.approx(gain, abs=1e-9)


def test_a_shared_observer_of_a_finite_horizon_is_for_the_given_noise():
    """Hidden modes change only the noise, so the best observer is Kalman's for its mean."""
    chain = mj.MarkovChain([[0.5, 0.5]] * 2, "stationary")
    given = {"A": CART, "C": [1, 0], "Ds": [0, 1], "x0_cov": 1, "horizon": 6}
    system = mj.System(**given, Bs=[[[0, 0], [0.1, 0]], [[0, 0], [0.7, 0]]], chain=chain)
    kalman = lqg(mj.System(**given, Bs=[[0, 0], [0.5, 0]]))[1]
    assert_allclose(lqg(system, mode_delay=math.inf)[1][:, 0], kalman[:, 0], rtol=1e-4, atol=1e-8)


def test_gains_that_only_stabilise_come_with_a_warning(monkeypatch):
    monkeypatch.setattr(stationary, "_cost", lambda problem, K: (math.inf, K, K))
    with pytest.warns(UserWarning, match="stabilises but ignores") as caught:
        F, L = lqg(mj.System(A=2, B=1, Bs=1, horizon=math.inf))
    assert len(caught) == 2
    assert abs(2 + F.item()) < 1
    assert abs(2 - L.item()) < 1


@pytest.mark.parametrize("p", [1e-20, 5e-324])
def test_a_mode_that_hardly_ever_occurs_gets_its_own_gain(p):
    chain = mj.MarkovChain([[1, p, 0], [0.5, 0.5, p], [0, 0, 1]], 0)
    system = mj.System(A=1, B=1, Bs=1, chain=chain, horizon=math.inf)
    assert_allclose(lqg(system)[0].ravel(), -1 / GOLDEN)
