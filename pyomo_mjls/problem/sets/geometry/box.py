"""A box around an intersection, as far as that takes no solver."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.kinds.base import Inequalities, NormBounds, joined
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.matrices import left_inverse, sparse_null_space, stacked

_LAST_DIGITS = 1e-15


def box_around(families: Sequence[Inequalities], n: int) -> Array:
    """Return bounds (2, n) on -ξ and on ξ. Some may be infinite."""
    norms = [family.cast(Ellipsoids) for family in families if isinstance(family, NormBounds)]
    faces = stacked([part.faces() for part in [*norms, *families]], 1 + n)
    room = faces[:, :1].toarray()[:, 0]
    terms = sparse.coo_array(-faces[:, 1:])
    side = (terms.data > 0).astype(np.intp)
    sizes = abs(terms.data)
    ends = np.full((2, n), np.inf)
    shared = np.bincount(terms.row)[terms.row] > 1
    for _ in range(2):
        # A face bounds a coordinate once the others in it are bounded the other way.
        helps = sizes * ends[1 - side, terms.col]
        endless = np.isinf(helps)
        helps = np.where(np.isinf(helps), 0.0, helps)
        settled = np.bincount(terms.row, endless)[terms.row] == endless
        others = np.bincount(terms.row, helps)[terms.row] - helps
        # Taking a large term out of the sum again loses the digits of the others.
        others += _LAST_DIGITS * np.bincount(terms.row, abs(helps))[terms.row] * shared
        bounds = (room[terms.row] + others) / sizes
        settled &= np.isfinite(bounds)
        np.minimum.at(ends, (side[settled], terms.col[settled]), bounds[settled])
    if norms and np.isinf(ends).any():
        # Where the rows w determine ξ, each |w_k| ≤ 1 bounds it.
        rows = joined(norms)[0]
        null, free = sparse_null_space(rows.matrix)
        inverse = left_inverse(rows.matrix[:, ~free])
        middle = -inverse @ rows.offset
        radii = abs(inverse).sum(axis=1)
        radii[abs(null).sum(axis=1)[~free] > 0] = np.inf
        ends[:, ~free] = np.minimum(ends[:, ~free], [radii - middle, radii + middle])
    return ends
