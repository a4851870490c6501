"""The specification P(signal > upper) ≤ risk and P(signal < lower) ≤ risk, for every ζ in the set.

The probability is over modes and noise. Each entry of the signal must satisfy

    mean + κ · deviation ≤ upper        mean - κ · deviation ≥ lower

with its standard deviation. If only one mode path is possible, and the noise is normal and only
adds, the entry is normal. Then κ is the normal quantile of 1 - risk, and the condition is exact.
Otherwise Cantelli's inequality gives κ = √((1 - risk) / risk), which is only sufficient.

A *joint* risk bounds the probability that any entry passes its bound on one side. It is divided
evenly among the entries, which is only sufficient if there are several.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods.analysis import worst_quantile
from pyomo_mjls.methods.choose import Quantity, choose
from pyomo_mjls.methods.exact.design.linear import safety_factors
from pyomo_mjls.methods.moments.design.chances import random_entries
from pyomo_mjls.methods.moments.statement import within_steps
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem.reading.arrays import real_array
from pyomo_mjls.specifications.base import Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.ends import read_comparison, read_ends, read_signal
from pyomo_mjls.specifications.entrywise import Entrywise
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Chance(Entrywise):
    """The data of a `ChanceConstraint`.

    Attributes
    ----------
    kappa : (signal.size,) array
        The κ of each entry.
    exact
        Whether bounding mean ± κ · deviation is necessary for the risk, and not only sufficient.
    tangents : (signal.size,) array or None
        If the method replaces each deviation by a tangent: the deviations at which those touch.
    """

    kappa: Array
    exact: bool
    tangents: Array | None = None

    inequality = "P(signal > upper) ≤ risk, P(signal < lower) ≤ risk"
    quantity = Quantity.QUANTILE
    can_relax = False  # a rare huge value can put the mean anywhere

    @classmethod
    def read(
        cls,
        policy: Policies,
        signal: Any = None,
        upper: Any = None,
        risk: Any = None,
        joint: Any = False,
        lower: Any = None,
        expr: Any = None,
    ) -> Chance:
        signal, lower, upper = read_comparison(expr, signal, lower, upper)
        if expr is not None and expr.is_equality:
            raise ValueError(
                "expr must compare by <= or >= in a ChanceConstraint, but has ==, which a random "
                "signal meets with probability zero. Give a band by signal, lower and upper, or "
                "fix the mean with RobustMeanBound."
            )
        signal = read_signal(policy, signal)
        risks = real_array("risk", signal.entrywise("risk", risk))
        if not ((risks > 0) & (risks < 1)).all():
            raise ValueError(
                f"risk must lie strictly between 0 and 1, but is {risk}. Write 0.05 for 5%. For a "
                "risk of 0 use RobustBound, which takes a bounded Noise but no normal one."
            )
        if joint and np.ptp(risks) > 0:
            raise ValueError(f"risk must be one number when it is joint, but is {risk}.")
        gaussian = policy.is_normal(Readout.of(signal).steps)
        shares = signal.size if joint else 1  # the union bound divides a joint risk evenly
        kappa = safety_factors(risks / shares, gaussian=gaussian)
        bounds = read_ends(signal, lower, upper)
        # The components for the upper bound are called plain "level" and "limit".
        bounds["upper"] = replace(bounds["upper"], prefix="")
        chance = cls(bounds, signal, kappa, exact=gaussian and shares == 1)
        if choose(policy, cls.quantity).tangent_points is None:
            return chance
        return chance.guessing(policy, 1.0)

    def expand(self, policy: Policies, levels: Levels) -> Expansion:
        arguments = {**levels, "tangents": self.tangents} if self.has_tangents else levels
        method = choose(policy, self.quantity)
        expansion = method.expand(policy, self.signal, self.kappa, **arguments)
        return replace(expansion, exact=self.exact and expansion.exact)

    def admit(self, policy: StateFeedbackClass) -> bool:
        readout = within_steps(Readout.of(self.signal), "each entry of signal")
        bounded = [k for bound in self.bounds.values() for k in bound.entries]
        return self.exact and not len(random_entries(policy, readout, bounded))

    @property
    def has_tangents(self) -> bool:
        return self.tangents is not None

    def guessing(self, policy: Policies, multiple: float) -> Chance:
        return replace(self, tangents=multiple * self.sizes(policy))

    def touching(self, policy: Policies, candidate: Candidate) -> Chance:
        deviations = choose(policy, self.quantity).tangent_points
        assert deviations is not None
        return replace(self, tangents=deviations(candidate.controller, self.signal))

    def sizes(self, policy: Policies) -> Array:
        """Return a guess at each entry's standard deviation, from the plant's data."""
        return policy.magnitudes.spreads(Readout.of(self.signal))

    def check(self, policy: Policies, candidate: Candidate) -> list[Finding]:
        def quantiles(chances: Array, values: Array, k: list[int]) -> Array:
            """Return mean + κ · deviation of the entries k, over simulated runs.

            `chances` has the probability of each run, and `values` has shape (runs, len(k)).
            """
            means = chances @ values
            return means + self.kappa[k] * np.sqrt(chances @ (values - means) ** 2)

        findings = self.findings(
            candidate,
            lambda rows, k: worst_quantile(
                candidate.controller, rows, self.kappa[k], quick=not candidate.thorough
            ),
            quantiles,
        )
        return [replace(finding, necessary=self.exact) for finding in findings]
