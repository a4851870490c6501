"""The specification CVaR(form) ≤ bound, for every ζ in the uncertainty set.

The form f is a convex, piecewise-linear cost of the trajectory. Its conditional value at risk is
the mean of the worst share `risk` of its outcomes, over modes and noise:

    CVaR(f) = min over τ of  τ + E[(f - τ)⁺] / risk
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.control import Trajectories
from pyomo_mjls.methods.analysis import read_risk, require_piecewise_linear, worst_cvar
from pyomo_mjls.methods.choose import Quantity, choose
from pyomo_mjls.methods.envelopes.check.costs import mixture_cvar
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.relaxation.inequalities import relax_cvar
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.problem import as_form
from pyomo_mjls.specifications.base import Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.scalar import Scalar, read_bound
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class CVaR(Scalar):
    """The data of a `RobustCVaR`."""

    risk: float

    inequality = "CVaR(form) ≤ bound"
    quantity = Quantity.CVAR

    @classmethod
    def read(cls, policy: Policies, form: Any, risk: Any, bound: Any = None) -> CVaR:
        require_piecewise_linear(form := as_form(form), policy.system)
        return cls(read_bound(bound), form, read_risk(risk))

    def expand(self, policy: Policies, levels: Levels) -> Expansion:
        """Return cones for worst CVaR ≤ ``levels["bound"][None]``, the one epigraph variable."""
        return choose(policy, self.quantity).expand(
            policy, self.form, self.risk, levels["bound"][None]
        )

    def relax(self, means: Means, levels: Levels) -> None:
        relax_cvar(means, self.form, self.risk, levels["bound"][None])

    def check(self, policy: Policies, candidate: Candidate) -> list[Finding]:
        form = self.form.with_values(candidate.value)
        worst = worst_cvar(candidate.controller, form, self.risk, thorough=candidate.thorough)

        def measure(runs: Trajectories) -> Callable[[Array], float]:
            """Return the CVaR of simulated costs, as a function of the runs' probabilities.

            `mixture_cvar` takes a mixture of normals, so each run is one with a deviation of zero.
            """
            costs = runs.evaluate(form)
            return lambda chances: mixture_cvar(chances, costs, np.zeros(len(costs)), self.risk)[0]

        # Check it by simulation. A CVaR depends on more of the noise than its first two moments.
        return candidate.confirmed(
            self.findings(candidate, form, worst), measure, second_order=False
        )
