"""The specification lower ≤ E[signal] ≤ upper, entry by entry, for every ζ in the uncertainty set.

The mean is over modes and noise. It is affine in ζ, so its worst case is a value of the set's
support function. The cones come from the method that `choose` picks.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods.analysis import worst_mean_entries, worst_path_entries
from pyomo_mjls.methods.choose import Quantity, choose
from pyomo_mjls.methods.moments.design.inequalities import bound_means
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.specifications.base import Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.ends import read_comparison, read_ends, read_signal
from pyomo_mjls.specifications.entrywise import Entrywise
from pyomo_mjls.specifications.finding import Finding


@dataclass(frozen=True, eq=False)
class MeanBound(Entrywise):
    """The data of a `RobustMeanBound`."""

    inequality = "lower ≤ E[signal] ≤ upper"
    takes_equalities = True
    quantity = Quantity.MEAN

    @classmethod
    def read(
        cls,
        policy: Policies,
        signal: Any = None,
        lower: Any = None,
        upper: Any = None,
        expr: Any = None,
    ) -> MeanBound:
        signal, lower, upper = read_comparison(expr, signal, lower, upper)
        signal = read_signal(policy, signal)
        return cls(read_ends(signal, lower, upper), signal)

    def expand(self, policy: Policies, levels: Levels) -> Expansion:
        return choose(policy, self.quantity).expand(policy, self.signal, **levels)

    def relax(self, means: Means, levels: Levels) -> None:
        bound_means(means, self.signal, **levels)

    def check(self, policy: Policies, candidate: Candidate) -> list[Finding]:
        # `rows` are the bounded entries, negated for a lower bound. `statistic` is their mean over
        # simulated runs with the probabilities `chances`, which checks the worst cases.
        findings = self.findings(
            candidate,
            largest=lambda rows, _: worst_mean_entries(
                candidate.controller, rows, quick=not candidate.thorough
            ),
            statistic=lambda chances, values, _: chances @ values,
        )
        if not (findings and candidate.sampled):  # `sampled` allows random simulation
            return findings
        # A user may take a bound on the mean for a hard limit. So also report how far single runs
        # go in simulation, and for an affine policy on the worst path that a quick search finds.
        rows = self.signed_rows(candidate, [finding.key for finding in findings])
        reached = np.full(rows.size, -np.inf)
        if isinstance(policy, PolicyClass):
            paths = worst_path_entries(candidate.controller, rows, thorough=False)
            reached = np.array([path.attained for path in paths])
        return candidate.with_single_runs(
            findings, lambda runs: np.maximum(runs.evaluate(rows), reached)
        )
