"""Starting from the last optimum that a solver found."""

from __future__ import annotations

from pyomo_mjls.backends.standard_form import Cones, ConicProblem, Point


class LastOptimum:
    """Remembers one solution as plain numbers, so that it serves any model of the same shape."""

    def __init__(self) -> None:
        self._shape: tuple[int, Cones] | None = None
        self._point: Point | None = None

    def remember(self, problem: ConicProblem, point: Point) -> None:
        """Keep a problem's solution in place of the last."""
        self._shape = (len(problem.c), problem.cones)
        self._point = point

    def start_for(self, problem: ConicProblem) -> Point | None:
        """Return the solution, if it has the problem's shape. It steers, and decides nothing."""
        return self._point if self._shape == (len(problem.c), problem.cones) else None
