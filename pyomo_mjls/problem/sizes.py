"""Rough sizes of a system's states and inputs, for decisions that must not depend on units."""

from __future__ import annotations

import numpy as np

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.reading.entries import numeric_part


def state_sizes(system: System) -> Array:
    """Return the size (n_x,) that x0, drift and noise suggest for each state, or else zero."""
    sizes = np.maximum.reduce(
        [
            abs(numeric_part(system.x0)),
            np.sqrt(system.x0_cov.diagonal()),
            abs(numeric_part(system.drift)).max(axis=(0, 1)),
            abs(system.Bs).max(axis=(0, 1, 3), initial=0),
        ]
    )
    # States pass their size on to those that they drive. Growth is left out: feedback undoes it.
    coupling = abs(system.A).max(axis=(0, 1))
    coupling /= max(1.0, abs(np.linalg.eigvals(coupling)).max())
    for _ in range(system.n_x - 1):
        sizes = np.maximum(sizes, (coupling * sizes).max(axis=1))
    return sizes


def trajectory_sizes(system: System) -> Array:
    """Return a size for each column of the trajectory, or zero where the data suggests none.

    An input's size is the least that moves some state by that state's size.
    """
    states = state_sizes(system)
    known = states > 0
    effect = (abs(system.B).max(axis=(0, 1))[known] / states[known, None]).max(axis=0, initial=0)
    inputs = np.divide(1, effect, out=np.zeros(system.n_u), where=effect > 0)
    return np.concatenate([np.tile(states, system.horizon + 1), np.tile(inputs, system.horizon)])
