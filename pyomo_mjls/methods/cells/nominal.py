"""The nominal part of a trajectory under a policy with cells, and the axes of its boxes.

With the fixed feedback F, and the centre (z, d) of the uncertainty set, it is

    u_t = F x_t + h_t[cell, report],    x_0 = x0 + z,    x_{t+1} = A x_t + B u_t + drift + Bd d_t.

A box bounds y_t, the state in perhaps rotated axes. A *side* is an entry of (y_t, -y_t), so that
all bounds are upper bounds. The axes depend on the plant's matrices alone, and so the design and
the check have the same boxes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from pyomo_mjls.closed_loop.readout import through_plant
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.closed_loop.superposition import added_by
from pyomo_mjls.methods.envelopes.design.frames import choose_axes
from pyomo_mjls.problem import System
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, zero_if_cancelled
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF, SUM_ROUND_OFF

_STEPS_PER_INPUT = 20
"""With more steps than this for each input, Clarabel was faster than HiGHS on storage problems."""


class StepWeights(NamedTuple):
    """Weights on x_t, on h_t and on what is added to x_{t+1}, each (modes, rows, entries)."""

    state: Array
    offset: Array
    added: Array


class Nominal:
    """The nominal loop of a policy or a controller.

    Attributes
    ----------
    policy : PolicyStructure
    folding : Folding
    start, disturbance : (n_x,) and (N, m, n_x) arrays
        z, and Bd d_t by time and mode.
    sides : (N + 1, 2 n_x, n_x) array
        The sides of each time, as weights on x_t.
    """

    def __init__(self, policy: PolicyStructure) -> None:
        assert policy.folding is not None
        plant = policy.system
        self.policy = policy
        self.folding = policy.folding
        self.start, self.disturbance = added_by(plant, policy.uncertainty.centre)
        closed_loop = product(plant.B, policy.stated_copy.feedback, plus=plant.A)
        # Rotations mix the states, so these are first brought to one size.
        typical = abs(closed_loop).mean(axis=(0, 1))
        units = matrix_balance(typical, permute=False, separate=True)[1][0]
        possible = plant.chain.reachable(plant.horizon)
        axes = choose_axes(closed_loop * units / units[:, None], possible)
        self.sides = np.concatenate([axes, -axes], axis=2).swapaxes(1, 2) / units
        self._from_axes = units[:, None] * axes

    def through_step(self, t: int, weights: Array) -> StepWeights:
        """Follow weights on (x_t, u_t, x_{t+1}) through step t. They may differ by mode."""
        plant = self.policy.system
        weights = np.broadcast_to(weights, (plant.chain.n_modes, *weights.shape[-2:]))
        matrices = plant.A[t], plant.B[t], self.policy.stated_copy.feedback[t]
        state, offset, added = through_plant(weights, *matrices)
        # The same sums over absolute values give the size against which a weight is round-off.
        state_terms, offset_terms, _ = through_plant(abs(weights), *map(abs, matrices))
        return StepWeights(
            zero_if_cancelled(state, state_terms, FACTOR_ROUND_OFF),
            zero_if_cancelled(offset, offset_terms, SUM_ROUND_OFF),
            added,
        )

    def on_sides(self, t: int, on_state: Array) -> Array:
        """Turn weights on x_t into weights on its sides, none of which is negative."""
        axes = self._from_axes[t]
        on_y = zero_if_cancelled(on_state @ axes, abs(on_state) @ abs(axes), FACTOR_ROUND_OFF)
        return np.concatenate([on_y, -on_y], axis=-1).clip(min=0)

    def of_next_state(self, rows: Array) -> Array:
        """Turn weights on x_{t+1} into weights on (x_t, u_t, x_{t+1})."""
        plant = self.policy.system
        return np.pad(rows, [(0, 0), (plant.n_x + plant.n_u, 0)])


def needs_presolve(system: System) -> bool:
    """Say whether a linear program with a copy of the inputs for each cell suits HiGHS best.

    Its presolve turns the inputs' limits into bounds, but it is slow along a thin chain of steps.
    Cells that lead back to themselves need its exact vertices, as any error would add up for ever.
    """
    return system.discount is not None or system.horizon <= _STEPS_PER_INPUT * system.n_u
