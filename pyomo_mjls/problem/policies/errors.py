"""The error δ = x - x̂ of the model copy, and the purified outputs v that it shows in.

The plant and its copy get the same input, which therefore cancels in their difference:

    v_t     = C δ_t + Dd d_t + Ds e_t + output mismatch
    δ_{t+1} = A δ_t + Bd d_t + Bs e_t + state mismatch - L v_t

Here d is measured from its centre, e is the noise, and the *mismatch* is the known numbers that the
plant takes and the copy does not. No gain appears, which is why designs are convex. Every method
reads these equations from here.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF


class Offsets(NamedTuple):
    """What is added to the first state (n_x,), to the next (N, m, n_x) and to y (N, m, n_y)."""

    start: Array
    state: Array
    output: Array


class Sources(NamedTuple):
    """What one step reads, each as rows over coordinates of the caller's choice."""

    one: Array
    delta: Array
    d: Array
    e: Array


@dataclass(frozen=True, eq=False)
class ErrorDynamics:
    """The equations above, for the `observer` L of shape (N, m, n_x, n_y)."""

    system: System
    observer: Array
    mismatch: Offsets

    def matrix(self, at: Any = ..., tolerance: float = SUM_ROUND_OFF) -> Array:
        """Return (v_t, δ_{t+1}) as a matrix over (1, δ_t, d_t, e_t).

        `at` indexes the times and modes, and the default takes all. Where L cancels a term to
        within the relative `tolerance`, the result is exactly zero.
        """
        plant = self.system
        output = [self.mismatch.output[..., None], plant.C, plant.Dd, plant.Ds]
        state = [self.mismatch.state[..., None], plant.A, plant.Bd, plant.Bs]
        v = np.concatenate([block[at] for block in output], axis=-1)
        moved = np.concatenate([block[at] for block in state], axis=-1)
        return np.concatenate([v, product(-self.observer[at], v, moved, tolerance)], axis=-2)

    def step(
        self, t: int, mode: int, sources: Sources, tolerance: float = SUM_ROUND_OFF
    ) -> tuple[Array, Array]:
        """Return v_t and δ_{t+1} as rows over the coordinates of the sources."""
        rows = product(self.matrix((t, mode), tolerance), np.vstack(sources), 0.0, tolerance)
        return rows[: self.system.n_y], rows[self.system.n_y :]
