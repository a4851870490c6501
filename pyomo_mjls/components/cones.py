"""Second-order and semidefinite cones for Pyomo models, which no solver can drop in silence.

Each states y ∈ K for a vector y of Vars. For the semidefinite cone, smat(y) is the symmetric matrix
whose upper triangle is y, row by row, with the off-diagonal entries of y divided by √2.

Pyomo has cones only in ``pyomo.kernel``, and every solver ignores a kernel object that is put on a
``pyomo.environ`` model. So the cones for environ are both an ordinary Constraint and a kernel cone.
A solver that knows cones, such as MOSEK, recognises them by their kernel base class. Any other asks
for the constraint's body, and gets an error that says what to use.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn, TextIO

import numpy as np
from pyomo.core.kernel import conic

from pyomo_mjls.backends.cones import Cone, smat
from pyomo_mjls.pyomo_internals import KernelCone, OpaqueConstraint, set_cone_members
from pyomo_mjls.solvers.errors import UnsupportedConeError


class _ConeWithoutBody:
    """A kernel cone without an algebraic body, on variables of either environ or kernel."""

    __slots__ = ()
    kind: ClassVar[Cone]
    heads: ClassVar[tuple[str, ...]]
    """Pyomo's names for the leading members of y, which it keeps apart from the rest, `x`."""
    name: str
    x: tuple[Any, ...]

    @property
    def members(self) -> tuple[Any, ...]:
        """The variables that must lie in the cone."""
        return (*(getattr(self, head) for head in self.heads), *self.x)

    @property
    def body(self) -> NoReturn:
        """Raise, since whatever asks for a body would treat the cone as an algebraic constraint."""
        raise UnsupportedConeError(
            f"'{self.name}' is a {self.kind.value} cone, which this solver, writer or "
            "transformation cannot handle. Solve with SolverFactory('mjls') or 'mosek', or "
            "export with write_cbf or write_sdpa. To see which specifications hold, use "
            "verify(model); a solve reports the model's size in results.problem."
        )

    def __call__(self, exception: Any = True) -> float | None:
        """Return the violation at the present values, which is at most 0 inside the cone.

        It is -λ_min(smat(y)), or ‖y[1:]‖ - y[0] once a rotated cone is turned into a second-order
        one. As elsewhere in Pyomo, a missing value gives an error, or None if `exception` is false.
        """
        values = np.array([member.value for member in self.members], dtype=float)
        if np.isnan(values).any():
            if exception:
                raise ValueError(f"'{self.name}' has variables without a value. Solve first.")
            return None
        if self.kind is Cone.SEMIDEFINITE:
            return -float(np.linalg.eigvalsh(smat(values))[0])
        if self.kind is Cone.ROTATED:
            # 2ab = p² - q² for (p, q) = (a + b, a - b) / √2, which gives a second-order cone.
            values[:2] = np.array([values[0] + values[1], values[0] - values[1]]) / np.sqrt(2)
        return float(np.linalg.norm(values[1:]) - values[0])


class _PrintOnlyExpression:
    """Stands in for a cone's expression. It can be printed, and any other use is refused."""

    def __init__(self, cone: _ConeWithoutBody) -> None:
        self._cone = cone

    def __str__(self) -> str:
        return f"{len(self._cone.members)} Vars in a {self._cone.kind.value} cone"

    def __getattr__(self, name: str) -> Any:
        return self._cone.body  # which raises


class _KernelConeMixin(_ConeWithoutBody):
    """Builds a kernel cone from one list of members, and lets ``pprint`` show it."""

    __slots__ = ()

    # The kernel's pprint reads the expression of every constraint.
    expr = property(_PrintOnlyExpression)

    def __init__(self, members: Sequence[Any]) -> None:
        # The constructors of the particular cones are skipped, as they reject environ Vars.
        KernelCone.__init__(self)
        set_cone_members(self, self.heads, members)


class KernelSecondOrderCone(_KernelConeMixin, conic.quadratic):
    """y[0] ≥ ‖y[1:]‖ in a kernel model."""

    __slots__ = ()
    kind = Cone.SECOND_ORDER
    heads = ("r",)


class KernelRotatedCone(_KernelConeMixin, conic.rotated_quadratic):
    """2 y[0] y[1] ≥ ‖y[2:]‖² with y[0], y[1] ≥ 0 in a kernel model."""

    __slots__ = ()
    kind = Cone.ROTATED
    heads = ("r1", "r2")


class KernelSemidefiniteCone(_KernelConeMixin, conic.svec_psdcone):
    """smat(y) ⪰ 0 in a kernel model."""

    __slots__ = ()
    kind = Cone.SEMIDEFINITE
    heads = ()


class _EnvironConeMixin(OpaqueConstraint):
    """Makes a kernel cone a scalar Constraint, which every solver is bound to look at."""

    def __init__(self, members: Sequence[Any]) -> None:
        OpaqueConstraint.__init__(self)
        set_cone_members(self, self.heads, members)

    expr = _ConeWithoutBody.body  # so that asking for the expression raises too

    def cells(self) -> dict[str, Any]:
        """Return the columns that ``pprint`` shows."""
        return {"Cone": self.kind.value, "Members": len(self.members)}

    def display(self, prefix: str = "", ostream: TextIO | None = None) -> None:
        """Print the violation, or None if a variable has no value."""
        if self.active:
            print(
                f"{prefix}{self.local_name} : {self.kind.value} cone, excess={self(False)}",
                file=ostream,
            )


class SecondOrderCone(_EnvironConeMixin, KernelSecondOrderCone):
    """y[0] ≥ ‖y[1:]‖ in an environ model."""


class RotatedCone(_EnvironConeMixin, KernelRotatedCone):
    """2 y[0] y[1] ≥ ‖y[2:]‖² with y[0], y[1] ≥ 0 in an environ model."""


class SemidefiniteCone(_EnvironConeMixin, KernelSemidefiniteCone):
    """smat(y) ⪰ 0 in an environ model."""
