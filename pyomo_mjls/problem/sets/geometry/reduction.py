"""From sets over ζ to coordinates ξ, in which their intersection has zero well inside it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import optimize, sparse
from scipy.linalg import solve_triangular

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.definitions import LEAST
from pyomo_mjls.problem.sets.geometry.box import box_around
from pyomo_mjls.problem.sets.geometry.centre import centre
from pyomo_mjls.problem.sets.geometry.intervals import merge_parallel, split_lopsided
from pyomo_mjls.problem.sets.geometry.redundancy import without_far
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import (
    EmptySetError,
    Equalities,
    Inequalities,
    NormBounds,
    Rows,
    joined,
)
from pyomo_mjls.problem.sets.kinds.stated import coordinate_names
from pyomo_mjls.problem.sets.matrices import (
    Mask,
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
from pyomo_mjls.support.linalg import snapped

_SAME_POINT = 1e-9  # as a share of a set's radius
_WELL_INSIDE = 1e-3  # likewise
_THIN = 1e4  # the ratio of a set's length to its width
_LONG = 200  # a block with more coordinates is not factorised if each has a bound of its own


def reduce(system: System, rows: Iterable[Rows]) -> tuple[Array, Sparse, Region]:
    """Return the centre, the basis and the region of ξ for which ζ = centre + basis @ ξ."""
    coordinates = _Coordinates(system, joined(rows))
    # In the units of a small set, a far side is at infinity.
    with np.errstate(over="ignore", invalid="ignore"):
        while True:
            coordinates.eliminate()
            coordinates.drop_unbounded()
            coordinates.drop_far()
            if coordinates.move_to_centre():
                return coordinates.point, coordinates.basis, coordinates.region()


class _Coordinates:
    """The rows over x, where ζ = point + basis @ x, while x is changed step by step."""

    def __init__(self, system: System, rows: list[Rows]) -> None:
        self.system = system
        self.rows = rows
        n = system.n_zeta
        touched = column_sizes(stacked([part.matrix for part in rows], n)) > 0
        self.point = np.zeros(n)
        self.basis = sparse.eye_array(n, format="csr")
        self._keep(touched | (np.arange(n) >= system.n_x))

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def region(self) -> Region:
        return Region(
            self.size, tuple(part for part in self.rows if isinstance(part, Inequalities))
        )

    def _matrix(self, kind: type[Rows], rows: list[Rows] | None = None) -> tuple[Sparse, Array]:
        parts = [part for part in (self.rows if rows is None else rows) if isinstance(part, kind)]
        offset = np.concatenate([np.zeros(0), *(part.offset for part in parts)])
        return stacked([part.matrix for part in parts], self.size), offset

    def _with_slabs(self) -> list[Rows]:
        """Return the inequalities with a slab for every interval, which may blur a near end."""
        varying = [part.take(~part.is_constant) for part in self.region().families]
        return merge_parallel(joined(varying), lopsided=True)

    def _substitute(self, point: Array, basis: Sparse | None = None) -> None:
        basis = sparse.eye_array(self.size, format="csr") if basis is None else basis
        self.rows = [part.substituted(point, basis) for part in self.rows]
        terms = abs(self.point) + abs(self.basis) @ abs(point)
        self.point = snapped(self.point + self.basis @ point, terms, 1e-14)
        self.basis = clean_sparse_product(self.basis, basis)

    def _keep(self, columns: Mask) -> None:
        self._substitute(np.zeros(self.size), sparse.eye_array(self.size, format="csr")[:, columns])

    def eliminate(self, inside: Array | None = None) -> None:
        """Solve the equalities, and those that simplifying the rest brings to light.

        Equalities that a solver has found hold at its point `inside`, to its accuracy.
        """
        while True:
            pins, offset = self._matrix(Equalities)
            self.rows = [part for part in self.rows if not isinstance(part, Equalities)]
            if len(offset):
                point, basis, _ = sparse_solutions(pins, offset, self._widths(pins))
                if (point := inside if point is None else point) is None:
                    raise EmptySetError("the sets give different values to the same coordinates")
                self._substitute(point, basis)
            simple = joined(new for part in self.region().families for new in part.simplified())
            self.rows = merge_parallel(split_lopsided(simple))
            inside = None
            if not any(isinstance(part, Equalities) for part in self.rows):
                return

    def _widths(self, pins: Sparse) -> Array:
        """Guess how far each coordinate ranges, so that equalities are solved for the widest."""
        widths = box_around(self.region().families, self.size).sum(axis=0)
        sizes = column_sizes(self._matrix(Inequalities)[0])
        unbounded = 1e-100 * column_sizes(pins)
        with np.errstate(divide="ignore"):
            guesses = 2 / np.where(sizes > 0, sizes, unbounded)
        widths = np.where(np.isfinite(widths), widths, guesses).clip(LEAST, 1 / LEAST)
        return np.exp2(np.log2(widths).round())  # round-off must not break a tie

    def drop_far(self) -> None:
        """Leave out the inequalities that a box around the set shows to be far from it."""
        below, above = box_around(self.region().families, self.size)
        self.rows = without_far(self.region().families, -below, above)
        self.eliminate()

    def drop_unbounded(self) -> None:
        """Fix the directions in which the set has no end, provided that they do not act."""
        open_, _ = sparse_null_space(self._matrix(NormBounds, self._with_slabs())[0])
        if not open_.shape[1]:
            return
        self.rows = joined(
            part if isinstance(part, NormBounds) else part.take(~_receding(part.matrix, open_))
            for part in self.rows
        )
        null, unbounded = sparse_null_space(self._matrix(Inequalities)[0])
        if unbounded.any():
            _require_no_effect(self.system, clean_sparse_product(self.basis, null))
            self._keep(~unbounded)
            self.eliminate()

    def move_to_centre(self) -> bool:
        """Put zero at the centre and scale the axes, unless the set turns out to be flat."""
        slabs = self._with_slabs()
        point, axes, apart = self._common_centre(slabs)
        # The other blocks stay where they are: a move to the middle of far sides would blur them.
        self.rows = joined([*_on(slabs, ~apart), *_on(self.rows, apart)])
        self._substitute(np.where(apart, 0.0, point))
        self.rows = [
            part.take(slice(None), offset=part.offset * apart[first_columns(part.matrix)])
            if isinstance(part, NormBounds)
            else part
            for part in self.rows
        ]
        if apart.any():
            if not self._move_to_analytic_centre(apart):
                return False
            axes = self._axes_at_analytic_centre(apart)
        self._substitute(np.zeros(self.size), axes)
        # Around either centre, the set reaches no further than one unit for each of its faces.
        reach = np.full(self.size, 2.0 * sum(map(len, self.rows)))
        rows = without_far(self.region().families, -reach, reach)
        self.rows = [part if isinstance(part, NormBounds) else _unit(part) for part in rows]
        return True

    def _common_centre(self, rows: list[Rows]) -> tuple[Array, Sparse, Mask]:
        """Return the norm bounds' least-squares centre, axes, and the blocks that lie apart.

        The sets of a block share the centre if none is off it, and it is well inside every face.
        """
        L, offset = self._matrix(NormBounds, rows)
        _, open_ = sparse_null_space(L)
        kept = selection(np.flatnonzero(~open_), self.size)
        point, axes = _least_squares(L[:, ~open_], offset)
        point = point @ kept
        reach = sparse.diags_array(row_lengths(axes) @ kept)

        identity = sparse.eye_array(self.size, format="csr")
        region = Region.of(self.size, (part.substituted(point, identity) for part in rows))
        apart = open_.copy()
        for part in region.families:
            if isinstance(part, NormBounds):
                shares = abs(part.offset) <= _SAME_POINT
            else:
                shares = -part.offset > _WELL_INSIDE * row_lengths(part.matrix @ reach)
            apart[first_columns(part.matrix)[~shares]] = True
        return point, axes, np.isin(region.blocks, region.blocks[apart])

    def _move_to_analytic_centre(self, apart: Mask) -> bool:
        """Centre some blocks. If they are flat, solve their equalities instead and say False."""
        picked = selection(np.flatnonzero(apart), self.size)
        own = [
            part.take(slice(None), matrix=part.matrix[:, apart]) for part in _on(self.rows, apart)
        ]
        point, flat = centre(Region.of(int(apart.sum()), own).families)
        if flat is None:
            self._substitute(point @ picked)
            self.rows = split_lopsided(merge_parallel(self.rows))
        else:
            widened = [part.substituted(np.zeros(len(point)), picked) for part in flat]
            self.rows = joined([*_on(self.rows, ~apart), *widened])
            self.eliminate(point @ picked)
        return flat is None

    def _axes_at_analytic_centre(self, apart: Mask) -> Sparse:
        faces = [part for part in _on(self.rows, apart) if not isinstance(part, NormBounds)]
        near = [part.divided(part.offset).matrix for part in faces]
        L = stacked([self._matrix(NormBounds)[0], *near], self.size)
        L.eliminate_zeros()
        return _least_squares(L, np.zeros(L.shape[0]))[1]


def _on(families: list[Rows], columns: Mask) -> list[Rows]:
    """Return the rows that belong to some blocks."""
    return joined(part.take(columns[first_columns(part.matrix)]) for part in families)


def _unit(faces: Rows) -> Rows:
    """Scale each row of (1, ξ) to length one."""
    return faces.divided(row_lengths(faces.affine))


def _receding(faces: Sparse, directions: Sparse) -> Mask:
    """Say of each face whether some ray in these directions leaves it, and meets no face."""
    A = clean_sparse_product(faces, directions)
    (height, width) = A.shape
    (rows, columns) = equilibration(A, np.arange(A.shape[0]))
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
    effects = sparse.csr_array(sparse.block_diag([np.eye(system.n_x), *gains]))
    acts = column_sizes(clean_sparse_product(effects, directions)) > 0
    if acts.any():
        columns = directions[:, [acts.argmax()]].nonzero()[0]
        names = "a combination of " * (len(columns) > 1) + coordinate_names(system.layout, columns)
        others = f" (and {acts.sum() - 1} more directions)" if acts.sum() > 1 else ""
        raise ValueError(
            f"uncertainty leaves {names} unbounded{others}, and that acts on the system. Bound "
            "it from both sides, for example with Box(plant.d, radius), where a radius of 0 means "
            "known to be zero."
        )


def _least_squares(L: Sparse, offset: Array) -> tuple[Array, Sparse]:
    """Return the ξ that minimises ‖L ξ + offset‖, and axes that just span the set ‖L ξ‖ ≤ 1.

    In a long block, the rows that read one coordinate stand for all, to keep the work linear.
    """
    n = L.shape[1]
    labels = components(L)
    rows, columns, values = lone_entries(L)
    weights = lengths_by_label(values, columns, n)
    reach = 1 / np.where(weights > 0, weights, np.inf)
    point = np.zeros(n)
    for _ in range(2):
        residuals = values * point[columns] + offset[rows]
        point -= reach * np.bincount(columns, values * reach[columns] * residuals, n)

    widths = np.bincount(labels)[labels]
    unfit = (weights == 0) | (column_sizes(L) * reach > _THIN)
    dense = np.flatnonzero(np.isin(labels, labels[unfit | ((widths > 1) & (widths <= _LONG))]))
    parts = []
    for rows, own, block in dense_blocks(L[:, dense]):
        columns = dense[own]
        (Q, R) = sorted_qr(block)
        inverse = solve_triangular(R, Q.T)
        reach[columns] = np.hypot.reduce(abs(inverse), axis=1)
        # Coordinates keep the structure in time, but cannot describe a thin set that lies askew.
        askew = abs(block * reach[columns]).max() > _THIN
        parts.append((columns, columns, inverse @ Q if askew else np.diag(reach[columns])))
        first = -inverse @ offset[rows]
        point[columns] = first - inverse @ (offset[rows] + block @ first)
    diagonal = sparse.diags_array(np.where(np.isin(np.arange(n), dense), 0.0, reach))
    return snapped(point, reach, 1e-14), sparse.csr_array(from_blocks(parts, (n, n)) + diagonal)
