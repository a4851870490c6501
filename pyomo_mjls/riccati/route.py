"""The solver "mjls.riccati", and the shortcut by which "mjls" takes the same way."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.opt import SolverFactory

from pyomo_mjls.backends.standard_form import ConicProblem, Point
from pyomo_mjls.components.specification import specifications_in_force
from pyomo_mjls.components.state_feedback import StateFeedbackPart
from pyomo_mjls.policies.capacity import excess_of_moments
from pyomo_mjls.riccati.choice import (
    time_of_cones,
    time_of_sweeps,
    unsuitable_blocks,
    unsuitable_columns,
)
from pyomo_mjls.riccati.reading import PricedTranslation
from pyomo_mjls.riccati.verdicts import Verdicts
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.plugins import AutomaticSolver
from pyomo_mjls.solvers.reading.translation import Translation
from pyomo_mjls.solvers.routes import Route, Shortcut
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.support.errors import ModelTooLargeError
from pyomo_mjls.support.linalg import Array


class Sweeps(Shortcut):
    """The route by Riccati sweeps, for one solve of one model."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._specifications = specifications_in_force(model)
        self._policies = list({id(s.policy): s.policy for s in self._specifications}.values())
        self._feedbacks = [p for p in self._policies if isinstance(p, StateFeedbackPart)]
        self._read: PricedTranslation | None = None  # a translation that is yet to be handed out
        self._last_prices: Array | None = None  # from which the solve after a tangent's move starts

    @property
    def has_policies(self) -> bool:
        """Whether some specification is in force, so that there is anything to sweep."""
        return bool(self._policies)

    def refusal(self) -> str | None:
        """Say why the model does not suit this route, if it does not."""
        if reason := next(unsuitable_blocks(self._policies, self._specifications), None):
            return reason
        self._read = self.translate()
        return next(unsuitable_columns(self._read), None)

    def is_wanted(self, *, prefers_cones: bool) -> bool:
        if excess := next(self._excesses(), None):
            if reason := self.refusal():
                raise ModelTooLargeError(f"{excess} Riccati sweeps cannot serve, as {reason}.")
            return True
        cones = time_of_cones(self._feedbacks)
        if prefers_cones or cones <= time_of_sweeps(self._feedbacks, 0) or self.refusal():
            return False
        assert self._read is not None
        # With means alone the cones are a linear program, which is solved to a vertex.
        has_squares = any(len(policy.quantities.squares) for policy in self._read.policies)
        return has_squares and time_of_sweeps(self._feedbacks, len(self._read.sizes)) < cones

    def cones_fit(self, seconds: float) -> bool:
        return not any(self._excesses()) and time_of_cones(self._feedbacks) < seconds

    def translate(self) -> PricedTranslation:
        translation, self._read = self._read, None
        return translation or PricedTranslation.of(self.model)

    def solve(
        self,
        translation: Translation,
        settings: Settings,
        problem: ConicProblem,
        check: Check,
        start: Array | None = None,
    ) -> Outcome:
        """Solve by Newton's method on the prices. `start` has some, in the user's units."""
        assert isinstance(translation, PricedTranslation)
        is_model = problem is translation.problem  # and not one that looks for a feasible point
        if is_model and self._last_prices is not None:
            start = self._last_prices
        sizes = translation.sizes
        prices = start * sizes if start is not None and len(start) == len(sizes) else None
        with np.errstate(all="ignore"):  # what overflows is not finite, and so passes no test
            outcome = Verdicts(translation, problem, settings, check).solve(prices)
        if is_model and outcome.point is not None:
            self._last_prices = self.start_from(translation, outcome.point)
        return outcome

    def start_from(self, translation: Translation, optimum: Point) -> Array:
        """Return the prices in the user's units, which stay valid as the guessed sizes change."""
        assert isinstance(translation, PricedTranslation)
        return translation.master(translation.problem).prices(optimum.y) / translation.sizes

    def _excesses(self) -> Iterator[str]:
        """Yield, for each policy whose cones would exhaust the memory, a sentence that says so."""
        for policy in self._feedbacks:
            if excess := excess_of_moments(policy.system, policy.design.policies.information):
                yield f"{policy.name}: {excess}"


@SolverFactory.register("mjls.riccati", doc="Riccati sweeps for state feedback, without its cones")
class RiccatiSolver(AutomaticSolver):
    """The sweeps alone. Their master problems go to the solvers of "mjls", with any options."""

    plugin_name = "mjls.riccati"

    def _route(self, model: Any, *, has_options: bool) -> Route:
        route = Sweeps(model)
        if not route.has_policies:
            return Route(model)
        if reason := route.refusal():
            raise UnsupportedModelError(
                f"'{self.name}' cannot solve this model by sweeps, as {reason}, or use 'mjls'."
            )
        return route

    def _falls_back(self, route: Shortcut, settings: Settings) -> bool:
        return False
