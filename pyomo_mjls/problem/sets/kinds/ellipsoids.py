"""Ellipsoids, and the balls and boxes that are made of them."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from pyomo_mjls.problem.reading.arrays import Array, psd_factor, psd_matrix, real_number
from pyomo_mjls.problem.reading.labels import aligned_square
from pyomo_mjls.problem.sets.definitions import Condition, Intervals, Norms
from pyomo_mjls.problem.sets.kinds.base import (
    ROUND_OFF,
    Cones,
    EmptySetError,
    Equalities,
    NormBounds,
    Rows,
)
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.problem.sets.kinds.stated import UncertaintySet, divisible
from pyomo_mjls.problem.sets.matrices import (
    Mask,
    Sparse,
    dense_blocks,
    from_blocks,
    selection,
    sorted_qr,
)
from pyomo_mjls.support.linalg import Indices, null_space, snapped

ON_THE_EDGE = 1e-9
"""Known values that lie this share of its radius outside a set are taken to be on its edge."""

_LOPSIDED = 1e-3  # the ratio of an interval's ends, below which one counts as near zero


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
        self._add_unit_ball(self._factor("weight", weight) @ self.signal)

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
        ellipsoid = cls.__new__(cls)
        UncertaintySet.__init__(ellipsoid, signal)
        root = ellipsoid._factor("covariance", covariance)
        confidence = real_number("confidence", confidence)
        if not 0 < confidence < 1:
            raise ValueError(
                f"confidence must be above 0 and below 1, such as 0.95, but is {confidence:g}."
            )
        # The signal is root' η for a standard normal η, which the independent entries determine.
        null, dependent = null_space(root)
        whitening = np.zeros(root.shape)
        if rank := len(root):
            radius = np.sqrt(chdtri(rank, 1 - confidence))
            whitening[:, ~dependent] = np.linalg.inv(root[:, ~dependent]).T / radius
        ellipsoid._add_unit_ball(whitening @ ellipsoid.signal)
        known: Any = null.T @ ellipsoid.signal
        ellipsoid._define_between(known, 0.0, 0.0)
        ellipsoid._add(Equalities, known)
        return ellipsoid

    def _add_unit_ball(self, signal: Any) -> None:
        self.conditions.append(Norms.one(signal.matrix, signal.offset, 1.0, order=2))
        self._add(Ellipsoids, signal, together=True)

    def _factor(self, name: str, matrix: Any) -> Array:
        name = f"Ellipsoid's {name}"
        signal = self.signal
        return psd_factor(
            psd_matrix(name, aligned_square(name, matrix, signal.meaning), signal.size)
        )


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
        radius = self._size("radius", radius)
        super().__init__(signal, entrywise=not radius)
        if radius:
            radius = float(divisible(np.array(radius), abs(self.signal.offset).max(initial=0)))
            self.conditions.append(Norms.one(self.signal.matrix, self.signal.offset, radius, 2))
            self._add(Ellipsoids, self.signal / radius, together=True)
        else:
            self._define_between(self.signal, 0.0, 0.0)
            self._add(Equalities, self.signal)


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
        The two ends, shaped like a radius and given instead of it.
    """

    def __init__(
        self, signal: Any, radius: Any = None, *, lower: Any = None, upper: Any = None
    ) -> None:
        super().__init__(signal, entrywise=True)
        if radius is not None and lower is None and upper is None:
            radii = self._entrywise("radius", radius, signed=False)
            low = -radii
            high = radii
        elif radius is None and lower is not None and upper is not None:
            low = self._entrywise("lower", lower)
            high = self._entrywise("upper", upper)
            if (low > high).any():
                k = (low > high).argmax()
                raise ValueError(
                    f"Box's lower must not exceed its upper, but entry {k} runs from {low[k]:g} "
                    f"to {high[k]:g}."
                )
        else:
            raise TypeError(
                "Box takes either a radius, or both lower and upper. For one side alone, use "
                "Polytope(signal, upper)."
            )
        self._define_between(self.signal, low, high)
        rows = self._rows(Ellipsoids, self.signal)
        split = is_lopsided(low - rows.offset, high - rows.offset)
        if split.any():
            sides = rows.take(split)
            mirrored = sides.scaled(-np.ones(len(sides)))
            self.rows.append(Halfspaces.below(sides, high[split]))
            self.rows.append(Halfspaces.below(mirrored, -low[split]))
            rows = rows.take(~split)
        middle, radii = slab_between(low[~split], high[~split])
        rows = dataclasses.replace(rows, offset=rows.offset - middle)
        self._add_within(rows, divisible(radii, rows.offset))


def is_lopsided(low: Array, high: Array) -> Mask:
    """Say where one end is so much nearer to zero that a middle and a radius would blur it."""
    return np.minimum(abs(low), abs(high)) < _LOPSIDED * np.maximum(abs(low), abs(high))


def slab_between(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the middle and the radius of each interval, rounded so that no end is cut off."""
    middle = np.where(low == high, low, low / 2 + high / 2)
    radius = np.maximum(high - middle, middle - low)
    cut = (middle - radius > low + ROUND_OFF * abs(low)) | (
        middle + radius < high - ROUND_OFF * abs(high)
    )
    # The extra digits outlast the rounding of the later steps.
    return middle, divisible(radius * (1 + 4 * np.finfo(float).eps * cut))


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
        y = y / np.where(sizes > 0, sizes, 1.0)[..., self.group]  # so that y² is a number
        lengths = self.norms(y)
        return y / np.where(lengths > 0, lengths, 1.0)[..., self.group]

    def ellipsoids(self) -> list[Rows]:
        return [self]

    def cones(self) -> Cones:
        return self._under(np.zeros(len(self.sizes), np.intp), 1 + np.arange(len(self)))

    def support_cones(self) -> tuple[Sparse, Cones]:
        norms = len(self) + np.arange(len(self.sizes))
        return selection(norms, norms[-1] + 1), self._under(norms, np.arange(len(self)))

    def _under(self, heads: Indices, tails: Indices) -> Cones:
        """Keep the norm of each group of the columns `tails` under its column in `heads`."""
        width = max(heads[-1], tails[-1]) + 1
        slab = self.is_slab
        wide = self.sizes > 1
        top = selection(heads[~wide], width)
        side = selection(tails[slab], width)
        sizes = self.sizes[wide]
        round_ = selection(np.insert(tails[~slab], np.cumsum(sizes) - sizes, heads[wide]), width)
        matrix = sparse.vstack([top - side, top + side, round_], format="csr")
        return Cones(matrix, np.concatenate([np.ones(2 * slab.sum(), np.intp), 1 + sizes]))

    def faces(self) -> Sparse:
        w = self.affine[self.is_slab]
        one = selection(np.zeros(w.shape[0], np.intp), w.shape[1])
        return sparse.vstack([one - w, one + w], format="csr")

    def quadratics(self) -> Sparse:
        """Return 1 - ‖w‖² for each group, as a flattened matrix over (1, x)."""
        (apart, group, column) = self._apart(self.affine)
        width = self.affine.shape[1]
        gram = sparse.coo_array(apart.T @ apart)
        places = group[gram.row], column[gram.row] * width + column[gram.col]
        squares = sparse.csr_array((gram.data, places), shape=(len(self.sizes), width**2))
        return selection(np.zeros(len(self.sizes), np.intp), width**2) - squares

    def _apart(self, matrix: Sparse) -> tuple[Sparse, Indices, Indices]:
        """Give each group its own copy of the columns. Also return each one's group and origin."""
        terms = matrix.tocoo()
        width = matrix.shape[1]
        keys, columns = np.unique(self.group[terms.row] * width + terms.col, return_inverse=True)
        apart = sparse.csr_array((terms.data, (terms.row, columns)), shape=(len(self), len(keys)))
        return apart, *np.divmod(keys, max(width, 1))

    def simplified(self) -> list[Rows]:
        """What known coordinates use up of an ellipsoid is at right angles to the rest of it."""
        rotated = self._triangular()
        constant = rotated.is_constant
        used = rotated.sums(rotated.offset**2 * constant)[self.group]
        if used.max() > 1 + ON_THE_EDGE:
            raise EmptySetError(f"the known values lie outside {self.source[used.argmax()]}")
        spent = used >= 1 - ROUND_OFF
        left = rotated.scaled(1 / np.sqrt(np.where(spent, 1.0, 1 - used)))
        return [left.take(~spent & ~constant), left.take(spent & ~constant).cast(Equalities)]

    def _triangular(self) -> Ellipsoids:
        """Rotate any rows of a group that outnumber their coordinates, leaving constant rows."""
        apart, _, origin = self._apart(self.matrix)
        offset = self.offset.copy()
        kept = np.ones(len(self))
        parts = []
        for rows, columns, block in dense_blocks(apart, lambda height, width: height > width):
            Q, R = sorted_qr(block)
            along = Q.T @ offset[rows]
            n = len(columns)
            across = np.linalg.norm(offset[rows] - Q @ along)
            rotated = snapped(np.append(along, across), abs(offset[rows]).max(), ROUND_OFF)
            offset[rows] = kept[rows] = 0.0
            offset[rows[: n + 1]] = rotated
            parts.append((rows[:n], origin[columns], R))
        if not parts:
            return self
        matrix = self.scaled(kept).matrix + from_blocks(parts, self.matrix.shape)
        return dataclasses.replace(self, matrix=matrix, offset=offset)

    def face(self, w: Array, touching: Mask) -> list[Rows]:
        rows = touching[self.group]
        edge = self.take(rows, offset=(self.offset - self.maximiser(w))[rows])
        return [self.take(~rows), edge.cast(Equalities)]
