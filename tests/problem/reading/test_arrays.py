from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import psd_factor, psd_matrix, real_array, whole_number

DATA = [[1, 2], [0, 4]]
SCALES = [1e-8, 1.0, 1e8]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "container",
    [
        list,
        np.array,
        np.matrix,
        sparse.csr_array,
        sparse.coo_matrix,
        pd.DataFrame,
        lambda data: pd.DataFrame(data, dtype="Int64"),
        lambda data: (tuple(row) for row in data),
        lambda data: [[Fraction(data[0][0]), Decimal(data[0][1])], np.float32(data[1])],
    ],
)
def test_any_container_becomes_a_plain_float_array(container):
    array = real_array("M", container(DATA))
    assert type(array) is np.ndarray
    assert array.dtype == np.float64
    assert_array_equal(array, DATA)


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        ([1, np.nan], ValueError, r"M must be finite, but entry \[1\] is nan"),
        (np.inf, ValueError, "M must be finite"),
        ([1j], ValueError, "M must be real"),
        (np.eye(2, dtype=complex), ValueError, "M must be real"),
        ([[1, 2], [3]], ValueError, r"item 1 has shape \(1,\)"),
        (np.ma.masked_equal([1, 2], 2), ValueError, "masked"),
        (["1"], TypeError, "str"),
        (np.array(["1"]), TypeError, "str"),
        ([None], TypeError, "NoneType"),
        ({1, 2}, TypeError, "set"),
    ],
)
def test_what_is_not_a_real_number_is_refused(value, error, message):
    with pytest.raises(error, match=message):
        real_array("M", value)


def test_whole_numbers():
    assert [whole_number("n", value) for value in (3, 3.0, np.int8(3))] == [3, 3, 3]
    for value in (2.5, -1, np.nan):
        with pytest.raises(ValueError, match="n must be"):
            whole_number("n", value)
    for value in ("3", True, None):
        with pytest.raises(TypeError, match="n must be a whole number"):
            whole_number("n", value)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("seed", range(5))
def test_round_off_is_forgiven_at_any_scale(scale, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 5)) * [1, 1, 1e-2, 1, 0]
    exact = root.T @ root
    matrix = psd_matrix("W", scale * (exact + 1e-14 * rng.normal(size=(5, 5))), 5)
    assert_array_equal(matrix, matrix.T)
    factor = psd_factor(matrix)
    assert_allclose(factor.T @ factor / scale, exact, atol=1e-9)


@pytest.mark.parametrize("scale", SCALES)
def test_real_faults_are_refused_at_any_scale(scale):
    with pytest.raises(ValueError, match="W must be positive semidefinite"):
        psd_matrix("W", scale * np.diag([1, -1e-2]), 2)
    with pytest.raises(ValueError, match=r"W must be symmetric, but entry \[0, 1\]"):
        psd_matrix("W", scale * np.array([[1, 0.5], [0.499, 1]]), 2)


@pytest.mark.parametrize(
    "matrix",
    [[[1e-8, 2], [2, 1e8]], np.diag([1e8, -1e-2]), [[1e8, 0, 0], [0, 1e-8, 2e-8], [0, 2e-8, 1e-8]]],
)
def test_a_large_entry_does_not_hide_an_indefinite_part(matrix):
    with pytest.raises(ValueError, match="negative eigenvalue -"):
        psd_matrix("W", matrix, len(matrix))


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 30), rank=st.integers(0, 30))
def test_factor_finds_the_rank_in_mixed_units(seed, size, rank):
    rng = np.random.default_rng(seed)
    root, units = rng.normal(size=(rank, size)), 10 ** rng.uniform(-4, 4, size)
    factor = psd_factor(psd_matrix("W", (root * units).T @ (root * units), size)) / units
    assert len(factor) == min(rank, size)
    assert_allclose(factor.T @ factor, root.T @ root, atol=1e-10)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_factor_keeps_a_band(order):
    differences = np.diff(np.eye(40), order, axis=0)
    factor = psd_factor(differences.T @ differences)
    assert len(factor) == 40 - order
    assert max(np.ptp(np.flatnonzero(row)) for row in factor) == order


def test_factor_keeps_interleaved_blocks_apart():
    factor = psd_factor(np.kron([[2.0, 1], [1, 2]], np.eye(3)))
    assert all(len(set(np.flatnonzero(row) % 3)) == 1 for row in factor)
