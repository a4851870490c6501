"""Linear constraints M x + b ≥ 0 or M x + b = 0 that are stored as one sparse matrix.

A specification can have millions of coefficients, and as Pyomo expressions they would be slow to
build, to read back and to clone. The ``MatrixConstraint`` of ``pyomo.environ`` does not work, so
the containers here take its place, one for environ and one for ``pyomo.kernel``.

The package's own solvers read the matrix. Everything else in Pyomo sees ordinary constraints, whose
objects are made on first use and whose expressions are made on request. Such a reader is typically
an LP solver with absolute tolerances, like HiGHS. So a row with tiny coefficients is shown to it
multiplied by a factor, and the user is warned if the numbers are still beyond such a solver.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pyomo.common.autoslots import AutoSlots
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
)
from pyomo.core.expr.numvalue import as_numeric

from pyomo_mjls.pyomo_internals import (
    LazyConstraint,
    LazyConstraintTuple,
    NumberedKernelRow,
    NumberedRow,
)
from pyomo_mjls.solvers.reading.sparse_rows import LinearRows, SparseRows
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

SMALLEST_COEFFICIENT = 1e-8
"""HiGHS drops a coefficient of 1e-9 or less, so a row is multiplied until each reaches this."""

LARGEST_FACTOR = 1e7
"""A coefficient that would need a larger factor is left small. With such a factor, a solver's
absolute tolerance would be lost in the row's round-off."""

RELIABLE_SIZES = 1e-5, 1e13
"""The sizes of a bounded quantity that HiGHS can take. A smaller one nears its absolute tolerance.
A row is divided by the size, so a larger one gives coefficients so small that HiGHS drops them."""

SMALLEST_PROBABILITY = 1e-6
"""A smaller probability is near the size at which the simplex method takes a pivot for zero."""


class ScalingWarning(UserWarning):
    """A model's numbers are beyond what a solver with absolute tolerances, like HiGHS, can take."""


def flag_bad_scaling(block: Any, sizes: Array, rarest: float) -> None:
    """Make a block's linear rows warn when they are read as expressions, if they are badly scaled.

    `sizes` are rough sizes of the quantities that the rows bound, and `rarest` is the least
    probability in the rows.
    """
    if (rows := getattr(block, "inequalities", getattr(block, "equalities", None))) is None:
        return
    least, most = RELIABLE_SIZES
    if not all(least <= size <= most for size in sizes):
        rows.warning = (
            f"what is bounded has sizes from {sizes.min():.0e} to {sizes.max():.0e}, but a solver "
            f"like HiGHS is reliable only from {least:.0e} to {most:.0e}. Change the "
            "units, or use 'mjls'."
        )
    elif rarest < SMALLEST_PROBABILITY:
        rows.warning = (
            f"the chain has a probability of {rarest:.0e}, but a solver like HiGHS is reliable "
            f"only down to {SMALLEST_PROBABILITY:.0e}, and may call the model unbounded. "
            "Use 'mjls'."
        )


def guard_rows(block: Any, guard: Callable[[], None]) -> None:
    """Make a solver other than ours call `guard` as it reads the rows of `attach` on a block.

    Pyomo's solvers offer no hook before a solve, but they read every row. So it is enough to guard
    one of the block's containers.
    """
    first_cone = getattr(block, "cone_0", None)
    for holder, name in (block, "inequalities"), (block, "equalities"), (first_cone, "definition"):
        if hasattr(holder, name):
            getattr(holder, name).guard = guard
            return


def _row_factors(rows: LinearRows) -> Array:
    """Return for each row the least 2^k, k ≥ 0, that lifts its entries to SMALLEST_COEFFICIENT.

    Entries that would need more than LARGEST_FACTOR are ignored. A power of two adds no round-off.
    """
    sizes = abs(rows.matrix.data)
    least = np.ones(len(rows))
    row_of_entry = np.repeat(np.arange(len(rows)), np.diff(rows.matrix.indptr))
    within_reach = sizes * LARGEST_FACTOR >= SMALLEST_COEFFICIENT
    np.minimum.at(least, row_of_entry[within_reach], sizes[within_reach])
    return 2.0 ** np.ceil(np.log2(SMALLEST_COEFFICIENT / least)).clip(min=0)


class _ExpressionView(SparseRows):
    """A container's rows as Pyomo expressions: f M_i x ≥ -f b_i, or =, with f the row's factor."""

    name: str
    warning: str | None = None
    """Why a solver with absolute tolerances cannot be trusted with these rows."""
    guard: Callable[[], None] | None = None
    """Is called whenever the first row is read, and raises if the rows would mislead a solver."""

    def __init__(self, rows: LinearRows) -> None:
        super().__init__(len(rows))  # type: ignore[call-arg]  # the base is a lazy container
        self.rows = rows

    @cached_property
    def _factors(self) -> list[float]:
        """The factor of each row. It is cached at the first reading, so any warning comes once."""
        if self.warning:
            warn(f"{self.name}: {self.warning}", ScalingWarning)
        return _row_factors(self.rows).tolist()

    def row_body(self, number: int) -> LinearExpression:
        """Return the left side f M_i x of row i = `number`."""
        self._call_guard(number)
        matrix = self.rows.matrix
        span = slice(matrix.indptr[number], matrix.indptr[number + 1])
        variables = map(self.rows.variables.__getitem__, matrix.indices[span].tolist())
        terms = zip((self._factors[number] * matrix.data[span]).tolist(), variables, strict=True)
        return LinearExpression(list(map(MonomialTermExpression, terms)))

    def row_bounds(self, number: int) -> tuple[float, float | None]:
        """Return the lower bound -f b_i, and the upper bound, which is None for an inequality."""
        # Subtracting from 0.0 never gives -0.0, as a plain minus sign would.
        bound = 0.0 - self._factors[number] * float(self.rows.offset[number])
        return bound, bound if self.rows.equality else None

    def _call_guard(self, number: int) -> None:
        if number == 0 and self.guard is not None:
            self.guard()


class _EnvironRow(NumberedRow):
    """One row of the matrix. Once it is given an expression, it is an ordinary constraint."""

    __slots__ = ()

    @property
    def is_rewritten(self) -> bool:
        """Whether a user or a transformation has given the row an expression of its own."""
        return self.own_expression is not None

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> tuple[Any, Any, Any]:
        if self.is_rewritten:
            return super().to_bounded_expression(evaluate_bounds)
        lower, upper = self._bounds()
        return lower, self.parent_component().row_body(self.number), upper

    @property
    def expr(self) -> Any:
        if self.is_rewritten:
            return self.own_expression
        return self.parent_component().row_relation(self.number)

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
        return self.parent_component().row_bounds(self.number)


class EnvironRows(_ExpressionView, LazyConstraint):
    """Sparse rows in a ``pyomo.environ`` model, indexed from 0."""

    Row = _EnvironRow

    _relations: dict[int, Any] | None = None
    """The relations that were asked for, by row. A clone or a pickle leaves them behind."""
    __autoslot_mappers__: ClassVar = {"_relations": AutoSlots.encode_as_none}

    def row_relation(self, number: int) -> Any:
        """Return f M_i x ≥ -f b_i, or =, for i = `number`, as the same object at each call.

        A persistent solver takes another object for another row, and would lose its basis.
        """
        if self._relations is None:
            self._relations = {}
        if number in self._relations:
            self._call_guard(number)
        else:
            body = self.row_body(number)
            lower, _ = self.row_bounds(number)
            self._relations[number] = (
                EqualityExpression((body, lower))
                if self.rows.equality
                else InequalityExpression((lower, body), False)
            )
        return self._relations[number]

    def altered_rows(self) -> list[int]:
        """Return the numbers of the rows that were deactivated, rewritten or deleted."""
        if self.made is None:  # no row has an object yet, so none can have been edited
            return []
        intact = {number for number, row in self.made.items() if row.active and _is_stored(row)}
        return [number for number in range(len(self.rows)) if number not in intact]

    def rewritten_rows(self) -> list[Any]:
        """Return the active rows whose expression is no longer that of the matrix."""
        return [row for row in (self.made or {}).values() if row.active and not _is_stored(row)]


def _is_stored(row: Any) -> bool:
    """Say whether a member of a container still states its row of the matrix."""
    return isinstance(row, _EnvironRow) and not row.is_rewritten


class _KernelRow(NumberedKernelRow):
    """One row of the matrix, which can be deactivated but not changed."""

    __slots__ = ()

    @property
    def body(self) -> LinearExpression:
        return self.parent.row_body(self.storage_key)

    @property
    def equality(self) -> bool:
        return self.parent.rows.equality

    @property
    def lb(self) -> float:
        return self.parent.row_bounds(self.storage_key)[0]

    @property
    def ub(self) -> float | None:
        return self.parent.row_bounds(self.storage_key)[1]

    @property
    def rhs(self) -> float:
        if not self.equality:
            raise ValueError(f"'{self.name}' is an inequality, so it has no rhs. Read its lb.")
        return self.lb

    lower = lb
    upper = ub


class KernelRows(_ExpressionView, LazyConstraintTuple):
    """Sparse rows in a ``pyomo.kernel`` model."""

    Row = _KernelRow

    def altered_rows(self) -> list[int]:
        return [number for number, row in enumerate(self.made or ()) if not row.active]

    def rewritten_rows(self) -> list[Any]:
        return []
