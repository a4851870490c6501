"""One row of an uncertain transition matrix: probabilities that lie in intervals and sum to one.

The set {p : lower ≤ p ≤ upper, Σ p = 1} is a polytope. A mean Σ p_j c_j is largest at the corner
that starts from `lower` and gives the remaining probability to the largest c_j first.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from pyomo_mjls.support.linalg import Array, Mask
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF

MOST_LISTED = 4
"""Corners are listed if at most so many entries are uncertain. Four give at most 12 corners."""

_NARROWEST = 100 * SUM_ROUND_OFF
"""A narrower interval would be lost in the round-off of Σ p = 1."""


@dataclass(frozen=True, eq=False)
class ProbabilityIntervals:
    """The probability vectors p with lower ≤ p ≤ upper. Equal ends make p certain."""

    lower: Array
    upper: Array

    def tightened(self) -> ProbabilityIntervals:
        """Return the same set, with each end moved inward until some member attains it."""
        if not self.widths.any():
            return self
        least = np.maximum(self.lower, 1 - (self.upper.sum() - self.upper))
        most = np.minimum(self.upper, 1 - (self.lower.sum() - self.lower))
        # Round-off must not make a transition seem unavoidable, nor a known entry seem uncertain.
        least[(self.lower == 0) & (least <= SUM_ROUND_OFF)] = 0.0
        return ProbabilityIntervals(least, np.where(most - least > SUM_ROUND_OFF, most, least))

    def resolvable(self, uncertain: Mask) -> ProbabilityIntervals:
        """Return a set around this one, in which no `uncertain` entry is lost in round-off.

        Rare transitions can decide the long run. So if the interval of an `uncertain` entry is too
        narrow, all are widened. A single such entry is determined by Σ p = 1, and needs nothing.
        """
        widths = self.widths[uncertain]
        if len(widths) > 1 and widths.min() < _NARROWEST:
            return ProbabilityIntervals(
                np.maximum(self.lower - _NARROWEST, 0), self.upper + _NARROWEST
            )
        return self

    @property
    def widths(self) -> Array:
        """The length of each interval."""
        return self.upper - self.lower

    @property
    def remainder(self) -> float:
        """1 - Σ lower: the probability that the lower ends leave to be placed."""
        return max(1 - float(self.lower.sum()), 0.0)

    @property
    def interior(self) -> Array:
        """The member that lies the same fraction of the way along each interval."""
        return self.lower + self.widths * (self.remainder / (self.widths.sum() or 1.0))

    def corners(self) -> list[Array] | None:
        """Return the corners, or None if there may be too many to list."""
        uncertain = np.flatnonzero(self.widths).tolist()
        if len(uncertain) > MOST_LISTED:
            return None
        corners = map(self._corner, permutations(uncertain))
        return list({tuple(p.round(13)): p for p in corners}.values())  # each one once

    def worst(self, costs: Array) -> Array:
        """Return the member p with the largest Σ p_j costs[j]."""
        return self._corner(np.argsort(-costs, kind="stable"))

    def _corner(self, order: Iterable[int]) -> Array:
        """Return the corner that gives all it can to each entry in turn."""
        p = self.lower.copy()
        remainder = self.remainder
        for j in order:
            share = min(self.widths[j], remainder) if remainder > SUM_ROUND_OFF else 0.0
            p[j] += share
            remainder -= share
        return p
