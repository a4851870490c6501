"""How a solve ended."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import Point
from pyomo_mjls.solvers.continuous.checking import Residuals


@dataclass(frozen=True)
class Outcome:
    """The checked result of a solve.

    Attributes
    ----------
    backend
        The solver that gave this result.
    point
        The optimum, or else the best point found, in the problem's own units.
    log
        One line for each run of a solver.
    """

    status: Status
    backend: str
    point: Point | None = None
    residuals: Residuals | None = None
    iterations: int = 0
    log: tuple[str, ...] = ()

    def doubted(self, reason: str) -> Outcome:
        """Return the outcome without any claim that rests on the problem's exact numbers."""
        status = self.status
        if status not in (Status.ITERATION_LIMIT, Status.TIME_LIMIT):
            status = Status.FAILED if self.point is None else Status.INACCURATE
        return replace(self, status=status, log=(*self.log, reason))
