"""Local search for the maximum of a convex function over a region."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_mjls.control.worst_case.region import Region
from pyomo_mjls.problem.reading.arrays import Array

Objective = Callable[[Array], tuple[Array, Array]]
"""Maps points (count, size) to their values (count,) and gradients (count, size)."""

_PROGRESS = 1e-13


def ascend(region: Region, objective: Objective, starts: Array) -> Array:
    """Return the best point found from the rows of `starts`, which need not lie in the region."""
    # A step over balls is a formula. Over anything else it is a conic program.
    width, steps = (64, 2000) if region.is_product_of_balls else (4, 40)
    candidates = region.to_boundary(starts)
    order = np.argsort(-objective(candidates)[0], kind="stable")
    best, value = _climb(region, objective, candidates[order[:width]], steps)

    # Every corner of a box can be a local maximum. Each block is symmetric, so its mirror image
    # is a neighbour that the gradient does not see.
    mirrors = np.where(region.owner == np.arange(len(region.blocks))[:, None], -1.0, 1.0)
    for _ in range(steps):
        neighbours = mirrors * best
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
        active, gradients = active[rising], gradients[rising]
        points[active], values[active] = moved[rising], new_values[rising]
    return points[values.argmax()], values.max()
