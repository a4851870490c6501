"""Forms over many steps take work in proportion to their terms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj
from tests.growth import calls, peak_bytes

CHAIN = mj.MarkovChain([[0.5, 0.5], [0.5, 0.5]], [1, 0])
STAGES = {
    "squares": (lambda t, u: mj.sum_squares(u - 1) + u + 2, lambda u: (u - 1) ** 2 + u + 2),
    "maxima": (lambda t, u: mj.sum_max(u, -3 * u), lambda u: np.maximum(u, -3 * u)),
    "by mode": (lambda t, u: mj.by_mode(t, [mj.sum_squares(u), u]), lambda u: u**2),
}


def value(form, plant, u):
    """The form at these inputs, if the mode is always 0."""
    w = np.append(np.zeros(len(u) + 1), u)
    total = 0.0
    for piece in form.pieces(plant):
        if not piece.mode:
            total += np.sum((piece.squares.matrix @ w + piece.squares.offset) ** 2)
            total += (piece.linear.matrix @ w + piece.linear.offset).item()
            if piece.maxima:
                total += piece.maxima.total(piece.maxima.rows.matrix @ w + piece.maxima.rows.offset)
    return total


@pytest.mark.parametrize(("stage", "formula"), STAGES.values(), ids=STAGES)
def test_discounting_backwards_is_linear_in_the_horizon(stage, formula):
    def check(horizon):
        plant = mj.System(A=1, B=1, chain=CHAIN, horizon=horizon)
        cost = 0
        for t in reversed(range(horizon)):
            cost = stage(t, plant.u[t]) + 1.8 * cost / 2
        u = np.sin(np.arange(horizon))
        assert value(cost, plant, u) == pytest.approx(0.9 ** np.arange(horizon) @ formula(u))

    assert calls(lambda: check(32)) < 4.4 * calls(lambda: check(8))


def test_a_form_that_is_shared_keeps_its_own_weights():
    plant = mj.System(A=1, B=1, horizon=1)
    square = cost = mj.sum_squares(plant.u)
    for _ in range(2000):
        cost = 0.5 * cost + square + cost / 2
    assert value(pickle.loads(pickle.dumps(cost)), plant, [3]) == pytest.approx(9 * 2001)
    assert value(square, plant, [3]) == 9
    with pytest.raises(ValueError, match="subtracting a square"):
        plant.u[0] - cost
    assert value(plant.u[0] - 0 * cost, plant, [3]) == 3


@pytest.mark.parametrize("order", [1, 2])
def test_the_square_of_a_long_difference_is_completed(order):
    plant = mj.System(A=1, B=1, horizon=350)
    difference = np.diff(np.eye(350), order, axis=0)
    target = 1e3 * np.cos(np.arange(350 - order))
    changes = difference @ plant.u
    form = mj.sum_squares(changes) - 2 * target @ changes + target @ target
    (piece,) = form.pieces(plant)
    assert_allclose(piece.squares.offset, -target, atol=1e-6)


def test_a_price_beside_a_cost_of_ramping_takes_no_dense_matrix():
    plant = mj.System(A=1, B=1, horizon=600)
    form = mj.sum_squares(plant.u[1:] - plant.u[:-1]) + np.sin(np.arange(600)) @ plant.u
    assert peak_bytes(lambda: form.pieces(plant)) < 8 * 600**2 / 3
    u = np.cos(np.arange(600))
    assert value(form, plant, u) == pytest.approx(np.sum(np.diff(u) ** 2) + np.sin(range(600)) @ u)
