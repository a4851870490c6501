"""Linear constraints that are stored as one sparse matrix.

The package's own solvers read the matrix. Everything else in Pyomo sees ordinary constraints,
whose objects are made on first use and whose expressions are made on request.
"""

from __future__ import annotations

import weakref
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import RangeSet
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import as_numeric
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression
from pyomo.core.kernel.constraint import IConstraint, constraint_tuple

from pyomo_mjls.solvers.reading.sparse_rows import LinearRows, SparseRows


def _body(rows: LinearRows, number: int) -> LinearExpression:
    matrix = rows.matrix
    span = slice(matrix.indptr[number], matrix.indptr[number + 1])
    variables = map(rows.variables.__getitem__, matrix.indices[span].tolist())
    terms = zip(matrix.data[span].tolist(), variables, strict=True)
    return LinearExpression(list(map(MonomialTermExpression, terms)))


def _bounds(rows: LinearRows, number: int) -> tuple[float, float | None]:
    bound = 0.0 - float(rows.offset[number])
    return bound, bound if rows.equality else None


class _Row(ConstraintData):
    """One row of the matrix. Once it is given an expression, it is an ordinary constraint."""

    __slots__ = ()

    @property
    def is_rewritten(self) -> bool:
        return self._expr is not None

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> tuple[Any, Any, Any]:
        if self.is_rewritten:
            return super().to_bounded_expression(evaluate_bounds)
        rows = self.parent_component().rows
        lower, upper = _bounds(rows, self._index)
        return lower, _body(rows, self._index), upper

    @property
    def expr(self) -> Any:
        if self.is_rewritten:
            return self._expr
        lower, body, _ = self.to_bounded_expression()
        if self.equality:
            return EqualityExpression((body, lower))
        return InequalityExpression((lower, body), False)

    # Pyomo derives the next five from the expression, which costs a pass over the row each time.

    @property
    def equality(self) -> bool:
        return super().equality if self.is_rewritten else self.parent_component().rows.equality

    @property
    def lb(self) -> float | None:
        return super().lb if self.is_rewritten else self._bounds()[0]

    @property
    def ub(self) -> float | None:
        return super().ub if self.is_rewritten else self._bounds()[1]

    @property
    def lower(self) -> Any:
        return super().lower if self.is_rewritten else as_numeric(self.lb)

    @property
    def upper(self) -> Any:
        if self.is_rewritten:
            return super().upper
        return as_numeric(self.ub) if self.equality else None

    def _bounds(self) -> tuple[float, float | None]:
        return _bounds(self.parent_component().rows, self._index)


class Rows(IndexedConstraint, SparseRows):
    """Sparse rows in a ``pyomo.environ`` model, indexed from 0."""

    def __init__(self, rows: LinearRows) -> None:
        super().__init__(RangeSet(0, len(rows) - 1))
        self.rows = rows
        self._made: dict[int, Any] | None = None

    # Pyomo reaches the members of a component only through _data.
    @property
    def _data(self) -> dict[int, Any]:
        if self._made is None:
            with PauseGC():
                self._made = {number: _Row(component=self) for number in range(len(self.rows))}
            for number, row in self._made.items():
                row._index = number
        return self._made

    @_data.setter
    def _data(self, data: dict[int, Any]) -> None:
        self._made = data

    def construct(self, data: Any = None) -> None:
        self._constructed = True
        self.index_set().construct()

    def altered_rows(self) -> list[int]:
        if self._made is None:
            return []
        intact = {number for number, row in self._made.items() if row.active and _is_stored(row)}
        return [number for number in range(len(self.rows)) if number not in intact]

    def rewritten_rows(self) -> list[Any]:
        return [row for row in (self._made or {}).values() if row.active and not _is_stored(row)]


def _is_stored(row: Any) -> bool:
    return isinstance(row, _Row) and not row.is_rewritten


class _KernelRow(IConstraint):
    """One row of the matrix, which can be deactivated but not changed."""

    __slots__ = ("__weakref__", "_active", "_parent", "_storage_key")
    _ctype = IConstraint
    _linear_canonical_form = False

    def __init__(self, parent: KernelRows, number: int) -> None:
        self._parent = weakref.ref(parent)
        self._storage_key = number
        self._active = True

    @property
    def body(self) -> LinearExpression:
        return _body(self.parent.rows, self._storage_key)

    @property
    def equality(self) -> bool:
        return self.parent.rows.equality

    @property
    def lb(self) -> float:
        return _bounds(self.parent.rows, self._storage_key)[0]

    @property
    def ub(self) -> float | None:
        return _bounds(self.parent.rows, self._storage_key)[1]

    @property
    def rhs(self) -> float:
        if not self.equality:
            raise ValueError(f"'{self.name}' is an inequality, so it has no rhs. Read its lb.")
        return self.lb

    lower, upper = lb, ub


class KernelRows(constraint_tuple, SparseRows):
    """Sparse rows in a ``pyomo.kernel`` model."""

    def __init__(self, rows: LinearRows) -> None:
        super().__init__()
        self.rows = rows
        self._made: tuple[Any, ...] | None = None

    @property
    def _data(self) -> tuple[Any, ...]:
        if self._made is None:
            with PauseGC():
                self._made = tuple(_KernelRow(self, number) for number in range(len(self.rows)))
        return self._made

    @_data.setter
    def _data(self, data: tuple[Any, ...]) -> None:
        self._made = data

    def altered_rows(self) -> list[int]:
        return [number for number, row in enumerate(self._made or ()) if not row.active]

    def rewritten_rows(self) -> list[Any]:
        return []
