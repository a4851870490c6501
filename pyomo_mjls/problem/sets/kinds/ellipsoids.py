"""The `Ellipsoid`, `Ball` and `Box` that users state, and the `Ellipsoids` that they stand for.

`Ellipsoids` implements the interface in `base.py`: rows w = matrix @ x + offset, in groups that
each have ‖w‖₂ ≤ 1. A group of one row, |w| ≤ 1, is called a slab. A box is one slab for each entry.
x is not the state: it is the uncertainty ζ = (z, d), or coordinates for it.

Each stated set is kept twice: as `conditions` in the user's own numbers, for the audit, and as such
`rows`, for designs (see `stated.py`).
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from pyomo_mjls.problem.reading.arrays import (
    diagonal_factor,
    psd_factor,
    psd_matrix,
    real_array,
    real_number,
)
from pyomo_mjls.problem.reading.labels import aligned_square
from pyomo_mjls.problem.sets.definitions import Condition, Intervals, Norms
from pyomo_mjls.problem.sets.kinds.base import (
    ConeRows,
    EmptySetError,
    Equalities,
    GroupedRows,
    NormBounds,
    Unrestricted,
)
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.problem.sets.kinds.stated import UncertaintySet, safe_radii
from pyomo_mjls.problem.sets.matrices import Sparse, dense_blocks, from_blocks, selection, sorted_qr
from pyomo_mjls.problem.sets.tolerances import BOUNDARY_TOLERANCE
from pyomo_mjls.support.linalg import Array, Indices, Mask, null_space, zero_if_cancelled
from pyomo_mjls.support.tolerances import EPSILON, FACTOR_ROUND_OFF

_NEAR_ZERO = 1e-3
"""An end of an interval is near zero if it is less than this share of the other end."""


class Ellipsoid(UncertaintySet):
    """The set signal' · weight · signal ≤ 1.

    Parameters
    ----------
    signal : Signal of k entries
        A signal of z and d. Write ``plant.d - centre`` for a set that is not centred at zero.
    weight : (k, k) array_like
        Positive semidefinite; a singular weight gives a cylinder. A vector is a diagonal, and a
        number a multiple of the identity.
    """

    def __init__(self, signal: Any, weight: Any) -> None:
        super().__init__(signal)
        self._add_unit_ball(self._read_factor("weight", weight) @ self.signal)

    @classmethod
    def from_covariance(cls, signal: Any, covariance: Any, confidence: float) -> Ellipsoid:
        """Return the smallest set that holds a normal signal with the given probability.

        Parameters
        ----------
        signal : Signal of k entries
            Taken to have mean zero.
        covariance : (k, k) array_like
            If it is singular, the directions of zero variance are known to be zero.
        confidence : float
            Between 0 and 1, such as 0.95.
        """
        ellipsoid = cls.__new__(cls)  # without `__init__`, which needs a weight
        UncertaintySet.__init__(ellipsoid, signal)
        root = ellipsoid._read_factor("covariance", covariance)
        confidence = real_number("confidence", confidence)
        if not 0 < confidence < 1:
            raise ValueError(
                f"confidence must be above 0 and below 1, such as 0.95, but is {confidence:g}."
            )
        whitening, null = _whitening(root)
        if rank := root.shape[0]:
            whitening /= np.sqrt(chdtri(rank, 1 - confidence))  # a quantile of the chi-squared ‖η‖²
        ellipsoid._add_unit_ball(whitening @ ellipsoid.signal)
        known: Any = null.T @ ellipsoid.signal  # the combinations of zero variance
        ellipsoid._add_intervals(known, 0.0, 0.0)
        ellipsoid.rows.append(ellipsoid._rows(Equalities, known))
        return ellipsoid

    def _add_unit_ball(self, signal: Any) -> None:
        """Add ‖signal‖₂ ≤ 1 to the `conditions` and the `rows`."""
        self.conditions.append(Norms.one(signal.matrix, signal.offset, 1.0, order=2))
        self.rows.append(self._rows(Ellipsoids, signal, together=True))

    def _read_factor(self, name: str, matrix: Any) -> Array | Sparse:
        """Read a positive semidefinite matrix M, and return L of full row rank with L'L = M."""
        name = f"Ellipsoid's {name}"
        square = real_array(name, aligned_square(name, matrix, self.signal.meaning))
        factor = diagonal_factor(square, self.signal.size)
        return psd_factor(psd_matrix(name, square, self.signal.size)) if factor is None else factor


def _whitening(root: Any) -> tuple[Any, Any]:
    """Return W with W root' = I, and a basis of the null space of `root`, as columns.

    A normal signal is root' η for a standard normal η, so W signal is η. A sparse root is that of a
    diagonal, with one entry in each row.
    """
    if sparse.issparse(root):
        size = root.shape[1]
        unread = np.setdiff1d(np.arange(size), root.indices)
        return root.power(-1), sparse.eye_array(size, format="csr")[:, unread]
    null, dependent = null_space(root)  # the entries that are not dependent determine η
    whitening = np.zeros(root.shape)
    whitening[:, ~dependent] = np.linalg.inv(root[:, ~dependent]).T
    return whitening, null


class Ball(UncertaintySet):
    """The set ‖signal‖ ≤ radius, in the Euclidean norm.

    Parameters
    ----------
    signal : Signal
        A signal of z and d. Write ``plant.d - centre`` for a set that is not centred at zero.
    radius : float
        Zero says that the signal is known to be zero.
    """

    def __init__(self, signal: Any, radius: float) -> None:
        radius = self._read_nonnegative("radius", radius)
        super().__init__(signal, entrywise=not radius)
        if radius:
            # A tiny radius is rounded up, so that the signal can be divided by it.
            radius = float(safe_radii(np.array(radius), abs(self.signal.offset).max(initial=0)))
            self.conditions.append(Norms.one(self.signal.matrix, self.signal.offset, radius, 2))
            self.rows.append(self._rows(Ellipsoids, self.signal / radius, together=True))
        else:
            self._add_intervals(self.signal, 0.0, 0.0)
            self.rows.append(self._rows(Equalities, self.signal))


class Box(UncertaintySet):
    """The set |signal_k| ≤ radius_k, or lower_k ≤ signal_k ≤ upper_k, for each entry k.

    Parameters
    ----------
    signal : Signal of k entries
        A signal of z and d.
    radius : float or (k,) array_like
        Zero says that an entry is known to be zero. For all of ``plant.d``, it may also be
        (n_d,) for every step alike, or (N, n_d).
    lower, upper : optional
        The two ends, shaped like a radius and given instead of it. An infinite end leaves that side
        open, for other sets to close.
    """

    def __init__(
        self, signal: Any, radius: Any = None, *, lower: Any = None, upper: Any = None
    ) -> None:
        super().__init__(signal, entrywise=True)
        if radius is not None and lower is None and upper is None:
            high = self._read_entrywise("radius", radius, signed=False)
            low = -high
        elif radius is None and lower is not None and upper is not None:
            low = self._read_ends("lower", lower, -1)
            high = self._read_ends("upper", upper, 1)
            if (low > high).any():
                k = (low > high).argmax()
                raise ValueError(
                    f"Box's lower must not exceed its upper, but entry {k} runs from {low[k]:g} "
                    f"to {high[k]:g}."
                )
        else:
            raise TypeError(
                "Box takes either a radius, or both lower and upper. For an open side, write "
                "lower=-math.inf or upper=math.inf."
            )
        self._add_intervals(self.signal, low, high)
        rows = self._rows(Ellipsoids, self.signal)
        is_open = np.isinf(low) | np.isinf(high)
        if is_open.any():
            self.rows.append(rows.take(is_open).cast(Unrestricted))
        # An entry becomes a slab. If it is open, or a slab would lose the digits of an end, each
        # finite end becomes a half-space.
        split = is_open | has_end_near_zero(low - rows.offset, high - rows.offset)
        if split.any():
            for sign, ends in ((1.0, high), (-1.0, low)):
                closed = split & np.isfinite(ends)
                sides = rows.take(closed).scaled(np.full(closed.sum(), sign))
                self.rows.append(Halfspaces.below(sides, sign * ends[closed]))
            rows = rows.take(~split)
        middle, radii = slab_between(low[~split], high[~split])
        rows = dataclasses.replace(rows, offset=rows.offset - middle)
        self._add_normalised(rows, safe_radii(radii, rows.offset))


def has_end_near_zero(low: Array, high: Array) -> Mask:
    """Say which intervals have one end far nearer to zero than the other, such as [1, 1e20].

    Written as middle ± radius, they would lose the digits of that end.
    """
    return np.minimum(abs(low), abs(high)) < _NEAR_ZERO * np.maximum(abs(low), abs(high))


def slab_between(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the middle and the radius of each interval, rounded so that no end is cut off."""
    middle = np.where(low == high, low, low / 2 + high / 2)
    radius = np.maximum(high - middle, middle - low)
    cut = middle - radius > low + FACTOR_ROUND_OFF * abs(low)
    cut |= middle + radius < high - FACTOR_ROUND_OFF * abs(high)
    # Where an end is cut off, widen by four units in the last place, which outlast later rounding.
    return middle, safe_radii(radius * (1 + 4 * EPSILON * cut))


class Ellipsoids(NormBounds, saved_as="ellipsoids"):
    """‖w‖₂ ≤ 1 in each group. A group of one row is a slab between two parallel faces."""

    @classmethod
    def box(cls, columns: Indices, low: Array, high: Array, size: int) -> Ellipsoids:
        """Return the slabs that keep some of `size` coordinates between their ends."""
        names = np.full(len(columns), "a box", object)
        slabs = cls(selection(columns, size), -(low + high) / 2, np.arange(len(columns)), names)
        return slabs.scaled(2 / (high - low))

    @property
    def is_polyhedral(self) -> bool:
        return bool(self.is_slab.all())

    @property
    def is_slab(self) -> Mask:
        """Which rows are alone in their group."""
        return self.sizes[self.group] == 1

    def conditions(self) -> list[Condition]:
        slabs = self.take(self.is_slab)
        balls = self.take(~self.is_slab)
        ones = np.ones(len(slabs))
        twos = np.full(len(balls), 2)
        return [
            Intervals(slabs.matrix, slabs.offset, -ones, ones),
            Norms(balls.matrix, balls.offset, np.ones(len(balls)), twos, balls.group),
        ]

    def norms(self, w: Array) -> Array:
        return np.sqrt(self.sums(w**2))

    def maximiser(self, y: Array) -> Array:
        sizes = np.maximum.reduceat(abs(y), self.starts, axis=-1)
        y = y / np.where(sizes > 0, sizes, 1.0)[..., self.group]  # so that y² cannot overflow
        lengths = self.norms(y)
        return y / np.where(lengths > 0, lengths, 1.0)[..., self.group]

    def ellipsoids(self) -> list[GroupedRows]:
        return [self]

    def cones(self) -> ConeRows:
        """‖w‖₂ ≤ 1, with no auxiliary variable."""
        return self._norm_cones(np.zeros(len(self.sizes), np.intp), 1 + np.arange(len(self)))

    def support_cones(self) -> tuple[Sparse, ConeRows]:
        """max y'w is the least u with ‖y‖₂ ≤ u, for each group. The columns are (y, u)."""
        norms = len(self) + np.arange(len(self.sizes))
        return selection(norms, norms[-1] + 1), self._norm_cones(norms, np.arange(len(self)))

    def _norm_cones(self, heads: Indices, tails: Indices) -> ConeRows:
        """Return ‖v[tails of group g]‖₂ ≤ v[heads[g]] for each group g, as cones over a vector v.

        `tails` has one index for each row. A slab takes two linear rows, and not a cone.
        """
        width = max(heads[-1], tails[-1]) + 1
        curved = self.sizes > 1
        bound = selection(heads[~curved], width)
        value = selection(tails[self.is_slab], width)
        sizes = self.sizes[curved]
        columns = np.insert(tails[~self.is_slab], np.cumsum(sizes) - sizes, heads[curved])
        rows = [bound - value, bound + value, selection(columns, width)]
        cone_sizes = np.append(np.ones(2 * self.is_slab.sum(), np.intp), 1 + sizes)
        return ConeRows(sparse.vstack(rows, format="csr"), cone_sizes)

    def faces(self) -> Sparse:
        """1 - w ≥ 0 and 1 + w ≥ 0 for each slab, as rows over (1, x). A ball has no faces."""
        w = self.affine[self.is_slab]
        one = selection(np.zeros(w.shape[0], np.intp), w.shape[1])  # rows that pick the 1
        return sparse.vstack([one - w, one + w], format="csr")

    def quadratics(self) -> Sparse:
        """Return for each group the flattened M with e'Me = 1 - ‖w‖², where e = (1, x)."""
        separated, group, column = self._columns_by_group(self.affine)
        width = self.affine.shape[1]
        gram = sparse.coo_array(separated.T @ separated)
        places = group[gram.row], column[gram.row] * width + column[gram.col]
        squares = sparse.csr_array((gram.data, places), shape=(len(self.sizes), width**2))
        # The constant 1 is entry (0, 0) of each M.
        return selection(np.zeros(len(self.sizes), np.intp), width**2) - squares

    def _columns_by_group(self, matrix: Sparse) -> tuple[Sparse, Indices, Indices]:
        """Give each group its own copy of the columns that it reads, so that none is shared.

        One product or factorisation of the result then serves all groups. Also return the group and
        the original column of each new column.
        """
        terms = matrix.tocoo()
        width = matrix.shape[1]
        keys, columns = np.unique(self.group[terms.row] * width + terms.col, return_inverse=True)
        separated = sparse.csr_array(
            (terms.data, (terms.row, columns)), shape=(len(self), len(keys))
        )
        return separated, *np.divmod(keys, max(width, 1))

    def simplified(self) -> list[GroupedRows]:
        """Move the constant rows c of each group to the right: ‖other rows‖² ≤ 1 - ‖c‖².

        Where the right side is zero, the other rows become equalities. Where it is negative, raise
        `EmptySetError`.
        """
        rotated = self._triangularised()
        constant = rotated.is_constant
        used = rotated.sums(rotated.offset**2 * constant)[self.group]
        if used.max() > 1 + BOUNDARY_TOLERANCE:
            raise EmptySetError(f"the known values lie outside {self.source[used.argmax()]}")
        exhausted = used >= 1 - FACTOR_ROUND_OFF
        rescaled = rotated.scaled(1 / np.sqrt(np.where(exhausted, 1.0, 1 - used)))
        return [
            rescaled.take(~exhausted & ~constant),
            rescaled.take(exhausted & ~constant).cast(Equalities),
        ]

    def _triangularised(self) -> Ellipsoids:
        """Return the same set, with no more varying rows than coordinates in any block of a group.

        A block is a part of a group's rows that shares no coordinate with its other rows.
        For a tall block A = QR, ‖Ax + a‖² = ‖Rx + Q'a‖² + ‖a - QQ'a‖². The last term becomes one
        constant row, and the remaining rows are zero.
        """
        separated, _, origin = self._columns_by_group(self.matrix)
        offset = self.offset.copy()
        kept = np.ones(len(self))
        parts = []
        for rows, columns, block in dense_blocks(separated, lambda height, width: height > width):
            Q, R = sorted_qr(block)
            projection = Q.T @ offset[rows]
            n = len(columns)
            residual = np.linalg.norm(offset[rows] - Q @ projection)
            rotated = zero_if_cancelled(
                np.append(projection, residual), abs(offset[rows]).max(), FACTOR_ROUND_OFF
            )
            offset[rows] = kept[rows] = 0.0
            offset[rows[: n + 1]] = rotated
            parts.append((rows[:n], origin[columns], R))
        if not parts:
            return self
        # `kept` zeroes the rows of the tall blocks, and each R takes their place.
        matrix = self.scaled(kept).matrix + from_blocks(parts, self.matrix.shape)
        return dataclasses.replace(self, matrix=matrix, offset=offset)

    def face(self, w: Array, active: Mask) -> list[GroupedRows]:
        """Return the smallest face that holds w, given the groups in which w is on the boundary.

        A ball is strictly convex, so each such `active` group is fixed at the point w / ‖w‖.
        """
        rows = active[self.group]
        fixed = self.take(rows, offset=(self.offset - self.maximiser(w))[rows])
        return [self.take(~rows), fixed.cast(Equalities)]
