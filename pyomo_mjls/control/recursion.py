"""A controller as a recursion on its state (1, x̂_t, the earlier v that are still read).

Vectors are rows, so one call serves one run or a stack of them. All is linear in what is given, so
a stack of unit vectors gives the matrices.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.problem.policies.information import Window
from pyomo_mjls.support.linalg import Array


class Recursion:
    """The steps of one controller.

    Attributes
    ----------
    start : array
        The state at time 0.
    """

    def __init__(self, law: ControlLaw) -> None:
        self._law = law
        self._timeline = law.timeline
        self._repeating = law.timeline.cycle
        self._matrices: dict[tuple[Any, ...], Array] = {}
        earlier = np.tile(law.model_copy.earlier, self._remembered(0))
        self.start = np.concatenate([[1.0], law.model_copy.offsets.start, earlier])

    def input(self, t: int, window: Window, mode: int, state: Array, y: Array) -> Array:
        """Return u_t."""
        return self.apply(self._input, t, (window, mode), np.concatenate([state, y], axis=-1))

    def advance(self, t: int, mode: int, state: Array, y: Array, u: Array) -> Array:
        """Return the state at time t + 1."""
        return self.apply(self._advance, t, (mode,), np.concatenate([state, y, u], axis=-1))

    def apply(
        self, linear: Callable[..., Array], t: int, case: tuple[Any, ...], given: Array
    ) -> Array:
        """Return ``linear(t, *case, given)``.

        Where the stage repeats, so does each case, and one product is faster than many.
        """
        stage = self._timeline.stage(t)
        if stage not in self._repeating:
            return linear(t, *case, given)
        if (key := (linear.__name__, stage, case)) not in self._matrices:
            self._matrices[key] = linear(stage, *case, np.eye(given.shape[-1]))
        return given @ self._matrices[key]

    def _input(self, t: int, window: Window, mode: int, given: Array) -> Array:
        one, estimate, purified = self._purified(t, mode, given)
        band = self._law.band(t, window)
        # With no output memory, the band does not reach even the present output.
        regressors = np.concatenate([one, purified], axis=-1)[..., : band.shape[1]]
        return self._law.model_copy.baseline_input(t, mode, estimate) + regressors @ band.T

    def _advance(self, t: int, mode: int, given: Array) -> Array:
        plant = self._law.system
        cut = given.shape[-1] - self._law.system.n_u
        one, estimate, purified = self._purified(t, mode, given[..., :cut])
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
        return len(self._law.information.outputs_read(t)[:-1])
