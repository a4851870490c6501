"""Theorem 1's semidefinite relaxation over a product of balls, by ascent on a thin factor.

The relaxation replaces each coordinate of e = (1, p) by a short vector, and the rows R so formed
maximise tr(R'WR). That is again a convex function over a product of balls. Ascent does not care
how unequal the blocks' influence is, which is what stalls SCS when old disturbances fade.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_mjls.control.worst_case._region import Region
from pyomo_mjls.problem.arrays import Array

_STEPS = 20_000
_STATIONARY = 1e-12


def relax_over_balls(region: Region, W: Array) -> tuple[Array, Array]:
    """Return multipliers (blocks, 1, 1) and the factor R, for a W whose constant is zero."""
    owner = np.append(0, 1 + region.owner)
    starts = np.flatnonzero(np.diff(owner, prepend=-1))

    def lengths(R: Array) -> Array:
        return np.sqrt(np.add.reduceat(np.einsum("ij,ij->i", R, R), starts))

    def normalised(R: Array, fallback: Array) -> Array:
        sizes = lengths(R)[owner, None]
        return np.divide(R, sizes, out=fallback.copy(), where=sizes > 0)

    # Some solution has a rank r with r (r + 1) / 2 at most the number of constraints.
    rank = math.isqrt(2 * len(starts)) + 1
    R = np.random.default_rng(0).standard_normal((len(W), rank))
    R = previous = normalised(R, R)
    streak = 0
    for _ in range(_STEPS):
        # Momentum, dropped whenever it points downhill, takes the root of the number of steps.
        ahead = R + streak / (streak + 3) * (R - previous)
        # W has a zero in its corner, so the constant's row must move before the others do.
        if (length := np.linalg.norm(pull := W[0] @ ahead)) > 0:
            ahead[0] = pull / length
        previous, R = R, normalised(W @ ahead, R)
        R[0] = ahead[0]
        gradient = W @ R
        multipliers = lengths(gradient)
        residual = gradient - multipliers[owner, None] * R
        if np.linalg.norm(residual) <= _STATIONARY * multipliers.max():
            break
        streak = streak + 1 if np.vdot(residual, R - previous) > 0 else 0
    return multipliers[1:, None, None], R
