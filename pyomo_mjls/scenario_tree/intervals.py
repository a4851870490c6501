"""One row of an uncertain transition matrix: probabilities that lie in intervals and sum to one.

The set {p : lower ≤ p ≤ upper, Σ p = 1} is a polytope. A mean Σ p_j c_j is largest at the corner
that starts from `lower` and gives the remaining probability to the largest c_j first.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF

MOST_LISTED = 4
"""Corners are listed for up to so many uncertain entries, which have at most 12."""

_NARROWEST = 100 * SUM_ROUND_OFF
"""A narrower interval would be lost in the round-off of Σ p = 1."""


@dataclass(frozen=True, eq=False)
class Intervals:
    """The probability vectors p with lower ≤ p ≤ upper. Equal ends make p certain."""

    lower: Array
    upper: Array

    @classmethod
    def tightened(cls, lower: Array, upper: Array) -> Intervals:
        """Return the same set, with each end moved inward until some member attains it."""
        if (lower == upper).all():
            return cls(lower, upper)
        least = np.maximum(lower, 1 - (upper.sum() - upper))
        most = np.minimum(upper, 1 - (lower.sum() - lower))
        least[(lower == 0) & (least <= SUM_ROUND_OFF)] = 0.0
        return cls(least, np.where(most - least > SUM_ROUND_OFF, most, least))

    @classmethod
    def after(cls, chain: MarkovChain, mode: int) -> Intervals:
        """Return all that the chain's radius admits, over the modes that can follow one.

        Rare transitions can decide the long run, so intervals that are too narrow are widened.
        """
        possible = chain.transition[mode] > 0
        lower = chain.lower[mode, possible]
        upper = chain.upper[mode, possible]
        widths = (upper - lower)[chain.radius[mode, possible] > 0]
        if len(widths) > 1 and widths.min() < _NARROWEST:
            return cls.tightened(np.maximum(lower - _NARROWEST, 0), upper + _NARROWEST)
        return cls.tightened(lower, upper)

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
