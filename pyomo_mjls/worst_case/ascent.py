"""Local search for the maximum of a convex function f over a region, the uncertainty set.

The region is convex and has zero inside it. It is the product of its *blocks*, which are groups of
coordinates. A block is *overlapping* if it is not just the unit ball of one norm.

A convex function lies above its tangents, so the step p ← argmax over the region of ∇f(p)'p never
lowers it. That is the Frank-Wolfe method with full steps, and needs only the region's support
function. The result is a local maximum. The checks report it as the attained worst case, beside an
upper bound from elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF

Objective = Callable[[Array], tuple[Array, Array]]
"""Maps points (count, size) to their values (count,) and gradients (count, size)."""


def ascend(region: Region, objective: Objective, starts: Array, *, quick: bool) -> Array:
    """Return the best point found from the rows of `starts`, which need not lie in the region."""
    points = region.to_boundary(starts)  # each block is scaled along its ray from zero
    # A step is a conic program if a block is overlapping even in the region's standard coordinates.
    # Otherwise it is a formula, and far more steps are affordable.
    if region.standard[0].overlapping.any():
        n_starts, steps = (2, 3) if quick else (4, 20)
    else:
        n_starts, steps = (16, 20) if quick else (64, 2000)
        # One step from every start. `support` returns the maxima and then the maximisers.
        points = region.support(objective(points)[1])[1]
    # Only the best few starts are climbed from.
    order = np.argsort(-objective(points)[0], kind="stable")
    best, value = _climb(region, objective, points[order[:n_starts]], steps)

    # Every corner of a box can be a local maximum. The mirror image of a block, or of a
    # coordinate, is a neighbour that the gradient does not see.
    # Each row of `flipped` marks the coordinates that one neighbour negates.
    flipped = np.vstack([region.blocks == np.unique(region.blocks)[:, None], np.eye(region.size)])
    for _ in range(0 if quick else steps):
        neighbours = region.to_boundary(np.where(flipped, -best, best))
        values = objective(neighbours)[0]
        if values.max() <= value + FACTOR_ROUND_OFF * abs(value):
            break
        best, value = _climb(region, objective, neighbours[[values.argmax()]], steps)
    return best


def _climb(region: Region, objective: Objective, points: Array, steps: int) -> tuple[Array, float]:
    """Take Frank-Wolfe steps from each point, in place. Return the best point and its value."""
    values, gradients = objective(points)
    active = np.arange(len(points))  # the points that still improve
    for _ in range(steps):
        moved = region.support(gradients)[1]
        new_values, gradients = objective(moved)
        improved = new_values > values[active] + FACTOR_ROUND_OFF * np.abs(new_values)
        if not improved.any():
            break
        active = active[improved]
        gradients = gradients[improved]
        points[active] = moved[improved]
        values[active] = new_values[improved]
    return points[values.argmax()], values.max()
