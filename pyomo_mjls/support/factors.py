"""Factorisations and products of dense matrices that keep exact zeros, and hold in any units.

The recursions over time hold second moments as square roots, and read ranks and sparsity patterns
off those by comparing with zero. An entry of 1e-17 in place of a zero would make the constraints
dense, or let a gain act on what is only round-off. So these versions of QR, SVD and the matrix
product remove their own round-off.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.support.linalg import Array, zero_if_cancelled
from pyomo_mjls.support.tolerances import CANCELLED, SMALLEST_ROOT, SUM_ROUND_OFF

_QR_ROUND_OFF = 2e-15
"""What Householder reflections leave in place of a zero, as a share of its column's length."""


def triangularise(matrix: Array) -> tuple[Array, Array]:
    """Return the QR factorisation: a square orthogonal Q, and the *staircase* Q' matrix.

    The staircase is upper triangular once its zero columns are left out: the j-th non-zero column
    has entries only in the first j rows. Q leaves the zero rows unmixed, and puts them last.
    """
    rows = matrix.any(axis=1)
    columns = matrix.any(axis=0)
    active = int(rows.sum())
    Q = np.zeros((len(matrix), len(matrix)))
    staircase = np.zeros(matrix.shape)
    Q[~rows, active:] = np.eye(len(matrix) - active)
    if active:
        Q[rows, :active], staircase[:active, columns] = np.linalg.qr(
            matrix[np.ix_(rows, columns)], mode="complete"
        )
    # Parts of a system that do not interact must not seem linked by round-off.
    Q[abs(Q) <= _QR_ROUND_OFF] = 0.0
    staircase[abs(staircase) <= _QR_ROUND_OFF * np.linalg.norm(matrix, axis=0)] = 0.0
    return Q, staircase


def staircase_height(staircase: Array) -> int:
    """Return the number of rows up to the last that is not zero, which bounds the rank."""
    return int(np.flatnonzero(staircase.any(axis=1)).max(initial=-1)) + 1


def compress(rows: Array) -> Array:
    """Return R with R'R = rows' rows, and no more rows than it has non-zero columns."""
    rows = rows[rows.any(axis=1)]
    columns = rows.any(axis=0)
    if len(rows) <= np.count_nonzero(columns):
        return rows
    R = np.zeros((np.count_nonzero(columns), rows.shape[1]))
    R[:, columns] = np.linalg.qr(rows[:, columns], mode="r")
    return R


def product(
    left: Array, right: Array, plus: Array | float = 0.0, tolerance: float = SUM_ROUND_OFF
) -> Array:
    """Return ``left @ right + plus`` with exact zeros where the terms cancel to round-off."""
    return zero_if_cancelled(left @ right + plus, abs(left) @ abs(right) + np.abs(plus), tolerance)


def row_space(rows: Array, sizes: Array | None = None) -> tuple[Array, Array]:
    """Return R of full row rank with R'R = rows' rows, and a right inverse of R.

    The columns are divided by their `sizes`, by default their norms, and singular values that are
    then at most `CANCELLED` are left out as round-off.
    """
    sizes = np.linalg.norm(rows, axis=0) if sizes is None else sizes
    reciprocals = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > SMALLEST_ROOT)
    _, values, axes = np.linalg.svd(rows * reciprocals, full_matrices=False)
    kept = values > CANCELLED
    R = values[kept, None] * axes[kept] * sizes
    return R, reciprocals[:, None] * axes[kept].T / values[kept]
