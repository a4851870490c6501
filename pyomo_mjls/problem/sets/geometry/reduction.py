"""From the stated sets over ζ = (z, d) to coordinates ξ, with ζ = centre + basis @ ξ.

The S-lemma and conic duality need a set that is bounded and has an interior, and solvers need one
of size about 1. So `reduce`, which `Uncertainty.of` calls, changes coordinates in these steps:

1. solve the equalities, and eliminate the coordinates that they determine;
2. fix the unbounded directions at zero, or refuse the set if they act on the system;
3. drop the inequalities that lie far from the intersection;
4. move the origin to the centre, and scale the axes. If the set turns out to be flat (to have no
   interior), its implicit equalities are added and the steps start again.

The inequalities are on rows w = matrix @ x + offset, where x is the current coordinates: at first
ζ, and at last ξ. A family holds the rows of one kind (see `kinds/base.py`). A norm bound is a ball
‖w‖ ≤ 1, a slab |w| ≤ 1 of one row, or a budget ‖w‖∞ ≤ 1, ‖w‖₁ ≤ Γ. A face is a half-space w ≤ 0. A
block is a set of coordinates that shares no inequality with the rest.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import optimize, sparse
from scipy.linalg import solve_triangular

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.sets.geometry.box import bounding_box
from pyomo_mjls.problem.sets.geometry.centre import centre
from pyomo_mjls.problem.sets.geometry.intervals import merge_parallel, split_slabs_near_zero
from pyomo_mjls.problem.sets.geometry.redundancy import without_distant
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import (
    EmptySetError,
    Equalities,
    GroupedRows,
    Inequalities,
    NormBounds,
    Unrestricted,
    joined,
)
from pyomo_mjls.problem.sets.kinds.stated import coordinate_names
from pyomo_mjls.problem.sets.matrices import (
    Sparse,
    clean_sparse_product,
    column_sizes,
    components,
    dense_blocks,
    equilibration,
    first_columns,
    from_blocks,
    lengths_by_label,
    lone_entries,
    row_lengths,
    selection,
    sorted_qr,
    sparse_null_space,
    sparse_solutions,
    stacked,
)
from pyomo_mjls.problem.sets.tolerances import SAME_CENTRE, SMALLEST_WIDTH
from pyomo_mjls.support.linalg import Array, Mask, zero_if_cancelled
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF

_WELL_INSIDE = 1e-3
"""A common centre is used only if each face a'x ≤ b has a slack above this · ‖diag(h) a‖ there.

h holds the half-widths that the norm bounds give the coordinates.
"""

_MOST_ASPECT_RATIO = 1e4
"""A set that is longer than this many times its width cannot be scaled along the coordinates."""

_LARGEST_FACTORISED = 200
"""A block with more coordinates is not factorised, if each of them has a bound of its own."""

_UNBOUNDED_COEFFICIENT = 1e-100
"""A coordinate in no inequality gets the width 2 / (this · its largest entry in the equalities).

That makes it far wider than any other, so that the equalities are solved for it first.
"""


def reduce(system: System, rows: Iterable[GroupedRows]) -> tuple[Array, Sparse, Region]:
    """Return the centre, the basis and the region of ξ for which ζ = centre + basis @ ξ."""
    reduction = _Reduction(system, joined(rows))
    # In the units of a small set, a far side is at infinity.
    with np.errstate(over="ignore", invalid="ignore"):
        while True:
            reduction.eliminate()
            reduction.drop_unbounded()
            reduction.drop_distant()
            if reduction.move_to_centre():
                return reduction.point, reduction.basis, reduction.region()


class _Reduction:
    """The state of a reduction: the set as `rows` over x, where ζ = point + basis @ x."""

    def __init__(self, system: System, rows: list[GroupedRows]) -> None:
        self.system = system
        self.rows = [part for part in rows if not isinstance(part, Unrestricted)]
        n = system.n_zeta
        touched = column_sizes(stacked([part.matrix for part in rows], n)) > 0
        self.point = np.zeros(n)
        self.basis = sparse.eye_array(n, format="csr")
        # A coordinate of z that no set touches is zero. One of d stays, for `drop_unbounded`.
        self._keep_coordinates(touched | (np.arange(n) >= system.n_x))

    @property
    def size(self) -> int:
        """The number of entries of x."""
        return self.basis.shape[1]

    def region(self) -> Region:
        """Return the inequalities alone. Zero need not be inside them until the last step."""
        return Region(
            self.size, tuple(part for part in self.rows if isinstance(part, Inequalities))
        )

    def _stacked_rows(
        self, kind: type[GroupedRows], rows: list[GroupedRows] | None = None
    ) -> tuple[Sparse, Array]:
        """Return the matrix and the offset of all rows of a kind, by default from `self.rows`."""
        parts = [part for part in (self.rows if rows is None else rows) if isinstance(part, kind)]
        offset = np.concatenate([np.zeros(0), *(part.offset for part in parts)])
        return stacked([part.matrix for part in parts], self.size), offset

    def _with_slabs(self) -> list[GroupedRows]:
        """Return the inequalities with a slab for every interval, even if that rounds an end."""
        varying = [part.take(~part.is_constant) for part in self.region().families]
        return merge_parallel(joined(varying), always_slabs=True)

    def _substitute(self, point: Array, basis: Sparse | None = None) -> None:
        """Change to the coordinates p with x = point + basis @ p. The default basis is I."""
        basis = sparse.eye_array(self.size, format="csr") if basis is None else basis
        self.rows = [part.substituted(point, basis) for part in self.rows]
        terms = abs(self.point) + abs(self.basis) @ abs(point)
        self.point = zero_if_cancelled(self.point + self.basis @ point, terms, SUM_ROUND_OFF)
        self.basis = clean_sparse_product(self.basis, basis)

    def _keep_coordinates(self, columns: Mask) -> None:
        """Fix all other coordinates at zero."""
        self._substitute(np.zeros(self.size), sparse.eye_array(self.size, format="csr")[:, columns])

    def eliminate(self, inside: Array | None = None) -> None:
        """Solve the equalities, and those that simplifying the inequalities then yields.

        Implicit equalities that a solver has found may be inconsistent within its accuracy. Then
        `inside`, the solver's point of the set, is taken as their solution.
        """
        while True:
            equalities, offset = self._stacked_rows(Equalities)
            self.rows = [part for part in self.rows if not isinstance(part, Equalities)]
            if len(offset):
                # The solutions are point + basis @ p, and the point is None if there are none.
                point, basis, _ = sparse_solutions(equalities, offset, self._widths(equalities))
                if (point := inside if point is None else point) is None:
                    raise EmptySetError("the sets give different values to the same coordinates")
                self._substitute(point, basis)
            simple = joined(new for part in self.region().families for new in part.simplified())
            self.rows = merge_parallel(split_slabs_near_zero(simple))
            inside = None
            if not any(isinstance(part, Equalities) for part in self.rows):
                return

    def _widths(self, equalities: Sparse) -> Array:
        """Guess how far each coordinate ranges, so that equalities are solved for the widest."""
        # The box is bounds on -x and on x, which add up to a width. Where it is open, the guess is
        # the width of a slab |a x_j| ≤ 1, for the largest coefficient a of the coordinate.
        widths = bounding_box(self.region().families, self.size).sum(axis=0)
        sizes = column_sizes(self._stacked_rows(Inequalities)[0])
        sizes = np.where(sizes > 0, sizes, _UNBOUNDED_COEFFICIENT * column_sizes(equalities))
        with np.errstate(divide="ignore"):
            widths = np.where(np.isfinite(widths), widths, 2 / sizes)
        widths = widths.clip(SMALLEST_WIDTH, 1 / SMALLEST_WIDTH)
        return np.exp2(np.log2(widths).round())  # powers of 2, so round-off breaks no tie

    def drop_distant(self) -> None:
        """Leave out the inequalities that a box around the set shows to be far from it."""
        below, above = bounding_box(self.region().families, self.size)
        self.rows = without_distant(self.region().families, -below, above)
        self.eliminate()

    def drop_unbounded(self) -> None:
        """Fix at zero the directions in which the set has no end, or raise if they act.

        A direction acts if it moves a state or an output. An unbounded direction changes no norm
        bound, but may lead away from some faces. Those faces are dropped first, so that the
        unbounded directions are the null space of the remaining rows.
        """
        candidates, _ = sparse_null_space(self._stacked_rows(NormBounds, self._with_slabs())[0])
        if not candidates.shape[1]:
            return
        self.rows = joined(
            part if isinstance(part, NormBounds) else part.take(~_receding(part.matrix, candidates))
            for part in self.rows
        )
        null, unbounded = sparse_null_space(self._stacked_rows(Inequalities)[0])
        if unbounded.any():
            _require_no_effect(self.system, clean_sparse_product(self.basis, null))
            self._keep_coordinates(~unbounded)
            self.eliminate()

    def move_to_centre(self) -> bool:
        """Put zero at the centre, scale the axes and return True, or return False if flat.

        A block takes the common centre of its norm bounds if it has one. The others, which are
        `off_centre`, take their analytic centre.
        """
        slabs = self._with_slabs()
        point, axes, off_centre = self._common_centre(slabs)
        # The off-centre blocks keep their origin: a move towards a far end would lose digits.
        self.rows = joined([*_rows_on(slabs, ~off_centre), *_rows_on(self.rows, off_centre)])
        self._substitute(np.where(off_centre, 0.0, point))
        # Around a common centre the offsets of the norm bounds are negligible. The mask turns them
        # into exact zeros, which make the set symmetric, and keeps those of the off-centre blocks.
        self.rows = [
            part.take(slice(None), offset=part.offset * off_centre[first_columns(part.matrix)])
            if isinstance(part, NormBounds)
            else part
            for part in self.rows
        ]
        if off_centre.any():
            if not self._move_to_analytic_centre(off_centre):
                return False
            axes = self._axes_at_analytic_centre(off_centre)
        self._substitute(np.zeros(self.size), axes)
        # Around either kind of centre, the set reaches no further than one unit for each of its
        # faces, and a row has at most two. Drop what lies far outside that box, and scale each
        # half-space so that (offset, coefficients) has length one.
        radius = np.full(self.size, 2.0 * sum(map(len, self.rows)))
        self.rows = [
            part if isinstance(part, NormBounds) else part.divided(row_lengths(part.affine))
            for part in without_distant(self.region().families, -radius, radius)
        ]
        return True

    def _common_centre(self, rows: list[GroupedRows]) -> tuple[Array, Sparse, Mask]:
        """Return the norm bounds' least-squares centre, axes, and the off-centre coordinates.

        A block has that point as its common centre if its norm bounds bound it, each of them is
        centred there, and the point is well inside every face. Else it is off-centre. The axes,
        from `_least_squares`, are of use only if no block is off-centre.
        """
        L, offset = self._stacked_rows(NormBounds, rows)
        _, off_centre = sparse_null_space(L)  # so far, where the norm bounds leave x unbounded
        kept = selection(np.flatnonzero(~off_centre), self.size)
        point, axes = _least_squares(L[:, ~off_centre], offset)
        point = point @ kept  # with zeros for the coordinates that were left out
        half_widths = sparse.diags_array(row_lengths(axes) @ kept)

        identity = sparse.eye_array(self.size, format="csr")
        region = Region.of(self.size, (part.substituted(point, identity) for part in rows))
        for part in region.families:
            if isinstance(part, NormBounds):
                agrees = abs(part.offset) <= SAME_CENTRE
            else:
                agrees = -part.offset > _WELL_INSIDE * row_lengths(part.matrix @ half_widths)
            off_centre[first_columns(part.matrix)[~agrees]] = True
        return point, axes, np.isin(region.blocks, region.blocks[off_centre])

    def _move_to_analytic_centre(self, off_centre: Mask) -> bool:
        """Move the origin to the analytic centre of the off-centre blocks, and return True.

        If they are flat, solve their implicit equalities instead and return False.
        """
        # v @ picked pads a vector over the off-centre coordinates with zeros for the others.
        picked = selection(np.flatnonzero(off_centre), self.size)
        own = [
            part.take(slice(None), matrix=part.matrix[:, off_centre])
            for part in _rows_on(self.rows, off_centre)
        ]
        # `flat` is None, or else the same rows with their implicit equalities written out.
        point, flat = centre(Region.of(int(off_centre.sum()), own).families)
        if flat is None:
            self._substitute(point @ picked)
            self.rows = split_slabs_near_zero(merge_parallel(self.rows))
        else:
            widened = [part.substituted(np.zeros(len(point)), picked) for part in flat]
            self.rows = joined([*_rows_on(self.rows, ~off_centre), *widened])
            self.eliminate(point @ picked)
        return flat is None

    def _axes_at_analytic_centre(self, off_centre: Mask) -> Sparse:
        """Return axes for the ellipsoid ‖Lx‖ ≤ 1, which has about the shape of the set near zero.

        L holds the rows of the norm bounds, and a' / b for each face a'x ≤ b of the off-centre
        blocks, as in the Dikin ellipsoid.
        """
        normals = [
            part.divided(part.offset).matrix
            for part in _rows_on(self.rows, off_centre)
            if not isinstance(part, NormBounds)
        ]
        L = stacked([self._stacked_rows(NormBounds)[0], *normals], self.size)
        L.eliminate_zeros()
        return _least_squares(L, np.zeros(L.shape[0]))[1]  # the axes do not depend on the offset


def _rows_on(families: list[GroupedRows], columns: Mask) -> list[GroupedRows]:
    """Return the rows that read the coordinates in a mask, which must be made of whole blocks."""
    return joined(part.take(columns[first_columns(part.matrix)]) for part in families)


def _receding(faces: Sparse, directions: Sparse) -> Mask:
    """Say which rows of faces @ v can be negative while none is positive, for v = directions @ p.

    The linear program maximises Σ s subject to faces @ v + s ≤ 0 and 0 ≤ s ≤ 1. Such v can be added
    and scaled, so s is 1 for exactly those rows, and 0 for the others.
    """
    A = clean_sparse_product(faces, directions)
    height, width = A.shape
    rows, columns = equilibration(A, np.arange(height))  # factors that bring the entries near one
    result = optimize.linprog(
        np.append(np.zeros(width), -np.ones(height)),
        sparse.hstack([A.multiply(rows[:, None]).multiply(columns), sparse.eye_array(height)]),
        np.zeros(height),
        bounds=[(None, None)] * width + [(0, 1)] * height,
    )
    return result.x[width:] > 0.5


def _require_no_effect(system: System, directions: Sparse) -> None:
    """Raise if any of these unbounded directions of ζ moves a state or an output."""
    steps = (system.n_zeta - system.n_x) // max(system.n_d, 1)
    gains = [
        np.concatenate([system.Bd[t, modes], system.Dd[t, modes]], axis=1).reshape(-1, system.n_d)
        for t, modes in enumerate(system.chain.reachable(steps))
    ]
    # effects @ ζ holds z, and Bd d_t and Dd d_t for each step and each mode that can occur then.
    effects = sparse.csr_array(sparse.block_diag([np.eye(system.n_x), *gains]))
    acts = column_sizes(clean_sparse_product(effects, directions)) > 0
    if acts.any():
        columns = directions[:, [acts.argmax()]].nonzero()[0]
        prefix = "a combination of " if len(columns) > 1 else ""
        names = prefix + coordinate_names(system.layout, columns)
        others = f" (and {acts.sum() - 1} more directions)" if acts.sum() > 1 else ""
        raise ValueError(
            f"uncertainty leaves {names} unbounded{others}, and that acts on the system. Bound "
            "it from both sides, for example with Box(plant.d, radius), where a radius of 0 means "
            "known to be zero."
        )


def _least_squares(L: Sparse, offset: Array) -> tuple[Array, Sparse]:
    """Return the x that minimises ‖Lx + offset‖, and axes that scale ‖Lx‖ ≤ 1 to a size near 1.

    L has independent columns. The axes are diagonal, with the half-widths of that ellipsoid, which
    are the lengths of the rows of the pseudoinverse of L. In a thin block that is oblique to the
    coordinates, the axes are R⁻¹ for L = QR.

    In a large block, both results are taken from the rows that read a single coordinate, if those
    describe the block well. That is an approximation, which keeps the work linear.
    """
    n = L.shape[1]
    labels = components(L)
    # First fit each coordinate to the rows that read it alone, with one step of refinement.
    rows, columns, values = lone_entries(L)
    weights = lengths_by_label(values, columns, n)
    half_widths = 1 / np.where(weights > 0, weights, np.inf)
    point = np.zeros(n)
    for _ in range(2):
        residuals = values * point[columns] + offset[rows]
        point -= half_widths * np.bincount(columns, values * half_widths[columns] * residuals, n)

    # Then factorise the blocks that are small, or that those rows do not describe well.
    block_sizes = np.bincount(labels)[labels]
    poorly_bounded = (weights == 0) | (column_sizes(L) * half_widths > _MOST_ASPECT_RATIO)
    small = (block_sizes > 1) & (block_sizes <= _LARGEST_FACTORISED)
    dense = np.flatnonzero(np.isin(labels, labels[poorly_bounded | small]))
    parts = []
    for rows, own, block in dense_blocks(L[:, dense]):
        columns = dense[own]
        Q, R = sorted_qr(block)
        inverse = solve_triangular(R, Q.T)  # the pseudoinverse, so inverse @ Q is R⁻¹
        half_widths[columns] = np.hypot.reduce(abs(inverse), axis=1)
        # Diagonal axes do not mix the time steps, but cannot scale a thin, oblique set.
        oblique = abs(block * half_widths[columns]).max() > _MOST_ASPECT_RATIO
        parts.append((columns, columns, inverse @ Q if oblique else np.diag(half_widths[columns])))
        first = -inverse @ offset[rows]
        point[columns] = first - inverse @ (offset[rows] + block @ first)  # refined once
    diagonal = sparse.diags_array(np.where(np.isin(np.arange(n), dense), 0.0, half_widths))
    axes = sparse.csr_array(from_blocks(parts, (n, n)) + diagonal)
    return zero_if_cancelled(point, half_widths, SUM_ROUND_OFF), axes
