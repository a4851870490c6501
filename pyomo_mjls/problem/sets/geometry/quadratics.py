"""The quadratic inequalities e'Me ≥ 0 that hold on a region, for the S-lemma. Here e = (1, ξ).

The S-lemma gives each a multiplier, so more of them make a bound tighter and the problem larger.
They are the ellipsoids around the region, its faces f'e ≥ 0, and products (f'e)(g'e) ≥ 0 of two
faces. Each symmetric M is flattened into one row of a sparse matrix. docs/mathematics.md lists
which are added where. `conic/robust.py`, `stages.py` and the worst-case analysis use them.

The region is the uncertainty set in coordinates ξ, with ζ = centre + basis @ ξ. It has a family of
inequalities for each kind: ellipsoids, budgets and half-spaces. A block is a group of coordinates
that shares no inequality with the rest.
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
"""The most products of faces. The multipliers of more would cost more than the LMI itself."""

_MOST_BOXED = 30
"""The most coordinates for which `_with_bounding_box` adds a box.

The faces of a larger box could exceed `_MOST_PRODUCTS`, and so cost the set its own products.
"""


def quadratics(region: Region, k: int = 1) -> Quadratics:
    """Return the ellipsoids around a region, its faces, and products of its faces.

    The S-lemma is to give each a k×k matrix as its multiplier. The limit on the number of products
    is `_MOST_PRODUCTS` / k³.
    """
    region = _with_bounding_box(region)
    most = _MOST_PRODUCTS / k**3
    plain = [ellipsoids_and_faces(region), face_products(region, most)]
    # Those of a budget also have auxiliary variables u, whose coefficients are the `balance`. The
    # plain inequalities get rows of zeros there.
    lifted = [part for family in region.families for part in family.products(most)]
    no_balance = sparse.csr_array((sum(part.shape[0] for part in plain), 0))
    return Quadratics(
        stacked([*plain, *(part.weights for part in lifted)], (1 + region.size) ** 2),
        sparse.csr_array(sparse.block_diag([no_balance, *(part.balance for part in lifted)])),
    )


def _with_bounding_box(region: Region) -> Region:
    """Add the smallest box around the blocks that hold a ball and are not symmetric about zero.

    A cap of a ball may be far smaller than the ball, which its own inequalities do not show. No box
    is added if those blocks have more than `_MOST_BOXED` coordinates.
    """
    curved = np.zeros(region.size, bool)
    for family in (family for family in region.families if not family.is_polyhedral):
        curved[first_columns(family.matrix)[family.sizes[family.group] > 1]] = True
    columns = np.flatnonzero(region.asymmetric & np.isin(region.blocks, region.blocks[curved]))
    if not 0 < len(columns) <= _MOST_BOXED:
        return region
    axes = selection(columns, region.size).toarray()
    # Upper bounds on -ξ_j and on ξ_j over the region.
    below, high = np.split(region.support(np.vstack([-axes, axes]))[0], 2)
    box = Ellipsoids.box(columns, -below, high, region.size)
    return Region.of(region.size, [*region.families, box])


def ellipsoids_and_faces(region: Region, within: Region | None = None) -> Sparse:
    """Return the ellipsoids around a region and its half-spaces, as flattened matrices.

    Directions that the ellipsoids and budgets leave unbounded are closed by a box around `within`,
    which is a bounded subset of the region, and by default the region itself. The inequalities then
    hold on `within`.
    """
    halfspaces = [family for family in region.families if not isinstance(family, NormBounds)]
    faces = stacked([family.faces() for family in halfspaces], 1 + region.size)
    ellipsoids = region.ellipsoids(within or region)
    return stacked([ellipsoids.quadratics(), linear_forms(faces)], (1 + region.size) ** 2)


def linear_forms(faces: Sparse) -> Sparse:
    """Return for each row f the flattened M with e'Me = f'e."""
    # It is the product of f'e with the first entry of e, which is 1.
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
    """Return the products of every two `asymmetric_faces`, if there are at most about `most`.

    Otherwise return the products within each block, or none if those are still too many.
    """
    faces = asymmetric_faces(region)
    blocks = region.blocks[first_columns(faces[:, 1:])]
    for labels in (np.zeros_like(blocks), blocks):
        counts = np.bincount(labels)
        terms = np.bincount(labels, np.diff(faces.indptr))
        # k faces with t non-zeros in all have about k²/2 products, with about t²/2 terms.
        if counts @ counts <= 2 * most and terms @ terms <= 2 * TERMS_IN_A_PRODUCT * most:
            return products_of_faces(faces, labels)
    return stacked([], faces.shape[1] ** 2)
