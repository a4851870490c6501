"""The ways from a model to an outcome: through its cones, or by a shortcut that does without them.

A `Route` says how the model is read, and how a problem of that reading is solved. All else is the
same on every route: the check of a point, `tangents.py`, `near_misses.py` and the results.
"""

from __future__ import annotations

from typing import Any, ClassVar

from pyomo_mjls.backends.standard_form import ConicProblem, Point
from pyomo_mjls.solvers import integer
from pyomo_mjls.solvers.continuous import attempts
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.reading.translation import Translation, translate
from pyomo_mjls.solvers.settings import Settings


class Route:
    """The way through the cones, for one solve of one model. It suits every model."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def translate(self) -> Translation:
        """Read the model as it is now."""
        return translate(self.model)

    def solve(
        self,
        translation: Translation,
        settings: Settings,
        problem: ConicProblem,
        check: Check,
        start: Any = None,
    ) -> Outcome:
        """Solve a problem whose first variables are those of a translation, integers included."""
        if len(translation.integers):
            return integer.solve(problem, translation.integers, settings, check, translation.sense)
        return attempts.solve(problem, settings, check, start)

    def start_from(self, translation: Translation, optimum: Point) -> Any:
        """Return the ``start`` that an optimum gives a later model of the same shape."""
        return optimum


class Shortcut(Route):
    """A way that suits only some models. Its class is registered by being defined."""

    kinds: ClassVar[list[type[Shortcut]]] = []

    def __init_subclass__(cls) -> None:
        Shortcut.kinds.append(cls)

    def is_wanted(self, *, prefers_cones: bool) -> bool:
        """Say whether "mjls" should take this way. Raise if neither it nor the cones can serve."""
        raise NotImplementedError

    def cones_fit(self, seconds: float) -> bool:
        """Say whether the cones fit in memory and in so much time, should this way fail."""
        raise NotImplementedError
