import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pyomo_mjls.problem import MarkovChain, System, as_form, by_mode, quad_form, sum_squares
from pyomo_mjls.problem.forms.piecewise import sum_abs, sum_max

CHAIN = MarkovChain(np.full((2, 2), 0.5), 0, labels=["calm", "storm"])
PLANT = System(A=np.eye(2), B=[0, 1], Bd=[1, 0], x0=[1, 1], chain=CHAIN, horizon=3)
x, u, w = PLANT.x, PLANT.u, PLANT.w
COLUMNS = np.random.default_rng(0).normal(size=11)
X, U = COLUMNS[:8].reshape(4, 2), COLUMNS[8:]


def value(form, modes=(0, 0, 0)):
    total = 0
    for piece in as_form(form).pieces(PLANT):
        if piece.time is None or modes[piece.time] == piece.mode:
            rows, rest = (s.matrix @ COLUMNS + s.offset for s in (piece.squares, piece.linear))
            total += rows @ rows + rest.item()
            if maxima := piece.maxima:
                total += maxima.total(maxima.rows.matrix @ COLUMNS + maxima.rows.offset)
    return total


def test_algebra():
    form = 3 * sum_squares([x[1] - 2, u[0]]) / 2 - x[2].sum() + 4 + (u[1] + sum_squares(u[2]))
    expected = 1.5 * (sum((X[1] - 2) ** 2) + U[0] ** 2) - X[2].sum() + 4 + U[1] + U[2] ** 2
    assert_allclose(value(form), expected)
    assert_allclose(value(sum(quad_form(x_t, [1, 2]) for x_t in x)), np.sum(X**2 @ [1, 2]))
    assert value(1 - as_form(u[0])) == 1 - U[0]
    assert value(0 * form) == value(quad_form(w, np.zeros((9, 9)))) == value(0) == 0


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(seed=st.integers(0, 10**6), rank=st.integers(0, 9), decades=st.integers(0, 6))
def test_pieces_keep_the_value_of_a_general_form(seed, rank, decades):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(rank, 9)) * 10 ** rng.uniform(-decades, 0, 9)
    weight, linear, centre = root.T @ root, rng.normal(size=9), rng.normal(size=9)
    form = quad_form(w - centre, weight) + 2 * linear @ w + 1
    W = COLUMNS[2:]
    assert_allclose(value(form), (W - centre) @ weight @ (W - centre) + 2 * linear @ W + 1, 1e-9)


@pytest.mark.parametrize("with_constant", [True, False])
def test_the_papers_general_form_becomes_a_few_sparse_squares(with_constant):
    case = json.loads((Path(__file__).parents[2] / "cases" / "portfolio.json").read_text())
    chain = MarkovChain(case["transition"], case["initial"])
    system = System(**case["system"], chain=chain, horizon=case["horizon"])
    for spec, offsets in zip(case["specs"], [[17.675]] + 3 * [[-100, -100]], strict=True):
        form = quad_form(system.w, spec["weight"]) + 2 * np.array(spec["linear"]) @ system.w
        (piece,) = (form + with_constant * spec["constant"]).pieces(system)
        assert_allclose(piece.squares.offset, offsets)
        assert piece.squares.matrix.nnz == np.trace(spec["weight"])
        assert piece.linear.matrix.nnz == 0
        constant = 0 if with_constant else -spec["constant"]
        assert_allclose(piece.linear.offset, constant, atol=1e-14 * spec["constant"])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_square_is_completed_only_where_that_helps(unit):
    system = System(A=1, B=1, x0=unit, horizon=1)
    state = system.x[1] / unit
    (nearly_linear,) = (state + 1e-12 * sum_squares(state)).pieces(system)
    assert nearly_linear.squares.offset == nearly_linear.linear.offset == 0
    (far_target,) = (sum_squares(state) - 2e5 * state + 1e10).pieces(system)
    assert_allclose(far_target.squares.offset, -1e5)
    assert far_target.linear.offset == far_target.linear.matrix.nnz == 0


def test_rows_of_a_weight_by_step_read_one_step():
    (piece,) = (quad_form(x, np.kron(np.eye(4), [[2, 1], [1, 2]])) + x.sum()).pieces(PLANT)
    assert all(len(set(row.nonzero()[0] // 2)) == 1 for row in piece.squares.matrix.toarray())


def test_constant_rows_fold_into_the_constant():
    (piece,) = sum_squares([x[1] - x[1] + 3, u[0]]).pieces(PLANT)
    assert (piece.squares.size, piece.linear.offset) == (1, 18)


def test_a_signal_over_time_takes_the_weight_of_one_step():
    pandas = pytest.importorskip("pandas")
    Q = np.array([[2.0, 1], [1, 3]])
    errors, names = X[1:] - [5, 0], list(PLANT.state_names)
    labelled = pandas.DataFrame(Q, names, names).iloc[::-1, ::-1]
    for weight in Q, labelled, [Q, Q, Q], np.kron(np.eye(3), Q):
        assert_allclose(value(quad_form(x[1:] - [5, 0], weight)), np.sum(errors @ Q * errors))
    assert_allclose(value(quad_form(x, [1, 2])), np.sum(X**2 @ [1, 2]))
    assert_allclose(value(quad_form(x[:2], [Q, 0 * Q])), X[0] @ Q @ X[0])
    assert_allclose(value(quad_form(u, [1, 0, 2])), U**2 @ [1, 0, 2])


def test_maxima_broadcast_and_add_to_other_forms():
    assert_allclose(value(sum_max(2 * x, -10 * x)), np.maximum(2 * X, -10 * X).sum())
    assert_allclose(value(sum_max([0.2, -1], x[1:])), np.maximum([0.2, -1], X[1:]).sum())
    assert_allclose(value(sum_max(u, x[1][0], 0.1)), np.maximum(U, max(X[1, 0], 0.1)).sum())
    assert_allclose(value(sum_max(u[0], [0, 5], 1)), max(U[0], 1) + 5)
    assert_allclose(value(sum_max(*u)), U.max())
    form = 3 * sum_abs([u[1:] - u[:-1], x[0]]) + sum_squares(u) + by_mode(1, [0, sum_abs(x[2])])
    expected = 3 * (abs(np.diff(U)).sum() + abs(X[0]).sum()) + U @ U
    assert_allclose([value(form), value(form, (0, 1, 0))], [expected, expected + abs(X[2]).sum()])
    assert form.has_maxima
    assert not (0 * form).has_maxima
    assert not sum_abs(x[1:1]).has_maxima


def test_by_mode():
    form = 2 * by_mode(1, {"storm": sum_squares(x[2]), "calm": u[1]}) + by_mode(1, [1, 2])
    form += by_mode(-1, [0, x[2][0]])
    keys = [(piece.time, piece.mode) for piece in form.pieces(PLANT)]
    assert keys == [(None, None), (1, 0), (1, 1), (2, 0), (2, 1)]
    assert_allclose(value(form, (1, 0, 0)), 2 * U[1] + 1)
    assert_allclose(value(form, (0, 1, 1)), 2 * X[2] @ X[2] + 2 + X[2, 0])


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: -sum_squares(x[1]), ValueError, "concave"),
        (lambda: u[0] - sum_squares(x[1]), ValueError, "concave"),
        (lambda: 1 - by_mode(0, [0, sum_squares(u[0])]), ValueError, "concave"),
        (lambda: 1 - sum_abs(u), ValueError, "sum_abs.*concave"),
        (lambda: sum_max(u), TypeError, "at least two"),
        (lambda: sum_max(1, 2), TypeError, "needs a signal"),
        (lambda: sum_max(sum_abs(u), 0), TypeError, "is a form"),
        (lambda: sum_max(u, x), ValueError, r"sum_max.*\(8,\)"),
        (lambda: sum_max(PLANT.d, 0), ValueError, "states and inputs"),
        (lambda: by_mode(1, [0, sum_abs(u[0])]), ValueError, r"reads u\[0\]"),
        (lambda: quad_form(x[1], [1, -0.01]), ValueError, "convex.*eigenvalue -0.01"),
        (lambda: quad_form(x[1], np.eye(3)), ValueError, r"shape \(2, 2\)"),
        (lambda: sum_squares(x[1]) + x[1], ValueError, "must be a scalar"),
        (lambda: sum_squares(x[1]) * u[0], TypeError, "multiplier"),
        (lambda: sum_squares(x[1]) <= 1, TypeError, "RobustAverageQuadratic"),
        (lambda: sum_squares(PLANT.d), ValueError, "states and inputs"),
        (lambda: sum_squares([1, 2]), TypeError, "must be a signal"),
        (lambda: sum_squares(u).pieces(PLANT.replace()), ValueError, "another system"),
        (lambda: by_mode(3, [u[0], 0]), IndexError, "time 3"),
        (lambda: by_mode(1, [0, u[0]]), ValueError, r"mode 'storm' reads u\[0\]"),
        (lambda: by_mode(1, [u[1]]), ValueError, "each of the 2 modes"),
        (lambda: by_mode(1, {"calm": 1}).pieces(PLANT), ValueError, "storm"),
        (lambda: by_mode(1, [by_mode(0, [1, 2]), 0]), ValueError, "nested"),
    ],
)
def test_mistakes_are_explained(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_completing_a_square_keeps_a_small_constant_beside_large_ones():
    target = 1e6
    system = System(A=1, B=1, x0=target + 1, horizon=1)
    state = system.x[1]
    (piece,) = (sum_squares(state) - 2 * target * state + (target**2 + 0.125)).pieces(system)
    assert (piece.squares.offset, piece.linear.offset) == (-target, 0.125)
