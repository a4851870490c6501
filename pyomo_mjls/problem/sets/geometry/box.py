"""A box around an intersection of inequalities, by bound propagation and without a solver.

The box need not be the smallest, and an end is infinite where propagation finds none.
`reduction.py` uses it to guess widths and to drop distant inequalities. `Region.extent` completes
it by solves.

A family holds the inequalities of one kind, as rows w = matrix @ x + offset. A face is a linear
inequality, and a slab is the pair of faces |w_k| ≤ 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.sets.kinds.base import Inequalities, NormBounds, joined
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.matrices import left_inverse, sparse_null_space, stacked
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import LAST_DIGITS


def bounding_box(families: Sequence[Inequalities], n: int) -> Array:
    """Return upper bounds (2, n) on -x and on x, over the x that meet all the inequalities.

    Each face a'x ≤ b gives a_j x_j ≤ b + Σ_{k≠j} max(-a_k x_k), once those maxima are finite. A
    norm bound on rows w contributes the faces |w_k| ≤ 1.
    """
    # The cast puts each row in a ball of its own, which is a slab.
    slabs = [family.cast(Ellipsoids) for family in families if isinstance(family, NormBounds)]
    faces = stacked([part.faces() for part in [*slabs, *families]], 1 + n)
    # Each row of `faces` is (b, -a').
    b = faces[:, :1].toarray()[:, 0]
    a = sparse.coo_array(-faces[:, 1:])
    # The arrays below have one entry for each non-zero a_j of each face.
    side = (a.data > 0).astype(np.intp)  # the row of `ends` that it bounds
    has_others = np.bincount(a.row)[a.row] > 1
    ends = np.full((2, n), np.inf)
    for _ in range(2):  # the faces of one coordinate, and then those that they make usable
        maxima = abs(a.data) * ends[1 - side, a.col]  # max(-a_j x_j)
        infinite = np.isinf(maxima)
        maxima[infinite] = 0.0
        others = np.bincount(a.row, maxima)[a.row] - maxima
        # Taking a large term out of the sum again loses digits of the others, so allow for that.
        others += LAST_DIGITS * np.bincount(a.row, abs(maxima))[a.row] * has_others
        bounds = (b[a.row] + others) / abs(a.data)
        # The other terms are finite if the face has no infinite term but, perhaps, this one.
        others_finite = np.bincount(a.row, infinite)[a.row] == infinite
        valid = others_finite & np.isfinite(bounds)
        np.minimum.at(ends, (side[valid], a.col[valid]), bounds[valid])
    if slabs and np.isinf(ends).any():
        # Where the rows determine x_j, it is a row of inverse @ (w - offset) with ‖w‖∞ ≤ 1.
        rows = joined(slabs)[0]
        null, free = sparse_null_space(rows.matrix)
        inverse = left_inverse(rows.matrix[:, ~free])
        middle = -inverse @ rows.offset
        radii = abs(inverse).sum(axis=1)
        # A coordinate that moves along the null space of the rows is not determined by them.
        radii[abs(null).sum(axis=1)[~free] > 0] = np.inf
        ends[:, ~free] = np.minimum(ends[:, ~free], [radii - middle, radii + middle])
    return ends
