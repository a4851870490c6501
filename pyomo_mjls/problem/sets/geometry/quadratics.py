"""The quadratic inequalities that hold on a region, each of which gets a multiplier."""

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

MOST_PRODUCTS = 4000
"""With more products of faces, their multipliers would cost more than the matrix inequality."""
_MOST_BOXED = 30  # coordinates; more would crowd out the products of the set's own faces


def quadratics(region: Region, k: int = 1) -> Quadratics:
    """Return the ellipsoids around a region, its faces, and products of its faces.

    There are fewer products if each multiplier is a k×k matrix.
    """
    region = _boxed(region)
    width = 1 + region.size
    most = MOST_PRODUCTS / k**3
    extra = [part for family in region.families for part in family.products(most)]
    explicit = stacked([ellipsoids_and_faces(region), face_products(region, most)], width**2)
    parts = [Quadratics.of(explicit), *extra]
    return Quadratics(
        stacked([part.weights for part in parts], width**2),
        sparse.csr_array(sparse.block_diag([part.balance for part in parts])),
    )


def _boxed(region: Region) -> Region:
    """Add the least box around curved blocks that are lopsided.

    A cap of a ball may be far smaller than the ball, which its own inequalities do not show.
    """
    curved = np.zeros(region.size, bool)
    for family in (family for family in region.families if not family.is_polyhedral):
        curved[first_columns(family.matrix)[family.sizes[family.group] > 1]] = True
    columns = np.flatnonzero(region.lopsided & np.isin(region.blocks, region.blocks[curved]))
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
    kinds = [family for family in region.families if not isinstance(family, NormBounds)]
    faces = stacked([family.faces() for family in kinds], 1 + region.size)
    ellipsoids = region.ellipsoids(within or region)
    return stacked([ellipsoids.quadratics(), linear_forms(faces)], (1 + region.size) ** 2)


def linear_forms(faces: Sparse) -> Sparse:
    """Return linear functions of (1, ξ) as flattened matrices."""
    return outer_products(faces, selection(np.zeros(faces.shape[0], np.intp), faces.shape[1]))


def lopsided_faces(region: Region) -> Sparse:
    """Return the faces that take part in products. Symmetric blocks keep to Theorem 1."""
    faces = stacked([family.faces() for family in region.families], 1 + region.size)
    return faces[region.lopsided[first_columns(faces[:, 1:])]]


def products_of_faces(faces: Sparse, labels: Indices) -> Sparse:
    """Return the product of every two faces with the same label, as flattened matrices."""
    j, k = pairs(labels)
    return outer_products(faces[j], faces[k])


def face_products(region: Region, most: float = MOST_PRODUCTS) -> Sparse:
    """Return all products of faces if they are few enough, else those within blocks, else none."""
    faces = lopsided_faces(region)
    blocks = region.blocks[first_columns(faces[:, 1:])]
    for labels in (np.zeros_like(blocks), blocks):
        counts = np.bincount(labels)
        terms = np.bincount(labels, np.diff(faces.indptr))
        if counts @ counts <= 2 * most and terms @ terms <= 2 * TERMS_IN_A_PRODUCT * most:
            return products_of_faces(faces, labels)
    return stacked([], faces.shape[1] ** 2)
