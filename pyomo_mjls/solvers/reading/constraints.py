"""Reading constraints as pieces: rows of an affine map that lie in one cone."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import value
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.standard_form import Indices, Vector
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.reading import quadratics
from pyomo_mjls.solvers.reading.quadratics import Quadratic
from pyomo_mjls.solvers.reading.sparse_rows import SparseRows
from pyomo_mjls.solvers.reading.traversal import cone_of

Duals = Iterable[tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Piece:
    """A membership, the variables of its columns, and the component that it came from."""

    membership: Membership
    variables: Sequence[Any]
    source: Any

    def __len__(self) -> int:
        return len(self.membership.offset)

    def component(self, row: int) -> Any:
        """Return the component that a row came from."""
        return self.source

    def duals(self, y: Vector, values: Vector) -> Duals:
        """Pair components with their duals, given the rows' multipliers and values."""
        return [(self.source, tuple(y.tolist()))]


@dataclass(frozen=True, eq=False)
class LinearPiece(Piece):
    """Linear rows, each from its own entry of `source`. An upper bound has the sign -1."""

    signs: Vector

    def component(self, row: int) -> Any:
        return self.source[row]

    def duals(self, y: Vector, values: Vector) -> Duals:
        return zip(self.source, (self.signs * y).tolist(), strict=True)


@dataclass(frozen=True, eq=False)
class SparsePiece(Piece):
    """The rows of a `SparseRows` that have the given `numbers`."""

    numbers: Indices

    def component(self, row: int) -> Any:
        return self.source[int(self.numbers[row])]

    def duals(self, y: Vector, values: Vector) -> Duals:
        return zip(map(self.source.__getitem__, self.numbers.tolist()), y.tolist(), strict=True)


@dataclass(frozen=True, eq=False)
class NonlinearPiece(Piece):
    """The cone of one non-linear inequality.

    Its bound shifts the first row, unless the constraint is the cone's inequality `squared`.
    """

    sign: float
    squared: bool = False

    def duals(self, y: Vector, values: Vector) -> Duals:
        if not self.squared:
            return [(self.source, self.sign * float(y[0]))]
        # y is the multiplier times the gradient of the squared inequality, which is 0 at the apex.
        heads = slice(2 if self.membership.cone is Cone.ROTATED else 1)
        slope = 2 * float(values[heads].sum())
        return [(self.source, self.sign * float(y[heads].sum()) / slope if slope > 0 else math.nan)]


@dataclass
class _Batch:
    """Linear rows in one cone, gathered to make one matrix."""

    cone: Cone
    variables: list[Any] = field(default_factory=list)
    coefficients: list[float] = field(default_factory=list)
    ends: list[int] = field(default_factory=lambda: [0])
    offsets: list[float] = field(default_factory=list)
    signs: list[float] = field(default_factory=list)
    sources: list[Any] = field(default_factory=list)

    def add(self, source: Any, sign: float, variables: Any, weights: Any, offset: float) -> None:
        self.variables.extend(variables)
        self.coefficients.extend(weights)
        self.ends.append(len(self.variables))
        self.offsets.append(offset)
        self.signs.append(sign)
        self.sources.append(source)

    def piece(self) -> LinearPiece:
        signs, n_terms = np.array(self.signs), len(self.variables)
        data = np.array(self.coefficients, dtype=float) * np.repeat(signs, np.diff(self.ends))
        matrix = sparse.csr_array((data, np.arange(n_terms), self.ends), (len(signs), n_terms))
        membership = Membership(self.cone, matrix, signs * np.array(self.offsets, dtype=float))
        return LinearPiece(membership, self.variables, self.sources, signs)


class LinearCollector:
    """Gathers ``lower ≤ linear expression ≤ upper`` into equalities and inequalities."""

    def __init__(self) -> None:
        self._equalities = _Batch(Cone.ZERO)
        self._inequalities = _Batch(Cone.NONNEGATIVE)

    def add(
        self,
        source: Any,
        variables: Sequence[Any],
        coefficients: Sequence[float],
        constant: float,
        bounds: tuple[float | None, float | None],
    ) -> None:
        """Add the rows of one constraint, or of one variable's bounds."""
        lower, upper = bounds
        if lower is not None and lower == upper:
            self._equalities.add(source, 1.0, variables, coefficients, constant - lower)
            return
        if lower is not None:
            self._inequalities.add(source, 1.0, variables, coefficients, constant - lower)
        if upper is not None:
            self._inequalities.add(source, -1.0, variables, coefficients, constant - upper)

    def pieces(self) -> list[Piece]:
        """Return what has been gathered."""
        return [self._equalities.piece(), self._inequalities.piece()]


def read_constraints(constraints: Iterable[Any]) -> list[Piece]:
    """Read constraints at the present values of their Params and fixed Vars."""
    pieces: list[Piece] = []
    linear = LinearCollector()
    for constraint in _with_rewritten_rows(constraints):
        if isinstance(constraint, SparseRows):
            pieces.append(_sparse_piece(constraint))
        elif cone := cone_of(constraint):
            kind, members = cone
            identity = sparse.eye_array(len(members), format="csr")
            membership = Membership(kind, identity, np.zeros(len(members)))
            pieces.append(Piece(membership, members, constraint))
        elif (bounds := read_bounds(constraint)) != (None, None):
            repn = read_expression(constraint, constraint.body)
            if repn.is_linear() or repn.is_fixed():
                linear.add(constraint, repn.linear_vars, repn.linear_coefs, repn.constant, bounds)
            else:
                pieces.append(_nonlinear_piece(constraint, repn, *bounds))
    return pieces + linear.pieces()


def read_bounds(component: Any) -> tuple[float | None, float | None]:
    """Return the bounds of a constraint or a variable, with None for an absent one."""
    try:
        lower, upper = component.lb, component.ub
    except (ValueError, ArithmeticError) as error:
        raise _not_evaluable(component, error) from error
    return (
        None if lower is None or lower == -math.inf else value(lower),
        None if upper is None or upper == math.inf else value(upper),
    )


def read_expression(component: Any, expression: Any) -> Any:
    """Return the standard repn of an expression that belongs to the component."""
    try:
        repn = generate_standard_repn(expression, compute_values=True, quadratic=True)
        numbers = (repn.constant, *repn.linear_coefs, *repn.quadratic_coefs)
        if not all(map(math.isfinite, numbers)):
            raise ValueError("a coefficient is not finite")
    except (ValueError, TypeError, ArithmeticError) as error:
        raise _not_evaluable(component, error) from error
    return repn


def _not_evaluable(component: Any, error: Exception) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"'{component.name}' cannot be evaluated ({error}). Give each of its Params and fixed "
        "Vars a finite value."
    )


def _with_rewritten_rows(constraints: Iterable[Any]) -> Iterator[Any]:
    for constraint in constraints:
        yield constraint
        if isinstance(constraint, SparseRows):
            yield from constraint.rewritten_rows()


def _sparse_piece(component: SparseRows) -> SparsePiece:
    rows = component.rows
    matrix, offset, numbers = rows.matrix, rows.offset, np.arange(len(rows))
    if altered := component.altered_rows():
        numbers = np.delete(numbers, altered)
        matrix, offset = matrix[numbers], offset[numbers]
    membership = Membership(Cone.ZERO if rows.equality else Cone.NONNEGATIVE, matrix, offset)
    return SparsePiece(membership, rows.variables, component, numbers)


def _nonlinear_piece(
    constraint: Any, repn: Any, lower: float | None, upper: float | None
) -> NonlinearPiece:
    if lower is not None and upper is not None:
        raise UnsupportedModelError(
            f"'{constraint.name}' bounds a non-linear expression on both sides, which is not "
            "convex. Keep only the convex inequality."
        )
    sign, bound = (1.0, upper) if lower is None else (-1.0, lower)
    assert bound is not None
    quadratic = Quadratic.from_repn(repn, sign, bound)

    if repn.nonlinear_expr is None:
        if membership := quadratics.convex_membership(quadratic):
            return NonlinearPiece(membership, quadratic.variables, constraint, -sign)
        if membership := quadratics.squared_cone_membership(quadratic):
            return NonlinearPiece(membership, quadratic.variables, constraint, -sign, squared=True)
        raise UnsupportedModelError(
            f"'{constraint.name}' is a quadratic constraint that is not convex. Expected a convex "
            "quadratic, x'x <= t**2 or x'x <= y*z; for the last two, give t, y and z a lower "
            "bound of zero."
        )

    if root := quadratics.weighted_root(repn.nonlinear_expr):
        inner = read_expression(constraint, root[1])
        radicand = Quadratic.from_repn(inner)
        if inner.nonlinear_expr is None and (
            membership := quadratics.norm_membership(quadratic, sign * root[0], radicand)
        ):
            variables = quadratic.variables + radicand.variables
            return NonlinearPiece(membership, variables, constraint, -sign)
    raise UnsupportedModelError(
        f"'{constraint.name}' has the non-linear term {abbreviated(repn.nonlinear_expr)}. "
        "Expected a linear or convex quadratic constraint, or sqrt(sum of squares) <= linear. "
        "Reformulate it, or fix the Vars in that term."
    )


def abbreviated(expression: Any) -> str:
    """Return an expression as text that fits in a message."""
    text = str(expression)
    return text if len(text) <= 80 else f"{text[:77]}..."
