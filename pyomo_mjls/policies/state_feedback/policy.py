"""The class of all state feedbacks on a system, with a number for each of its unknown moments.

`StateFeedbackClass` is to ``StateFeedbackPolicy`` what `PolicyClass` is to ``AffinePolicy``. It
knows nothing of Pyomo.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.conic.shared import SharedRows
from pyomo_mjls.policies.capacity import IMPROBABLE
from pyomo_mjls.policies.growth import TRUSTED_ACCUMULATION
from pyomo_mjls.policies.state_feedback.estimated import EstimatedPlant
from pyomo_mjls.policies.state_feedback.filter import Filter
from pyomo_mjls.policies.state_feedback.regulator import MomentStep
from pyomo_mjls.policies.state_feedback.structure import StateFeedback, read_information
from pyomo_mjls.policies.state_feedback.unknowns import Unknowns, count_unknowns
from pyomo_mjls.problem.plant.multiplicative import multiplying_noises
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.scenario_tree.moments import fold_by_mode

_NO_FEEDBACK = (
    "The cause is the plant: no feedback was found that keeps it mean-square stable for ever. "
    "Check that B reaches every unstable part, often and surely enough."
)
_NO_FILTER = (
    "The cause is the sensor: no filter was found whose error stays mean-square stable for ever. "
    "Check that C sees every unstable part, often enough."
)


@dataclass(frozen=True, eq=False, repr=False)
class StateFeedbackClass(StateFeedback):
    """All policies u_t = h_t[mode] + K_t[mode] z_t, for the filter's estimate z.

    Attributes
    ----------
    shared : SharedRows
        The constraints that tie the moments of one step to the next, for all specifications.
    guess : callable
        Gives a plausible value for a symbol, which is a Pyomo expression in the data.
    """

    shared: SharedRows
    guess: Callable[[Any], float]

    shared_name: ClassVar[str] = "recursion"

    @classmethod
    def read(
        cls, guess: Callable[[Any], float], system: Any, mode_delay: Any = 0
    ) -> StateFeedbackClass:
        """Check the keywords of ``StateFeedbackPolicy``."""
        information = read_information(system, mode_delay)
        system = system.standardised
        count = count_unknowns(system, fold_by_mode(system.chain, information))
        return cls(system, information, SharedRows(count), guess)

    @property
    def size(self) -> int:
        """The number of variables."""
        return count_unknowns(self.system, self.steps)

    @cached_property
    def unknowns(self) -> Unknowns:
        """The number of each moment, which only the cones need."""
        return Unknowns.of(self.system, self.steps, covariances=True)

    @cached_property
    def magnitudes(self) -> Magnitudes:
        """Rough sizes of signals, for scaling, from the symbols' values when first needed."""
        return Magnitudes(self.system, self.uncertainty, self.guess)

    @cached_property
    def filter(self) -> Filter:
        """The Kalman filter. It is designed once, and kept when Params in the data change."""
        return Filter.of(self, self.magnitudes.spreads(Readout.of(self.system.x[0])))

    @cached_property
    def estimated(self) -> EstimatedPlant:
        """The motion of the estimate, in the units of the `magnitudes`."""
        return EstimatedPlant(self, self.filter, self.magnitudes)

    def forget_sizes(self) -> None:
        """Estimate the magnitudes afresh when they are next needed."""
        for name in "magnitudes", "estimated":
            vars(self).pop(name, None)

    def over(self, sets: Any) -> StateFeedbackClass:
        """Refuse a specification's own set of ζ. None leaves the class as it is."""
        if sets is not None:
            raise ValueError(
                "uncertainty must be left out, as a StateFeedbackPolicy is for noise alone. Use "
                "AffinePolicy, or state an uncertain start by x0_cov."
            )
        return self

    def reads_shared(self, expansion: Expansion) -> bool:
        """Say whether some cones need the `shared` rows. The moments mean nothing without them."""
        return True

    def is_normal(self, steps: int) -> bool:
        """Say whether so many first steps are normal: one mode path, and normal noise that adds."""
        earlier = self.steps.steps[: self.stages_behind(steps)]
        switches = any(np.count_nonzero(step.chances) > 1 for step in earlier)
        return not (switches or self.system.noise or len(multiplying_noises(self.system)))

    def stages_behind(self, steps: int) -> int:
        """Return the number of stages on which so many first steps depend: a cycle has no first."""
        return max(steps, len(self.timeline.cycle))

    def unstable_steps(self) -> dict[str, list[MomentStep]]:
        """Return the cycles of steps for which no stabilising gain was found, by their cause."""
        steps = {}
        if not self.estimated.is_stabilised:
            steps[_NO_FEEDBACK] = self.estimated.steps
        if self.filter.unstable_error is not None:
            steps[_NO_FILTER] = self.filter.unstable_error
        return steps

    def remedies(self) -> list[str]:
        """Return what to tell a user if no policy of this class is feasible."""
        relief = " With the discount, it need be stable only once A is multiplied by √discount."
        return [cause + relief * bool(self.system.discount) for cause in self.unstable_steps()]

    def caveat(self) -> str | None:
        """Say why no verdict can be trusted, if noise piles up beyond a solver's range."""
        if (accumulation := self.estimated.accumulation) <= TRUSTED_ACCUMULATION:
            return None
        return (
            f"its plant is so hard to control that a variance grows to {accumulation:.0e} times "
            "what one step adds. Take longer steps, or give the inputs more reach"
        )

    def improbable(self) -> list[Key]:
        """Return the (time, window) that weigh so little that a solver cannot see their moments."""
        keys: list[Key] = []
        for t in self.timeline.once:
            step = self.steps[t]
            is_rare = step.decision_chances < IMPROBABLE
            keys += [(t, (mode,)) for mode in step.reports[step.leaders[is_rare]].tolist()]
        return keys
