"""The Kalman filter that switches with the mode, and what it leaves unknown.

From the prediction x̄_t and the output, with the matrices of θ_t and a gain L for each *decision*,
which is the latest mode that the controller knows:

    ν_t = y_t - C x̄_t                      the innovation
    z_t = (x̄_t, 0) + L ν_t                 the estimate
    x̄_{t+1} = Â z_t + B u_t + drift         with Â = [A, the shared columns of Bs]

The estimate is of x_t, followed by the *shared* noise terms. Those enter both y_t and x_{t+1}, so
the output tells of them in time to act. Most systems have none.

L is the best gain for the covariance Y of the error δ = x - x̄ given the decision. Given the
decision, the error is then uncorrelated with the estimate, whatever the inputs. So its covariance
only adds a constant to each mean square. If the output is the whole state, L is the inverse of C.

A *branch* is a decision together with θ_t. Noise that multiplies is left out here: it is allowed
only where the state is seen, and its covariance is then a variable of the design.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_mjls.policies.state_feedback.regulator import MomentStep, stabilising_gains
from pyomo_mjls.policies.state_feedback.structure import StateFeedback
from pyomo_mjls.problem import System
from pyomo_mjls.problem.chain.stability import fixed_point, operator_radius
from pyomo_mjls.problem.plant.multiplicative import multiplying_noises
from pyomo_mjls.problem.reading.schedules import stored_part
from pyomo_mjls.scenario_tree.moments import mixed
from pyomo_mjls.support.linalg import (
    Array,
    Indices,
    as_unit,
    clean_congruence,
    clean_difference,
    column_scales,
    congruence,
    gram,
    norm,
    psd_inverse,
)
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF, SAME_VALUE

_MOST_IMPROVEMENTS = 60
"""The limit on Newton's steps toward the stationary gain. It takes about eight."""

_STABILITY_MARGIN = 1e-7
"""A stationary filter keeps 1 - ρ above this. The best would never correct a state that is on the
edge of stability and that no noise moves, such as a constant bias."""

_DAMPING = 1e-10
"""The damping of Newton's step, beside an innovation's typical variance. It keeps the last gain on
an output that is known beforehand, and does not move the limit."""


@dataclass(frozen=True, eq=False)
class Filter:
    """The filter of a state feedback.

    Attributes
    ----------
    gains : list of (decisions, n_z, n_y) arrays
        L, for each stage.
    errors : list of (decisions, n_x, n_x) arrays
        Y, for each stage.
    unstable_error : MomentStep or None
        On an infinite horizon, if no stable filter was found: the dual of the error's recursion,
        for which there is then no stabilising feedback.
    """

    feedback: StateFeedback
    gains: list[Array]
    errors: list[Array]
    unstable_error: MomentStep | None = None

    @classmethod
    def of(cls, feedback: StateFeedback, units: Array) -> Filter:
        """Design the filter. `units` (n_x,) are rough sizes of the states, which only steer."""
        system = feedback.system
        gains = []
        errors = []
        unstable_error = None
        following = system.x0_cov[None]
        for t in feedback.timeline.once:
            step = _FilterStep(feedback, t)
            errors.append(mixed(step.branches.ways_in, following))
            gains.append(step.inverse() if feedback.sees_state else step.best_gain(errors[-1]))
            following = step.following(gains[-1], errors[-1])
        for t in feedback.timeline.cycle:
            step = _FilterStep(feedback, t)
            L = step.inverse() if feedback.sees_state else step.stationary_gain(units)
            if L is None:
                unstable_error = step.dual(units)
                gains.append(step.best_gain(step.no_error))
                errors.append(step.no_error)
            else:
                gains.append(L)
                errors.append(step.steady_errors(*step.error_maps(L)))
        return cls(feedback, gains, errors, unstable_error)

    def update(self, t: int) -> Array:
        """Return the covariance (decisions, n_z, n_z) of L ν, by which y_t moves the estimate."""
        innovation, _ = self._steps[t].covariances(self.errors[t])
        return congruence(self.gains[t], innovation)

    def unknown(self, t: int) -> Array:
        """Return, by branch, the covariance of the part of (x_t, u_t, x_{t+1}) that z_t misses."""
        step = self._steps[t]
        system = self.feedback.system
        decisions = step.branches.decisions
        # The rows of x_t - x̂_t, of u_t and of x_{t+1} - x̄_{t+1}, over δ and over e.
        L = self.gains[t][decisions, : system.n_x]
        present = clean_difference(np.eye(system.n_x), L, step.C), -L @ step.Ds
        on_error, on_noise = (
            np.concatenate([now, np.zeros((len(L), system.n_u, now.shape[2])), later], axis=1)
            for now, later in zip(present, step.error_maps(self.gains[t]), strict=True)
        )
        return clean_congruence(on_error, self.errors[t][decisions]) + gram(on_noise)

    @cached_property
    def is_optimal(self) -> bool:
        """Whether no estimate does better, not even one that remembers all modes.

        That is so if the state is seen, or if all mode paths into a decision bring the same error.
        """
        if self.feedback.sees_state:
            return True
        for t, step in enumerate(self.feedback.steps):
            if (before := self.feedback.timeline.before(t)) is not None:
                brought = self._steps[before].following(self.gains[before], self.errors[before])
                decisions, branches = np.nonzero(step.ways_in)
                Y = self.errors[t][decisions]
                roots = np.sqrt(abs(Y.diagonal(axis1=1, axis2=2)))
                if (abs(brought[branches] - Y) > SAME_VALUE * gram(roots[..., None])).any():
                    return False
        return self.unstable_error is None

    @cached_property
    def _steps(self) -> list[_FilterStep]:
        return [_FilterStep(self.feedback, step.time) for step in self.feedback.steps]


def shared_noises(system: System) -> Indices:
    """Return the positions in e of the noise terms that enter both the state and the output."""
    in_state, in_output = (stored_part(M).any(axis=(0, 1, 2)) for M in (system.Bs, system.Ds))
    return np.flatnonzero(in_state & in_output)


def prediction_matrix(system: System, stage: int) -> Array:
    """Return Â for each mode, (m, n_x, n_z): the map from the estimate to the next prediction."""
    return np.concatenate([system.A[stage], system.Bs[stage][..., shared_noises(system)]], axis=2)


class _FilterStep:
    """The filter's equations at one stage. Its matrices are by branch, and L and Y by decision."""

    def __init__(self, feedback: StateFeedback, t: int) -> None:
        system = feedback.system
        self.branches = feedback.steps[t]
        at = t, self.branches.modes
        self.A = system.A[at]
        self.C = system.C[at]
        self.Ds = system.Ds[at]
        self.Bs = system.Bs[at]
        self.Bs[..., multiplying_noises(system)] = 0.0
        self.prediction = prediction_matrix(system, t)[self.branches.modes]
        self.shared = shared_noises(system)
        self.no_error = np.zeros((len(self.branches.leaders), system.n_x, system.n_x))

    def inverse(self) -> Array:
        """Return the left inverse of C, found in units in which its rows and columns are alike."""
        C = self.C[self.branches.leaders]
        rows = 1 / as_unit(norm(C))[..., None]
        columns = np.array([column_scales(M) for M in rows * C])[:, None]
        return (columns * np.linalg.pinv(rows * C * columns).swapaxes(1, 2) * rows).swapaxes(1, 2)

    def covariances(self, Y: Array) -> tuple[Array, Array]:
        """Return the covariance S of the innovation, and that of (δ, the shared noise) with it."""
        C = self.C[self.branches.leaders]
        Ds = self.Ds[self.branches.leaders]
        with_innovation = np.concatenate([C @ Y, Ds[..., self.shared]], axis=2).swapaxes(1, 2)
        return clean_congruence(C, Y) + gram(Ds), with_innovation

    def best_gain(self, Y: Array) -> Array:
        """Return the L of least error: the covariance with the innovation, times S⁺."""
        S, with_innovation = self.covariances(Y)
        return with_innovation @ np.array([psd_inverse(matrix) for matrix in S])

    def error_maps(self, L: Array) -> tuple[Array, Array]:
        """Return the matrices of δ_{t+1} = (A - Â L C) δ_t + (Bs - Â L Ds) e_t."""
        M = self.prediction @ L[self.branches.decisions]
        return clean_difference(self.A, M, self.C), clean_difference(self.Bs, M, self.Ds)

    def following(self, L: Array, Y: Array) -> Array:
        """Return the covariance of the next error, by branch."""
        on_error, on_noise = self.error_maps(L)
        return clean_congruence(on_error, Y[self.branches.decisions]) + gram(on_noise)

    # The rest is for a stage that repeats for ever.

    def steady_errors(self, on_error: Array, on_noise: Array) -> Array:
        """Return the limit of Y under the `error_maps`, which must be stable."""
        added = mixed(self.branches.ways_in, gram(on_noise))
        return fixed_point(self._recursion(on_error).advance, added)

    def dual(self, units: Array) -> MomentStep:
        """Return the step whose stabilising feedbacks, one for each branch, are stable filters."""
        C = self.C * units / self._output_units(units)[:, None]
        A = self.A * units / units[:, None]
        maps = np.concatenate([A, -C], axis=1).swapaxes(1, 2)
        return MomentStep(maps[:, None], np.arange(len(A)), self.branches.mixing.T.toarray())

    def stationary_gain(self, units: Array) -> Array | None:
        """Return the best L that is stable, by Newton's method, or None if none is found."""
        if (L := self._stable_gain(units)) is None:
            return None
        outputs = self._output_units(units)
        for _ in range(_MOST_IMPROVEMENTS):
            Y = self.steady_errors(*self.error_maps(L))
            S, with_innovation = self.covariances(Y)
            typical = (Y.diagonal(axis1=1, axis2=2) / units**2).max() or 1.0
            damped = S + np.diag(_DAMPING * typical * outputs**2)
            change = (with_innovation - L @ S) @ np.array([psd_inverse(M) for M in damped])
            recursion = self._recursion(self.error_maps(L + change)[0])
            if operator_radius(recursion.advance, Y.shape) > 1 - _STABILITY_MARGIN:
                break
            L = L + change
            # The variances by which the change, and the whole gain, move each estimate.
            moved, whole = (np.sum(M @ S * M, axis=2) for M in (change, L))
            if (moved <= DATA_ROUND_OFF * whole).all():
                break
        return L

    def _stable_gain(self, units: Array) -> Array | None:
        """Return a stable L: the best for the error that noise on every state and output leaves."""
        K, is_stable = stabilising_gains(self.dual(units))
        if not is_stable:
            return None
        outputs = self._output_units(units)
        M = units[:, None] * K.swapaxes(1, 2) / outputs
        on_noise = np.concatenate([np.broadcast_to(np.diag(units), self.A.shape), M * outputs], 2)
        Y = self.steady_errors(self.A - M @ self.C, on_noise)
        C = self.C[self.branches.leaders]
        L = np.linalg.solve(congruence(C, Y) + np.diag(outputs**2), C @ Y).swapaxes(1, 2)
        return np.pad(L, [(0, 0), (0, len(self.shared)), (0, 0)])

    def _output_units(self, units: Array) -> Array:
        return as_unit(norm(self.C * units).max(axis=0))

    def _recursion(self, on_error: Array) -> MomentStep:
        return MomentStep(on_error[:, None], self.branches.decisions, self.branches.ways_in)
