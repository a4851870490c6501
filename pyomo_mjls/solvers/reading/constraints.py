"""Reading Pyomo constraints as memberships ``matrix @ variables + offset ∈ cone``.

`translate` calls `read_constraints`, and stacks the `RowGroup`s that it returns.

- A `SparseRows` container, which keeps many linear constraints as one matrix, has that form
  already. So has a cone of ``pyomo.kernel``.
- Any other constraint is read through its repn: Pyomo's split of an expression into a constant,
  linear terms, quadratic terms and a non-linear rest, at the present values of Params and fixed
  Vars.
- All linear constraints together give one group of equalities and one of inequalities.
- A non-linear one gives a second-order cone if `quadratics` recognises it, and is refused
  otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.expr import NegationExpression, SumExpression
from pyomo.core.expr.numvalue import is_fixed, value
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.reading import quadratics
from pyomo_mjls.solvers.reading.quadratics import Quadratic
from pyomo_mjls.solvers.reading.row_groups import LinearGroup, NonlinearGroup, RowGroup, SparseGroup
from pyomo_mjls.solvers.reading.sparse_rows import SparseRows
from pyomo_mjls.solvers.reading.traversal import cone_of
from pyomo_mjls.solvers.tolerances import constant_row
from pyomo_mjls.support.tolerances import LAST_DIGITS

Bounds = tuple[float | None, float | None]
"""A lower and an upper bound, with None for an absent one."""


class ScreenedConstraint:
    """A constraint that hides an infinite body from other solvers. Ours read `stated_body`."""

    __slots__ = ()

    @property
    def stated_body(self) -> Any:
        """The body as it was given."""
        raise NotImplementedError


@dataclass
class _LinearRowBuffer:
    """Rows ``sign * (coefficients @ variables + offset)`` in one cone, gathered one at a time.

    `variables` and `coefficients` hold the terms of all rows, and row i has those from
    ``row_starts[i]`` to ``row_starts[i + 1]``. The other lists have an entry for each row.
    """

    cone: Cone
    variables: list[Any] = field(default_factory=list)
    coefficients: list[float] = field(default_factory=list)
    row_starts: list[int] = field(default_factory=lambda: [0])
    offsets: list[float] = field(default_factory=list)
    signs: list[float] = field(default_factory=list)
    sources: list[Any] = field(default_factory=list)

    def add(
        self,
        source: Any,
        sign: float,
        variables: Any,
        coefficients: Any,
        constant: float,
        bound: float,
    ) -> None:
        """Add the row ``sign * (coefficients @ variables + constant - bound)``."""
        self.variables.extend(variables)
        self.coefficients.extend(coefficients)
        self.row_starts.append(len(self.variables))
        # A difference in the last digits alone is round-off, and becomes an exact zero.
        cancels = abs(constant - bound) <= LAST_DIGITS * abs(constant)
        self.offsets.append(0.0 if cancels else constant - bound)
        self.signs.append(sign)
        self.sources.append(source)

    def group(self) -> LinearGroup:
        """Return the rows as a matrix with a column for each term, so variables may repeat."""
        signs = np.array(self.signs)
        n_terms = len(self.variables)
        data = np.array(self.coefficients, dtype=float) * np.repeat(signs, np.diff(self.row_starts))
        matrix = sparse.csr_array(
            (data, np.arange(n_terms), self.row_starts), (len(signs), n_terms)
        )
        membership = Membership(self.cone, matrix, signs * np.array(self.offsets, dtype=float))
        return LinearGroup(membership, self.variables, self.sources, signs)


class LinearCollector:
    """Gathers ``lower ≤ coefficients @ variables + constant ≤ upper`` as rows = 0 or ≥ 0."""

    def __init__(self) -> None:
        self._equalities = _LinearRowBuffer(Cone.ZERO)
        self._inequalities = _LinearRowBuffer(Cone.NONNEGATIVE)

    def add(
        self,
        source: Any,
        variables: Sequence[Any],
        coefficients: Sequence[float],
        constant: float,
        bounds: Bounds,
    ) -> None:
        """Add the rows of `source`, which is a constraint, or a variable with bounds."""
        lower, upper = bounds
        if lower is not None and lower == upper:
            self._equalities.add(source, 1.0, variables, coefficients, constant, lower)
            return
        if lower is not None:
            self._inequalities.add(source, 1.0, variables, coefficients, constant, lower)
        if upper is not None:
            self._inequalities.add(source, -1.0, variables, coefficients, constant, upper)

    def groups(self) -> list[RowGroup]:
        """Return the group of the equalities and that of the inequalities."""
        return [self._equalities.group(), self._inequalities.group()]


def read_constraints(constraints: Iterable[Any]) -> list[RowGroup]:
    """Read constraints at the present values of their Params and fixed Vars."""
    groups: list[RowGroup] = []
    linear = LinearCollector()
    for constraint in _with_rewritten_rows(constraints):
        if isinstance(constraint, SparseRows):
            groups.append(_sparse_group(constraint))
        elif cone := cone_of(constraint):
            kind, members = cone
            identity = sparse.eye_array(len(members), format="csr")
            membership = Membership(kind, identity, np.zeros(len(members)))
            groups.append(RowGroup(membership, members, constraint))
        elif (bounds := read_bounds(constraint)) != (None, None):
            is_screened = isinstance(constraint, ScreenedConstraint)
            body = constraint.stated_body if is_screened else constraint.body
            repn = read_expression(constraint, body, bounds)
            if math.isinf(repn.constant):
                # The body is infinite on a side without a bound, so it holds: write 0 ≥ 0.
                linear.add(constraint, (), (), 0.0, (0.0, None))
            elif repn.is_fixed():  # the body has no free variable
                linear.add(constraint, (), (), _snapped(constraint, repn.constant, bounds), bounds)
            elif repn.is_linear():
                linear.add(constraint, repn.linear_vars, repn.linear_coefs, repn.constant, bounds)
            else:
                groups.append(_nonlinear_group(constraint, repn, *bounds))
    return groups + linear.groups()


def read_bounds(component: Any) -> Bounds:
    """Return the bounds of a constraint or a variable, with None for an absent one."""
    try:
        lower = component.lb
        upper = component.ub
    except (ValueError, ArithmeticError) as error:
        raise not_evaluable(component, error) from error
    return (
        None if lower is None or lower == -math.inf else value(lower),
        None if upper is None or upper == math.inf else value(upper),
    )


def read_expression(component: Any, expression: Any, bounds: Bounds = (0.0, 0.0)) -> Any:
    """Return the repn of an expression of the component, whose numbers must be finite.

    Only the constant may be infinite: -inf if `bounds` has no lower bound, +inf if it has no upper.
    """
    try:
        repn = generate_standard_repn(expression, compute_values=True, quadratic=True)
        # The index picks the upper bound for +inf, and the lower one for -inf.
        is_allowed = (
            repn.constant in (-math.inf, math.inf) and bounds[int(repn.constant > 0)] is None
        )
        constant = 0.0 if is_allowed else repn.constant
        if not all(map(math.isfinite, (constant, *repn.linear_coefs, *repn.quadratic_coefs))):
            raise ValueError("a coefficient is not finite")
    except (ValueError, TypeError, ArithmeticError) as error:
        raise not_evaluable(component, error) from error
    return repn


def _snapped(constraint: Any, constant: float, bounds: Bounds) -> float:
    """Return the value of a body without free variables, or the bound that it nearly equals.

    Fixed values are often rounded, so a difference within the tolerance that `constant_row` gives
    counts as zero.
    """
    terms = _sum_of_magnitudes(constraint.body)
    near = (b for b in bounds if b is not None and abs(constant - b) <= constant_row(terms, b == 0))
    return next(near, constant)


def _sum_of_magnitudes(expression: Any) -> float:
    """Return Σ |term| over a sum's terms without free variables: its size before cancellation."""
    if isinstance(expression, SumExpression | NegationExpression):
        return sum(map(_sum_of_magnitudes, expression.args))
    return abs(value(expression, exception=False) or 0.0) if is_fixed(expression) else 0.0


def not_evaluable(component: Any, error: Exception | str) -> UnsupportedModelError:
    """Return the error for a component in which some number is missing or not finite."""
    return UnsupportedModelError(
        f"'{component.name}' cannot be evaluated ({error}). Give each of its Params and fixed "
        "Vars a finite value."
    )


def _with_rewritten_rows(constraints: Iterable[Any]) -> Iterator[Any]:
    """Yield each constraint, and after a `SparseRows` those of its rows that a user rewrote."""
    for constraint in constraints:
        yield constraint
        if isinstance(constraint, SparseRows):
            yield from constraint.rewritten_rows()


def _sparse_group(component: SparseRows) -> SparseGroup:
    """Return the rows of the container's matrix that no user has altered."""
    rows = component.rows
    matrix = rows.matrix
    offset = rows.offset
    numbers = np.arange(len(rows))
    if altered := component.altered_rows():
        numbers = np.delete(numbers, altered)
        matrix = matrix[numbers]
        offset = offset[numbers]
    membership = Membership(Cone.ZERO if rows.equality else Cone.NONNEGATIVE, matrix, offset)
    return SparseGroup(membership, rows.variables, component, numbers)


def _nonlinear_group(
    constraint: Any, repn: Any, lower: float | None, upper: float | None
) -> NonlinearGroup:
    """Read ``body ≤ upper`` or ``lower ≤ body`` as a second-order cone, or refuse it.

    With sign = 1 for an upper bound and -1 for a lower, it says ``sign * (body - bound) ≤ 0``. The
    left side may be a convex quadratic, a cone's inequality squared, or a norm plus linear terms.
    """
    if lower is not None and upper is not None:
        raise UnsupportedModelError(
            f"'{constraint.name}' bounds a non-linear expression on both sides, which is not "
            "convex. Keep only the convex inequality."
        )
    sign, bound = (1.0, upper) if lower is None else (-1.0, lower)
    assert bound is not None
    quadratic = Quadratic.from_repn(repn, constraint.body, sign, bound)

    # Each group gets -sign, with which it turns the cone's multipliers into the constraint's dual.
    if repn.nonlinear_expr is None:
        if membership := quadratics.convex_membership(quadratic):
            return NonlinearGroup(membership, quadratic.variables, constraint, -sign)
        if membership := quadratics.squared_cone_membership(quadratic):
            return NonlinearGroup(membership, quadratic.variables, constraint, -sign, squared=True)
        raise UnsupportedModelError(
            f"'{constraint.name}' is a quadratic constraint that is not convex. Expected a convex "
            "quadratic, x'x <= t**2 or x'x <= y*z; for the last two, give t, y and z a lower "
            "bound of zero."
        )

    if root := quadratics.weighted_root(repn.nonlinear_expr):
        weight, under_root = root
        inner = read_expression(constraint, under_root)
        radicand = Quadratic.from_repn(inner, under_root)
        if inner.nonlinear_expr is None and (
            membership := quadratics.norm_membership(quadratic, sign * weight, radicand)
        ):
            return NonlinearGroup(
                membership, quadratic.variables + radicand.variables, constraint, -sign
            )
    raise UnsupportedModelError(
        f"'{constraint.name}' has the non-linear term {abbreviated(repn.nonlinear_expr)}. "
        "Expected a linear or convex quadratic constraint, or sqrt(sum of squares) <= linear. "
        "Reformulate it, or fix the Vars in that term."
    )


def abbreviated(expression: Any) -> str:
    """Return an expression as text that fits in a message."""
    text = str(expression)
    return text if len(text) <= 80 else f"{text[:77]}..."


def variables_in(expressions: Iterable[Any]) -> list[Any]:
    """Return the variables that some expressions hold at present, each once.

    Pyomo's ``identify_variables`` shares one visitor between all callers, and so fails in threads.
    """
    seen: dict[int, Any] = {}
    waiting = list(expressions)
    while waiting:
        node = waiting.pop()
        if hasattr(node, "is_expression_type") and id(node) not in seen:
            seen[id(node)] = node
            if node.is_expression_type():
                waiting.extend(node.args)
    return [node for node in seen.values() if node.is_variable_type()]
