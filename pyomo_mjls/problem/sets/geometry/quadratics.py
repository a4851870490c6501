"""The quadratic inequalities e'Me ≥ 0 that hold on a region, for the S-lemma. Here e = (1, ξ).

The S-lemma gives each a multiplier, so more of them make a bound tighter and the problem larger.
They are the ellipsoids around the region, its faces f'e ≥ 0, and products (f'e)(g'e) ≥ 0 of two
faces. Each symmetric M is flattened into one row of a sparse matrix. docs/mathematics.md lists
which are added where. `conic/robust.py`, `stages.py` and the worst-case analysis use them.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import TERMS_IN_A_PRODUCT, NormBounds, Quadratics
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.matrices import (
    Sparse,
    first_columns,
    outer_products,
    pairs,
    selection,
    stacked,
)
from pyomo_mjls.support.linalg import Indices

_MOST_PRODUCTS = 4000
"""With more products of faces, their multipliers would cost more than the matrix inequality."""

_MOST_BOXED = 30
"""A box on more coordinates would crowd out the products of the set's own faces."""


def quadratics(region: Region, k: int = 1) -> Quadratics:
    """Return the ellipsoids around a region, its faces, and products of its faces.

    If each multiplier is a k×k matrix, k³ times fewer products are allowed.
    """
    region = _with_bounding_box(region)
    most = _MOST_PRODUCTS / k**3
    plain = [ellipsoids_and_faces(region), face_products(region, most)]
    # These have auxiliary variables, in which the plain ones have no coefficients.
    lifted = [part for family in region.families for part in family.products(most)]
    no_balance = sparse.csr_array((sum(part.shape[0] for part in plain), 0))
    return Quadratics(
        stacked([*plain, *(part.weights for part in lifted)], (1 + region.size) ** 2),
        sparse.csr_array(sparse.block_diag([no_balance, *(part.balance for part in lifted)])),
    )


def _with_bounding_box(region: Region) -> Region:
    """Add the smallest box around the blocks that hold a ball and are not symmetric about zero.

    A cap of a ball may be far smaller than the ball, which its own inequalities do not show.
    """
    curved = np.zeros(region.size, bool)
    for family in (family for family in region.families if not family.is_polyhedral):
        curved[first_columns(family.matrix)[family.sizes[family.group] > 1]] = True
    columns = np.flatnonzero(region.asymmetric & np.isin(region.blocks, region.blocks[curved]))
    if not 0 < len(columns) <= _MOST_BOXED:
        return region
    axes = selection(columns, region.size).toarray()
    below, high = np.split(region.support(np.vstack([-axes, axes]))[0], 2)
    box = Ellipsoids.box(columns, -below, high, region.size)
    return Region.of(region.size, [*region.families, box])


def ellipsoids_and_faces(region: Region, within: Region | None = None) -> Sparse:
    """Return the ellipsoids around a region, and the faces that those do not imply.

    Where the region is not bounded, it is closed with the box around a region `within` it.
    """
    halfspaces = [family for family in region.families if not isinstance(family, NormBounds)]
    faces = stacked([family.faces() for family in halfspaces], 1 + region.size)
    ellipsoids = region.ellipsoids(within or region)
    return stacked([ellipsoids.quadratics(), linear_forms(faces)], (1 + region.size) ** 2)


def linear_forms(faces: Sparse) -> Sparse:
    """Return for each row f the flattened M with e'Me = f'e."""
    return outer_products(faces, selection(np.zeros(faces.shape[0], np.intp), faces.shape[1]))


def asymmetric_faces(region: Region) -> Sparse:
    """Return the faces of the blocks that are not symmetric about zero, as rows over (1, ξ).

    Only these take part in products. Symmetric blocks keep to their ellipsoids, as in Theorem 1 of
    Kotsalis and Lan.
    """
    faces = stacked([family.faces() for family in region.families], 1 + region.size)
    return faces[region.asymmetric[first_columns(faces[:, 1:])]]


def products_of_faces(faces: Sparse, labels: Indices) -> Sparse:
    """Return the product of every two faces with the same label, as flattened matrices."""
    j, k = pairs(labels)
    return outer_products(faces[j], faces[k])


def face_products(region: Region, most: float = _MOST_PRODUCTS) -> Sparse:
    """Return all products of faces if they are few enough, else those within blocks, else none."""
    faces = asymmetric_faces(region)
    blocks = region.blocks[first_columns(faces[:, 1:])]
    for labels in (np.zeros_like(blocks), blocks):
        counts = np.bincount(labels)
        terms = np.bincount(labels, np.diff(faces.indptr))
        # k faces with t non-zeros in all have about k²/2 products, with about t²/2 terms.
        if counts @ counts <= 2 * most and terms @ terms <= 2 * TERMS_IN_A_PRODUCT * most:
            return products_of_faces(faces, labels)
    return stacked([], faces.shape[1] ** 2)
