"""Sets as plain intervals and norm bounds, with nothing centred, merged or simplified.

Both a set that the user states and the processed set that a design uses can be written so, which
lets `audit` compare them. A `Definition` is an intersection of such conditions on a vector x. That
is not the state: x is the uncertainty ζ, or the coordinates ξ with ζ = centre + basis @ ξ.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pyomo_mjls.problem.sets.matrices import Sparse, row_sizes, stacked
from pyomo_mjls.problem.sets.tolerances import SMALLEST_WIDTH, UNRESOLVED_RATIO
from pyomo_mjls.support.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class Intervals:
    """lower ≤ matrix @ x + offset ≤ upper, row by row. An end may be infinite."""

    matrix: Sparse
    offset: Array
    lower: Array
    upper: Array

    def unresolved_end(self, basis: Sparse) -> str | None:
        """Return a message if an end is too small to resolve beside the range of its row.

        The range is the largest |matrix @ basis @ ξ| over ‖ξ‖∞ ≤ 1, and the size of an end is
        |end - offset|. A size of zero always passes. One below 1 counts as 1, since it may be the
        round-off of zero.
        """
        ranges = row_sizes(self.matrix @ basis)
        for ends in (self.lower, self.upper):
            levels = abs(ends - self.offset)
            lost = (levels > 0) & (ranges / UNRESOLVED_RATIO > np.maximum(levels, 1))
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

    Every field has one entry for each row. The radii are positive, and the order is 1 or 2. `group`
    numbers the groups from zero, and the rows of a group are consecutive.
    """

    matrix: Sparse
    offset: Array
    radius: Array
    order: Indices
    group: Indices

    @classmethod
    def one(cls, matrix: Sparse, offset: Array, radius: Array | float, order: int) -> Norms:
        """Return the one bound ‖(matrix @ x + offset) / radius‖ ≤ 1, in the norm of that order."""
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
        # The groups of each part are numbered on from those of the parts before it.
        firsts = np.cumsum([0, *(part.group[-1] + 1 for part in norms)])
        groups = (part.group + first for part, first in zip(norms, firsts, strict=False))
        return cls(
            Intervals(
                stacked((part.matrix for part in intervals), width),
                _concatenated(part.offset for part in intervals),
                _concatenated(part.lower for part in intervals),
                _concatenated(part.upper for part in intervals),
            ),
            Norms(
                stacked((part.matrix for part in norms), width),
                _concatenated(part.offset for part in norms),
                _concatenated(part.radius for part in norms),
                _concatenated(part.order for part in norms).astype(np.intp),
                _concatenated(groups).astype(np.intp),
            ),
        )

    def holds(self, x: Array, error: Array, round_off: float) -> bool:
        """Say whether each row meets its condition at some point within `error` of x.

        Each row may also be off by `round_off` times the size of its terms.
        """

        def with_allowance(part: Condition) -> tuple[Array, Array]:
            """Return the value of each row at x, and a bound on its error."""
            allowance = abs(part.matrix) @ (error + round_off * abs(x) + 2 * SMALLEST_WIDTH)
            allowance = allowance + round_off * abs(part.offset) + SMALLEST_WIDTH
            return part.matrix @ x + part.offset, allowance

        value, allowance = with_allowance(self.intervals)
        above = value + allowance >= self.intervals.lower
        below = value - allowance <= self.intervals.upper
        value, allowance = with_allowance(self.norms)
        least = (abs(value) - allowance).clip(min=0) / self.norms.radius
        within = self.norms.sums(least**self.norms.order) <= 1 + round_off
        return bool(above.all() and below.all() and within.all())


def _concatenated(arrays: Iterable[Array | Indices]) -> Array:
    """Concatenate any number of arrays, even none, as floats."""
    return np.concatenate([np.zeros(0), *arrays])
