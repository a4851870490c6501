import numpy as np
import pytest
from numpy.testing import assert_allclose


def test_with_one_regime_the_frontier_is_that_of_li_and_ng(example):
    mean, root = np.array(example.MEANS["calm"]), np.array(example.ROOTS["calm"])
    b = mean @ np.linalg.solve(root @ root.T + np.outer(mean, mean), mean)
    q = (1 - b) ** example.N
    excess = np.array(example.TARGETS) - example.SAFE_RETURN**example.N
    assert_allclose(example.always_calm, np.sqrt(q / (1 - q)) * excess, rtol=1e-5)


def test_the_runs_have_the_promised_mean_and_deviation(example):
    wealth = example.runs.states[:, -1, 0]
    assert wealth.mean() == pytest.approx(example.TARGETS[-1], abs=0.005)
    assert wealth.std() == pytest.approx(example.switching[-1], rel=0.15)


def test_it_draws_a_picture(example):
    assert example.pictures == ["mean_variance.png"]
