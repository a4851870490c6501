"""How a solve ended, and the check that the model itself can make of a point."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import Point, Vector
from pyomo_mjls.solvers.continuous.optimality import Residuals

LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT)


@dataclass(frozen=True)
class Outcome:
    """The checked result of a solve, in the problem's own units.

    Attributes
    ----------
    backend
        The solver that gave this result.
    point
        The optimum, or else the best point found.
    log
        One line for each run of a solver.
    lower_bound
        A value that the optimum is not below.
    certificate
        If the problem is infeasible, y in the dual cones with A'y = 0 and b'y = -1.
    """

    status: Status
    backend: str
    point: Point | None = None
    residuals: Residuals | None = None
    iterations: int = 0
    log: tuple[str, ...] = ()
    lower_bound: float = -math.inf
    certificate: Vector | None = None

    def without_verdict(self, reason: str) -> Outcome:
        """Return the outcome without any claim that rests on the problem's exact numbers."""
        status = self.status
        if status not in LIMITS:
            status = Status.FAILED if self.point is None else Status.INACCURATE
        return replace(self, status=status, log=(*self.log, reason), lower_bound=-math.inf)


class Check:
    """The specifications behind a problem's prescaled rows. This base stands for none."""

    def failure(self, x: Vector) -> str | None:
        """Say which specification fails when it is recomputed at x, if one does."""
        return None

    def certified(self, x: Vector) -> Vector | None:
        """Return a feasible point with the gains of x and the bounds that they truly meet."""
        return None
