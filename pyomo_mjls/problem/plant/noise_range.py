"""A convex set around all values of one step's noise, over which hard limits must hold.

A limit is linear in the noise, so it holds at all values just if it holds on their convex hull.
Each face of the hull takes a multiplier in every limit that it reaches. Where those would be too
many, the box around the values stands in, and a limit over that is only sufficient.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import spatial

from pyomo_mjls.support.decorrelation import Decorrelation
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF

_MOST_FACES = 64
"""A hull with more faces is replaced by its box."""

_MOST_DIMENSIONS = 4
_FEW_POINTS = 12
"""In more dimensions, a hull is computed only of so few points: its faces grow exponentially."""


@dataclass(frozen=True, eq=False)
class Range:
    """The points centre + basis ξ, with normals @ ξ ≤ limits, or else with ‖ξ‖∞ ≤ 1.

    Attributes
    ----------
    centre, basis : (n_e,) and (n_e, n) arrays
    faces : (normals, limits) or None
        Zero is strictly inside them, and each entry of ξ reaches about 1.
    is_exact : bool
        Whether this is the convex hull of the values.
    """

    centre: Array
    basis: Array
    faces: tuple[Array, Array] | None = None
    is_exact: bool = True

    @classmethod
    def box(cls, lower: Array, upper: Array, *, is_exact: bool = True) -> Range:
        """Return the box between two corners."""
        radii = upper / 2 - lower / 2
        centre = lower / 2 + upper / 2
        centre[abs(centre) <= SUM_ROUND_OFF * radii] = 0.0
        return cls(centre, np.diag(radii)[:, radii > 0], is_exact=is_exact)

    @classmethod
    def around(cls, points: Array, decorrelation: Decorrelation) -> Range:
        """Return the hull or the box of some rows, which have mean zero and this decorrelation."""
        points = np.unique(points, axis=0)
        lower = points.min(axis=0)
        upper = points.max(axis=0)
        varies = upper > lower
        corners = ((points == lower) | (points == upper)).all(axis=1)
        if int(corners.sum()) == 2 ** int(varies.sum()):
            return cls.box(lower, upper)

        # In white coordinates the points span all dimensions, and the hull is well conditioned.
        white = points @ decorrelation.inverse[decorrelation.is_new].T
        reach = abs(white).max(axis=0)
        basis = decorrelation.basis[:, decorrelation.is_new] * reach
        xi = white / reach
        normals = _hull_normals(xi)
        is_exact = normals is not None
        if normals is None:
            if xi.shape[1] == varies.sum():
                return cls.box(lower, upper, is_exact=False)
            normals = np.vstack([basis[varies], -basis[varies]])  # the box, within the span
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        # The points themselves set the limits, so the set holds them whatever the normals are.
        return cls(np.zeros(len(lower)), basis, (normals, (xi @ normals.T).max(axis=0)), is_exact)


def _hull_normals(points: Array) -> Array | None:
    """Return the unit normal of each face of the rows' convex hull, if that is affordable."""
    count, dimensions = points.shape
    if dimensions == 1:
        return np.array([[1.0], [-1.0]])
    if dimensions > _MOST_DIMENSIONS and count > max(_FEW_POINTS, dimensions + 1):
        return None
    try:
        hull = spatial.ConvexHull(points)
    except spatial.QhullError:
        return None
    # Qhull cuts a face into simplices, which all have its normal.
    normals = np.unique(hull.equations[:, :-1], axis=0)
    normals[abs(normals) <= SUM_ROUND_OFF] = 0.0
    return normals if len(normals) <= _MOST_FACES else None
