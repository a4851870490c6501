"""The set of ξ: an intersection that is bounded and has zero strictly inside it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.geometry.box import box_around
from pyomo_mjls.problem.sets.geometry.lifted import Lifted
from pyomo_mjls.problem.sets.kinds.base import Inequalities, NormBounds, Rows, joined
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.matrices import (
    Mask,
    Sparse,
    components,
    first_columns,
    largest,
    left_inverse,
    lengths_by_label,
    selection,
    sparse_null_space,
    stacked,
)
from pyomo_mjls.support.linalg import Indices

_BATCH = 50_000  # the non-zeros of a conic program that serves several directions at once


@dataclass(frozen=True, eq=False)
class Region:
    """The points of `size` coordinates that meet some inequalities of each kind."""

    size: int
    families: tuple[Inequalities, ...]

    @classmethod
    def of(cls, size: int, parts: Iterable[Rows]) -> Region:
        """Return the region that any number of inequalities describe."""
        return cls(size, tuple(part for part in joined(parts) if isinstance(part, Inequalities)))

    @property
    def count(self) -> int:
        """The number of ellipsoids, budgets and half-spaces. A box has one for each entry."""
        return sum(len(family.sizes) for family in self.families)

    @property
    def is_polyhedral(self) -> bool:
        """Whether linear constraints describe it."""
        return all(family.is_polyhedral for family in self.families)

    @property
    def is_symmetric(self) -> bool:
        """Whether -ξ is known to lie in it along with ξ."""
        return not self.lopsided.any()

    @property
    def is_concentric(self) -> bool:
        """Whether it is an intersection of ellipsoids that are centred at zero."""
        return self.is_symmetric and all(isinstance(kind, Ellipsoids) for kind in self.families)

    @property
    def is_product_of_balls(self) -> bool:
        """Whether each block is a Euclidean unit ball, as an interval is."""
        return self.is_concentric and not self.overlapping.any()

    @property
    def is_ellipsoid(self) -> bool:
        """Whether it is one ellipsoid, for which the S-lemma is exact."""
        return self.count == 1 and isinstance(self.families[0], Ellipsoids)

    @cached_property
    def matrix(self) -> Sparse:
        """The rows of all kinds."""
        return stacked([family.matrix for family in self.families], self.size)

    @cached_property
    def _groups(self) -> Indices:
        sizes = np.concatenate([np.zeros(0, np.intp), *(family.sizes for family in self.families)])
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def _off_centre(self) -> Mask:
        """Which rows are in a group that is not symmetric about zero."""
        offsets = [np.zeros(0), *(family.offset for family in self.families)]
        return (np.bincount(self._groups, np.concatenate(offsets) != 0) > 0)[self._groups]

    @cached_property
    def blocks(self) -> Indices:
        """The label of each coordinate's block. The region is the product of its blocks."""
        return components(self.matrix, self._groups)

    @cached_property
    def lopsided(self) -> Mask:
        """Which coordinates are in a block that is not symmetric about zero."""
        return np.isin(self.blocks, self.blocks[first_columns(self.matrix)[self._off_centre]])

    @cached_property
    def _ties(self) -> Indices:
        """Labels of coordinates that can together be set to zero, without leaving the region."""
        own = np.arange(len(self._groups))
        first = np.searchsorted(self._groups, self._groups)
        return components(self.matrix, np.where(self._off_centre, first, own))

    def copies(self, read: Any) -> tuple[Region, Indices, Indices]:
        """Return a product of one copy of the region for each row of a sparse or dense matrix.

        Each copy keeps only the coordinates that its row reads, and those tied to them. The two
        arrays give the row and the original coordinate of each coordinate of the product.
        """
        n = self.size
        labels = self._ties
        members = selection(labels, n)
        needed = sparse.csr_array(read != 0, dtype=float) @ members

        def wanted(matrix: Sparse) -> tuple[Indices, Indices]:
            found = sparse.csr_array(needed @ matrix.T).sorted_indices().tocoo()
            return found.row.astype(np.intp), found.col.astype(np.intp)

        owners, coordinates = wanted(members)
        parts = []
        for family in self.families:
            copy, rows = wanted(members[first_columns(family.matrix)])
            terms = family.matrix[rows].tocoo()
            columns = np.searchsorted(owners * n + coordinates, copy[terms.row] * n + terms.col)
            matrix = sparse.csr_array((terms.data, (terms.row, columns)), (len(rows), len(owners)))
            group = copy * len(family) + family.group[rows]
            parts.append(family.take(rows, matrix=matrix, group=group))
        return Region.of(len(owners), parts), owners, coordinates

    def restricted(self, read: Mask) -> tuple[Region, Indices]:
        """Return the region as a function of some coordinates sees it, and those that it keeps."""
        kept = np.isin(self._ties, self._ties[read])
        if kept.all():
            return self, np.arange(self.size)
        if (key := kept.tobytes()) not in self._restrictions:
            self._restrictions[key] = self.copies(kept[None])[0].simplified()
        return self._restrictions[key], np.flatnonzero(kept)

    @cached_property
    def _restrictions(self) -> dict[bytes, Region]:
        return {}

    def simplified(self) -> Region:
        """Return the region in the simplest kinds of inequalities."""
        return Region.of(
            self.size, (new for family in self.families for new in family.simplified())
        )

    @cached_property
    def standard(self) -> tuple[Region, Sparse]:
        """The region over p, where ξ = basis @ p, and that basis.

        Where a symmetric block has no more rows than coordinates, p is the rows themselves. A
        lone ellipsoid is then the unit ball, and a box on a rotated signal the unit box.
        """
        if not self.overlapping.any():
            return self, selection(np.arange(self.size), self.size)
        region = self.simplified()
        labels = region.blocks
        matrix = region.matrix
        n = self.size
        row_labels = labels[first_columns(matrix)]
        square = (np.bincount(row_labels, minlength=n) == np.bincount(labels, minlength=n))[labels]
        square &= ~region.lopsided
        rows = square[first_columns(matrix)]
        columns = np.flatnonzero(square)
        columns = columns[np.argsort(labels[columns], kind="stable")]
        order = np.flatnonzero(rows)[np.argsort(row_labels[rows], kind="stable")]
        units = sparse.csr_array((np.ones(len(order)), (order, columns)), shape=matrix.shape)
        basis = left_inverse(matrix[order]) @ units[order] + sparse.diags_array(1.0 - square)
        matrix = sparse.csr_array(units + sparse.diags_array(1.0 - rows) @ matrix)
        parts = zip(region.families, region.split(np.arange(len(rows))), strict=True)
        families = tuple(dataclasses.replace(family, matrix=matrix[own]) for family, own in parts)
        return Region(n, families), sparse.csr_array(basis)

    def split(self, values: Any) -> list[Any]:
        """Cut values for all rows, along the last axis, into those of each kind."""
        ends = np.cumsum([len(family) for family in self.families], dtype=np.intp)
        return np.split(values, ends, axis=-1)[:-1]

    @cached_property
    def overlapping(self) -> Mask:
        """Which coordinates are in a block that is more than one unit ball of some norm."""
        crowded = np.bincount(self.matrix.indices, abs(self.matrix.data - 1) > 1e-15, self.size) > 0
        crowded |= np.bincount(self.matrix.indices, minlength=self.size) > 1
        return self.lopsided | np.isin(self.blocks, self.blocks[crowded])

    def to_boundary(self, points: Array, *, outwards: bool = True) -> Array:
        """Move each block of each row along its ray from zero, to where it leaves the region."""
        count = self.blocks.max(initial=-1) + 1
        nearness = np.full((len(points), count), 0.0 if outwards else 1.0)
        for family in self.families:
            labels = self.blocks[first_columns(family.matrix)[family.starts]]
            reach = family.reach((family.matrix @ points.T).T)
            nearness = np.maximum(nearness, largest(1 / reach, labels, count))
        return points / np.where(nearness > 0, nearness, 1.0)[:, self.blocks]

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Draw points whose blocks are independent, and uniform where they are ellipsoids."""
        region, basis = self.standard
        edges = region.to_boundary(random.standard_normal((count, self.size)))
        sizes = np.bincount(region.blocks)
        radii = random.random((count, len(sizes))) ** (1 / sizes)
        return (basis @ (edges * radii[:, region.blocks]).T).T

    def support(self, directions: Array) -> tuple[Array, Array]:
        """Return an upper bound on max c'ξ and a maximiser, for each row c.

        The bound does not rest on the accuracy of a solver. It is infinite where none is known.
        """
        region, basis = self.standard
        bounds, points, errors = region._support((basis.T @ directions.T).T)
        if errors.any():
            bounds += abs(errors) @ np.maximum(-region.extent[0], region.extent[1])
        return np.where(np.isfinite(bounds), bounds, np.inf), (basis @ points.T).T

    def _support(self, directions: Array) -> tuple[Array, Array, Array]:
        """Return b, maximisers and e, where c'ξ ≤ b + e'ξ on the region and e is tiny."""
        hard = self.overlapping
        points = np.zeros(directions.shape)
        for family in self.families:
            columns = first_columns(family.matrix)
            points[:, columns] = family.maximiser(directions[:, columns])
        points[:, hard] = 0.0
        bounds = (directions * points).sum(axis=1)
        errors = np.zeros(directions.shape)
        asking = np.flatnonzero(directions[:, hard].any(axis=1))
        batch = max(_BATCH // max(self.matrix.nnz, 1), 1)
        for rows in (asking[i : i + batch] for i in range(0, len(asking), batch)):
            product, owners, columns = self.copies(directions[rows] * hard)
            at = rows[owners], columns
            shares, points[at], errors[at] = product._solved_support(directions[at])
            np.add.at(bounds, at[0], shares)
        return bounds, points, errors

    def _solved_support(self, c: Array) -> tuple[Array, Array, Array]:
        """Return what `_support` does for one row, with b spread over the coordinates.

        For any multipliers y of the rows w = matrix ξ + offset, c'ξ is at most

            max y'w - y'offset + (c - matrix'y)'ξ.
        """
        lifted = Lifted.of(self.families)
        sizes = lengths_by_label(c, self.blocks, self.size)
        sizes = np.where(sizes > 0, sizes, 1.0)[self.blocks]
        point, z = lifted.maximise(np.pad(c / sizes, (0, lifted.matrix.shape[1] - self.size)))
        columns = first_columns(self.matrix)
        y = -(lifted.reads.T @ z) * sizes[columns]
        parts = zip(self.families, self.split(y), strict=True)
        values = np.concatenate([own * (kind.maximiser(own) - kind.offset) for kind, own in parts])
        inside = self.to_boundary(point[None, : self.size], outwards=False)[0]
        return np.bincount(columns, values, self.size).astype(float), inside, c - self.matrix.T @ y

    @cached_property
    def extent(self) -> tuple[Array, Array]:
        """The lower and the upper ends of a box around the region."""
        ends = box_around(self.families, self.size)
        side, columns = np.nonzero(np.isinf(ends))
        if len(columns):
            (region, basis) = self.standard
            signs = 2.0 * side[:, None] - 1
            bounds, _, errors = region._support(signs * basis[columns].toarray())
            # The largest |ξ_j|, r, obeys r ≤ max b + ‖e‖₁ r.
            errors = abs(errors).sum(axis=1)
            ends[side, columns] = bounds
            radius = ends.max() / (1 - errors.max()) if errors.max() < 1 else np.inf
            ends[side, columns] += errors * radius
        return -ends[0], ends[1]

    def ellipsoids(self, within: Region) -> Ellipsoids:
        """Return the ellipsoids that the inequalities imply, for a region that is not a point.

        Directions that those leave open are closed by the box around a region `within` this one.
        """
        norms = [family for family in self.families if isinstance(family, NormBounds)]
        parts = [part for family in norms for part in family.ellipsoids()]
        null, _ = sparse_null_space(stacked([part.matrix for part in norms], self.size))
        if len(open_ := np.unique(null.nonzero()[0])):
            low, high = (end[open_] for end in within.extent)
            parts.append(Ellipsoids.box(open_, low, high, self.size))
        return joined(part.cast(Ellipsoids, apart=False) for part in parts)[0]

    @cached_property
    def factors(self) -> Ellipsoids:
        """Ellipsoids around the region, each widened until it is centred at zero."""
        own = self.ellipsoids(self)
        centred = dataclasses.replace(own, offset=np.zeros(len(own)))
        return centred.scaled(1 / (1 + own.norms(own.offset))[own.group])

    @cached_property
    def typical_sizes(self) -> Array:
        """A positive size for each coordinate, at which all together about fill the region."""
        if not self.size:
            return np.ones(0)
        weights = self.factors.matrix.power(2).sum(axis=0)
        return np.sqrt(len(self.factors.sizes) / self.size / weights)
