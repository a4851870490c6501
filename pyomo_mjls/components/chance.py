"""A robust bound on the probability that a signal passes a level."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mjls.components.environ import Component
from pyomo_mjls.components.expressions import present_value
from pyomo_mjls.components.finding import Finding
from pyomo_mjls.components.specification import Slack, Specification
from pyomo_mjls.conic.linear import expand_chance, is_gaussian, safety_factors
from pyomo_mjls.control import Controller, worst_quantile
from pyomo_mjls.problem.reading.arrays import Array, real_array
from pyomo_mjls.scenario_tree.readout import Readout


class ChancePart(Specification):
    upper: Any
    limit: Any
    _inequality = "P(signal > upper) ≤ risk"

    def _build(
        self, *, policy: Any, signal: Any, upper: Any, risk: Any, joint: Any = False
    ) -> None:
        policies = self._adopt(policy)
        self._signal = signal = self._checked_signal(signal)
        risks = real_array("risk", signal.entrywise("risk", risk))
        if not ((risks > 0) & (risks < 1)).all():
            raise ValueError(
                f"risk must lie strictly between 0 and 1, but is {risk}. Write 0.05 for 5%. Noise "
                "is unbounded, so no risk can be 0; RobustMeanBound bounds a signal without noise."
            )
        if joint and np.ptp(risks) > 0:
            raise ValueError(f"risk must be one number when it is joint, but is {risk}.")
        risks = risks / signal.size if joint else risks
        self._kappa = safety_factors(risks, gaussian=is_gaussian(policies, signal))

        entries = list(range(signal.size))
        self._add_bound("upper", signal.entrywise("upper", upper), {k: k for k in entries})
        self.level = self._flavour.variables(entries)
        self._add_limit("limit", {k: (self.level[k], self.upper[k]) for k in entries})
        level = np.fromiter(self.level.values(), object)
        self._expand(expand_chance(policies, signal, level, self._kappa), level)
        self.exact &= not (joint and signal.size > 1)

    @property
    def shadow_price(self) -> Array:
        """For each entry, the change of the optimum as ``upper`` rises by one unit."""
        return np.reshape([self._dual(limit) for limit in self.limit.values()], self._signal.shape)

    def _findings(self, controller: Controller) -> list[Finding]:
        cases = worst_quantile(controller, self._signal.with_values(present_value), self._kappa)
        sizes = self._magnitudes(present_value).spreads(Readout.of(self._signal))
        findings = [
            Finding.of(f"upper[{k}]", present_value(self.upper[k]), worst, sizes[k])
            for k, worst in enumerate(cases)
        ]
        return [replace(finding, necessary=self.exact) for finding in findings]

    def _loosen(self) -> list[Slack]:
        self.slack = slack = self._flavour.variables(list(self.upper))
        self._add_limit("limit", {k: (self.level[k], self.upper[k] + slack[k]) for k in slack})
        sizes = self._magnitudes().spreads(Readout.of(self._signal))
        return [Slack(f"upper[{k}]", slack[k], sizes[k]) for k in slack]


class ChanceConstraint(Component, part=ChancePart):
    """P(signal_k > upper_k) ≤ risk, for each entry k and every ζ.

    It is stated as mean + κ·deviation ≤ upper. With one mode the signal is normal, κ is the normal
    quantile, and the constraint is exact. With several it is a mixture, κ = √((1 - risk) / risk)
    comes from Cantelli's inequality, and the constraint is only sufficient.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy
    signal : Signal of k entries
        For a lower bound, negate the signal and the bound.
    upper : scalar or (k,) array_like, of numbers and linear Pyomo expressions
    risk : scalar or (k,) array_like
        Between 0 and 1, and at most 1/2 with one mode.
    joint : bool
        Bound the probability that any entry passes, by giving each a risk of ``risk / k``. That is
        only sufficient.
    """

    def __init__(
        self,
        *index_sets: Any,
        policy: Any,
        signal: Any,
        upper: Any,
        risk: Any,
        joint: Any = False,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets, doc, policy=policy, signal=signal, upper=upper, risk=risk, joint=joint
        )
