"""The controller's own copy of the plant, which turns outputs into purified outputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.problem import System
from pyomo_mjls.problem.reading.arrays import Array


@dataclass(frozen=True, eq=False)
class ModelCopy:
    """The recursion of a policy, with everything that is known folded into its offsets.

        v_t = y_t - C x̂_t - Dd d_c,t
        u_t = F x̂_t + gain (1, v_0..v_t)
        x̂_{t+1} = A x̂_t + B u_t + drift + Bd d_c,t + L v_t

    Vectors are rows, so one call serves one run or a stack of them. `one` is the number that
    offsets are multiplied by: a column (1, 0, .., 0) makes the stack an affine map.
    """

    system: System
    feedback: Array
    observer: Array
    start: Array
    state_offset: Array
    output_offset: Array

    @classmethod
    def of(cls, system: System, centre: Array, feedback: Array, observer: Array) -> ModelCopy:
        z, d = centre[: system.n_x], centre[system.n_x :].reshape(system.horizon, system.n_d)
        return cls(
            system,
            feedback,
            observer,
            start=system.x0 + z,
            state_offset=system.drift + np.einsum("tmij,tj->tmi", system.Bd, d),
            output_offset=np.einsum("tmij,tj->tmi", system.Dd, d),
        )

    def output(self, t: int, mode: int, estimate: Array, one: Array | float = 1.0) -> Array:
        """Return the output that the copy expects, y_t - v_t."""
        return estimate @ self.system.C[t, mode].T + one * self.output_offset[t, mode]

    def baseline_input(self, t: int, mode: int, estimate: Array) -> Array:
        """Return F x̂_t."""
        return estimate @ self.feedback[t, mode].T

    def advance(
        self, t: int, mode: int, estimate: Array, u: Array, v: Array, one: Array | float = 1.0
    ) -> Array:
        """Return x̂_{t+1}."""
        return (
            estimate @ self.system.A[t, mode].T
            + u @ self.system.B[t, mode].T
            + v @ self.observer[t, mode].T
            + one * self.state_offset[t, mode]
        )
