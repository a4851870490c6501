import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pyomo_mjls.problem import System, as_signal, concatenate

NAMES = ["stock", "orders"]
PLANT = System(A=np.eye(2), B=np.eye(2), Bd=np.eye(2), horizon=3, state_names=NAMES)
x, u = PLANT.x, PLANT.u
RNG = np.random.default_rng(0)
X, U, M = RNG.normal(size=(4, 2)), RNG.normal(size=(3, 2)), RNG.normal(size=(3, 2))


def value(signal):
    return (signal.matrix @ np.append(X, U) + signal.offset).reshape(signal.shape)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, u: x[0] - 2 * u[-1] + [1, 2],
        lambda x, u: M[0] - x[-1] / 4,
        lambda x, u: M[0] * -x[1] / M[1],
        lambda x, u: M @ (x[1] + 1),
        lambda x, u: (x[1] + 1) @ M.T,
        lambda x, u: sparse.csr_array(M) @ (x[1] + 1),
        lambda x, u: sparse.coo_matrix(M) @ x[1],
        lambda x, u: [1, 2] @ x[np.int64(2)],
        lambda x, u: np.dot(M, u[0]),
        lambda x, u: np.float64(2) * x[1][0] + u[1],
        lambda x, u: x[1][1] * M[:, 0] - 1,
        lambda x, u: x[1][::-1] + x[2][[1, 1]],
        lambda x, u: x[1][np.array([False, True])],
        lambda x, u: sum(u_t.sum() for u_t in u) + sum(x[1]),
        lambda x, u: np.sum(x[1:]) + u.sum(),
        lambda x, u: x[1:, 0] - u[:, 1] + x[2, 1],
        lambda x, u: x[1:][0],
        lambda x, u: x[1:2, 0] + M[:, 0],
        lambda x, u: np.hstack([x[1], u[0][1], 5]),
    ],
)
def test_signals_follow_numpy(formula):
    found, expected = value(formula(x, u)), formula(X, U)
    assert np.shape(found) == np.shape(expected)
    assert_allclose(found, expected)


def test_stacks():
    assert_allclose(value(PLANT.w), np.append(X[1:], U))
    assert_allclose(value(x[1:] - [1, 2]), (X[1:] - [1, 2]).ravel())
    assert_allclose(value(u * M), (U * M).ravel())
    assert_allclose(value(x[[0, -1]]), X[[0, -1]].ravel())
    assert_allclose(concatenate([PLANT.z, *PLANT.d]).matrix.toarray(), np.eye(8))
    assert_allclose(value(as_signal(u, "signal")[1]), U[0, 1])
    assert_allclose(value(2 * (x[1:] - x[:-1]) + [1, 2]), (2 * np.diff(X, axis=0) + [1, 2]).ravel())
    assert (len(x), x.size, len(x[0])) == (4, 8, 2)


def test_names_and_labels():
    prices = pd.Series({"orders": 2.0, "stock": 1.0})
    assert value((x[3] - 1)["orders"]) == X[3, 1] - 1
    assert_allclose(value(x[:, "stock"]), X[:, 0])
    assert_allclose(value(prices - x[1]), [1, 2] - X[1])
    assert_allclose(value(x - prices), (X - [1, 2]).ravel())
    assert_allclose(value(x[1] * dict(prices)), X[1] * [1, 2])
    assert_allclose(value(x[1] @ prices), X[1] @ [1, 2])
    assert_allclose(value(x[1] @ prices.to_frame()), [X[1] @ [1, 2]])
    assert_allclose(value(np.dot(prices.to_frame().T, x[1])), [X[1] @ [1, 2]])


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: x[4], IndexError, "x has times 0 to 3, but time 4"),
        (lambda: u[3], ValueError, "u has times 0 to 2"),
        (lambda: u[1:5], IndexError, "time 4"),
        (lambda: x[1.5], TypeError, "integer"),
        (lambda: x["stock"], TypeError, "first index of x is the time"),
        (lambda: x[0][2], IndexError, "2 entries"),
        (lambda: x[0]["typo"], ValueError, "stock"),
        (lambda: x[0] + [1, 2, 3], ValueError, r"\(2,\), but has shape \(3,\)"),
        (lambda: x[0] + u, ValueError, "cannot be added"),
        (lambda: M.T @ x[0], ValueError, "must have 2 columns"),
        (lambda: M * x[0], ValueError, "multiplier"),
        (lambda: x[0] + np.nan, ValueError, "finite"),
        (lambda: x[0] / 0, ZeroDivisionError, "zero"),
        (lambda: x[0] * u[0], TypeError, "sum_squares"),
        (lambda: x[0] @ x[0], TypeError, "sum_squares"),
        (lambda: x[0] ** 2, TypeError, "sum_squares"),
        (lambda: x[0] < 1, TypeError, "RobustMeanBound"),
        (lambda: M[0] != x[0], TypeError, "RobustMeanBound"),
        (lambda: x[0] + PLANT.d[0], ValueError, "uncertainty"),
        (lambda: x[0] + PLANT.replace().x[0], ValueError, "another system"),
    ],
)
def test_mistakes_are_explained(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_repr_is_short():
    assert repr(x[1] - u[0]) == "<Signal of shape (2,) in x[1], u[0]>"
    assert repr(PLANT.w) == "<Signal of shape (12,) in x[1], x[2], ..., u[2]>"


def test_running_totals_go_over_time_for_each_entry():
    assert_allclose(value((u + 1).cumsum() - [1, 2]), ((U + 1).cumsum(axis=0) - [1, 2]).ravel())
    assert_allclose(value(np.cumsum(u[:, 1])), U[:, 1].cumsum())
    assert_allclose(value((x[1:] + u).cumsum()), (X[1:] + U).cumsum(axis=0).ravel())
    assert_allclose(value(concatenate(list(u)).cumsum()), U.cumsum(axis=0).ravel())
    assert_allclose(value(x[1].cumsum()), X[1].cumsum())
    assert_allclose(value(u.each_step(M).cumsum()), (U @ M.T).cumsum(axis=0).ravel())


@pytest.mark.parametrize(
    ("signal", "label"),
    [
        ((5 - -x[1:])[3], "orders, t = 2"),
        (-u[1, 0], "-u0, t = 1"),
        ((x[1:] - x[:-1])[4], "stock[t] - stock[t-1], t = 3"),
        (u[2, 1] - x[2, "stock"], "u1 - stock, t = 2"),
        (u.cumsum()[4], "sum of u0, t = 2"),
        (M[0] @ x[1], "combination of stock, orders, t = 1"),
        (x[1, 0] + x[2, 1] - x[2, 1], "stock, t = 1"),
        (PLANT.zeta[1], "initial orders"),
        (PLANT.d[2, 1], "d1, t = 2"),
        (0 * x[1, 0], "constant"),
    ],
)
def test_entries_say_what_they_read(signal, label):
    assert [str(found) for found in signal.entry_labels()] == [label]
