"""Removal of inequalities that lie far from an intersection of sets, such as |d| ≤ 1e20.

They do not shape the intersection, but would set its scale and so spoil each solve over it.
`reduction.py` calls this with a box around the intersection.

A family holds the inequalities of one kind as rows w = matrix @ x + offset, with a group of rows
for each inequality, such as ‖w‖ ≤ 1 (see `kinds/base.py`).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.sets.kinds.base import GroupedRows, Inequalities, NormBounds, joined
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.problem.sets.matrices import selection
from pyomo_mjls.support.linalg import Array, zero_if_cancelled
from pyomo_mjls.support.tolerances import EPSILON, FACTOR_ROUND_OFF

_DISTANT = 1e6
"""An inequality is dropped if it holds on the box magnified this many times.

A nearer one stays even if it is redundant, and keeps its effect on the analytic centre.
"""

_TANGENT_GAP = 1e-7
"""A ball counts as flat if ‖Av‖² < this · max |n'Av| over the box, in the terms of `_linearised`.

No solver resolves so small a gap between a ball and its tangent plane.
"""


def without_distant(families: Sequence[Inequalities], low: Array, high: Array) -> list[GroupedRows]:
    """Return the same set without its distant inequalities, given a box [low, high] around it.

    Ends of the box may be infinite. A convex set that lies strictly within one of its inequalities
    is the same without it. A ball so large that its boundary is flat within the box is replaced by
    a half-space, which enlarges the set negligibly.
    """
    bounded = np.isfinite(low) & np.isfinite(high) & (low <= high)
    low = np.where(bounded, low, 0.0)
    high = np.where(bounded, high, 0.0)
    middle = low / 2 + high / 2
    half_widths = np.where(bounded, high / 2 - low / 2, np.inf)
    # The half-widths of the magnified box, with room for the round-off of its middle.
    margin = _DISTANT * half_widths + FACTOR_ROUND_OFF * abs(middle)

    parts: list[GroupedRows] = []
    for family in families:
        w = family.matrix @ middle + family.offset
        # The largest value of each row on the magnified box, or of its magnitude under a norm.
        highest = (abs(w) if isinstance(family, NormBounds) else w) + abs(family.matrix) @ margin
        far = family.excess(highest) < 0  # which groups hold strictly even at those values
        near = family.take(~far[family.group])
        if isinstance(near, Ellipsoids) and not near.is_polyhedral:
            parts += _linearised(near, middle, half_widths)
        else:
            parts.append(near)
    return joined(parts)


def _linearised(balls: Ellipsoids, middle: Array, half_widths: Array) -> list[GroupedRows]:
    """Replace by its tangent half-space each ball so large that its boundary is flat in a box.

    Let the ball be ‖w + Av‖ ≤ 1 for x = middle + v, and let n = w / ‖w‖. Then n'(w + Av) ≤ 1 holds
    on the ball, and the gap between the two is at most about ‖Av‖². The boundary counts as flat if
    that is negligible beside the range of n'Av, over |v| ≤ half_widths.
    """
    normals = balls.maximiser(balls.matrix @ middle + balls.offset)  # n = w / ‖w‖
    group_sums = selection(balls.group, len(balls.sizes)).T
    projected = balls.scaled(normals)
    matrix = sparse.csr_array(group_sums @ projected.matrix)  # the row n'A of each ball
    matrix.eliminate_zeros()
    gaps = balls.sums((abs(balls.matrix) @ half_widths) ** 2)
    flat = (gaps < _TANGENT_GAP * (abs(matrix) @ half_widths)) & (balls.sizes > 1)
    offset = zero_if_cancelled(group_sums @ projected.offset - 1, np.ones(len(flat)), EPSILON)
    tangents = Halfspaces(matrix, offset, np.arange(len(flat)), balls.source[balls.starts])
    return [balls.take(~flat[balls.group]), tangents.take(flat)]
