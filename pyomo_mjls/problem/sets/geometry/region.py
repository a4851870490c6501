"""The set of ξ: an intersection that is bounded and has zero strictly inside it.

The uncertainty is ζ = centre + basis @ ξ. `reduction.py` builds the `Region` of ξ, and designs and
analyses ask it for its structure, its support function max c'ξ, a box or ellipsoids around it, and
samples. It has one family of inequalities of each kind: ellipsoids, half-spaces and budgets
(‖w‖∞ ≤ 1, ‖w‖₁ ≤ Γ). A family keeps groups of rows w = matrix @ ξ + offset in a simple set, such as
the unit ball. Each group is one inequality (see `kinds/base.py`).

A block is a smallest set of coordinates that shares no group with the rest, so that the region is
the product of its blocks. A block that is just the unit ball of one norm has closed forms. The
others are called overlapping, and take a conic solve.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.sets.geometry.box import bounding_box
from pyomo_mjls.problem.sets.geometry.lifted import Lifted
from pyomo_mjls.problem.sets.kinds.base import GroupedRows, Inequalities, NormBounds, joined
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.matrices import (
    Sparse,
    components,
    first_columns,
    left_inverse,
    lengths_by_label,
    max_by_label,
    selection,
    sparse_null_space,
    stacked,
)
from pyomo_mjls.support.linalg import Array, Indices, Mask
from pyomo_mjls.support.tolerances import LAST_DIGITS

_BATCH_NONZEROS = 50_000
"""One solve gives the support function in up to this / (the region's non-zeros) directions."""


@dataclass(frozen=True, eq=False)
class Region:
    """The points of `size` coordinates that meet some inequalities of each kind."""

    size: int
    families: tuple[Inequalities, ...]
    _restrictions: dict[bytes, Region] = dataclasses.field(
        default_factory=dict, init=False, repr=False
    )
    """What `restricted` has returned, by its mask of kept coordinates."""

    @classmethod
    def of(cls, size: int, parts: Iterable[GroupedRows]) -> Region:
        """Return the region that any number of inequalities describe."""
        return cls(size, tuple(part for part in joined(parts) if isinstance(part, Inequalities)))

    @property
    def count(self) -> int:
        """The number of ellipsoids, budgets and half-spaces. A box has one for each entry."""
        return sum(len(family.sizes) for family in self.families)

    @property
    def is_symmetric(self) -> bool:
        """Whether the region is known to hold -ξ along with each ξ."""
        return not self.asymmetric.any()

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
        """The matrices of all families, stacked."""
        return stacked([family.matrix for family in self.families], self.size)

    @cached_property
    def _groups(self) -> Indices:
        """The group of each row of `matrix`, numbered through all families."""
        sizes = np.concatenate([np.zeros(0, np.intp), *(family.sizes for family in self.families)])
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def _off_centre(self) -> Mask:
        """Which rows are in a group that has an offset, and so is not symmetric about zero."""
        offsets = [np.zeros(0), *(family.offset for family in self.families)]
        return (np.bincount(self._groups, np.concatenate(offsets) != 0) > 0)[self._groups]

    @cached_property
    def blocks(self) -> Indices:
        """The label of each coordinate's block. The region is the product of its blocks."""
        return components(self.matrix, self._groups)

    @cached_property
    def asymmetric(self) -> Mask:
        """Which coordinates are in a block that is not symmetric about zero."""
        return np.isin(self.blocks, self.blocks[first_columns(self.matrix)[self._off_centre]])

    @cached_property
    def _coupling(self) -> Indices:
        """Label the coordinates so that zeroing all with one label keeps any point in the region.

        A block may hold several such classes. A norm that is centred at zero only falls when some
        of its rows become zero, so it couples the coordinates within each row alone. An off-centre
        group couples all that it reads.
        """
        own = np.arange(len(self._groups))
        first = np.searchsorted(self._groups, self._groups)  # the first row of each row's group
        return components(self.matrix, np.where(self._off_centre, first, own))

    def copies(self, read: Any) -> tuple[Region, Indices, Indices]:
        """Return the product of one copy of the region for each row of a matrix over ξ.

        It lets one program maximise many linear functions, each over its own ξ. A copy keeps only
        the coordinates at which its row of `read` is not zero, and those in the same class of
        `_coupling`. The others can be set to zero without leaving the region or changing the
        function.

        Returns
        -------
        product : Region
        owners, coordinates : (product.size,) arrays
            The row of `read` and the entry of ξ that each coordinate of the product belongs to.
        """
        n = self.size
        # members[j, c] says that coordinate j is in class c, and needed[i, c] that copy i keeps c.
        members = selection(self._coupling, n)
        needed = sparse.csr_array(read != 0, dtype=float) @ members

        def needed_items(classes: Sparse) -> tuple[Indices, Indices]:
            """Return the sorted pairs (copy, item) for the coordinates or rows that a copy keeps.

            Row i of `classes` marks the class of item i.
            """
            found = sparse.csr_array(needed @ classes.T).sorted_indices().tocoo()
            return found.row.astype(np.intp), found.col.astype(np.intp)

        owners, coordinates = needed_items(members)
        parts = []
        for family in self.families:
            copy, rows = needed_items(members[first_columns(family.matrix)])
            terms = family.matrix[rows].tocoo()
            # Look up each term's pair (copy, entry of ξ) among the coordinates of the product.
            columns = np.searchsorted(owners * n + coordinates, copy[terms.row] * n + terms.col)
            matrix = sparse.csr_array((terms.data, (terms.row, columns)), (len(rows), len(owners)))
            group = copy * len(family) + family.group[rows]  # distinct between the copies
            parts.append(family.take(rows, matrix=matrix, group=group))
        return Region.of(len(owners), parts), owners, coordinates

    def restricted(self, read: Mask) -> tuple[Region, Indices]:
        """Return the projection onto the coordinates `read` and those coupled to them.

        Also return the indices of the coordinates that it keeps.
        """
        kept = np.isin(self._coupling, self._coupling[read])
        if kept.all():
            return self, np.arange(self.size)
        if (key := kept.tobytes()) not in self._restrictions:
            self._restrictions[key] = self.copies(kept[None])[0].simplified()
        return self._restrictions[key], np.flatnonzero(kept)

    def simplified(self) -> Region:
        """Return the region in the simplest kinds of inequalities."""
        return Region.of(
            self.size, (new for family in self.families for new in family.simplified())
        )

    @cached_property
    def standard(self) -> tuple[Region, Sparse]:
        """The region in simpler coordinates p, and the basis with ξ = basis @ p.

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
        # The coordinates and the rows of the symmetric blocks that have as many of each.
        square = (np.bincount(row_labels, minlength=n) == np.bincount(labels, minlength=n))[labels]
        square &= ~region.asymmetric
        rows = square[first_columns(matrix)]
        # Within each such block, the k-th row becomes the k-th coordinate of p.
        columns = np.flatnonzero(square)
        columns = columns[np.argsort(labels[columns], kind="stable")]
        order = np.flatnonzero(rows)[np.argsort(row_labels[rows], kind="stable")]
        units = sparse.csr_array((np.ones(len(order)), (order, columns)), shape=matrix.shape)
        # Those blocks get the inverse of their rows as a basis, and `units` as their new rows. The
        # diagonal matrices keep the other coordinates and the other rows as they are.
        basis = left_inverse(matrix[order]) @ units[order] + sparse.diags_array(1.0 - square)
        matrix = sparse.csr_array(units + sparse.diags_array(1.0 - rows) @ matrix)
        parts = zip(region.families, region.split(np.arange(len(rows))), strict=True)
        families = tuple(dataclasses.replace(family, matrix=matrix[own]) for family, own in parts)
        return Region(n, families), sparse.csr_array(basis)

    def split(self, values: Any) -> list[Any]:
        """Cut values for all rows of `matrix`, along the last axis, into those of each family."""
        ends = np.cumsum([len(family) for family in self.families], dtype=np.intp)
        return np.split(values, ends, axis=-1)[:-1]

    @cached_property
    def overlapping(self) -> Mask:
        """Which coordinates are in a block that is not just the unit ball of one norm.

        A unit ball has no offset, and each of its columns has a single entry, which is 1.
        """
        is_not_one = abs(self.matrix.data - 1) > LAST_DIGITS
        not_unit = np.bincount(self.matrix.indices, is_not_one, self.size) > 0
        not_unit |= np.bincount(self.matrix.indices, minlength=self.size) > 1
        return self.asymmetric | np.isin(self.blocks, self.blocks[not_unit])

    def to_boundary(self, points: Array, *, outwards: bool = True) -> Array:
        """Scale each block of each row of `points` along its ray from zero, onto the boundary.

        That divides the point's part in each block by its gauge, the least t for which the part
        lies in t times the block. Unless `outwards`, a part that is inside stays where it is.
        """
        count = self.blocks.max(initial=-1) + 1
        gauge = np.full((len(points), count), 0.0 if outwards else 1.0)
        for family in self.families:
            # For each group: its block, and how many times the point can be scaled up within it.
            labels = self.blocks[first_columns(family.matrix)[family.starts]]
            steps = family.max_step((family.matrix @ points.T).T)
            gauge = np.maximum(gauge, max_by_label(1 / steps, labels, count))
        return points / np.where(gauge > 0, gauge, 1.0)[:, self.blocks]

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Draw points whose blocks are independent, and uniform where they are ellipsoids."""
        region, basis = self.standard
        boundary = region.to_boundary(random.standard_normal((count, self.size)))
        sizes = np.bincount(region.blocks)
        radii = random.random((count, len(sizes))) ** (1 / sizes)
        return (basis @ (boundary * radii[:, region.blocks]).T).T

    def support(self, directions: Array) -> tuple[Array, Array]:
        """Return upper bounds (k,) on max c'ξ and maximisers (k, size), for the k rows c.

        A bound is a dual value, corrected for its residual, so it does not rest on the accuracy of
        a solver. It is infinite where none is known.
        """
        region, basis = self.standard
        bounds, points, residuals = region._support((basis.T @ directions.T).T)
        if residuals.any():  # bound the residual's term over a box around the region
            bounds += abs(residuals) @ np.maximum(-region.extent[0], region.extent[1])
        return np.where(np.isfinite(bounds), bounds, np.inf), (basis @ points.T).T

    def _support(self, directions: Array) -> tuple[Array, Array, Array]:
        """Return b, a maximiser and a dual residual e for each row c, so that c'ξ ≤ b + e'ξ.

        That holds on the whole region. Blocks that are unit balls have closed forms and e = 0.
        """
        points = np.zeros(directions.shape)
        # In a unit ball each row is one coordinate. The other blocks are zeroed, and solved below.
        for family in self.families:
            columns = first_columns(family.matrix)
            points[:, columns] = family.maximiser(directions[:, columns])
        points[:, self.overlapping] = 0.0
        bounds = (directions * points).sum(axis=1)
        residuals = np.zeros(directions.shape)
        to_solve = np.flatnonzero(directions[:, self.overlapping].any(axis=1))
        batch = max(_BATCH_NONZEROS // max(self.matrix.nnz, 1), 1)
        for rows in (to_solve[i : i + batch] for i in range(0, len(to_solve), batch)):
            product, owners, columns = self.copies(directions[rows] * self.overlapping)
            at = rows[owners], columns  # the place in `directions` of each product coordinate
            shares, points[at], residuals[at] = product._solved_support(directions[at])
            np.add.at(bounds, at[0], shares)
        return bounds, points, residuals

    def _solved_support(self, c: Array) -> tuple[Array, Array, Array]:
        """Return what `_support` does for one row, by a solve. b is a vector of terms to add up.

        For any multipliers y of the rows w = matrix ξ + offset, c'ξ is at most

            max y'w - y'offset + (c - matrix'y)'ξ,

        where w ranges over each group's simple set. A term of b is put at a coordinate of its own
        block, so that the copies in a product can be told apart.
        """
        lifted = Lifted.of(self.families)
        # The objective of each block is scaled to length one, so that all are solved accurately.
        sizes = lengths_by_label(c, self.blocks, self.size)
        sizes = np.where(sizes > 0, sizes, 1.0)[self.blocks]
        point, z = lifted.maximise(np.pad(c / sizes, (0, lifted.matrix.shape[1] - self.size)))
        columns = first_columns(self.matrix)
        # From the multipliers z of the cones to those of the rows w, with the scaling undone.
        y = -(lifted.row_map.T @ z) * sizes[columns]
        parts = zip(self.families, self.split(y), strict=True)
        b = np.concatenate([own * (family.maximiser(own) - family.offset) for family, own in parts])
        inside = self.to_boundary(point[None, : self.size], outwards=False)[0]
        return np.bincount(columns, b, self.size).astype(float), inside, c - self.matrix.T @ y

    @cached_property
    def extent(self) -> tuple[Array, Array]:
        """The lower and the upper ends of a box around the region, not always the smallest.

        Only the ends that bound propagation leaves infinite take a solve.
        """
        ends = bounding_box(self.families, self.size)
        side, columns = np.nonzero(np.isinf(ends))
        if len(columns):
            region, basis = self.standard
            signs = 2.0 * side[:, None] - 1
            bounds, _, residuals = region._support(signs * basis[columns].toarray())
            # Each end is at most b + ‖e‖₁ r, for the bound b, the residual e and the largest
            # coordinate r in the region. So r ≤ max b + max ‖e‖₁ r, which gives `radius`.
            residuals = abs(residuals).sum(axis=1)
            ends[side, columns] = bounds
            radius = ends.max() / (1 - residuals.max()) if residuals.max() < 1 else np.inf
            ends[side, columns] += residuals * radius
        return -ends[0], ends[1]

    def ellipsoids(self, within: Region) -> Ellipsoids:
        """Return the ellipsoids that the inequalities imply, for a region that is not a point.

        Directions that those leave open are closed by the box around `within`, which is this region
        or a bounded subset of it. The result then holds `within`.
        """
        norms = [family for family in self.families if isinstance(family, NormBounds)]
        parts = [part for family in norms for part in family.ellipsoids()]
        null, _ = sparse_null_space(stacked([part.matrix for part in norms], self.size))
        if len(unbounded := np.unique(null.nonzero()[0])):
            low, high = (end[unbounded] for end in within.extent)
            parts.append(Ellipsoids.box(unbounded, low, high, self.size))
        return joined(part.cast(Ellipsoids, keep_groups=True) for part in parts)[0]

    @cached_property
    def factors(self) -> Ellipsoids:
        """Ellipsoids around the region, centred at zero: ‖Lξ + o‖ ≤ 1 gives ‖Lξ‖ ≤ 1 + ‖o‖."""
        own = self.ellipsoids(self)
        centred = dataclasses.replace(own, offset=np.zeros(len(own)))
        return centred.scaled(1 / (1 + own.norms(own.offset))[own.group])

    @cached_property
    def typical_sizes(self) -> Array:
        """A positive size s_j for each coordinate, at which all together about fill the region.

        At ξ_j = ±s_j with random signs, ‖Lξ‖² has a mean of 1 over the signs and over the
        ellipsoids ‖Lξ‖ ≤ 1 in `factors`. Each coordinate contributes equally to that mean.
        """
        if not self.size:
            return np.ones(0)
        weights = self.factors.matrix.power(2).sum(axis=0)
        return np.sqrt(len(self.factors.sizes) / self.size / weights)
