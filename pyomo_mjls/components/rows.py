"""Linear constraints that are stored as one sparse matrix.

The package's own solvers read the matrix. Everything else in Pyomo sees ordinary constraints,
whose objects are made on first use and whose expressions are made on request.
"""

from __future__ import annotations

from typing import Any

from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import as_numeric
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from pyomo_mjls.pyomo_internals import (
    LazyConstraint,
    LazyConstraintTuple,
    NumberedKernelRow,
    NumberedRow,
)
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


class _Row(NumberedRow):
    """One row of the matrix. Once it is given an expression, it is an ordinary constraint."""

    __slots__ = ()

    @property
    def is_rewritten(self) -> bool:
        return self.own_expression is not None

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> tuple[Any, Any, Any]:
        if self.is_rewritten:
            return super().to_bounded_expression(evaluate_bounds)
        rows = self.parent_component().rows
        lower, upper = _bounds(rows, self.number)
        return lower, _body(rows, self.number), upper

    @property
    def expr(self) -> Any:
        if self.is_rewritten:
            return self.own_expression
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
        return _bounds(self.parent_component().rows, self.number)


class Rows(LazyConstraint, SparseRows):
    """Sparse rows in a ``pyomo.environ`` model, indexed from 0."""

    Row = _Row

    def __init__(self, rows: LinearRows) -> None:
        super().__init__(len(rows))
        self.rows = rows

    def altered_rows(self) -> list[int]:
        if self.made is None:
            return []
        intact = {number for number, row in self.made.items() if row.active and _is_stored(row)}
        return [number for number in range(len(self.rows)) if number not in intact]

    def rewritten_rows(self) -> list[Any]:
        return [row for row in (self.made or {}).values() if row.active and not _is_stored(row)]


def _is_stored(row: Any) -> bool:
    return isinstance(row, _Row) and not row.is_rewritten


class _KernelRow(NumberedKernelRow):
    """One row of the matrix, which can be deactivated but not changed."""

    __slots__ = ()

    @property
    def body(self) -> LinearExpression:
        return _body(self.parent.rows, self.storage_key)

    @property
    def equality(self) -> bool:
        return self.parent.rows.equality

    @property
    def lb(self) -> float:
        return _bounds(self.parent.rows, self.storage_key)[0]

    @property
    def ub(self) -> float | None:
        return _bounds(self.parent.rows, self.storage_key)[1]

    @property
    def rhs(self) -> float:
        if not self.equality:
            raise ValueError(f"'{self.name}' is an inequality, so it has no rhs. Read its lb.")
        return self.lb

    lower, upper = lb, ub


class KernelRows(LazyConstraintTuple, SparseRows):
    """Sparse rows in a ``pyomo.kernel`` model."""

    Row = _KernelRow

    def __init__(self, rows: LinearRows) -> None:
        super().__init__(len(rows))
        self.rows = rows

    def altered_rows(self) -> list[int]:
        return [number for number, row in enumerate(self.made or ()) if not row.active]

    def rewritten_rows(self) -> list[Any]:
        return []
