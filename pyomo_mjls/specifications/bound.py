"""Limits that hold on every mode path."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods.analysis import read_when, worst_path_entries
from pyomo_mjls.methods.choose import Quantity, choose
from pyomo_mjls.methods.envelopes.design.limits import can_count
from pyomo_mjls.methods.envelopes.design.rules.noise import noisy_columns
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Signal
from pyomo_mjls.specifications.base import Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.entrywise import Entrywise, read_ends, read_signal
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.support.linalg import Mask
from pyomo_mjls.worst_case.result import WorstPath


@dataclass(frozen=True, eq=False)
class PathBound(Entrywise):
    """The data of a `RobustBound`."""

    when: Mask

    inequality = "lower ≤ signal ≤ upper on every path"
    quantity = Quantity.PATH_MAXIMUM
    on_every_path = True

    @classmethod
    def read(
        cls,
        policy: PolicyClass,
        signal: Any,
        lower: Any = None,
        upper: Any = None,
        when: Any = None,
    ) -> PathBound:
        signal = read_signal(policy, signal)
        chain = policy.system.chain
        readout = Readout.of(signal)
        when = read_when(chain, when)
        occurs = can_count(chain, readout, when)
        bounds = {
            name: replace(bound, entries={k: end for k, end in bound.entries.items() if occurs[k]})
            for name, bound in read_ends(signal, lower, upper).items()
        }
        _refuse_noise(policy, readout[sorted({k for b in bounds.values() for k in b.entries})])
        return cls(bounds, signal, when)

    def expand(self, policy: PolicyClass, levels: Levels) -> Expansion:
        return choose(policy, self.quantity).expand(policy, self.signal, self.when, **levels)

    def check(self, policy: PolicyClass, candidate: Candidate) -> list[Finding]:
        when = [policy.system.chain.labels[mode] for mode in np.flatnonzero(self.when)]
        ends = self.closed_ends(candidate)
        upper = [self.bounds[name].sign * candidate.value(end) for (name, _), end in ends.items()]

        def largest(rows: Signal, _: list[int]) -> list[WorstPath]:
            return worst_path_entries(
                candidate.controller, rows, when, upper=upper, thorough=candidate.thorough
            )

        findings = self.findings(candidate, largest)
        if not findings:
            return []
        rows = self.signed_rows(candidate, list(ends))
        return candidate.confirmed_on_paths(findings, rows, self.when)


def _refuse_noise(policy: PolicyClass, readout: Readout) -> None:
    read = np.unique(readout.matrix.indices)
    if len(noisy := read[noisy_columns(policy)[read]]):
        raise ValueError(
            f"signal must be free of noise, but x0_cov, Bs or Ds reach "
            f"{policy.system.layout.trajectory_name(noisy[0])}, and a normal noise passes every "
            "limit now and then. Use ChanceConstraint or RobustCVaR for it, or state the noise as "
            "a bounded disturbance, with Bd or Dd and a Box. If it comes in through the gains "
            "alone, a mask can keep them off the noisy outputs."
        )
