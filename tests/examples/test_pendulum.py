import numpy as np
import pytest
from scipy import linalg


def test_it_is_infeasible_just_where_the_losses_outrun_the_unstable_pole(example):
    most = 1 / abs(np.linalg.eigvals(example.A)).max() ** 2
    for loss, (_, solve) in example.acknowledged.items():
        assert solve.outcome == ("optimal" if loss < most else "infeasible")
    assert 0.55 < most < 0.6
    assert "mean-square stable" in example.printed


def test_without_losses_the_cost_is_that_of_lqg(example):
    model, _ = example.acknowledged[0]
    A, B, plant = example.A, example.B, model.policy.system
    C, W, V = plant.C[0, 0], plant.Bs[0, 0] @ plant.Bs[0, 0].T, plant.Ds[0, 0] @ plant.Ds[0, 0].T
    X = linalg.solve_discrete_are(A, B, np.diag([1, 0]), [[example.TORQUE_WEIGHT]])
    Y = linalg.solve_discrete_are(A.T, C.T, W, V)
    error = Y - Y @ C.T @ np.linalg.solve(C @ Y @ C.T + V, C @ Y)
    saved = A.T @ X @ A + np.diag([1, 0]) - X
    assert model.cost() == pytest.approx(np.trace(X @ W + saved @ error), rel=1e-5)


def test_the_runs_cost_what_was_promised(example):
    late = example.runs.states[:, 50:-1, 0] ** 2
    late += example.TORQUE_WEIGHT * example.runs.inputs[:, 50:, 0] ** 2
    assert late.mean() == pytest.approx(example.acknowledged[0.2][0].cost(), rel=0.05)


def test_it_draws_a_picture(example):
    assert example.pictures == ["pendulum.png"]
