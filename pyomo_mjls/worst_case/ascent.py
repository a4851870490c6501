"""Local search for the maximum of a convex function over a region."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.support.linalg import Array

Objective = Callable[[Array], tuple[Array, Array]]
"""Maps points (count, size) to their values (count,) and gradients (count, size)."""

_PROGRESS = 1e-13


def ascend(region: Region, objective: Objective, starts: Array, *, quick: bool) -> Array:
    """Return the best point found from the rows of `starts`, which need not lie in the region."""
    # A step is a formula where no sets overlap, and a conic program where they do.
    candidates = region.to_boundary(starts)
    if region.standard[0].overlapping.any():
        width, steps = (2, 3) if quick else (4, 20)
    else:
        width, steps = (16, 20) if quick else (64, 2000)
        candidates = region.support(objective(candidates)[1])[1]
    order = np.argsort(-objective(candidates)[0], kind="stable")
    best, value = _climb(region, objective, candidates[order[:width]], steps)

    # Every corner of a box can be a local maximum. The mirror image of a block, or of a
    # coordinate, is a neighbour that the gradient does not see.
    flipped = np.vstack([region.blocks == np.unique(region.blocks)[:, None], np.eye(region.size)])
    mirrors = 1 - 2.0 * flipped
    for _ in range(0 if quick else steps):
        neighbours = region.to_boundary(mirrors * best)
        values = objective(neighbours)[0]
        if values.max() <= value + _PROGRESS * abs(value):
            break
        best, value = _climb(region, objective, neighbours[[values.argmax()]], steps)
    return best


def _climb(region: Region, objective: Objective, points: Array, steps: int) -> tuple[Array, float]:
    """Move each point to the maximiser of its tangent, which a convex function lies above."""
    values, gradients = objective(points)
    active = np.arange(len(points))
    for _ in range(steps):
        moved = region.support(gradients)[1]
        new_values, gradients = objective(moved)
        rising = new_values > values[active] + _PROGRESS * np.abs(new_values)
        if not rising.any():
            break
        active = active[rising]
        gradients = gradients[rising]
        points[active] = moved[rising]
        values[active] = new_values[rising]
    return points[values.argmax()], values.max()
