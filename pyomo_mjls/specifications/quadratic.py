"""The specifications E[f(w)] ≤ bound and f(E[w]) ≤ bound, for every ζ in the uncertainty set.

w is the trajectory of states and inputs, and the mean is over modes and noise. The form is f(w) =
‖r(w)‖² + l(w), with r and l affine. In the first specification it may also hold maxima of affine
rows, which take another method. The second leaves out the variance of r, so it is weaker. The cones
come from the method that `choose` picks. They keep the worst case below the epigraph variable
``levels["bound"][None]``, and take the bound itself only as a hint for their scaling.

`check` computes the worst case again from the gains, and `confirmed` tests that by simulation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.control import Trajectories
from pyomo_mjls.methods.analysis import (
    FORM_WITH_MAXIMA,
    worst_average,
    worst_mean,
    worst_piecewise_average,
)
from pyomo_mjls.methods.choose import Quantity, choose
from pyomo_mjls.methods.moments.design.inequalities import bound_average, bound_form_of_mean
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.moments.statement import within_steps
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem import System, as_form
from pyomo_mjls.specifications.base import Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.scalar import Scalar, read_bound
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class AverageQuadratic(Scalar):
    """The data of a `RobustAverageQuadratic`."""

    inequality = "E[form] ≤ bound"
    quantity = Quantity.AVERAGE

    @classmethod
    def read(cls, policy: Policies, form: Any, bound: Any = None) -> AverageQuadratic:
        if (form := as_form(form)).has_maxima:
            choose(policy, Quantity.PIECEWISE_AVERAGE, FORM_WITH_MAXIMA)  # raises if none serves
        return cls(read_bound(bound), form)

    def expand(self, policy: Policies, levels: Levels) -> Expansion:
        quantity = Quantity.PIECEWISE_AVERAGE if self.form.has_maxima else self.quantity
        return choose(policy, quantity).expand(policy, self.form, levels["bound"][None], self.bound)

    def admit(self, policy: StateFeedbackClass) -> bool:
        squares, linear = Readout.of_form(self.form, policy.system)
        within_steps(squares, "each square of form")
        linear.layout.timeline.require_first_cycle(linear.steps)
        return True

    def squared_rows(self, system: System) -> Readout | None:
        squares, _ = Readout.of_form(self.form, system)
        return squares if len(squares) else None

    def relax(self, means: Means, levels: Levels) -> None:
        bound_average(means, self.form, levels["bound"][None])

    def check(self, policy: Policies, candidate: Candidate) -> list[Finding]:
        form = self.form.with_values(candidate.value)
        if form.has_maxima:
            worst = worst_piecewise_average(candidate.controller, form, thorough=candidate.thorough)
        else:
            worst = worst_average(candidate.controller, form, quick=not candidate.thorough)
        findings = candidate.confirmed(
            self.findings(candidate, form, worst),
            lambda runs: runs.evaluate(form).dot,  # probabilities ↦ E[form]
            second_order=not form.has_maxima,
        )
        # Also report the largest value of the form in a single run, which may be above the bound.
        return candidate.with_single_runs(findings, lambda runs: runs.evaluate(form))


@dataclass(frozen=True, eq=False)
class MeanQuadratic(Scalar):
    """The data of a `RobustMeanQuadratic`."""

    inequality = "form(E[w]) ≤ bound"
    quantity = Quantity.FORM_OF_MEAN

    @classmethod
    def read(cls, policy: Policies, form: Any, bound: Any = None) -> MeanQuadratic:
        if (form := as_form(form)).has_maxima:
            raise ValueError(
                "form must be quadratic here, but holds sum_max or sum_abs. Use "
                "RobustAverageQuadratic, whose bound on E[form] also bounds form(E[w]), or "
                "RobustMeanBound on each entry."
            )
        if any(rows.depends_on_mode for rows in Readout.of_form(form, policy.system)):
            raise ValueError(
                "form must be a function of the mean trajectory, but holds by_mode, which depends "
                "on the modes. Use RobustAverageQuadratic for a cost that differs by mode."
            )
        return cls(read_bound(bound), form)

    def expand(self, policy: Policies, levels: Levels) -> Expansion:
        return choose(policy, self.quantity).expand(
            policy, self.form, levels["bound"][None], self.bound
        )

    def relax(self, means: Means, levels: Levels) -> None:
        bound_form_of_mean(means, self.form, levels["bound"][None])

    def check(self, policy: Policies, candidate: Candidate) -> list[Finding]:
        form = self.form.with_values(candidate.value)
        worst = worst_mean(candidate.controller, form, quick=not candidate.thorough)
        (piece,) = form.pieces(policy.system)  # r and l

        def measure(runs: Trajectories) -> Callable[[Array], float]:
            """Return ‖E r‖² + E l in simulated runs, as a function of their probabilities."""
            squares = runs.evaluate(piece.squares)
            linear = runs.evaluate(piece.linear)
            return lambda chances: ((chances @ squares) ** 2).sum() + chances @ linear

        return candidate.confirmed(self.findings(candidate, form, worst, of_mean=True), measure)
