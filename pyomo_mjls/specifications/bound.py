"""The specification lower ≤ signal ≤ upper, on every mode path and for every ζ in the set.

Probabilities play no part, so the signal must be free of normal noise, which has no bound. The
cones come from the method that `choose` picks, and the check searches for each entry's worst path.
"""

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
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.relaxation.inequalities import relax_limits
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.problem import Signal
from pyomo_mjls.specifications.base import Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.entrywise import Entrywise, read_ends, read_signal
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.support.linalg import Mask
from pyomo_mjls.worst_case.result import WorstPath


@dataclass(frozen=True, eq=False)
class PathBound(Entrywise):
    """The data of a `RobustBound`.

    Attributes
    ----------
    when : (n_modes,) array of bool
        An entry is bounded only on the paths whose mode at the entry's last step is among these.
    """

    when: Mask

    inequality = "lower ≤ signal ≤ upper on every path"
    quantity = Quantity.PATH_MAXIMUM
    on_every_path = True

    @classmethod
    def read(
        cls,
        policy: Policies,
        signal: Any,
        lower: Any = None,
        upper: Any = None,
        when: Any = None,
    ) -> PathBound:
        """Check the keywords. An entry at which no mode of `when` can occur loses its bounds."""
        signal = read_signal(policy, signal)
        readout = Readout.of(signal)  # its entries, as rows over the states and inputs
        when = read_when(policy.system.chain, when)
        # For each entry, whether a mode of `when` is possible at the last step that it reads.
        occurs = can_count(policy.system.chain, readout, when)
        bounds = {
            name: replace(bound, entries={k: end for k, end in bound.entries.items() if occurs[k]})
            for name, bound in read_ends(signal, lower, upper).items()
        }
        _refuse_noise(policy, readout[sorted({k for b in bounds.values() for k in b.entries})])
        return cls(bounds, signal, when)

    def expand(self, policy: Policies, levels: Levels) -> Expansion:
        return choose(policy, self.quantity).expand(policy, self.signal, self.when, **levels)

    def relax(self, means: Means, levels: Levels) -> None:
        relax_limits(means, self.signal, self.when, **levels)

    def check(self, policy: Policies, candidate: Candidate) -> list[Finding]:
        when = [policy.system.chain.labels[mode] for mode in np.flatnonzero(self.when)]
        # An end is one bound on one entry. A lower end becomes an upper one on the negated entry.
        ends = self.finite_ends(candidate)
        upper = [self.bounds[name].sign * candidate.value(end) for (name, _), end in ends.items()]

        def largest(rows: Signal, _: list[int]) -> list[WorstPath]:
            """Return the maximum of each row over the paths and ζ. `upper` has its signed bound."""
            return worst_path_entries(
                candidate.controller, rows, when, upper=upper, thorough=candidate.thorough
            )

        if not ends:
            return []
        return candidate.confirmed_on_paths(
            self.findings(candidate, largest), self.signed_rows(candidate, list(ends)), self.when
        )


def _refuse_noise(policy: Policies, readout: Readout) -> None:
    """Raise if the rows read a state or an input that the noise can reach."""
    read = np.unique(readout.matrix.indices)
    if len(noisy := read[noisy_columns(policy)[read]]):
        raise ValueError(
            f"signal must be free of noise, but x0_cov, Bs or Ds reach "
            f"{policy.system.layout.trajectory_name(noisy[0])}, and a normal noise passes every "
            "limit now and then. Use ChanceConstraint or RobustCVaR for it, or state the noise as "
            "a bounded disturbance, with Bd or Dd and a Box. If it comes in through the gains "
            "alone, a mask can keep them off the noisy outputs."
        )
