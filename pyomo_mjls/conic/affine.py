"""Sparse matrices whose entries are affine in a vector x of decision variables.

The design methods do their matrix algebra on these, and a `Program` turns the results into cones. A
matrix is a list of terms in four NumPy arrays, so that an operation costs a few array calls however
many variables there are. A variable is just its index in x, and x[0] is the constant 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_mjls.support.linalg import Array, Indices, Mask
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF

CONSTANT = 0
"""The variable whose value is always one."""


@dataclass(frozen=True, eq=False)
class Affine:
    """A matrix, as a list of terms: entry (row, column) gains ``value * x[variable]``.

    It has ``+``, ``-``, ``*`` by a number, ``@`` with a constant matrix on either side, ``.T``
    and indexing by ``[rows, columns]``, which never drops an axis. Two lists select a whole
    submatrix, and neither may repeat an index. The four arrays have one element for each term.
    """

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    variables: Indices
    values: Array

    __array_ufunc__ = None  # NumPy then leaves ``array @ affine`` to __rmatmul__

    @classmethod
    def of(cls, values: ArrayLike, variables: ArrayLike = CONSTANT) -> Affine:
        """Return the matrix with entries ``values[i, j] * x[variables[i, j]]``."""
        values, variables = np.broadcast_arrays(np.asarray(values, float), variables)
        rows, columns = np.nonzero(values)
        return cls(values.shape, rows, columns, variables[rows, columns], values[rows, columns])

    @classmethod
    def zeros(cls, n_rows: int, n_columns: int) -> Affine:
        """Return a matrix without terms."""
        none = np.empty(0, np.intp)
        return cls((n_rows, n_columns), none, none, none, np.empty(0))

    @property
    def T(self) -> Affine:  # noqa: N802
        """The transpose."""
        return Affine(self.shape[::-1], self.columns, self.rows, self.variables, self.values)

    @property
    def entries(self) -> Indices:
        """The position of each term when the matrix is read row by row."""
        return self.rows * self.shape[1] + self.columns

    def constant(self) -> Array:
        """Return the value when all variables are zero."""
        fixed = self.variables == CONSTANT
        dense = np.zeros(self.shape)
        # An entry has at most one constant term, since every sum merges its terms.
        dense[self.rows[fixed], self.columns[fixed]] = self.values[fixed]
        return dense

    def at(self, x: Array) -> Array:
        """Return the value when the variables are x, of which the first is the constant 1."""
        size = self.shape[0] * self.shape[1]
        sums = np.bincount(self.entries, self.values * x[self.variables], size)
        return sums.astype(float).reshape(self.shape)

    def used_columns(self) -> Mask:
        """Say of each column whether it has a term."""
        return np.bincount(self.columns, minlength=self.shape[1]) > 0

    def varying_rows(self) -> Mask:
        """Say of each row whether it holds a variable."""
        return np.bincount(self.rows[self.variables != CONSTANT], minlength=self.shape[0]) > 0

    def terms(self, keep: Mask | Indices) -> Affine:
        """Return the matrix of the same shape with only some of the terms."""
        return Affine(
            self.shape, self.rows[keep], self.columns[keep], self.variables[keep], self.values[keep]
        )

    def placed(self, shape: tuple[int, int], rows: Indices, columns: Indices) -> Affine:
        """Return a larger matrix that holds this one in the given rows and columns."""
        return Affine(shape, rows[self.rows], columns[self.columns], self.variables, self.values)

    def flat(self) -> Affine:
        """Return the entries, row by row, as one column."""
        return self.reshaped(1)

    def reshaped(self, width: int) -> Affine:
        """Return the entries, row by row, in rows of another length."""
        shape = (self.shape[0] * self.shape[1] // width, width)
        rows, columns = np.divmod(self.entries, width)
        return Affine(shape, rows, columns, self.variables, self.values)

    def scaled(self, rows: ArrayLike = 1.0, columns: ArrayLike = 1.0) -> Affine:
        """Return ``diag(rows) @ self @ diag(columns)``."""
        values = self.values * _at(rows, self.rows) * _at(columns, self.columns)
        scaled = Affine(self.shape, self.rows, self.columns, self.variables, values)
        return scaled.terms(values != 0)

    def trace(self) -> Affine:
        """Return the sum of the diagonal, as a 1×1 matrix."""
        diagonal = self.terms(self.rows == self.columns)
        origin = np.zeros_like(diagonal.rows)
        return Affine((1, 1), origin, origin, diagonal.variables, diagonal.values)._merged()

    def kron(self, matrix: Array) -> Affine:
        """Return the Kronecker product ``self ⊗ matrix``."""
        height, width = matrix.shape
        rows, columns = np.nonzero(matrix)
        return Affine(
            (self.shape[0] * height, self.shape[1] * width),
            np.add.outer(self.rows * height, rows).ravel(),
            np.add.outer(self.columns * width, columns).ravel(),
            np.repeat(self.variables, len(rows)),
            np.outer(self.values, matrix[rows, columns]).ravel(),
        )

    def __getitem__(self, key: tuple[Any, Any]) -> Affine:
        n_rows, rows = _renumbered(self.rows, self.shape[0], key[0])
        n_columns, columns = _renumbered(self.columns, self.shape[1], key[1])
        selected = Affine((n_rows, n_columns), rows, columns, self.variables, self.values)
        return selected.terms((rows >= 0) & (columns >= 0))

    def __add__(self, other: Affine | Array) -> Affine:
        return total([self, other if isinstance(other, Affine) else Affine.of(other)])

    def __sub__(self, other: Affine | Array) -> Affine:
        return self + other * -1.0

    def __mul__(self, factor: float) -> Affine:
        return Affine(self.shape, self.rows, self.columns, self.variables, factor * self.values)

    __rmul__ = __mul__

    def __matmul__(self, matrix: Array | sparse.csr_array) -> Affine:
        if matrix.shape[0] != self.shape[1]:
            raise ValueError(f"cannot multiply shapes {self.shape} and {matrix.shape}")
        starts, columns, values = _by_rows(matrix)
        # A term in column j gives one new term for each non-zero in row j of the matrix.
        counts = np.diff(starts)[self.columns]
        term = np.repeat(np.arange(len(counts)), counts)
        # New term n comes from the old term `term[n]`. If it is the k-th to do so, it takes the
        # k-th non-zero of that row, which is at starts[j] + k in `columns` and `values`.
        nonzero = np.arange(len(term)) + (starts[self.columns] - counts.cumsum() + counts)[term]
        return Affine(
            (self.shape[0], matrix.shape[1]),
            self.rows[term],
            columns[nonzero].astype(np.intp),
            self.variables[term],
            self.values[term] * values[nonzero],
        )._merged()

    def __rmatmul__(self, matrix: Array | sparse.sparray) -> Affine:
        return (self.T @ matrix.T).T

    def congruence(self, matrix: Array | sparse.csr_array) -> Affine:
        """Return ``matrix.T @ self @ matrix`` for a symmetric ``self``."""
        return (self @ matrix).T @ matrix

    def _merged(self) -> Affine:
        """Add up the terms that share an entry and a variable."""
        if not len(self.values):
            return self
        keys = self.entries * (self.variables.max() + 1) + self.variables
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        values = self.values[order]
        # Where each run of equal keys begins.
        first = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
        sums = np.add.reduceat(values, first)
        # A sum that has cancelled is dropped, to keep the sparsity. One that is NaN stays.
        keep = ~(abs(sums) <= SUM_ROUND_OFF * np.add.reduceat(abs(values), first))
        kept = order[first[keep]]
        return Affine(
            self.shape, self.rows[kept], self.columns[kept], self.variables[kept], sums[keep]
        )


class Builder(Protocol):
    """Where a recursion over such matrices records the variables and constraints that it needs.

    `Program` is the one that designs use.
    """

    def lift(self, matrix: Affine, *, eagerly: bool = False) -> Affine:
        """Return an equal matrix, with new variables in place of the entries that have many terms.

        Equalities define those variables. Use `eagerly` for a matrix that is read several times,
        so that replacing entries with only a few terms pays too.
        """

    def epigraph(self, base: Affine, rows: Affine, divisor: Affine | None = None) -> Affine:
        """Return a symmetric matrix S of new variables with S ⪰ base + rows' rows / divisor.

        The prime is a transpose, and `divisor` is 1×1, or None for 1.
        """


def total(parts: Sequence[Affine]) -> Affine:
    """Return the sum of matrices of one shape."""
    if len({part.shape for part in parts}) != 1:
        raise ValueError(f"cannot add shapes {[part.shape for part in parts]}")
    return _joined(parts, down=False, right=False)._merged()


def vstack(parts: Sequence[Affine]) -> Affine:
    """Stack matrices from top to bottom."""
    return _joined(parts, down=True, right=False)


def hstack(parts: Sequence[Affine]) -> Affine:
    """Stack matrices from left to right."""
    return _joined(parts, down=False, right=True)


def block_diagonal(parts: Sequence[Affine]) -> Affine:
    """Place matrices along a diagonal."""
    return _joined(parts, down=True, right=True)


def _joined(parts: Sequence[Affine], *, down: bool, right: bool) -> Affine:
    """Collect the terms of all parts, each moved `down` and `right` past those before it."""
    *tops, height = accumulate((part.shape[0] if down else 0 for part in parts), initial=0)
    *lefts, width = accumulate((part.shape[1] if right else 0 for part in parts), initial=0)
    return Affine(
        (height if down else parts[0].shape[0], width if right else parts[0].shape[1]),
        np.concatenate(
            [part.rows + top if top else part.rows for part, top in zip(parts, tops, strict=True)]
        ),
        np.concatenate(
            [p.columns + left if left else p.columns for p, left in zip(parts, lefts, strict=True)]
        ),
        np.concatenate([part.variables for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


def _at(factors: ArrayLike, indices: Indices) -> Array:
    """Return the factors at some indices, or the one factor that serves all."""
    array = np.asarray(factors)
    return array if array.size == 1 else array[indices]


def _renumbered(indices: Indices, size: int, selection: Any) -> tuple[int, Indices]:
    """Return how many of `size` positions are selected, and each index's place in them, or < 0."""
    if isinstance(selection, slice) and selection.step is None:
        start, stop, _ = selection.indices(size)
        return max(stop - start, 0), np.where(indices < stop, indices - start, -1)
    selected = np.atleast_1d(np.arange(size)[selection])
    numbers = np.full(size, -1)
    numbers[selected] = np.arange(len(selected))
    return len(selected), numbers[indices]


def _by_rows(matrix: Array | sparse.csr_array) -> tuple[Indices, Indices, Array]:
    """Return where each row's non-zeros start, and their columns and values, as in CSR format."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return np.searchsorted(rows, np.arange(len(matrix) + 1)), columns, matrix[rows, columns]
    matrix = matrix.tocsr()
    return matrix.indptr, matrix.indices, matrix.data
