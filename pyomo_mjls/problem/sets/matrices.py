"""Sparse linear algebra for the inequalities of uncertainty sets.

Over a long horizon those have many rows, but each reads few coordinates. Their matrix then falls
into independent blocks: sets of rows and columns that share no non-zero with the rest. So each
factorisation here is dense, on one block at a time. A label is an integer from zero that says to
which block, or which group of rows, an item belongs. A row *reads* the columns in which it is not
zero. Data may be as small as 1e-250, so squares and reciprocals are avoided where they could
overflow or underflow.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components

from pyomo_mjls.support.linalg import (
    Array,
    Indices,
    Mask,
    column_scales,
    solution_set,
    zero_if_cancelled,
)

Sparse: TypeAlias = sparse.csr_array
Block = tuple[Indices, Indices, Array]
"""Some rows, some columns, and the dense matrix at which they cross."""


def selection(columns: Indices, width: int) -> Sparse:
    """Return the (len(columns), width) matrix S with S @ x = x[columns].

    Its transpose adds up values by label, if `columns` holds the labels.
    """
    count = len(columns)
    return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, width))


def stacked(matrices: Iterable[Any], width: int) -> Sparse:
    """Stack any number of matrices from top to bottom."""
    return sparse.vstack([sparse.csr_array((0, width)), *matrices], format="csr")


def max_by_label(values: Any, labels: Indices, count: int, initial: float = 0.0) -> Array:
    """Return the maximum of `initial` and the values with each of `count` labels.

    `values` is (..., k) for k labels, and the result is (..., count).
    """
    result = np.full((count, *np.shape(values)[:-1]), initial)
    np.maximum.at(result, labels, np.transpose(values))
    return result.T


def lengths_by_label(values: Array, labels: Indices, count: int) -> Array:
    """Return the Euclidean norm of the values with each label, even if squares would overflow."""
    # Scaling by a power of two is exact.
    exponents = np.frexp(max_by_label(abs(values), labels, count))[1]
    squares = np.bincount(labels, np.ldexp(values, -exponents[labels]) ** 2, count)
    return np.ldexp(np.sqrt(squares), exponents)


def row_lengths(matrix: Sparse) -> Array:
    """Return the Euclidean norm of each row."""
    terms = matrix.tocoo()
    return lengths_by_label(terms.data, terms.row, matrix.shape[0])


def column_sizes(matrix: Sparse) -> Array:
    """Return the largest absolute value in each column."""
    return max_by_label(abs(matrix.data), matrix.indices, matrix.shape[1])


def row_sizes(matrix: Sparse) -> Array:
    """Return the sum of the absolute values in each row."""
    return abs(matrix) @ np.ones(matrix.shape[1])


def rows_divided(matrix: Sparse, divisors: Array) -> Sparse:
    """Divide each row by its own number, without forming a reciprocal, which could overflow."""
    data = matrix.data / np.repeat(divisors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def first_columns(matrix: Sparse) -> Indices:
    """Return one column that each row reads. No row may be empty."""
    return matrix.indices[matrix.indptr[:-1]].astype(np.intp)


def lone_entries(matrix: Sparse) -> tuple[Indices, Indices, Array]:
    """Return the row, column and value of each entry that is alone in its row."""
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    return rows, matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]


def components(matrix: Sparse, group: Indices | None = None) -> Indices:
    """Return the block of each column: any two columns that one row reads share a label.

    If `group` gives a label for each row, so do any two columns that one group of rows reads.
    """
    terms = matrix.tocoo()
    height, width = matrix.shape
    # The graph is bipartite: nodes below `width` are columns, and the rest are rows or groups.
    links = width + (terms.row if group is None else group[terms.row])
    graph = sparse.csr_array((np.ones(terms.nnz), (terms.col, links)), shape=(width + height,) * 2)
    labels = connected_components(graph, directed=False)[1][:width]
    return np.unique(labels, return_inverse=True)[1]


def pairs(labels: Indices) -> tuple[Indices, Indices]:
    """Return all pairs of indices j < k with the same label, as an array of j and an array of k."""
    members = selection(labels, labels.max(initial=0) + 1)
    same = sparse.triu(members @ members.T, 1, format="coo")
    return same.row.astype(np.intp), same.col.astype(np.intp)


def parallel_rows(matrix: Sparse) -> tuple[Indices, Indices, Array]:
    """Sort the rows into classes of multiples of each other. No row may be empty.

    Rows are compared to 13 digits, after division by their leading (first non-zero) entry.

    Returns
    -------
    first : (classes,) array
        The first row of each class.
    labels, leading : (rows,) arrays
        The class and the leading entry of each row.
    """
    matrix = matrix.sorted_indices()
    leading = matrix.data[matrix.indptr[:-1]]
    mantissas, exponents = np.frexp(matrix.data / np.repeat(leading, np.diff(matrix.indptr)))
    rounded = np.ldexp(mantissas.round(13), exponents)
    seen: dict[bytes, int] = {}
    labels = [
        seen.setdefault(matrix.indices[a:b].tobytes() + rounded[a:b].tobytes(), len(seen))
        for a, b in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    ]
    return np.unique(labels, return_index=True)[1], np.array(labels, np.intp), leading


def outer_products(left: Sparse, right: Sparse) -> Sparse:
    """Return (ab' + ba') / 2, flattened, for each row a of `left` and the same row b of `right`.

    That is the symmetric M with x'Mx = (a'x)(b'x). Two (k, n) matrices give a (k, n²) one.
    """
    a = left.tocoo()
    width = left.shape[1]
    # Row r of b is the row of `right` that goes with non-zero r of a. So each non-zero of b stands
    # for one term a_i b_j.
    b = right[a.row].tocoo()
    i = a.col[b.row].astype(np.intp)
    j = b.col.astype(np.intp)
    places = np.tile(a.row[b.row], 2), np.concatenate([i * width + j, j * width + i])
    halves = np.tile(a.data[b.row] * b.data / 2, 2)
    return sparse.csr_array((halves, places), shape=(left.shape[0], width**2))


def clean_sparse_product(left: Sparse, right: Sparse) -> Sparse:
    """Return ``left @ right`` without the entries whose terms cancel to within round-off."""
    product = sparse.csr_array(left @ right)
    if product.nnz:
        terms = sparse.csr_array(abs(left) @ abs(right))
        entries = product.tocoo()
        product.data = zero_if_cancelled(entries.data, terms[entries.row, entries.col])
    product.eliminate_zeros()
    product.sort_indices()
    return product


def dense_blocks(matrix: Sparse, wanted: Callable[..., Any] | None = None) -> Iterator[Block]:
    """Yield the independent blocks of non-zeros. Zero rows and columns are in none.

    ``wanted(heights, widths)``, if given, takes the sizes of all blocks and says which to yield.
    """
    labels = components(matrix)
    filled = np.flatnonzero(np.diff(matrix.indptr))
    row_labels = labels[matrix.indices[matrix.indptr[filled]]]
    widths = np.bincount(labels)
    heights = np.bincount(row_labels, minlength=len(widths))
    chosen = np.flatnonzero((heights > 0) & (wanted is None or wanted(heights, widths)))
    if not len(chosen):
        return
    # Permute the matrix to block-diagonal form, and cut the blocks out of that.
    rows = filled[np.argsort(row_labels, kind="stable")]
    columns = np.argsort(labels, kind="stable")
    tops = np.cumsum(heights) - heights
    lefts = np.cumsum(widths) - widths
    ordered = matrix[rows][:, columns]
    terms = ordered.tocoo()
    for top, height, left, width in np.column_stack([tops, heights, lefts, widths])[chosen]:
        own = slice(ordered.indptr[top], ordered.indptr[top + height])
        block = np.zeros((height, width))
        block[terms.row[own] - top, terms.col[own] - left] = terms.data[own]
        yield rows[top : top + height], columns[left : left + width], block


def from_blocks(blocks: Iterable[Block], shape: tuple[int, int]) -> Sparse:
    """Return the sparse matrix that holds these blocks."""
    terms = [(np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))]
    for rows, columns, block in blocks:
        i, j = np.nonzero(block)
        terms.append((block[i, j], rows[i], columns[j]))
    values, rows, columns = map(np.concatenate, zip(*terms, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def sorted_qr(block: Array) -> tuple[Array, Array]:
    """Return a thin QR factorisation that is accurate for rows of very different sizes.

    Householder's method keeps the digits of small rows if they come last, so the rows are sorted.
    """
    order = np.argsort(-abs(block * column_scales(block)).max(axis=1), kind="stable")
    Q, R = np.linalg.qr(block[order])
    return Q[np.argsort(order)], R


def left_inverse(matrix: Sparse) -> Sparse:
    """Return the least-squares inverse of a matrix whose non-zero columns are independent."""
    parts = []
    factorised = np.zeros(matrix.shape[1], bool)
    for rows, columns, block in dense_blocks(matrix, lambda _, width: width > 1):
        Q, R = sorted_qr(block)
        parts.append((columns, rows, solve_triangular(R, Q.T)))
        factorised[columns] = True
    # A block of one column a has the inverse a' / ‖a‖². All of those are done at once.
    rows, columns, values = lone_entries(matrix)
    alone = ~factorised[columns]
    lengths = lengths_by_label(values, columns, matrix.shape[1])[columns[alone]]
    inverses = values[alone] / lengths / lengths
    shape = matrix.shape[::-1]
    single = sparse.csr_array((inverses, (columns[alone], rows[alone])), shape=shape)
    return from_blocks(parts, shape) + single


def sparse_solutions(
    matrix: Sparse, offset: Array, scale: Array
) -> tuple[Array | None, Sparse, Mask]:
    """Solve ``matrix @ x + offset = 0`` by `support.linalg.solution_set` on each block.

    `scale` is the size of each coordinate, which guides the choice of pivots.

    Returns
    -------
    point : (n,) array or None
        The solution whose free coordinates are zero, if there is one.
    null : (n, free) sparse array
        A basis of the null space that is the identity on the free coordinates.
    free : (n,) array of bool
    """
    n = matrix.shape[1]
    point = np.zeros(n)
    free = np.ones(n, bool)
    parts = []
    solvable = not offset[np.diff(matrix.indptr) == 0].any()
    untouched = column_sizes(matrix) == 0
    for rows, columns, block in dense_blocks(matrix):
        own, null, free[columns] = solution_set(block, offset[rows], scale[columns])
        parts.append((columns, columns[free[columns]], null))
        if own is None:
            solvable = False
        else:
            point[columns] = own
    # A coordinate that no row reads is free by itself, and gets a column of the identity.
    null = from_blocks(parts, (n, n)) + sparse.diags_array(untouched.astype(float))
    return point if solvable else None, sparse.csr_array(null)[:, free], free


def sparse_null_space(matrix: Sparse) -> tuple[Sparse, Mask]:
    """Return a basis of the null space, and the coordinates on which that basis is the identity."""
    n = matrix.shape[1]
    # A row that reads one coordinate fixes it at zero, so a box needs no elimination.
    rest = np.setdiff1d(np.arange(n), lone_entries(matrix)[1])
    matrix = matrix[:, rest]
    sizes = column_sizes(matrix)
    scale = 1 / np.where(sizes > 0, sizes, 1.0)
    _, null, free = sparse_solutions(matrix, np.zeros(matrix.shape[0]), scale)
    return sparse.csr_array(selection(rest, n).T @ null), np.isin(np.arange(n), rest[free])


def equilibration(matrix: Sparse, group: Indices) -> tuple[Array, Array]:
    """Return factors r for the groups of rows and c for the columns that bring entries near one.

    They reduce Σ (log |r_g a_ij c_j|)² over the non-zeros, where g = group[i], by 50 rounds of
    alternating minimisation. The rows of a cone form one group, since they must be scaled alike.
    """
    terms = matrix.tocoo()
    logs = np.log(abs(terms.data))
    rows = group[terms.row]
    by_column = np.zeros(matrix.shape[1])

    def means(labels: Indices, values: Array, count: int) -> Array:
        """Return the mean of the values with each label, or zero if there are none."""
        return np.bincount(labels, values, count) / np.bincount(labels, minlength=count).clip(1)

    for _ in range(50):
        by_group = -means(rows, logs + by_column[terms.col], group.max(initial=-1) + 1)
        by_column = -means(terms.col, logs + by_group[rows], len(by_column))
    return np.exp(by_group), np.exp(by_column)
