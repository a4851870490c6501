"""A controller as a linear recursion on its own state, which begins with the constant 1.

The matrices depend on the mode, and the gains on the *window*, the tuple of recent modes. Runs,
simulations and conversions all step through a `Recursion`. Vectors are rows, so one call serves one
run or a stack of them. The leading 1 makes each step linear, so a stack of unit vectors gives its
matrix.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.control.state_feedback.law import StateFeedbackLaw
from pyomo_mjls.policies.state_feedback.filter_step import shared_noises
from pyomo_mjls.problem.policies.information import Window
from pyomo_mjls.support.linalg import Array

Law = ControlLaw | StateFeedbackLaw
"""The data of either kind of controller."""


class Recursion(abc.ABC):
    """The steps of one controller.

    Attributes
    ----------
    start : array
        The state at time 0.
    """

    def __init__(self, law: Law, start: Array) -> None:
        self.start = np.append(1.0, start)
        self._timeline = law.timeline
        self._repeating = law.timeline.cycle  # no stage, if the horizon is finite
        self._matrices: dict[tuple[Any, ...], Array] = {}

    @staticmethod
    def of(law: Law) -> Recursion:
        """Return the recursion of a law."""
        return FilterRecursion(law) if isinstance(law, StateFeedbackLaw) else PurifiedRecursion(law)

    def input(self, t: int, window: Window, mode: int, state: Array, y: Array) -> Array:
        """Return u_t, without what its cell adds if the policy has cells."""
        return self.apply(self._input, t, (window, mode), np.concatenate([state, y], axis=-1))

    def advance(self, t: int, window: Window, mode: int, state: Array, y: Array, u: Array) -> Array:
        """Return the state at time t + 1."""
        return self.apply(self._advance, t, (window, mode), np.concatenate([state, y, u], axis=-1))

    def apply(
        self, linear: Callable[..., Array], t: int, case: tuple[Any, ...], given: Array
    ) -> Array:
        """Return ``linear(t, *case, given)``, for a function that is linear in the rows `given`.

        `case` has the modes or windows on which it depends. With an infinite horizon the same cases
        recur, so the matrix of each is kept: one product is faster than many.
        """
        stage = self._timeline.stage(t)
        if stage not in self._repeating:
            return linear(t, *case, given)
        if (key := (linear.__name__, stage, case)) not in self._matrices:
            self._matrices[key] = linear(stage, *case, np.eye(given.shape[-1]))
        return given @ self._matrices[key]

    @abc.abstractmethod
    def _input(self, t: int, window: Window, mode: int, given: Array) -> Array:
        """Return u_t from rows (state, y_t)."""

    @abc.abstractmethod
    def _advance(self, t: int, window: Window, mode: int, given: Array) -> Array:
        """Return the next state from rows (state, y_t, u_t)."""


class PurifiedRecursion(Recursion):
    """An affine policy, whose state is (1, x̂_t, the earlier v_i that are still read).

        v_t = y_t - (the output that the model copy x̂_t predicts)
        u_t = F x̂_t + h_t + Σ_i H_t,i v_i
        x̂_{t+1} = A x̂_t + B u_t + L v_t + known offsets

    x̂ is the state of the controller's copy of the plant, with a fixed feedback F and observer L.
    """

    def __init__(self, law: ControlLaw) -> None:
        self._law = law
        # With an infinite horizon, u_0 already reads some v_i with i < 0, which have a fixed value.
        earlier = np.tile(law.model_copy.earlier, self._remembered(0))
        super().__init__(law, np.concatenate([law.model_copy.offsets.start, earlier]))

    def advance(self, t: int, window: Window, mode: int, state: Array, y: Array, u: Array) -> Array:
        """Return the state at time t + 1. That reads no gain, so all windows share one matrix."""
        return super().advance(t, (), mode, state, y, u)

    def _input(self, t: int, window: Window, mode: int, given: Array) -> Array:
        one, estimate, purified = self._purified(t, mode, given)
        band = self._law.band(t, window)  # h_t and the H_t,i side by side, oldest first
        # The slice drops v_t if output_memory is 0, since the band is then h_t alone.
        regressors = np.concatenate([one, purified], axis=-1)[..., : band.shape[1]]
        return self._law.model_copy.baseline_input(t, mode, estimate) + regressors @ band.T

    def _advance(self, t: int, window: Window, mode: int, given: Array) -> Array:
        plant = self._law.system
        cut = given.shape[-1] - plant.n_u
        one, estimate, purified = self._purified(t, mode, given[..., :cut])
        # `purified` ends with v_t. Its last few outputs are kept, as u_{t+1} may still read them.
        v, kept = (
            purified[..., purified.shape[-1] - count * plant.n_y :]
            for count in (1, self._remembered(t + 1))
        )
        following = self._law.model_copy.advance(t, mode, estimate, given[..., cut:], v, one)
        return np.concatenate([one, following, kept], axis=-1)

    def _purified(self, t: int, mode: int, given: Array) -> tuple[Array, Array, Array]:
        """Return 1, x̂_t and the purified outputs up to v_t, from the state and y_t."""
        end = 1 + self._law.system.n_x
        cut = given.shape[-1] - self._law.system.n_y
        one = given[..., :1]
        estimate = given[..., 1:end]
        v = given[..., cut:] - self._law.model_copy.output(t, mode, estimate, one)
        return one, estimate, np.concatenate([given[..., end:cut], v], axis=-1)

    def _remembered(self, t: int) -> int:
        """Return how many v_i with i < t the state holds at time t."""
        return len(self._law.information.outputs_read(t)[:-1])


class FilterRecursion(Recursion):
    """A state feedback, whose state is (1, x̄_t): the filter's prediction of x_t.

    z_t = (x̄_t, 0) + L_t (y_t - C x̄_t - bias)
    u_t = h_t + K_t z_t
    x̄_{t+1} = [A, the shared columns of Bs] z_t + B u_t + drift
    """

    def __init__(self, law: StateFeedbackLaw) -> None:
        super().__init__(law, law.system.x0)
        self._law = law
        self._shared = shared_noises(law.system)

    def estimate(self, t: int, window: Window, mode: int, given: Array) -> Array:
        """Return z_t from rows that begin with (state, y_t)."""
        plant = self._law.system
        prediction = given[..., 1 : 1 + plant.n_x]
        y = given[..., 1 + plant.n_x : 1 + plant.n_x + plant.n_y]
        L = self._law.filter_gains[self._law.key(t, window)]
        expected = prediction @ plant.C[t, mode].T + given[..., :1] * plant.bias[t, mode]
        z = (y - expected) @ L.T
        z[..., : plant.n_x] += prediction
        return z

    def predict(self, t: int, mode: int, one: Array, z: Array, u: Array) -> Array:
        """Return the next state, from the constant 1, the estimate and the input."""
        plant = self._law.system
        at = t, mode
        following = z[..., : plant.n_x] @ plant.A[at].T + u @ plant.B[at].T + one * plant.drift[at]
        following += z[..., plant.n_x :] @ plant.Bs[at][:, self._shared].T
        return np.concatenate([one, following], axis=-1)

    def _input(self, t: int, window: Window, mode: int, given: Array) -> Array:
        key = self._law.key(t, window)
        z = self.estimate(t, window, mode, given)
        return given[..., :1] * self._law.offsets[key] + z @ self._law.feedback[key].T

    def _advance(self, t: int, window: Window, mode: int, given: Array) -> Array:
        u = given[..., given.shape[-1] - self._law.system.n_u :]
        return self.predict(t, mode, given[..., :1], self.estimate(t, window, mode, given), u)
