"""Robust bounds on the mean of a signal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_mjls.conic import stagewise
from pyomo_mjls.conic.linear import expand_mean_bound
from pyomo_mjls.conic.policy import PolicyClass
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.conic.stagewise import Option, is_stagewise
from pyomo_mjls.control import worst_mean_entries
from pyomo_mjls.specifications.base import Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.entrywise import Entrywise, read_ends, read_signal
from pyomo_mjls.specifications.finding import Finding


@dataclass(frozen=True, eq=False)
class MeanBound(Entrywise):
    """The data of a `RobustMeanBound`."""

    inequality = "lower ≤ E[signal] ≤ upper"
    takes_equalities = True
    honours = tuple(Option)

    @classmethod
    def read(
        cls, policy: PolicyClass, signal: Any, lower: Any = None, upper: Any = None
    ) -> MeanBound:
        signal = read_signal(policy, signal)
        return cls(read_ends(signal, lower, upper), signal)

    def expand(self, policy: PolicyClass, levels: Levels) -> Expansion:
        expand = stagewise.expand_mean_bound if is_stagewise(policy) else expand_mean_bound
        return expand(policy, self.signal, **levels)

    def check(self, policy: PolicyClass, candidate: Candidate) -> list[Finding]:
        return self.findings(
            policy,
            candidate,
            lambda rows, _: worst_mean_entries(
                candidate.controller, rows, quick=not candidate.thorough
            ),
            lambda chances, values, _: chances @ values,
        )
