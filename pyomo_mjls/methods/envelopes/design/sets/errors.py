"""How the estimation error δ and the purified outputs v move, and a box around δ.

The controller runs a copy x̂ of the plant. δ = x - x̂, and v is the measured output less the
copy's. Neither depends on the gains, only on the modes θ_t and the disturbances d_t.
`coordinates.py` needs their maps, and a box around (δ_t, d_t) for the entries that the modes
multiply differently.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array

_CHEAP_PATHS = 128
"""The box around δ_t follows the last s steps exactly, on each of m^s ≤ this many mode paths.

A new box at each step would inflate it.
"""

_LEAST_SPAN = 3
_MOST_PATHS = 15_000
"""With many modes s is still `_LEAST_SPAN`, or as near to that as so many paths allow."""


def error_maps(policy: PolicyStructure) -> Array:
    """Return (v_t, δ_{t+1}) as a matrix over (1, δ_t, d_t less its centre), by time and mode.

    Noise is left out. The maps are zero if no input reads v or δ.
    """
    plant = policy.system
    maps = policy.errors.matrix()[..., : 1 + plant.n_x + plant.n_d]
    # Clear the rows of those entries of v that are always zero.
    maps[:, :, : plant.n_y] *= ~policy.zero_outputs[:, None, :, None]
    is_read = policy.output_memory != 0 or policy.stated_copy.feedback.any()
    return maps if is_read else 0 * maps


def error_boxes(policy: PolicyStructure, maps: Array) -> tuple[Array, Array]:
    """Return the lower and upper ends of (δ_t, d_t less its centre), for each time and θ_t.

    Both have shape (N, modes, n_x + n_d). Where a mode cannot occur, its box is empty.
    """
    plant = policy.system
    N = plant.horizon
    n_x = plant.n_x
    # A box around the uncertain vector (the offset of x_0, then all d_t), less its centre.
    low, high = policy.uncertainty.region.extent
    basis = sparse.csr_array(policy.uncertainty.sparse_basis)
    centre = basis @ (low + high) / 2
    radius = abs(basis) @ (high - low) / 2
    centres, radii = np.zeros((2, N, plant.chain.n_modes, n_x + plant.n_d))
    # `mismatch.start` is the known part of x_0 that x̂_0 lacks.
    centres[0, :, :n_x] = policy.mismatch.start + centre[:n_x]
    radii[0, :, :n_x] = radius[:n_x]
    centres[..., n_x:], radii[..., n_x:] = (
        a[n_x:].reshape(N, 1, plant.n_d) for a in (centre, radius)
    )
    possible = plant.chain.reachable(N)
    cheap, most = np.log([_CHEAP_PATHS, _MOST_PATHS]) / np.log(max(plant.chain.n_modes, 2))
    span = int(max(cheap, min(most, _LEAST_SPAN), 1))
    for t in range(1, N):
        # On each path from the box at an earlier time, δ lies in the zonotope
        # middle + generators [-1, 1]^k. `modes` has the last mode of each path.
        first = max(t - span, 0)
        modes = np.flatnonzero(possible[first])
        middle = centres[first, modes, :n_x, None]
        generators = radii[first, modes, :n_x, None] * np.eye(n_x)
        for i in range(first, t):
            if i > first:  # branch into each possible θ_i
                paths, modes = np.nonzero(plant.chain.at(i - 1)[modes])
                middle = middle[paths]
                generators = generators[paths]
            one, A, Bd = np.split(maps[i, modes, plant.n_y :], [1, 1 + n_x], axis=2)
            # The box around d_i is the same in all modes, so that of mode 0 serves.
            middle = product(A, middle, plus=one + Bd @ centres[i, 0, n_x:, None])
            generators = np.concatenate([product(A, generators), Bd * radii[i, 0, n_x:]], axis=2)
        half_widths = abs(generators).sum(axis=2, keepdims=True)
        # Enclose the zonotopes of all paths that a mode can follow.
        follows = plant.chain.at(t - 1)[modes] > 0
        for mode in np.flatnonzero(possible[t]):
            own = follows[:, mode]
            low = (middle - half_widths)[own].min(axis=0)
            high = (middle + half_widths)[own].max(axis=0)
            centres[t, mode, :n_x] = (high + low).T / 2
            radii[t, mode, :n_x] = (high - low).T / 2
    radii[~possible] = -np.inf
    return centres - radii, centres + radii
