"""Rows over several steps, rewritten so that a bound on each step's terms loses little.

A row is a linear function of the trajectory. Methods that bound it on every mode path know x_t only
within an upper and a lower bound, whose errors would add up over the steps. So the sum

    Σ_t R_{t+1} x_{t+1} - R_t x_t,

which is zero, is added to the row. R_t x_t predicts the row's terms from step t on, under the fixed
feedback F and averaged over the modes. Terms that cancel along the dynamics then cancel in the
weights, and only what the mode changes in that prediction is left on x_t.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, Indices


def telescoped(policy: PolicyStructure, readout: Readout) -> list[tuple[Indices, Array]]:
    """Return the rows that each step adds to, and their weights on (x_t, u_t, x_{t+1}).

    The rows must count in every mode.
    """
    plant = policy.system
    feedback = policy.stated_copy.feedback
    closed_loop = product(plant.B, feedback, plus=plant.A)
    possible = plant.chain.reachable(plant.horizon)
    R = np.zeros((len(readout), plant.n_x))
    stages = []
    for t in reversed(range(readout.steps)):
        rows, weights = readout.terms(t, 0)
        weights[:, -plant.n_x :] += R[rows]
        F = feedback[t, possible[t]].mean(axis=0)
        A = closed_loop[t, possible[t]].mean(axis=0)
        # There is no partial sum before a row's first step, so there R is zero.
        R[rows] = weights @ np.vstack([np.eye(plant.n_x), F, A]) * (readout.first[rows, None] < t)
        weights[:, : plant.n_x] -= R[rows]
        stages.append((rows, weights))
    return stages[::-1]
