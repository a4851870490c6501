"""Sets as plain conditions on numbers, with nothing centred, merged or simplified.

A user's set and a processed one can both be written so, which lets `audit` compare them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.matrices import Sparse, row_sizes, stacked
from pyomo_mjls.support.linalg import Indices

LEAST = 1e-250
"""A positive width below this is rounded up to it, which leaves its reciprocal room to grow."""

_BLURRED = 1e9  # a range this many times an end leaves a solver no digit of that end


@dataclass(frozen=True, eq=False)
class Intervals:
    """lower ≤ matrix @ x + offset ≤ upper, row by row. An end may be infinite."""

    matrix: Sparse
    offset: Array
    lower: Array
    upper: Array

    def blurred_end(self, basis: Sparse) -> str | None:
        """Describe an end that is lost beside the range of its row over x = basis @ ξ, if any.

        An end below 1 counts as 1, since it may be the round-off of zero.
        """
        ranges = row_sizes(self.matrix @ basis)
        for ends in (self.lower, self.upper):
            levels = abs(ends - self.offset)
            lost = (levels > 0) & (ranges / _BLURRED > np.maximum(levels, 1))
            if lost.any():
                k = lost.argmax()
                return (
                    f"The uncertainty has a side at {ends[k]:g} but reaches {ranges[k]:.0e} from "
                    "its centre, so that side is lost in round-off. Bring the far side in."
                )
        return None


@dataclass(frozen=True, eq=False)
class Norms:
    """Σ |w_k|^order ≤ 1 in each group of rows, for w = (matrix @ x + offset) / radius.

    Every field has one entry for each row. The radii are positive, the order is 1 or 2, and the
    rows of a group are consecutive.
    """

    matrix: Sparse
    offset: Array
    radius: Array
    order: Indices
    group: Indices

    @classmethod
    def one(cls, matrix: Sparse, offset: Array, radius: Array | float, order: int) -> Norms:
        """Return a single group."""
        zeros = np.zeros(len(offset), np.intp)
        return cls(matrix, offset, np.full(len(offset), radius, float), zeros + order, zeros)

    def sums(self, values: Array) -> Array:
        """Add up one value for each row over each group."""
        return np.bincount(self.group, values).astype(float)


Condition = Intervals | Norms


@dataclass(frozen=True, eq=False)
class Definition:
    """The points that meet all of some intervals and norm bounds."""

    intervals: Intervals
    norms: Norms

    @classmethod
    def of(cls, conditions: Iterable[Condition], width: int) -> Definition:
        """Return the intersection of conditions on `width` coordinates."""
        parts = [part for part in conditions if len(part.offset)]
        intervals = [part for part in parts if isinstance(part, Intervals)]
        norms = [part for part in parts if isinstance(part, Norms)]
        firsts = np.cumsum([0, *(part.group[-1] + 1 for part in norms)])
        groups = (part.group + first for part, first in zip(norms, firsts, strict=False))
        return cls(
            Intervals(
                stacked((part.matrix for part in intervals), width),
                _joined(part.offset for part in intervals),
                _joined(part.lower for part in intervals),
                _joined(part.upper for part in intervals),
            ),
            Norms(
                stacked((part.matrix for part in norms), width),
                _joined(part.offset for part in norms),
                _joined(part.radius for part in norms),
                _joined(part.order for part in norms).astype(np.intp),
                _joined(groups).astype(np.intp),
            ),
        )

    def with_matrices(self, intervals: Sparse, norms: Sparse) -> Definition:
        """Return the same conditions on other linear functions."""
        return Definition(
            dataclasses.replace(self.intervals, matrix=intervals),
            dataclasses.replace(self.norms, matrix=norms),
        )

    def holds(self, x: Array, error: Array, round_off: float) -> bool:
        """Say whether each row meets its condition at some point within `error` of x.

        Each row may also be off by `round_off` times the size of its terms.
        """

        def values(part: Condition) -> tuple[Array, Array]:
            allowance = abs(part.matrix) @ (error + round_off * abs(x) + 2 * LEAST)
            return part.matrix @ x + part.offset, allowance + round_off * abs(part.offset) + LEAST

        value, allowance = values(self.intervals)
        above = value + allowance >= self.intervals.lower
        below = value - allowance <= self.intervals.upper
        value, allowance = values(self.norms)
        least = (abs(value) - allowance).clip(min=0) / self.norms.radius
        within = self.norms.sums(least**self.norms.order) <= 1 + round_off
        return bool(above.all() and below.all() and within.all())


def _joined(arrays: Iterable[Array | Indices]) -> Array:
    return np.concatenate([np.zeros(0), *arrays])
