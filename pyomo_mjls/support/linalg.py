"""Linear algebra whose decisions about zero do not depend on the units of rows or columns.

Users' data mixes units, so 1e-12 may be a real coefficient, and no absolute threshold can tell it
from round-off. Here a number counts as zero only if it has *cancelled*: it is tiny beside the
magnitudes of the terms that were summed to give it. `zero_if_cancelled` makes such numbers exact
zeros, so that sparsity patterns and ranks can be read off by comparing with zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_mjls.support.tolerances import CANCELLED, FACTOR_ROUND_OFF, SMALLEST_UNIT, SUM_ROUND_OFF

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

_SMALLEST_ROOT = 1e-147
"""`psd_inverse` takes a smaller √M_ii for zero, since the inverse of M_ii could overflow."""


def as_unit(sizes: Any, smallest: float = SMALLEST_UNIT) -> Array:
    """Return scale factors that are safe to divide by: max(size, smallest), or 1 for size 0."""
    return np.where(sizes > 0, np.maximum(sizes, smallest), 1.0)


def norm(values: Array, axis: int = -1) -> Array:
    """Return Euclidean norms along an axis, without the underflow of squares below 1e-154."""
    return np.asarray(np.hypot.reduce(values, axis=axis, initial=0.0))


def zero_if_cancelled(total: Array, terms: Array, tolerance: float = CANCELLED) -> Array:
    """Return ``total``, with exact zeros wherever |total| ≤ tolerance · terms.

    ``terms`` is the magnitude of what was summed, such as |a| + |b| for the total a - b. Where it
    has overflowed it says nothing, and the total stays.
    """
    return np.where((abs(total) <= tolerance * terms) & np.isfinite(terms), 0.0, total)


def block_diag(*blocks: Array) -> Array:
    """Place matrices along a diagonal. SciPy's overhead would be paid on every edge."""
    result = np.zeros((sum(len(b) for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        result[row : row + len(block), column : column + block.shape[1]] = block
        row += len(block)
        column += block.shape[1]
    return result


def clean_product(left: Array, right: Array) -> Array:
    """Return ``left @ right`` with exact zeros where the terms cancel."""
    return zero_if_cancelled(left @ right, abs(left) @ abs(right))


def clean_difference(A: Array, L: Array, C: Array) -> Array:
    """Return A - L C with exact zeros where the terms cancel.

    They do in a Riccati recursion without noise or a cost on u. The next generalised inverse would
    take what round-off leaves of them for data in small units.
    """
    return zero_if_cancelled(A - L @ C, abs(A) + abs(L) @ abs(C), SUM_ROUND_OFF)


def congruence(M: Array, X: Array) -> Array:
    """Return M X M', the covariance of M x if X is that of x. Either may be a stack."""
    return M @ X @ M.swapaxes(-1, -2)


def gram(M: Array) -> Array:
    """Return M M', the covariance of M e for white noise e. M may be a stack."""
    return M @ M.swapaxes(-1, -2)


def clean_congruence(M: Array, X: Array) -> Array:
    """Return M X M' for X ⪰ 0, with a zero row and column wherever the diagonal cancels."""
    result = congruence(M, X)
    terms = np.sum((abs(M) @ abs(X)) * abs(M), axis=-1)
    is_nonzero = result.diagonal(axis1=-2, axis2=-1) > SUM_ROUND_OFF * terms
    kept = is_nonzero[..., None] & is_nonzero[..., None, :]
    return (result + result.swapaxes(-1, -2)) / 2 * kept


def positive_part(matrices: Array) -> Array:
    """Return symmetric matrices, or a stack of them, without their negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    return matrices + gram(vectors * np.sqrt(-values.clip(max=0))[..., None, :])


def feeding(pattern: Mask, wanted: Mask) -> Mask:
    """Return the wanted entries and all that feed them, where entry j feeds i if pattern[i, j]."""
    while (more := wanted @ pattern & ~wanted).any():
        wanted = wanted | more
    return wanted


def symmetric_blocks(matrix: Array) -> list[Indices]:
    """Return the index sets of the diagonal blocks into which a square matrix can be permuted."""
    if not len(matrix):
        return []
    return _components(sparse.csr_array(matrix != 0))


def blocks(matrix: Any) -> Iterator[tuple[Indices, Indices]]:
    """Yield the rows and the columns of each block of a matrix permuted to block diagonal form.

    The blocks are the connected components of the bipartite graph that joins row i to column j if
    M_ij ≠ 0. Zero rows and columns are in none. The matrix may be dense or sparse.
    """
    height, width = matrix.shape
    if not height or not width:
        return
    rows, columns = matrix.nonzero()
    if len(rows) == height * width:  # the search would take far longer than such a matrix's use
        yield np.arange(height), np.arange(width)
        return
    edges = (np.ones(len(rows)), (rows, height + columns))
    for group in _components(sparse.csr_array(edges, shape=(height + width, height + width))):
        if len(group) > 1:
            yield group[group < height], group[group >= height] - height


def _components(graph: sparse.csr_array) -> list[Indices]:
    """Return the vertices of each connected component of a graph, in increasing order."""
    _, group_of = connected_components(graph, directed=False)
    return np.split(np.argsort(group_of, kind="stable"), np.cumsum(np.bincount(group_of))[:-1])


def solution_set(
    matrix: Array, offset: Array, scale: Array
) -> tuple[Array | None, Array, NDArray[np.bool_]]:
    """Describe the solutions of ``matrix @ x + offset = 0`` by Gauss-Jordan elimination.

    An entry counts as zero when it has cancelled, not when it is small. Elimination also keeps
    the free coordinates as they are, where an orthogonal method would mix them.

    Parameters
    ----------
    matrix : (k, n) array
    offset : (k,) array
    scale : (n,) array
        The size of each coordinate, which guides the choice of pivots.

    Returns
    -------
    point : (n,) array or None
        The solution whose free coordinates are zero, if there is one.
    null : (n, number of free coordinates) array
        A basis of the null space that is the identity on the free coordinates.
    free : (n,) array of bool
        The coordinates that were not chosen as pivots.
    """
    rows = np.column_stack([matrix, offset])
    terms = abs(rows)  # the largest term that has entered each entry
    free = np.ones(matrix.shape[1], dtype=bool)
    pivot_of = np.full(len(rows), -1)  # the coordinate that each row is solved for, or -1
    for i, row in enumerate(rows):
        if not row[:-1].any():
            continue
        pivot = pivot_of[i] = np.argmax(abs(row[:-1]) * scale)
        others = np.setdiff1d(np.flatnonzero(rows[:, pivot]), i)
        change = np.outer(rows[others, pivot] / row[pivot], row)
        terms[others] = np.maximum(terms[others], abs(change))
        rows[others] = zero_if_cancelled(rows[others] - change, terms[others])
    used = pivot_of >= 0
    pivots = pivot_of[used]
    free[pivots] = False
    # Row j of `solved` gives a pivot coordinate x_j as an affine function of the free ones.
    solved = np.zeros((len(free), len(free) + 1))
    solved[pivots] = -rows[used] / rows[used, pivots][:, None]
    null = solved[:, :-1][:, free] + np.eye(len(free))[:, free]
    # A row without a pivot reads 0 = offset, which is inconsistent unless that has cancelled too.
    return None if rows[~used, -1].any() else solved[:, -1], null, free


def null_space(matrix: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Return a basis of the null space, and the coordinates on which that basis is the identity."""
    _, null, free = solution_set(matrix, np.zeros(len(matrix)), column_scales(matrix))
    return null, free


def column_scales(matrix: Array) -> Array:
    """Return the factors that bring the largest entry of each non-zero column to one."""
    return 1 / as_unit(abs(matrix).max(axis=0, initial=0))


def psd_inverse(matrix: Array) -> Array:
    """Return a generalised inverse D (D M D)⁺ D of M ⪰ 0, with D = diag(M)^(-1/2).

    The equilibration by D makes the rank independent of units. The result is the inverse if M is
    regular, but otherwise in general not the Moore-Penrose inverse.
    """
    roots = np.sqrt(matrix.diagonal().clip(min=0))
    inverse_roots = np.divide(1, roots, out=np.zeros(len(roots)), where=roots > _SMALLEST_ROOT)
    scale = np.outer(inverse_roots, inverse_roots)
    values, vectors = np.linalg.eigh(matrix * scale)
    kept = values > FACTOR_ROUND_OFF * values.max(initial=0)
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T * scale


def psd_inverses(matrices: Array) -> Array:
    """Return the `psd_inverse` of each matrix in a stack."""
    return np.array([psd_inverse(matrix) for matrix in matrices])
