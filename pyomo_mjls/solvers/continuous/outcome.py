"""The result of `attempts.solve`, and the interface through which a model can refuse a point.

The problem is min f(x) subject to A x + b ∈ cones. `Outcome` is what the plugins turn into Pyomo's
results. `Check` lets the solve consult the model without knowing it: see `recomputation`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import Point, Vector
from pyomo_mjls.solvers.continuous.optimality import Residuals

LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
"""The statuses of a solve that was stopped early."""


@dataclass(frozen=True)
class Outcome:
    """The checked result of a solve, in the problem's own units.

    Attributes
    ----------
    status
        The verdict, or why there is none.
    backend
        The solver that gave this result.
    point
        The optimum, or else the best point found.
    residuals
        How far that point is from optimal.
    iterations
        Those of all runs together.
    log
        One line for each run of a solver.
    lower_bound
        A value that the optimum is not below.
    certificate
        A proof of infeasibility, if one is at hand: y in the dual cones with A'y = 0 and b'y = -1.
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
        """Withdraw the verdict and the lower bound, as the problem's data are too inexact for them.

        A point is kept, as inaccurate. The reason goes in the log.
        """
        status = self.status
        if status not in LIMITS:
            status = Status.FAILED if self.point is None else Status.INACCURATE
        return replace(self, status=status, log=(*self.log, reason), lower_bound=-math.inf)


class Check:
    """A test of a point x by the specifications that a problem's cones were expanded from.

    It recomputes each from the gains in x, and so does not rely on the solver's accuracy. This base
    stands for a problem without specifications: it finds no failure, and certifies nothing.
    """

    def failure(self, x: Vector) -> str | None:
        """Say which specification fails when it is recomputed at x, if one does."""
        return None

    def certified(self, x: Vector) -> Vector | None:
        """Return a feasible point with the same gains as x, or None if none is found.

        The variables that bound worst cases are set to values that are certified for those gains.
        So its objective is an upper bound on the optimum, even if x itself is not feasible.
        """
        return None
