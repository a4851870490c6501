"""Linear recursions over the vertices of a graph, solved at their fixed point if it has cycles.

``terms[n]`` lists the pairs (m, M) by which vertex n draws on vertex m.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.support.factors import compress
from pyomo_mjls.support.linalg import Indices, clean_product

Terms = Sequence[Sequence[tuple[int, Array]]]

_SWEEPS = 64
"""Every direction that a recursion reaches shows well within so many steps."""

_ROUND_OFF = 1e-11

SMALLEST = 1e-150
"""The least size that serves as a unit. The square of a smaller one may underflow."""


class LinearRecursion:
    """The equations x_n = b_n + Σ M x_m, factored once."""

    def __init__(self, sizes: Sequence[int], terms: Terms, *, cyclic: bool) -> None:
        self.starts = starts = np.concatenate([[0], np.cumsum(sizes)]).astype(int)
        spans = [np.arange(start, end) for start, end in pairwise(starts)]
        blocks = [(spans[n], spans[m], M) for n, own in enumerate(terms) for m, M in own]
        size = starts[-1]
        matrix = sparse.csc_array(sparse.eye_array(size) - block_matrix(blocks, (size, size)))
        # Without cycles the matrix is triangular, and substitution keeps zeros exact.
        options = {} if cyclic else {"permc_spec": "NATURAL", "diag_pivot_thresh": 0}
        self._factors = splu(matrix, **options) if size else None

    def solve(self, b: Array, *, adjoint: bool = False) -> Array:
        """Return x, with the vertices stacked as in b."""
        return b if self._factors is None else self._factors.solve(b, "T" if adjoint else "N")

    def each(self, bases: Sequence[Array]) -> list[Array]:
        """Return x_n for each vertex."""
        return np.split(self.solve(np.concatenate(bases)), self.starts[1:-1])


def block_matrix(
    blocks: Iterable[tuple[Indices, Indices, Any]], shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the sum of dense or COO blocks, each in the given rows and columns."""
    entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
    for rows, columns, M in blocks:
        i, j, values = (M.row, M.col, M.data) if sparse.issparse(M) else (*M.nonzero(), M[M != 0])
        entries.append((values, rows[i], columns[j]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def linear_recursion(bases: Sequence[Array], terms: Terms, *, cyclic: bool) -> list[Array]:
    """Return the x_n = b_n + Σ M x_m."""
    return LinearRecursion([len(b) for b in bases], terms, cyclic=cyclic).each(bases)


def lyapunov(bases: Sequence[Array], terms: Terms) -> list[Array]:
    """Return the X_n = B_n + Σ M' X_m M of a recursion with cycles, which must be stable."""
    squared = [[(m, sparse.kron(M.T, M.T, "coo")) for m, M in own if M.size] for own in terms]
    flat = linear_recursion([B.ravel() for B in bases], squared, cyclic=True)
    return [x.reshape(B.shape) for x, B in zip(flat, bases, strict=True)]


def square_roots(bases: Sequence[Array], terms: Terms, order: Iterable[int] | None) -> list[Array]:
    """Return R_n with R_n'R_n = B_n'B_n + Σ (R_m M)'(R_m M).

    One pass in the given order solves a recursion without cycles. With cycles, pass None: each R_n
    then has full row rank.
    """
    R = [B[:0] for B in bases]
    for n in [*range(len(R))] * _SWEEPS if order is None else order:
        R[n] = compress(np.vstack([bases[n], *(clean_product(R[m], M) for m, M in terms[n])]))
    if order is not None:
        return R
    # The passes tell round-off from small directions to twice the digits that X_n could. In their
    # coordinates the fixed point is at least the identity.
    R, inverses = zip(*map(row_space, R), strict=True)  # type: ignore[assignment]
    X = lyapunov(
        [(B @ inverse).T @ (B @ inverse) for B, inverse in zip(bases, inverses, strict=True)],
        [[(m, R[m] @ M @ inverses[n]) for m, M in own] for n, own in enumerate(terms)],
    )
    return [np.linalg.cholesky(x).T @ rows for x, rows in zip(X, R, strict=True)]


def row_space(rows: Array, sizes: Array | None = None) -> tuple[Array, Array]:
    """Return R of full row rank with R'R = rows' rows, and a right inverse of it.

    What is round-off beside the sizes of the columns is left out.
    """
    sizes = np.linalg.norm(rows, axis=0) if sizes is None else sizes
    reciprocals = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > SMALLEST)
    _, values, axes = np.linalg.svd(rows * reciprocals, full_matrices=False)
    values, axes = values[values > _ROUND_OFF], axes[values > _ROUND_OFF]
    return values[:, None] * axes * sizes, reciprocals[:, None] * axes.T / values
