"""Kernel cones that fit in models of both flavours, and that no solver can drop in silence.

A solver that knows cones recognises them by their kernel base class. Any other asks for the
constraint's body, and gets an error.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn, TextIO

import numpy as np
from pyomo.core.kernel import conic

from pyomo_mjls.backends.cones import Cone, smat
from pyomo_mjls.pyomo_internals import KernelCone, OpaqueConstraint, set_cone_members
from pyomo_mjls.solvers.errors import UnsupportedConeError


class _Guarded:
    """A kernel cone without an algebraic body, on variables of either flavour."""

    __slots__ = ()
    kind: ClassVar[Cone]
    heads: ClassVar[tuple[str, ...]]
    name: str
    x: tuple[Any, ...]

    @property
    def members(self) -> tuple[Any, ...]:
        """The variables that must lie in the cone."""
        return (*(getattr(self, head) for head in self.heads), *self.x)

    @property
    def body(self) -> NoReturn:
        raise UnsupportedConeError(
            f"'{self.name}' is a {self.kind.value} cone, which this solver, writer or "
            "transformation cannot handle. Solve with SolverFactory('mjls') or 'mosek', or "
            "export with write_cbf or write_sdpa. To see which specifications hold, use "
            "verify(model); a solve reports the model's size in results.problem."
        )

    def __call__(self, exception: Any = True) -> float | None:
        """Return how far the members are outside the cone; at most 0 when they are in it."""
        values = np.array([member.value for member in self.members], dtype=float)
        if np.isnan(values).any():
            if exception:
                raise ValueError(f"'{self.name}' has variables without a value. Solve first.")
            return None
        if self.kind is Cone.SEMIDEFINITE:
            return -float(np.linalg.eigvalsh(smat(values))[0])
        if self.kind is Cone.ROTATED:
            values[:2] = np.array([values[0] + values[1], values[0] - values[1]]) / math.sqrt(2)
        return float(np.linalg.norm(values[1:]) - values[0])


class _Description:
    """Stands in for a cone's expression. It can be printed, and any other use is refused."""

    def __init__(self, cone: _Guarded) -> None:
        self._cone = cone

    def __str__(self) -> str:
        return f"{len(self._cone.members)} Vars in a {self._cone.kind.value} cone"

    def __getattr__(self, name: str) -> Any:
        return self._cone.body


class _Kernel(_Guarded):
    __slots__ = ()

    # The kernel's pprint reads the expression of every constraint.
    expr = property(_Description)

    def __init__(self, members: Sequence[Any]) -> None:
        KernelCone.__init__(self)
        set_cone_members(self, self.heads, members)


class KernelSecondOrderCone(_Kernel, conic.quadratic):
    """y[0] ≥ ‖y[1:]‖ in a kernel model."""

    __slots__ = ()
    kind = Cone.SECOND_ORDER
    heads = ("r",)


class KernelRotatedCone(_Kernel, conic.rotated_quadratic):
    """2 y[0] y[1] ≥ ‖y[2:]‖² with y[0], y[1] ≥ 0 in a kernel model."""

    __slots__ = ()
    kind = Cone.ROTATED
    heads = ("r1", "r2")


class KernelSemidefiniteCone(_Kernel, conic.svec_psdcone):
    """smat(y) ⪰ 0 in a kernel model."""

    __slots__ = ()
    kind = Cone.SEMIDEFINITE
    heads = ()


class _Environ(OpaqueConstraint):
    """Makes a kernel cone a scalar Constraint, which every solver is bound to look at."""

    def __init__(self, members: Sequence[Any]) -> None:
        OpaqueConstraint.__init__(self)
        set_cone_members(self, self.heads, members)

    expr = _Guarded.body

    def cells(self) -> dict[str, Any]:
        return {"Cone": self.kind.value, "Members": len(self.members)}

    def display(self, prefix: str = "", ostream: TextIO | None = None) -> None:
        if self.active:
            line = f"{prefix}{self.local_name} : {self.kind.value} cone, excess={self(False)}\n"
            (ostream or sys.stdout).write(line)


class SecondOrderCone(_Environ, KernelSecondOrderCone):
    """y[0] ≥ ‖y[1:]‖ in an environ model."""


class RotatedCone(_Environ, KernelRotatedCone):
    """2 y[0] y[1] ≥ ‖y[2:]‖² with y[0], y[1] ≥ 0 in an environ model."""


class SemidefiniteCone(_Environ, KernelSemidefiniteCone):
    """smat(y) ⪰ 0 in an environ model."""
