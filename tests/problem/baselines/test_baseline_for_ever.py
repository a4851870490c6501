"""Stationary baselines, and baselines for controllers that see the modes late or in part."""

import itertools
import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, solve_discrete_are

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from pyomo_mjls.problem.baselines.regulators import stationary
from pyomo_mjls.problem.chain import stability
from tests.problem.baselines.test_baseline import COST, A, F, P, R, X, lqg

pytestmark = pytest.mark.filterwarnings("error")

CHAIN = mj.MarkovChain(P, 0)
FAULT = mj.MarkovChain([[0.999, 0.001], [0, 1]], "sound", ["sound", "weak"])
CART = {"A": [[1, 0.1], [0, 1]], "C": [1, 0], "Bs": [[0, 0], [0.1, 0]], "Ds": [0, 0.05]}
STEERING = {"sound": [0, 0.1], "weak": [0, 0.04]}


def radius(closed, transition):
    """The spectral radius of the second moments, from its Kronecker form."""
    squares = block_diag(*(np.kron(matrix, matrix) for matrix in closed))
    moves = np.kron(np.transpose(transition), np.eye(closed[0].size))
    return abs(np.linalg.eigvals(moves @ squares)).max()


def radii(system, t=0, **keywords):
    feedback, observer = lqg(system, **keywords)
    loops = (system.A + system.B @ feedback, system.A - observer @ system.C)
    return [radius(loop[t], system.chain.transition) for loop in loops]


def test_samuelsons_gains_and_costs():
    system = mj.System(A=A, B=[0, 1], chain=CHAIN, horizon=math.inf)
    Q = COST.transpose(0, 2, 1) @ COST
    gains = lqg(system, Q=Q, R=R)[0][0]
    assert_allclose(gains[:, 0], F, rtol=1e-5)
    closed, cost = A + system.B[0] @ gains, np.zeros(A.shape)
    for _ in range(100):
        stage = Q + np.reshape(R, (3, 1, 1)) * gains.swapaxes(1, 2) @ gains
        cost = stage + closed.swapaxes(1, 2) @ np.tensordot(P, cost, 1) @ closed
    assert_allclose(cost, X, rtol=1e-4)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-4, 1, 1e4]])
def test_one_mode_gives_python_controls_gains_in_any_units(units):
    control = pytest.importorskip("control")
    rng, T, inverse = np.random.default_rng(3), np.diag(units), np.diag(np.reciprocal(units))
    A, B, C, G = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (1, 3), (3, 1)])
    noise = {"Bs": T @ G @ [[1, 0]], "Ds": [0, 0.5]}
    system = mj.System(A=T @ A @ inverse, B=T @ B, C=C @ inverse, **noise, horizon=math.inf)
    feedback, observer = lqg(system, Q=inverse**2, R=[1, 3])
    assert_allclose(feedback[0, 0] @ T, -control.dlqr(A, B, np.eye(3), np.diag([1, 3]))[0], 1e-8)
    assert_allclose(inverse @ observer[0, 0], control.dlqe(A, G, C, 1, 0.25)[0], 1e-8)


def test_the_stationary_observer_is_the_limit_of_the_finite_one():
    rng = np.random.default_rng(0)
    noise = {"Bs": rng.normal(size=(3, 2, 3)), "Ds": rng.normal(size=(3, 1, 3))}
    system = mj.System(A=A / 6, B=[0, 1], C=[0, 1], **noise, chain=CHAIN, horizon=math.inf)
    assert_allclose(lqg(system)[1][0], lqg(system.replace(horizon=40))[1][-1], rtol=1e-7)


@pytest.mark.parametrize(
    "sources",
    [{}, {"Ds": 1}, {"Bd": [0, 1]}, {"Bd": [0, 1], "Ds": 1}, {"Bs": [1, 0]}, {"C": np.eye(2)}],
)
@pytest.mark.parametrize("weights", [{}, {"Q": [0, 1]}, {"Q": 0}, {"R": 0}])
def test_integrators_are_stabilised_whatever_the_weights_and_noise_overlook(sources, weights):
    given = {"A": [[1, 1], [0, 1]], "B": [0, 1], "C": [1, 0]} | sources
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        feedback, observer = radii(mj.System(**given, horizon=math.inf), **weights)
    said = " ".join(str(warning.message) for warning in caught)
    # A state settles slowly only where the weights or the noise ask for that, and a warning tells.
    assert ("settles slowly" in said) == ("Q" in weights)
    assert ("decays slowly" in said) == (sources in ({"Ds": 1}, {"Bs": [1, 0]}))
    assert feedback < (1 - 1e-5 if "Q" in weights else 0.9)
    assert observer < (1 - 1e-5 if "decays slowly" in said else 0.9)


def test_a_transient_mode_gets_its_own_gains_and_an_impossible_one_is_ignored():
    chain = mj.MarkovChain([[1 - 1e-9, 1e-9, 0], [0, 1, 0], [0, 0, 1]], 0)
    B = np.array([[[0], [0.1]], [[0], [0.04]], [[0], [0]]])
    noise = {"Bs": CART["Bs"], "Ds": [[[0, 0.05]], [[0, 0.5]], [[0, 0]]]}
    system = mj.System(A=CART["A"], B=B, C=[1, 0], **noise, chain=chain, horizon=math.inf)
    feedback, observer = lqg(system)
    for i in range(2):
        A, C, Bs, Ds = (getattr(system, name)[0, i] for name in ("A", "C", "Bs", "Ds"))
        E = solve_discrete_are(A, B[i], np.eye(2), 1)
        Y = solve_discrete_are(A.T, C.T, Bs @ Bs.T, Ds @ Ds.T)
        assert_allclose(feedback[0, i], -B[i].T @ E @ A / (1 + B[i].T @ E @ B[i]), 1e-6)
        assert_allclose(observer[0, i], A @ Y @ C.T / (C @ Y @ C.T + Ds @ Ds.T), 1e-6)


@pytest.mark.parametrize(("loss", "possible"), [(0.249, True), (0.251, False)])
def test_gains_are_found_up_to_the_critical_rate_of_loss(loss, possible):
    """With A = 2, a link can be used exactly if it loses less than 1 / A² of its packets."""
    link = mj.MarkovChain([[1 - loss, loss]] * 2, 0)
    for lossy, missing in (("B", "No feedback was found"), ("C", "No observer was found")):
        given = {"A": 2, "B": 1, "C": 1} | {lossy: {0: 1, 1: 0}}
        system = mj.System(**given, chain=link, horizon=math.inf)
        if possible:
            assert max(radii(system)) < 1
        else:
            with pytest.raises(ValueError, match=missing):
                lqg(system)


def test_the_gains_withstand_the_worst_chain_within_the_radius():
    def lossy(radius):
        link = mj.MarkovChain([[0.9, 0.1]] * 2, 0, radius=radius)
        return mj.System(A=2, B={0: 1, 1: 0}, chain=link, horizon=math.inf)

    def worst_growth(feedback):
        return 0.755 * (2 + feedback[0, 0].item()) ** 2 + 0.245 * 4

    assert worst_growth(lqg(lossy(0.145))[0]) < 1 < worst_growth(lqg(lossy(0))[0])
    assert_array_equal(lqg(lossy(0.01))[0], lqg(lossy(0))[0])
    with pytest.raises(ValueError, match=r"radius, which admits .*0\.74, 0\.26"):
        lqg(lossy(0.16))


def test_a_finite_horizon_says_when_no_observer_is_found():
    link = mj.MarkovChain([[0.6, 0.4]] * 2, 0)
    with pytest.warns(UserWarning, match="No observer was found"):
        lqg(mj.System(A=2, B=1, C={0: 1, 1: 0}, chain=link, horizon=10))


@pytest.mark.parametrize("horizon", [16, math.inf])
def test_a_switching_observer_is_stable_though_the_noise_excites_no_error(horizon):
    system = mj.System(A=A / 3.2, B=[0, 1], C=[0, 1], Ds=1, chain=CHAIN, horizon=horizon)
    assert radius(system.A[0], P) > 1
    assert radii(system, t=-1)[1] < 1


@pytest.mark.parametrize("mode_delay", [0, 1])
def test_the_lmi_alone_finds_stabilising_gains(monkeypatch, mode_delay):
    monkeypatch.setattr(stationary, "_MOST_ITERATIONS", 0)
    system = mj.System(
        A=A / 20 + 1.1 * np.eye(2), B=np.eye(2), C=np.eye(2), chain=CHAIN, horizon=math.inf
    )
    assert max(radii(system, mode_delay=mode_delay)) < 1 < radius(system.A[0], P)


def test_large_problems_agree_with_small_ones(monkeypatch):
    system = mj.System(A=A / 3, B=[0, 1], C=[0, 1], Bs=np.eye(2), chain=CHAIN, horizon=math.inf)
    dense = lqg(system)
    monkeypatch.setattr(stability, "_LARGEST_DENSE_ORDER", 0)
    assert_allclose(lqg(system)[0], dense[0], atol=1e-8)
    assert_allclose(stability.second_moment_radius(A, CHAIN), radius(A, P))


@pytest.mark.parametrize("horizon", [12, math.inf])
def test_a_late_fault_gets_one_feedback_that_is_sound_in_both_modes(horizon):
    system = mj.System(**CART, B=STEERING, chain=FAULT, horizon=horizon)
    baseline = mj.Baseline.lqg(system, R=0.01, mode_delay=1)
    feedback = baseline.matrices(system)[0][0]
    assert_array_equal(feedback[0], feedback[1])
    assert abs(np.linalg.eigvals(system.A[0] + system.B[0] @ feedback)).max() < 0.95
    mjk.AffinePolicy(system=system, baseline=baseline, mode_delay=1)


def test_no_nearby_shared_feedback_costs_less_over_all_paths():
    system = mj.System(A=A / 3, B=[0, 1], chain=CHAIN, horizon=3)

    def cost(gains):
        total = 0
        for path in itertools.product([0], range(3), range(3)):
            Y, spent = np.zeros((2, 2)), 0
            for at in enumerate(path):
                Y, closed = Y + np.eye(2), system.A[at] + system.B[at] @ gains[at]
                spent += np.trace(Y + gains[at].T @ gains[at] @ Y)
                Y = closed @ Y @ closed.T
            total += P[path[:-1], path[1:]].prod() * (spent + Y.trace())
        return total

    gains = lqg(system, mode_delay=1)[0]
    for step in 1e-2 * np.random.default_rng(0).normal(size=(5, 3, 1, 1, 2)):
        assert min(cost(gains + step), cost(gains - step)) > cost(gains)


@pytest.mark.parametrize("horizon", [10, math.inf])
def test_hidden_modes_that_change_only_the_noise_share_an_observer(horizon):
    noise = {"Bs": [[[0, 0], [0.1, 0]], [[0, 0], [1, 0]]]}
    calm = mj.MarkovChain([[0.9, 0.1], [0.3, 0.7]], "stationary")
    system = mj.System(**CART | noise, B=[0, 0.1], chain=calm, horizon=horizon)
    baseline = mj.Baseline.lqg(system, mode_delay=math.inf)
    mjk.AffinePolicy(system=system, baseline=baseline, mode_delay=math.inf)
    if horizon == math.inf:  # the best such filter is Kalman's for the mean covariance
        mean = system.replace(Bs=[[0, 0], [math.sqrt(0.75 * 0.01 + 0.25), 0]], chain=None)
        assert_allclose(baseline.matrices(system)[1][0, 1], lqg(mean)[1][0, 0], rtol=1e-5)


def test_feedback_that_cannot_be_computed_is_left_out():
    hidden = {"A": [np.diag([0.5, 1.2]), np.diag([0.9, 1.2])], "B": np.eye(2), "Bs": np.eye(2)}
    system = mj.System(**hidden, chain=FAULT, horizon=math.inf, input_names=["left", "right"])
    with pytest.warns(UserWarning, match=r"differ in A.*feedback to \['left'\]"):
        baseline = mj.Baseline.lqg(system, mode_delay=2)
    assert (baseline.matrices(system)[0][0, 0] != 0).tolist() == [[False, False], [False, True]]
    with pytest.raises(ValueError, match=r"differ in B.*not mean-square stable"):
        lqg(mj.System(**CART, B=STEERING, chain=FAULT, horizon=math.inf), mode_delay=2)


def test_a_terminal_weight_has_no_meaning_for_ever():
    with pytest.raises(ValueError, match="terminal weighs x_N"):
        mj.Baseline.lqg(mj.System(A=1, B=1, horizon=math.inf), terminal=1)
