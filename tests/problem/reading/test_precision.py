"""Round-off is forgiven as far as the type of the data explains it, and no further."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj

N = 16
EYE = np.eye(N)
PLANT = mj.System(A=EYE / 2, B=EYE, Bd=EYE, horizon=2)
READERS = [
    lambda M: PLANT.replace(x0_cov=M),
    lambda M: mj.quad_form(PLANT.x[1], M),
    lambda M: mj.quad_form(PLANT.x[1:], [M, M]),
    lambda M: mj.Ellipsoid(PLANT.d[0], M),
    lambda M: mj.Ellipsoid.from_covariance(PLANT.d[0], M, 0.9),
    lambda M: mj.Baseline.lqg(PLANT, Q=M),
]


def low_rank(dtype, seed=0):
    """Return G D G' of rank 3, which is neither symmetric nor definite once it is rounded."""
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(N, 3)).astype(dtype)
    return G * rng.uniform(1, 2, 3).astype(dtype) @ G.T


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize("read", READERS)
def test_every_reader_judges_by_the_type(read, dtype):
    matrix = low_rank(dtype)
    read(matrix)
    with pytest.raises(ValueError, match=r"symmetric|semidefinite"):
        read(matrix.astype(float))
    with pytest.raises(ValueError, match="semidefinite"):
        read(matrix - dtype(1000 * np.finfo(dtype).eps) * EYE.astype(dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize("container", [np.array, list, pd.DataFrame, lambda M: list(map(list, M))])
def test_the_repair_is_no_larger_than_the_round_off(container, dtype):
    for seed in range(10):
        matrix = low_rank(dtype, seed)
        read = PLANT.replace(x0_cov=container(matrix)).x0_cov
        assert np.linalg.eigvalsh(read)[0] > -1e-12
        assert_allclose(read, matrix, atol=4 * np.finfo(dtype).eps * float(matrix.max()))


@pytest.mark.parametrize("container", [np.array, list, pd.DataFrame])
def test_probabilities_in_half_precision(container):
    exact = np.array([[0.1, 0.2, 0.7], [0.3, 0.3, 0.4], [0.9, 0.05, 0.05]])
    half = np.float16(exact)
    chain = mj.MarkovChain(container(half), half[0])
    assert_allclose(chain.transition, exact, atol=1e-3)
    assert_allclose(chain.transition.sum(axis=1), 1, rtol=1e-15)
    assert_allclose(mj.MarkovChain.from_columns(container(half.T), 0).transition, exact, atol=1e-3)
    assert_allclose(mj.MarkovChain.independent(container(half)).initial, exact[0], atol=1e-3)
    for wrong in half.astype(float), half * np.float16(0.99):
        with pytest.raises(ValueError, match="must sum to one"):
            mj.MarkovChain(container(wrong), 0)


def test_a_remainder_in_single_precision_may_be_just_negative():
    chances = np.float32([0.6, 0.4, -6e-8])
    assert mj.MarkovChain(np.eye(3), chances).initial[2] == 0
