"""Inequalities that lie far from an intersection. They do not shape it, but would set its scale."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.kinds.base import ROUND_OFF, Inequalities, NormBounds, Rows, joined
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.problem.sets.matrices import selection
from pyomo_mjls.support.linalg import snapped

_FAR = 1e6  # in widths of the set. A nearer inequality keeps its pull on the analytic centre.
_FLAT = 1e-7  # the gap between a ball and its tangent that no solver resolves, in widths of the set


def without_far(families: Sequence[Inequalities], low: Array, high: Array) -> list[Rows]:
    """Return the same set, given a box around it whose ends may be infinite.

    A convex set that lies strictly within one of its inequalities is the same without it.
    """
    bounded = np.isfinite(low) & np.isfinite(high) & (low <= high)
    low = np.where(bounded, low, 0.0)
    high = np.where(bounded, high, 0.0)
    middle = low / 2 + high / 2
    reach = np.where(bounded, high / 2 - low / 2, np.inf)
    margin = _FAR * reach + ROUND_OFF * abs(middle)

    parts: list[Rows] = []
    for family in families:
        w = family.matrix @ middle + family.offset
        highest = (abs(w) if isinstance(family, NormBounds) else w) + abs(family.matrix) @ margin
        far = family.excess(highest) < 0
        near = family.take(~far[family.group])
        if isinstance(near, Ellipsoids) and not near.is_polyhedral:
            parts += _flattened(near, middle, reach)
        else:
            parts.append(near)
    return joined(parts)


def _flattened(balls: Ellipsoids, middle: Array, reach: Array) -> list[Rows]:
    """Put its tangent in the place of each ball that is so large that its edge is flat in a box.

    With w at the middle and n = w / ‖w‖, the tangent n'(w + Av) ≤ 1 holds on the ball. It is at
    most about ‖Av‖² from it.
    """
    normals = balls.maximiser(balls.matrix @ middle + balls.offset)
    adding = selection(balls.group, len(balls.sizes)).T
    along = balls.scaled(normals)
    matrix = sparse.csr_array(adding @ along.matrix)
    matrix.eliminate_zeros()
    gaps = balls.sums((abs(balls.matrix) @ reach) ** 2)
    flat = (gaps < _FLAT * (abs(matrix) @ reach)) & (balls.sizes > 1)
    offset = snapped(adding @ along.offset - 1, np.ones(len(flat)), np.finfo(float).eps)
    tangents = Halfspaces(matrix, offset, np.arange(len(flat)), balls.source[balls.starts])
    return [balls.take(~flat[balls.group]), tangents.take(flat)]
