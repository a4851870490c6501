"""How the model copy's error δ and the purified outputs v move, and how far δ can go."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array

_SUFFIXES = 128
"""A box around δ follows so many mode paths exactly, since one step at a time would inflate it."""


def error_maps(policy: PolicyStructure) -> Array:
    """Return (v_t, δ_{t+1}) as a matrix over (1, δ_t, d_t less its centre), by time and mode.

    Noise is left out. The maps are zero if no input reads v or δ.
    """
    plant = policy.system
    maps = policy.errors.matrix()[..., : 1 + plant.n_x + plant.n_d]
    maps[:, :, : plant.n_y] *= ~policy.zero_outputs[:, None, :, None]
    return maps * (policy.output_memory != 0 or policy.stated_copy.feedback.any())


def error_boxes(policy: PolicyStructure, maps: Array) -> tuple[Array, Array]:
    """Return the lower and upper ends of (δ_t, d_t less its centre), for each time and θ_t.

    Where a mode cannot occur, its box is empty.
    """
    plant = policy.system
    chain = policy.system.chain
    N = plant.horizon
    m = chain.n_modes
    n_x = plant.n_x
    n_d = plant.n_d
    low, high = policy.uncertainty.region.extent
    basis = sparse.csr_array(policy.uncertainty.sparse_basis)
    centre = basis @ (low + high) / 2
    radius = abs(basis) @ (high - low) / 2
    centres, radii = np.zeros((2, N, m, n_x + n_d))
    centres[0, :, :n_x] = policy.mismatch.start + centre[:n_x]
    radii[0, :, :n_x] = radius[:n_x]
    centres[..., n_x:], radii[..., n_x:] = (a[n_x:].reshape(N, 1, n_d) for a in (centre, radius))
    q = chain.reachable(N)
    span = max(int(np.log(_SUFFIXES) / np.log(max(m, 2))), 1)
    for t in range(1, N):
        # On each path from the box at an earlier time, δ = middle + generators [-1, 1]^k.
        first = max(t - span, 0)
        modes = np.flatnonzero(q[first])
        middle = centres[first, modes, :n_x, None]
        generators = radii[first, modes, :n_x, None] * np.eye(n_x)
        for i in range(first, t):
            one, A, Bd = np.split(maps[i, modes, plant.n_y :], [1, 1 + n_x], axis=2)
            middle = product(A, middle, plus=one + Bd @ centres[i, 0, n_x:, None])
            generators = np.concatenate([product(A, generators), Bd * radii[i, 0, n_x:]], axis=2)
            paths, modes = np.nonzero(chain.at(i)[modes])
            middle = middle[paths]
            generators = generators[paths]
        reach = abs(generators).sum(axis=2, keepdims=True)
        for mode in np.unique(modes):
            own = modes == mode
            low = (middle - reach)[own].min(axis=0)
            high = (middle + reach)[own].max(axis=0)
            centres[t, mode, :n_x] = (high + low).T / 2
            radii[t, mode, :n_x] = (high - low).T / 2
    radii[~q] = -np.inf
    return centres - radii, centres + radii
