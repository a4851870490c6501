"""The cones in which all constraints are stated, and the packing of symmetric matrices.

A `Membership` is one conic constraint, and `ConicProblem.of` joins several into a problem. Every
cone holds vectors: a symmetric matrix of order n is packed by `svec` into n(n + 1)/2 entries, with
svec(X)'svec(Y) = trace(X Y), and `smat` is the inverse.
"""

from __future__ import annotations

import enum
import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


class Cone(enum.Enum):
    """A closed convex cone of vectors y."""

    ZERO = "zero"
    """y = 0."""
    NONNEGATIVE = "non-negative"
    """y ≥ 0."""
    SECOND_ORDER = "second-order"
    """y[0] ≥ ‖y[1:]‖."""
    ROTATED = "rotated second-order"
    """2 y[0] y[1] ≥ ‖y[2:]‖² with y[0], y[1] ≥ 0."""
    SEMIDEFINITE = "semidefinite"
    """smat(y) ⪰ 0."""


@dataclass(frozen=True, eq=False)
class Membership:
    """The constraint ``matrix @ x + offset ∈ cone``."""

    cone: Cone
    matrix: sparse.csr_array
    offset: NDArray[np.float64]


def matrix_order(packed_length: int) -> int:
    """Return the order of the symmetric matrix that packs into this many entries."""
    return (math.isqrt(8 * packed_length + 1) - 1) // 2


@functools.lru_cache(maxsize=128)
def packing(order: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
    """Return the row, column and weight of each packed entry.

    They are those of the upper triangle, row by row, as in MOSEK, SCS and Pyomo. Off-diagonal
    entries weigh √2, so that packing preserves inner products.
    """
    rows, columns = np.triu_indices(order)
    weights = np.where(rows == columns, 1.0, math.sqrt(2))
    for shared in rows, columns, weights:  # the cache gives every caller the same arrays
        shared.setflags(write=False)
    return rows, columns, weights


def svec(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Pack a symmetric matrix into a vector, or each of a stack."""
    rows, columns, weights = packing(matrix.shape[-1])
    return weights * matrix[..., rows, columns]


def smat(vector: NDArray[np.float64]) -> NDArray[np.float64]:
    """Unpack a vector into a symmetric matrix, or each of a stack."""
    vector = np.asarray(vector)
    order = matrix_order(vector.shape[-1])
    rows, columns, weights = packing(order)
    matrix = np.empty((*vector.shape[:-1], order, order))
    matrix[..., rows, columns] = matrix[..., columns, rows] = vector / weights
    return matrix
