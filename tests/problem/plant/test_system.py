import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from pyomo_mjls.problem import MarkovChain, System

LINK = MarkovChain([[0.9, 0.1], [0.5, 0.5]], "up", labels=["up", "down"])
FULL = np.arange(24.0).reshape(3, 2, 2, 2)
STATES = ["stock", "orders"]


def plant(**changes):
    return System(**{"A": np.eye(2), "B": [[0], [1]], "chain": LINK, "horizon": 3} | changes)


def test_what_is_left_out():
    system = System(A=0.5, B=1, horizon=1)
    assert (system.chain.n_modes, system.n_d, system.n_e, system.n_zeta) == (1, 0, 0, 1)
    assert_array_equal(system.C, [[[[1]]]])
    assert system.Bd.shape == system.Ds.shape == (1, 1, 1, 0)
    assert (system.state_names, system.output_names) == (("x0",), ("y0",))
    assert plant(Dd=np.eye(2)).Bd.shape == (3, 2, 2, 2)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (FULL[0, 0], FULL[:1, :1]),
        (FULL[0], FULL[:1]),
        (FULL[:, :1], FULL[:, :1]),
        (FULL.tolist(), FULL),
        ({"down": FULL[0, 1], "up": FULL[0, 0]}, FULL[:1]),
        ({1: FULL[:, 1], "up": FULL[:, 0]}, FULL),
    ],
)
def test_matrices_by_mode_and_time(given, expected):
    assert_array_equal(plant(A=given).A, np.broadcast_to(expected, FULL.shape))


def test_without_a_chain_the_leading_axis_is_time():
    system = System(A=FULL[:, 0], drift=FULL[:, 0, 0], horizon=3)
    assert_array_equal(system.A, FULL[:, :1])
    assert_array_equal(system.drift, FULL[:, :1, 0])


def test_flat_lists_are_read_in_the_one_way_that_fits():
    system = plant(B=[0, 1], C=[1, 0], Bd={"up": 0, "down": np.eye(2)})
    assert (system.n_u, system.n_y, system.n_d) == (1, 1, 2)
    stock = System(A=1, B=[1, 1, 1], drift=[-5, -6], horizon=2)
    assert stock.n_u == 3
    assert_array_equal(stock.drift.ravel(), [-5, -6])
    assert_array_equal(plant(A=[0.5, 2], B=1).A[0].ravel(), [0.5, 2])
    with pytest.raises(ValueError, match=r"B is a flat list.*could mean"):
        plant(A=1, B=[1, 0])


def test_labels_are_matched_and_become_names():
    A = pd.DataFrame([[1, 2], [3, 4]], STATES, STATES)
    system = plant(
        A=[A[STATES[::-1]], A.iloc[::-1]],
        B=pd.DataFrame({"buy": {"orders": 1, "stock": 0}}),
        Bd=pd.Series({"orders": 0, "stock": -1}),
        x0={"orders": 2, "stock": 1},
        x0_cov=pd.Series({"orders": 4, "stock": 3}),
        drift=pd.DataFrame([[4, 3], [2, 1]], ["down", "up"], STATES[::-1]),
    )
    assert system.state_names == system.output_names == tuple(STATES)
    assert system.input_names == ("buy",)
    assert_array_equal(system.A[0], [A, A])
    assert_array_equal(np.hstack([system.B[0, 0], system.Bd[0, 0]]), [[0, -1], [1, 0]])
    assert_array_equal([system.x0, system.x0_cov.diagonal()], A)
    assert_array_equal(system.drift[0], A)


def test_a_series_over_dates_is_a_drift_by_time():
    demand = pd.Series([5, 6, 7], pd.date_range("2020", periods=3))
    system = System(A=1, B=1, drift=-demand, horizon=3, state_names=["stock"])
    assert_array_equal(system.drift.ravel(), [-5, -6, -7])


def with_nan():
    A = FULL.copy()
    A[2, 1, 0, 0] = np.nan
    return A


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": with_nan()}, "A at time 2 in mode 'down' must be finite"),
        ({"A": {"up": FULL[0, 0], "down": with_nan()[:, 1]}}, "A in mode 'down' at time 2"),
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"B": np.ones((3, 1))}, r"B must have shape \(2, any\).*\(3, 1\)"),
        ({"A": FULL[:, 0]}, r"\(3, 1, 2, 2\) by time"),
        ({"A": FULL[0], "chain": None}, "needs a chain"),
        ({"A": {"up": np.eye(2)}}, r"none for \['down'\]"),
        ({"A": {"up": np.eye(2), "down": np.eye(3)}}, "A in mode 'down' must have shape"),
        ({"Bd": np.eye(2), "Dd": np.ones((2, 1))}, r"Dd must have shape \(2, 2\)"),
        ({"x0": [1, 2, 3]}, r"x0 must have shape \(2,\)"),
        ({"drift": [1, 2, 3]}, "drift must have 2 entries"),
        ({"x0_cov": [1, -0.01]}, "x0_cov must be positive semidefinite"),
        ({"state_names": STATES, "x0": pd.Series({"stock": 1, "typo": 2})}, "typo"),
        ({"horizon": 0}, "horizon must be a whole number of at least 1"),
    ],
)
def test_bad_systems_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        plant(**changes)


@pytest.mark.parametrize("copier", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_data_is_copied_and_stays_frozen(copier):
    A = np.eye(2)
    system = plant(A=A)
    A[0, 0] = 7
    twin = copier(system)
    assert twin.A[0, 0, 0, 0] == 1
    system.x[1].require_trajectory(twin, "signal")
    with pytest.raises(ValueError, match="read-only"):
        twin.A[0] = 0
    with pytest.raises(AttributeError):
        twin.A = A


def test_replace():
    system = plant(A=FULL[0], state_names=STATES, Bd=[1, 0])
    longer = system.replace(horizon=5, B=np.eye(2), C=[1, 0])
    assert_array_equal(longer.A[4], FULL[0])
    assert (longer.n_u, longer.n_y, longer.state_names) == (2, 1, tuple(STATES))
    swapped = system.replace(chain=MarkovChain(np.eye(2), 0, ["down", "up"]))
    assert_array_equal(swapped.A[0], FULL[0, ::-1])
    with pytest.raises(ValueError, match="another system"):
        system.x[1].require_trajectory(system.replace(), "signal")


def test_continuous_models_are_sampled():
    model = signal.StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])
    system = System.from_state_space(model, dt=0.5, horizon=2, x0=[1, 0])
    assert_allclose(system.A[0, 0], [[1, 0.5], [0, 1]])
    assert_allclose(system.B[0, 0], [[0.125], [0.5]])
    with pytest.raises(ValueError, match="dt is needed"):
        System.from_state_space(model, horizon=2)


def test_python_control_models_by_mode():
    control = pytest.importorskip("control")
    names = {"states": STATES, "inputs": ["demand", "buy", "error"]}
    up = control.ss(FULL[0, 0], [[1, 2, 3], [4, 5, 6]], [[1, 0]], [[7, 0, 8]], dt=1, **names)
    down = control.ss(up.A[::-1, ::-1], up.B[::-1], up.C[:, ::-1], up.D, dt=1, states=STATES[::-1])
    models = {"down": down, "up": up}
    system = System.from_state_space(
        models, chain=LINK, horizon=1, disturbances="demand", noise=[2]
    )
    assert_array_equal(system.A[0], [up.A, up.A])
    assert_array_equal(np.concatenate([system.Bd, system.B, system.Bs], -1)[0], [up.B, up.B])
    assert (system.Dd[0, 0].item(), system.Ds[0, 0].item()) == (7, 8)
    assert (system.input_names, system.disturbance_names) == (("buy",), ("demand",))
    with pytest.raises(ValueError, match="D of the model must be zero"):
        System.from_state_space(up, horizon=1)
    with pytest.raises(TypeError, match=r"control\.ss"):
        System.from_state_space(control.tf(1, [1, 1]), horizon=1, dt=1)
