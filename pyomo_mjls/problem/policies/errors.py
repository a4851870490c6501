"""The error δ = x - x̂ of the model copy, and the purified outputs v that it shows in.

The *model copy* is the controller's own simulation of the plant, with the state x̂. Unlike the
paper's, it may be corrected by a fixed observer gain L. The plant and its copy get the same input,
which therefore cancels in their difference:

    v_t     = C δ_t + Dd d_t + Ds e_t + output mismatch
    δ_{t+1} = A δ_t + Bd d_t + Bs e_t + state mismatch - L v_t

Here the disturbance d is measured from the centre of its set, and e is the noise. The *mismatch* is
the known terms, such as a drift, that enter the plant but are left out of the copy. None of the
gains that are to be designed appears, which is why designs are convex. Every design method reads
these equations from here. There are N times and m modes.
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
    """The constant 1, δ_t, d_t and e_t, each as a matrix times one vector of the caller's choice.

    Each matrix has a row for each entry of its quantity, and a column for each of that vector.
    """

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
        """Return the matrix that maps the stack (1, δ_t, d_t, e_t) to the stack (v_t, δ_{t+1}).

        `at` indexes the times and modes, and the default takes all. Where L cancels a term to
        within the relative `tolerance`, the result is exactly zero.
        """
        plant = self.system
        output = [self.mismatch.output[..., None], plant.C, plant.Dd, plant.Ds]
        state = [self.mismatch.state[..., None], plant.A, plant.Bd, plant.Bs]
        v = np.concatenate([block[at] for block in output], axis=-1)
        moved = np.concatenate([block[at] for block in state], axis=-1)
        # `product(a, b, c)` is a @ b + c with exact zeros where it cancels, so this is moved - L v.
        return np.concatenate([v, product(-self.observer[at], v, moved, tolerance)], axis=-2)

    def step(
        self, t: int, mode: int, sources: Sources, tolerance: float = SUM_ROUND_OFF
    ) -> tuple[Array, Array]:
        """Return v_t and δ_{t+1} as matrices over the same vector as the `Sources`."""
        rows = product(self.matrix((t, mode), tolerance), np.vstack(sources), 0.0, tolerance)
        return rows[: self.system.n_y], rows[self.system.n_y :]
