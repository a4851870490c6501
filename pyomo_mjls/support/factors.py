"""Factorisations and products of dense matrices that keep exact zeros, and hold in any units.

The sweeps hold second moments as square roots, and read ranks and sparsity patterns off them by
comparing with zero. An entry of 1e-17 in place of a zero would fill the cones in, or have a gain
fitted to it. So these versions of QR, SVD and the matrix product remove their own round-off.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.support.linalg import Array, zero_if_cancelled
from pyomo_mjls.support.tolerances import CANCELLED, SMALLEST_ROOT, SUM_ROUND_OFF

_QR_ROUND_OFF = 2e-15
"""What Householder reflections leave in place of a zero, beside the length of its column."""


def triangularise(matrix: Array) -> tuple[Array, Array]:
    """Return the QR factorisation: a square orthogonal Q, and the *staircase* Q' matrix.

    The staircase is upper triangular once its zero columns are left out: the first j others reach
    only the first j rows. Q leaves the zero rows of the matrix unmixed and puts them last.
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

    Directions that are round-off beside the `sizes` of the columns are left out. The default sizes
    are the columns' norms.
    """
    sizes = np.linalg.norm(rows, axis=0) if sizes is None else sizes
    reciprocals = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > SMALLEST_ROOT)
    _, values, axes = np.linalg.svd(rows * reciprocals, full_matrices=False)
    kept = values > CANCELLED
    R = values[kept, None] * axes[kept] * sizes
    return R, reciprocals[:, None] * axes[kept].T / values[kept]
