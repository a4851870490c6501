"""The state feedback: a block that holds the gains of a feedback law, or its conditional moments.

Riccati sweeps load the gains, as the value of the Var ``swept``. Any other solver needs the cones,
whose Vars are the moments: see `components/deferred.py`.

`StateFeedbackPolicy` declares the keywords and is their manual. `StateFeedbackPart` is the block's
content, in ``pyomo.environ`` and ``pyomo.kernel`` alike.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_mjls.components.affine_policy import AffinePolicy
from pyomo_mjls.components.design import MomentDesign
from pyomo_mjls.components.environ import Component
from pyomo_mjls.components.expressions import guess
from pyomo_mjls.components.part import errors_named
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.control import StateFeedbackController
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem import Baseline
from pyomo_mjls.solvers.blocks import SolverNotes


class StateFeedbackPart(PolicyPart):
    """One policy: what a `StateFeedbackPolicy`, or a member of an indexed one, can do."""

    design: MomentDesign

    @classmethod
    def is_single_valued(cls, keyword: str) -> bool:
        return keyword == "mode_delay" or super().is_single_valued(keyword)

    def build(self, *, system: Any, mode_delay: Any = 0, **others: Any) -> None:
        for keyword in others:
            remedy = " AffinePolicy takes it." if keyword in AffinePolicy.Data.keywords else ""
            raise TypeError(
                f"StateFeedbackPolicy takes system and mode_delay, but got {keyword}.{remedy}"
            )
        policies = StateFeedbackClass.read(guess, system, mode_delay)
        self._require_linear_data(policies.system)
        self.swept = self._flavour.variables(None)
        moments: list[Any] = []
        self.design = MomentDesign(policies, moments, moments, swept=self.swept)

    def add_moments(self) -> None:
        """Make the Vars of the moments, unless they are there. Only cones need them."""
        design = self.design
        if design.variables:
            return
        flavour = self._flavour
        count = design.policies.size
        design.variables.extend(flavour.numbered_variables(self, "unknown_moments", count))
        # By this row, whichever solver reads the cones also discards any gains from sweeps.
        self.by_moments = block = flavour.block()
        block.not_swept = flavour.constraints({None: self.swept == 0})
        design.definitions.append(block)

    def before_reading(self) -> None:
        # A reader may come to this block first, and the cones add Vars and rows to it.
        for specification in self.design.specifications() if hasattr(self, "design") else ():
            specification.build_for_stock_solver()

    def solver_notes(self) -> SolverNotes:
        design = self.design
        deferred = (*design.definitions, *(shared.block for shared in design.shared))
        return replace(super().solver_notes(), deferred=deferred)

    @property
    def mode_delay(self) -> int:
        """The keyword ``mode_delay``."""
        return self.design.policies.mode_delay

    def controller(self) -> StateFeedbackController:
        """Return the gains of the last solve, ready to run.

        The optimum leaves a gain open in directions that no noise reaches, and wherever no
        specification reads a variance. There it may be that of a stabilising regulator.
        """
        with errors_named(self.name or "StateFeedbackPolicy"):
            return self.design.controller()

    def baseline(self) -> Baseline:
        """Return the solved feedback and filter as a `Baseline`, for an `AffinePolicy` to correct.

        The offsets h are left out. A baseline cannot switch on an earlier mode, so with
        ``mode_delay=1`` it has the gains' mean over that mode.

        That loses nothing if the modes are drawn independently. Otherwise it may fail to stabilise,
        and ``Baseline.lqg(system, mode_delay=1)`` is made for that case.
        """
        return self.controller().as_baseline()

    def summary(self) -> list[str]:
        policies = self.design.policies
        mode = "the last mode" if self.mode_delay else "the mode"
        read = "the state" if policies.sees_state else "a Kalman estimate"
        scope = (
            "Under exact specifications, no causal policy does better"
            if policies.filter.is_optimal
            else "The best for this filter. One with more memory, or a nonlinear one, may beat it"
        )
        built = "built" if self.design.variables else "not built until a solver needs cones"
        return [
            f"Feedback on {read}, with gains that switch on {mode}, for {self.system!r}",
            scope,
            f"{policies.size} Vars for its moments, {built}",
        ]


class StateFeedbackPolicy(Component, part=StateFeedbackPart):
    """The feedback u_t = h_t[θ_t] + K_t[θ_t] x_t, for a system under noise alone.

    It is designed through the means and covariances of (x_t, u_t) given the mode, so the model
    grows linearly with the horizon, and an unstable plant needs no baseline. If the output is the
    whole state, no causal policy does better under the exact specifications. Otherwise the estimate
    of a Kalman filter that switches with the mode takes the place of x_t. That is still the best of
    all if the noise is normal and the filter's error is the same on all mode paths, and else the
    best for this filter.

    "mjls" solves all but the smallest by Riccati sweeps. The semidefinite cones are built only for
    a solver or a writer that needs them.

    A solve fails if no feedback keeps a variance below about 1e10 times that of one step, or in the
    long run 5e6 times. In a long-run average, a mode that every run leaves for good gets a
    stabilising regulator, and no bound covers it.

    It takes `RobustAverageQuadratic`, `RobustMeanQuadratic`, `RobustMeanBound` and
    `CovarianceBound`, which are exact, and `ChanceConstraint`, which is only sufficient. A square
    or a covariance may read x_t, u_t and x_{t+1} of one step, and a mean any steps. With an
    infinite horizon the gains repeat with the system's ``period``, and keep the loop mean-square
    stable.

    With a ``discount`` it takes only `RobustAverageQuadratic`, whose form must lie within the first
    cycle. The bound is the discounted cost of the controller as it runs from x0. The second moments
    may then grow, by less than 1 / discount in a step. A filter's gains repeat too, and are the
    best such gains for the discounted error. With ``mode_delay=1``, time 0 has gains of its own.

    Parameters
    ----------
    *index_sets
        For several policies. Each keyword is then a value, a mapping or a rule.
    system : System
        It has no bounded disturbances, and a chain without a radius. If it has ``A_noise`` or
        ``B_noise``, its output is the whole state.
    mode_delay : 0 or 1
        With 1 the gains switch on θ_{t-1}, as when a lost command is learnt of afterwards. C and Ds
        must then be the same in all modes.
    **others
        The further keywords of `AffinePolicy` are refused by name.
    """

    def __init__(
        self,
        *index_sets: Any,
        system: Any,
        mode_delay: Any = 0,
        doc: str | None = None,
        **others: Any,
    ) -> None:
        super().__init__(index_sets, doc, system=system, mode_delay=mode_delay, **others)
