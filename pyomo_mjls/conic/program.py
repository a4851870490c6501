"""A conic program under construction: its variables, and the cones that hold them.

A design method states one specification on a `Program`, as `Affine` matrices in cones, and `finish`
returns it as an `Expansion`, which a component attaches to the Pyomo model. The variables are of
three kinds: the policy's *gains*, the *symbols* (Pyomo expressions, such as a Param in the data or
the Var that bounds a worst case), and the *auxiliary* variables that the method adds. An entry of
an `Affine` is a sum of *terms*, each a number times one variable. Variable 0 is the constant 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership, packing
from pyomo_mjls.conic.affine import CONSTANT, Affine, hstack, total, vstack
from pyomo_mjls.problem.reading.entries import is_symbol
from pyomo_mjls.support.factors import compress
from pyomo_mjls.support.linalg import Indices

LONG_ENTRY = 12
"""`lift` replaces an entry with more variables than this by one, so that products stay sparse."""

SHORT_ENTRY = 2
"""The same for an eager `lift`. An entry this short costs less than a variable and an equality."""

FEW_ROWS = 8
"""`require_above_gram` splits many rows into pieces of max(this, the matrix's order) rows."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """The cones of one specification, over the columns (gains, symbols, auxiliary variables)."""

    gains: Indices
    """The numbers, from 0, of the policy's gains that take part."""
    symbols: tuple[Any, ...]
    """The user's Pyomo expressions that take part."""
    n_auxiliary: int
    memberships: tuple[Membership, ...]
    """The constraints, each of the form matrix @ (the columns) + offset ∈ cone."""
    exact: bool
    """Whether the cones state the specification itself, or only imply it."""


class Program:
    """Collects what one specification expands into. Variables 1..n_gains are the policy's."""

    def __init__(self, n_gains: int) -> None:
        self._n_gains = n_gains
        self._count = 1 + n_gains
        # By the id of a symbol: its variable, and the symbol itself.
        self._symbols: dict[int, tuple[int, Any]] = {}
        self._linear: dict[Cone, list[Affine]] = {Cone.ZERO: [], Cone.NONNEGATIVE: []}
        # A kind of cone, a column, and the sizes of the consecutive cones that the column fills.
        self._cones: list[tuple[Cone, Affine, Sequence[int]]] = []

    @property
    def n_gains(self) -> int:
        """The number of the first variables, which are the policy's."""
        return self._n_gains

    def variables(self, n_rows: int, n_columns: int) -> Affine:
        """Return a matrix of new free variables."""
        return Affine.of(1.0, self._new(n_rows * n_columns).reshape(n_rows, n_columns))

    def symmetric(self, order: int) -> Affine:
        """Return a symmetric matrix of new free variables."""
        return Affine.of(1.0, self._symmetric(1, order)[0])

    def symmetric_rows(self, count: int, order: int) -> Affine:
        """Return rows that each hold a flattened symmetric matrix of new free variables."""
        return Affine.of(1.0, self._symmetric(count, order).reshape(count, order**2))

    def _symmetric(self, count: int, order: int) -> Indices:
        """Return the numbers (count, order, order) of new variables, symmetric in the last axes."""
        rows, columns, _ = packing(order)
        numbers = np.empty((count, order, order), np.intp)
        new = self._new(count * len(rows)).reshape(count, len(rows))
        numbers[:, rows, columns] = numbers[:, columns, rows] = new
        return numbers

    def known(self, array: NDArray[Any]) -> Affine:
        """Return an array of numbers and symbols as a matrix, or a vector as a column.

        Each symbol gets one variable, however often it occurs.
        """
        array = array[:, None] if array.ndim == 1 else array
        if array.dtype != object:
            return Affine.of(array)
        values = np.ones(array.shape)
        numbers = np.full(array.shape, CONSTANT)
        for at, entry in np.ndenumerate(array):
            if not is_symbol(entry):
                values[at] = entry
                continue
            if id(entry) not in self._symbols:
                self._symbols[id(entry)] = self._new(1)[0], entry
            numbers[at] = self._symbols[id(entry)][0]
        return Affine.of(values, numbers)

    def require(self, cone: Cone, matrix: Affine) -> None:
        """Put a matrix in a cone: whole if that is semidefinite, or else read row by row."""
        column = matrix.flat()
        if cone in self._linear:
            self._linear[cone].append(column[column.T.used_columns(), :])  # without 0 = 0 or 0 ≥ 0
        elif cone is Cone.SEMIDEFINITE:
            self.require_semidefinite_rows(column.T)
        else:
            self._cones.append((cone, column, column.shape[:1]))

    def require_semidefinite_rows(self, matrices: Affine) -> None:
        """Require that each row, as a flattened symmetric matrix, is positive semidefinite."""
        order = math.isqrt(matrices.shape[1])
        if order == 1:
            self.require(Cone.NONNEGATIVE, matrices)
        elif order:
            rows, columns, weights = packing(order)
            # The upper triangle of each matrix, with weight √2 off the diagonal.
            packed = matrices[:, rows * order + columns].scaled(columns=weights)
            self._cones.append((Cone.SEMIDEFINITE, packed.flat(), [len(rows)] * matrices.shape[0]))

    def require_second_order(self, column: Affine, sizes: Indices) -> None:
        """Cut a column into second-order cones of these sizes. One of size 1 is an inequality."""
        linear = np.repeat(sizes == 1, sizes)
        self.require(Cone.NONNEGATIVE, column[linear, :])
        self._cones.append((Cone.SECOND_ORDER, column[~linear, :], sizes[sizes > 1].tolist()))

    def lift(self, matrix: Affine, *, eagerly: bool = False) -> Affine:
        """Return an equal matrix, with new variables in place of the entries that have many terms.

        Equalities define those variables. `eagerly` is for a matrix that is read several times.
        """
        varying = matrix.variables != CONSTANT
        entries, lengths = np.unique(matrix.entries[varying], return_counts=True)
        entries = entries[lengths > (SHORT_ENTRY if eagerly else LONG_ENTRY)]
        if not len(entries):
            return matrix
        rows, columns = np.divmod(entries, matrix.shape[1])
        lifted = Affine(matrix.shape, rows, columns, self._new(len(entries)), np.ones(len(entries)))
        # Constants stay outside the new variables, which a large constant would put out of scale.
        replaced = varying & np.isin(matrix.entries, entries)
        self.require(Cone.ZERO, lifted - matrix.terms(replaced))
        return lifted + matrix.terms(~replaced)

    def epigraph(self, base: Affine, rows: Affine, divisor: Affine | None = None) -> Affine:
        """Return a symmetric matrix S of new variables with S ⪰ base + rows' rows / divisor.

        The prime is a transpose, and `divisor` is (1, 1), or None for 1. Columns without a term get
        no variables. If `rows` is constant and there is no divisor, the sum itself is returned.
        """
        if divisor is None and not rows.varying_rows().any():
            return base + rows.constant().T @ rows.constant()
        used = np.flatnonzero(base.used_columns() | rows.used_columns())
        if not len(used):
            return base
        S = self.symmetric(len(used))
        self.require_above_gram(S - base[used, used], rows[:, used], divisor)
        return S.placed(base.shape, used, used)

    def require_above_gram(
        self, matrix: Affine, rows: Affine, divisor: Affine | None = None
    ) -> None:
        """Require matrix ⪰ rows' rows / divisor, by the smallest cones that say so.

        `matrix` is (n, n), `rows` is (any, n), and `divisor` is (1, 1), or None for 1.
        """
        order = matrix.shape[0]
        varying = rows.varying_rows()
        # The constant rows, replaced by at most n rows with the same rows' rows.
        constant = compress(rows[~varying, :].constant())
        rows = rows[varying, :]
        if divisor is None:
            matrix -= constant.T @ constant
        else:
            rows = vstack([rows, Affine.of(constant)])
        denominator = Affine.of([[1.0]]) if divisor is None else divisor
        n_rows = rows.shape[0]
        piece = max(order, FEW_ROWS)

        if not n_rows:
            self.require(Cone.SEMIDEFINITE, matrix)
        elif order == 1:
            # The rotated cone holds (a, b, r) if 2 a b ≥ ‖r‖² and a, b ≥ 0.
            self.require(Cone.ROTATED, vstack([matrix, 0.5 * denominator, rows]))
        elif n_rows <= 2 * piece:
            # The Schur complement of the lower right block is matrix - rows' rows / divisor.
            top = hstack([matrix, rows.T])
            bottom = hstack([rows, denominator.kron(np.eye(n_rows))])
            self.require(Cone.SEMIDEFINITE, vstack([top, bottom]))
        else:
            # The work on a cone grows with the cube of its order, so many small ones are cheaper.
            pieces = [rows[i : i + piece, :] for i in range(0, n_rows, piece)]
            bounds = [self.epigraph(Affine.zeros(order, order), part, divisor) for part in pieces]
            self.require(Cone.SEMIDEFINITE, matrix - total(bounds))

    def norms(self, rows: Affine) -> Affine:
        """Return a column whose entries are at least the Euclidean norms of the rows."""
        varying = rows.varying_rows()
        bounds = self.variables(int(varying.sum()), 1)
        # A constant row gets its norm, and each other row a new variable.
        constants = np.linalg.norm(rows.constant(), axis=1, keepdims=True) * ~varying[:, None]
        rows = rows[varying, :]
        if rows.shape[1] == 1:
            self.require(Cone.NONNEGATIVE, vstack([bounds - rows, bounds + rows]))
        else:
            for i in range(rows.shape[0]):
                row = rows[i, :]
                self.require(Cone.SECOND_ORDER, hstack([bounds[i, :], row[:, row.used_columns()]]))
        return (
            bounds.placed(constants.shape, np.flatnonzero(varying), np.zeros(1, np.intp))
            + constants
        )

    def finish(self, *, exact: bool) -> Expansion:
        """Return the cones, with the variables that they use numbered from zero."""
        linear = [(cone, vstack(parts)) for cone, parts in self._linear.items() if parts]
        cones = [*((cone, column, column.shape[:1]) for cone, column in linear), *self._cones]
        cones = [(cone, column, sizes) for cone, column, sizes in cones if column.shape[0]]
        used = np.zeros(self._count, bool)
        for _, column, _ in cones:
            used[column.variables] = True
        symbols = {number: symbol for number, symbol in self._symbols.values() if used[number]}
        gains = np.flatnonzero(used[1 : 1 + self._n_gains])
        used[: 1 + self._n_gains] = used[list(symbols)] = False  # the auxiliary variables remain
        # The variable of each column of the expansion, and then the column of each variable.
        order = np.concatenate([1 + gains, np.array(list(symbols), np.intp), np.flatnonzero(used)])
        position = np.zeros(self._count, np.intp)
        position[order] = np.arange(len(order))

        def split(cone: Cone, column: Affine, sizes: Sequence[int]) -> Iterator[Membership]:
            """Yield the cones that a column fills, each as matrix @ (the columns) + offset."""
            terms = column.terms(column.variables != CONSTANT)
            entries = terms.values, (terms.rows, position[terms.variables])
            matrix = sparse.csr_array(entries, shape=(column.shape[0], len(order)))
            offset = column.constant()[:, 0]
            for size, end in zip(sizes, np.cumsum(sizes), strict=True):
                rows = matrix if len(sizes) == 1 else matrix[end - size : end]
                yield Membership(cone, rows, offset[end - size : end])

        memberships = tuple(membership for entry in cones for membership in split(*entry))
        return Expansion(gains, tuple(symbols.values()), int(used.sum()), memberships, exact)

    def _new(self, count: int) -> Indices:
        """Return the numbers of so many new variables."""
        self._count += count
        return np.arange(self._count - count, self._count)
