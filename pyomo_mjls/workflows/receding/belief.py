"""What the reports so far say about the present mode."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Belief:
    """The distribution of the modes at one step, given the reports alone.

    Attributes
    ----------
    present
        Of the mode of this step.
    unreported
        Of the mode that the next report is about.
    report
        The position of this step's report, if it had one.
    time
        The number of steps so far, this one included.
    """

    present: Array
    unreported: Array
    report: int | None = None
    time: int = 0

    @classmethod
    def before(cls, chain: MarkovChain) -> Belief:
        """Return the belief before the first step."""
        return cls(chain.initial, chain.initial)

    def after(self, mode: Hashable, chain: MarkovChain, information: Information) -> Belief:
        """Return the belief at the next step, which is told `mode`."""
        delay = information.mode_delay
        if not information.sees_modes and chain.radius.any():
            raise ValueError(
                "A chain with a radius cannot be used with mode_delay or observed in a "
                "RecedingHorizon: the chances of the present mode would be uncertain too, and "
                "each design starts from known ones. Drop the radius, or let the mode be seen."
            )
        if mode is None and self.report is None and self.time < delay:
            present = self.present @ chain.at(self.time - 1) if self.time else self.present
            return Belief(present, self.unreported, None, self.time + 1)
        if delay == np.inf:
            raise ValueError(f"mode must be None, but is {mode!r}: mode_delay=inf sees no mode.")

        report = 0 if mode is None and len(information.labels) == 1 else information.report(mode)
        fits = np.equal(information.reports, report)
        # The world outranks the chain: a report that it gave no chance is believed all the same.
        weights = self.unreported * fits if self.unreported @ fits else 1.0 * fits
        reported = weights / weights.sum()
        reported_time = self.time - delay
        present = reduce(np.matmul, map(chain.at, range(reported_time, self.time)), reported)
        return Belief(present, reported @ chain.at(reported_time), report, self.time + 1)
