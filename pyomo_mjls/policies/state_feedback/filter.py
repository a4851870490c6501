"""The Kalman filter of a state feedback over all stages, and what it leaves unknown.

`filter_step.py` has its equations and symbols: the estimate z, the gain L, and the covariance Y of
the prediction's error δ. L and Y are by *decision*, the latest mode that the controller knows. A
*branch* is a decision together with θ_t.

With a discount, Y is the discounted mean of that covariance over all cycles from the start. Under
the same mean the estimate is uncorrelated with its error, and a discounted cost needs no more.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_mjls.policies.state_feedback.filter_step import FilterStep
from pyomo_mjls.policies.state_feedback.regulator import MomentStep
from pyomo_mjls.policies.state_feedback.stationary_filter import StationaryFilter
from pyomo_mjls.policies.state_feedback.structure import StateFeedback
from pyomo_mjls.scenario_tree.moments import mixed
from pyomo_mjls.support.linalg import (
    Array,
    clean_congruence,
    clean_difference,
    congruence,
    gram,
)
from pyomo_mjls.support.tolerances import SAME_VALUE


@dataclass(frozen=True, eq=False)
class Filter:
    """The filter of a state feedback.

    Attributes
    ----------
    steps : list of FilterStep
        The equations of each stage.
    gains : list of (decisions, n_z, n_y) arrays
        L, for each stage.
    errors : list of (decisions, n_x, n_x) arrays
        Y, for each stage.
    unstable_error : list of MomentStep, or None
        On an infinite horizon, if no stable filter was found: the dual of the error's recursion,
        for which there is then no stabilising feedback.
    """

    feedback: StateFeedback
    steps: list[FilterStep]
    gains: list[Array]
    errors: list[Array]
    unstable_error: list[MomentStep] | None = None

    @classmethod
    def of(cls, feedback: StateFeedback, units: Array) -> Filter:
        """Design the filter: step by step, or for the whole cycle of an infinite horizon.

        `units` (n_x,) are rough sizes of the states, which only a `StationaryFilter` reads.
        """
        system = feedback.system
        steps = [FilterStep(feedback, t) for t in range(feedback.timeline.n_stages)]
        if steps[0].ways_in.before is not None:
            return cls._for_ever(feedback, steps, units)
        gains = []
        errors = []
        following = system.x0_cov[None]
        for step in steps:
            errors.append(mixed(step.branches.ways_in, following))
            gains.append(step.inverse() if feedback.sees_state else step.best_gain(errors[-1]))
            following = step.following(gains[-1], errors[-1])
        return cls(feedback, steps, gains, errors)

    @classmethod
    def _for_ever(cls, feedback: StateFeedback, steps: list[FilterStep], units: Array) -> Filter:
        stationary = StationaryFilter(steps, units)
        gains = [s.inverse() for s in steps] if feedback.sees_state else stationary.best_gains()
        if gains is not None:
            return cls(feedback, steps, gains, stationary.errors_under(gains))
        # The model will be infeasible, so any numbers serve.
        errors = [np.zeros((len(step.branches.leaders), *step.x0_cov.shape)) for step in steps]
        gains = [step.best_gain(Y) for step, Y in zip(steps, errors, strict=True)]
        return cls(feedback, steps, gains, errors, stationary.dual())

    def update(self, t: int) -> Array:
        """Return the covariance (decisions, n_z, n_z) of L ν, by which y_t moves the estimate."""
        innovation, _ = self.steps[t].covariances(self.errors[t])
        return congruence(self.gains[t], innovation)

    def unknown(self, t: int) -> Array:
        """Return, by branch, the covariance of the part of (x_t, u_t, x_{t+1}) that z_t misses."""
        step = self.steps[t]
        system = self.feedback.system
        decisions = step.branches.decisions
        # The rows of x_t - x̂_t, of u_t and of x_{t+1} - x̄_{t+1}, over δ and over e.
        L = self.gains[t][decisions, : system.n_x]
        next_on_error, next_on_noise = step.error_maps(self.gains[t])
        on_error = np.hstack([clean_difference(np.eye(system.n_x), L, step.C), next_on_error])
        on_noise = np.hstack([-L @ step.Ds, next_on_noise])
        input_rows = [system.n_x] * system.n_u  # which are zero, since the input is known
        on_error = np.insert(on_error, input_rows, 0.0, axis=1)
        on_noise = np.insert(on_noise, input_rows, 0.0, axis=1)
        return clean_congruence(on_error, self.errors[t][decisions]) + gram(on_noise)

    @cached_property
    def is_optimal(self) -> bool:
        """Whether no estimate does better, not even one that remembers all modes.

        That is so if the state is seen, or if under the best gain all mode paths into a decision
        bring its error Y. If the noise is normal, the estimate is then the conditional mean. Under
        any other law, one that is not linear in the outputs may do better.
        """
        if self.feedback.sees_state:
            return True
        if self.feedback.system.noise is not None:
            return False

        def following(t: int) -> Array:
            return self.steps[t].following(self.steps[t].best_gain(self.errors[t]), self.errors[t])

        for ways, errors in zip(self.feedback.ways_in, self.errors, strict=True):
            brought = ways.stacked(following, self.feedback.system.x0_cov)
            decisions, taken = np.nonzero(ways.by_decision)
            Y = errors[decisions]
            roots = np.sqrt(abs(Y.diagonal(axis1=1, axis2=2)))
            if (abs(brought[taken] - Y) > SAME_VALUE * gram(roots[..., None])).any():
                return False
        return self.unstable_error is None
