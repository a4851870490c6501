"""Linear constraints on the user's Params that show no infinite number to a solver or a writer.

Pyomo leaves out ``x <= p`` while the Param p is infinite. It cannot do so for a limit
``level - bound <= 0``, whose bound is a named Expression that may also hold Vars. The infinity
would end up as the row's right side, which many solvers and file formats refuse.

So these constraints look at their numbers each time that they are read. An *open* one, which every
point meets since its constant is infinite, shows 0·x - 1 ≤ 0 or 0·x + 1 ≥ 0 instead. Any other
number that is not finite is an error. The stated row is back as soon as its numbers are finite.
"""

from __future__ import annotations

import math
from typing import Any

from pyomo.core.base.constraint import ConstraintData, ScalarConstraint
from pyomo.core.expr import LinearExpression, MonomialTermExpression, value
from pyomo.core.kernel.constraint import constraint
from pyomo.repn import generate_standard_repn

from pyomo_mjls.pyomo_internals import CustomConstraint, is_transforming
from pyomo_mjls.solvers.reading.constraints import ScreenedConstraint, not_evaluable


class _Finite(ScreenedConstraint):
    """A constraint ``body ≤ 0``, ``body ≥ 0`` or ``body = 0`` that screens its body's numbers."""

    __slots__ = ()

    lb: float | None
    ub: float | None

    def _shown_body(self) -> Any:
        """Return the stated body, or a finite stand-in if the constraint is open."""
        if not self._is_open():
            return self.stated_body
        # Some interfaces refuse a row without a Var.
        first = generate_standard_repn(self.stated_body, compute_values=False).linear_vars[:1]
        zero = [MonomialTermExpression((0, variable)) for variable in first]
        return LinearExpression([*zero, -1 if self.lb is None else 1])

    def _is_open(self) -> bool:
        """Say whether the body is infinite on the side without a bound. Raise if otherwise so.

        A transformation always sees the stated row, since its copy must follow the Params.
        """
        terms = generate_standard_repn(self.stated_body, compute_values=False)
        # A Param without a value is left for the reader to report.
        constant, *coefficients = (
            value(term, exception=False) or 0.0 for term in (terms.constant, *terms.linear_coefs)
        )
        if all(map(math.isfinite, (constant, *coefficients))) or is_transforming():
            return False
        has_no_bound = (self.ub if constant > 0 else self.lb) is None
        if math.isinf(constant) and has_no_bound and all(map(math.isfinite, coefficients)):
            return True
        raise not_evaluable(
            self, "a coefficient is not finite, or a bound is one that no point meets"
        )


class _FiniteData(_Finite, ConstraintData):
    """One constraint of an environ model. Pyomo derives its body from `to_bounded_expression`."""

    __slots__ = ("_stand_in",)

    @property
    def stated_body(self) -> Any:
        return super().to_bounded_expression()[1]

    def set_value(self, expr: Any) -> None:
        self._stand_in: Any = None
        super().set_value(expr)

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> tuple[Any, Any, Any]:
        lower, _, upper = super().to_bounded_expression(evaluate_bounds)
        return lower, self._shown_body(), upper

    @property
    def expr(self) -> Any:
        if not self._is_open():
            return super().expr
        # The stand-in is kept, as a persistent solver takes another object for another row.
        if self._stand_in is None:
            body = self._shown_body()
            self._stand_in = body <= 0 if self.lb is None else body >= 0
        return self._stand_in

    # The bounds are the same whether or not it is open, so they are read without screening.

    @property
    def lb(self) -> float | None:  # type: ignore[override]
        return super().to_bounded_expression(True)[0]

    @property
    def ub(self) -> float | None:  # type: ignore[override]
        return super().to_bounded_expression(True)[2]


class ScalarFiniteConstraint(_FiniteData, ScalarConstraint):
    """One such constraint in a ``pyomo.environ`` model."""


class IndexedFiniteConstraint(CustomConstraint, member=_FiniteData):
    """Several such constraints in a ``pyomo.environ`` model."""


class KernelFiniteConstraint(_Finite, constraint):
    """One such constraint in a ``pyomo.kernel`` model."""

    __slots__ = ()

    stated_body = constraint.body

    @constraint.body.getter
    def body(self) -> Any:
        return self._shown_body()
