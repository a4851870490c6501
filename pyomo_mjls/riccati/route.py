"""The solver "mjls.riccati", and the shortcut by which "mjls" takes the same way."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.opt import SolverFactory

from pyomo_mjls.backends.standard_form import ConicProblem, Point
from pyomo_mjls.components.flavours import is_in_disjunct
from pyomo_mjls.components.state_feedback import StateFeedbackPart
from pyomo_mjls.methods.options import runs_for_ever
from pyomo_mjls.policies.capacity import ModelTooLargeError, excess_of_moments
from pyomo_mjls.problem.chain.long_run import limit_cycle
from pyomo_mjls.pyomo_internals import restricted_positions
from pyomo_mjls.riccati.reading import PricedTranslation, specifications_in_force
from pyomo_mjls.riccati.verdicts import Verdicts
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.plugins import AutomaticSolver
from pyomo_mjls.solvers.reading.translation import Translation
from pyomo_mjls.solvers.routes import Route, Shortcut
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.specifications.covariance import Covariance
from pyomo_mjls.support.linalg import Array


class Sweeps(Shortcut):
    """The route by Riccati sweeps, for one solve of one model."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._specifications = specifications_in_force(model)
        self._policies = list({id(s.policy): s.policy for s in self._specifications}.values())
        self._read: PricedTranslation | None = None  # a translation that is yet to be handed out
        self._last_prices: Array | None = None  # from which the solve after a tangent's move starts

    @property
    def has_policies(self) -> bool:
        """Whether some specification is in force, so that there is anything to sweep."""
        return bool(self._policies)

    def refusal(self) -> str | None:
        """Say why the model does not suit this route, if it does not."""
        if reason := next(self._unsuitable_blocks(), None):
            return reason
        self._read = translation = self.translate()
        moments = {id(v) for policy in self._policies for v in policy.design.variables}
        for variable in translation.free_variables(translation.integers):
            return f"'{variable.name}' is an integer. Fix it"
        for variable in (v for v in translation.variables if id(v) in moments):
            return (
                f"a constraint or the objective reads the moment '{variable.name}'. Leave that out"
            )
        return None

    def is_wanted(self, *, prefers_cones: bool) -> bool:
        if not any(isinstance(policy, StateFeedbackPart) for policy in self._policies):
            return False
        if excess := next(self._excesses(), None):
            if reason := self.refusal():
                raise ModelTooLargeError(f"{excess} Riccati sweeps need none, but {reason}.")
            return True
        if prefers_cones:
            return False
        return self.refusal() is None

    def cones_fit(self) -> bool:
        return not any(self._excesses())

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

    def _unsuitable_blocks(self) -> Iterator[str]:
        """Yield what rules the sweeps out, each with a remedy, as far as the blocks show it."""
        for policy in self._policies:
            if not isinstance(policy, StateFeedbackPart):
                yield f"'{policy.name}' is an AffinePolicy. Use a StateFeedbackPolicy"
            design = policy.design
            for position in restricted_positions(design.variables):
                yield f"the moment '{design.variables[position].name}' is not free. Free it"
            for block in filter(is_in_disjunct, design.specifications()):
                yield f"'{block.name}' lies in a Disjunct. Solve for each choice in turn"
            for remedy in design.policies.remedies():
                yield f"'{policy.name}' gives them no stable start. {remedy.removesuffix('.')}"
        for block in self._specifications:
            policies = block.policy.design.policies
            is_periodic = runs_for_ever(policies) and len(limit_cycle(policies.system.chain)) > 1
            if is_periodic and isinstance(block.requirement.specification, Covariance):
                yield (
                    f"'{block.name}' bounds a covariance under a periodic chain that runs for "
                    "ever. Bound a mean square"
                )

    def _excesses(self) -> Iterator[str]:
        """Yield, for each policy whose cones would exhaust the memory, a sentence that says so."""
        for policy in self._policies:
            policies = policy.design.policies
            if isinstance(policy, StateFeedbackPart) and (
                excess := excess_of_moments(policies.system, policies.information)
            ):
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

    def _falls_back(self, route: Shortcut) -> bool:
        return False
