"""Robust bounds on the mean of a signal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods.analysis import worst_mean_entries, worst_path_entries
from pyomo_mjls.methods.choose import Quantity, choose
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.specifications.base import Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.entrywise import Entrywise, read_ends, read_signal
from pyomo_mjls.specifications.finding import Finding


@dataclass(frozen=True, eq=False)
class MeanBound(Entrywise):
    """The data of a `RobustMeanBound`."""

    inequality = "lower ≤ E[signal] ≤ upper"
    takes_equalities = True
    quantity = Quantity.MEAN

    @classmethod
    def read(
        cls, policy: PolicyClass, signal: Any, lower: Any = None, upper: Any = None
    ) -> MeanBound:
        signal = read_signal(policy, signal)
        return cls(read_ends(signal, lower, upper), signal)

    def expand(self, policy: PolicyClass, levels: Levels) -> Expansion:
        return choose(policy, self.quantity).expand(policy, self.signal, **levels)

    def check(self, policy: PolicyClass, candidate: Candidate) -> list[Finding]:
        largest = partial(worst_mean_entries, candidate.controller, quick=not candidate.thorough)
        findings = self.findings(
            candidate, lambda rows, _: largest(rows), lambda chances, x, _: chances @ x
        )
        if not (findings and candidate.sampled):
            return findings
        rows = self.signed_rows(candidate, [finding.key for finding in findings])
        paths = worst_path_entries(candidate.controller, rows, thorough=False)
        reached = np.array([path.attained for path in paths])
        return candidate.with_single_runs(
            findings, lambda runs: np.maximum(runs.evaluate(rows), reached)
        )
