"""What the reports so far say about the present mode: the filter of a hidden Markov chain.

A `RecedingHorizon` designs each policy for a chain that starts from the distribution of the present
mode θ_t. The controller may not see θ_t. At step t it gets a *report* r(θ_{t-k}), where k is the
policy's ``mode_delay``, and r may give several modes the same label. With the transition matrices
P_t, whose entry (i, j) is the probability of going from i to j, and distributions as row vectors,

    reported ∝ prior, on the modes that give this report, and 0 elsewhere
    present = reported P_{t-k} ... P_{t-1}
    next prior = reported P_{t-k}

Before the first step, `present` and the prior are the chain's initial distribution. If the mode is
seen at once, `present` is a unit vector.
"""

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
        The probability of each mode at this step, shaped (n_modes,).
    unreported
        The same at the step that the next report is about: the prior for that report.
    report
        The position of this step's report among all possible ones, if it had one.
    time
        The number of steps so far, this one included.
    """

    present: Array
    unreported: Array
    report: int | None = None
    time: int = 0

    def after(self, mode: Hashable, chain: MarkovChain, information: Information) -> Belief:
        """Return the belief at the next step. `mode` is that step's report, if it has one.

        `information` is what the policy knows: the delay k, and the report of each mode.
        """
        delay = information.mode_delay
        # A chain with a radius has uncertain transition probabilities.
        if not information.sees_modes and chain.radius.any():
            raise ValueError(
                "A chain with a radius cannot be used with mode_delay or observed in a "
                "RecedingHorizon: the chances of the present mode would be uncertain too, and "
                "each design starts from known ones. Drop the radius, or let the mode be seen."
            )
        if mode is None and self.report is None and self.time < delay:
            # No report has come yet, so only the prediction moves on.
            present = self.present @ chain.at(self.time - 1) if self.time else self.present
            return Belief(present, self.unreported, None, self.time + 1)
        if delay == np.inf:
            raise ValueError(f"mode must be None, but is {mode!r}: mode_delay=inf sees no mode.")

        # The mode may be left out if there is only one possible report.
        report = 0 if mode is None and len(information.labels) == 1 else information.report(mode)
        is_consistent = np.equal(information.reports, report)  # the modes that give this report
        # Bayes' rule. A report to which the chain gave no chance is believed all the same, with
        # equal weights on the modes that give it.
        weights = (
            self.unreported * is_consistent
            if self.unreported @ is_consistent
            else 1.0 * is_consistent
        )
        reported = weights / weights.sum()
        # Predict from the step that was reported on to this one.
        reported_time = self.time - delay
        present = reduce(np.matmul, map(chain.at, range(reported_time, self.time)), reported)
        return Belief(present, reported @ chain.at(reported_time), report, self.time + 1)
