"""One row of an uncertain transition matrix: probabilities in intervals, which sum to one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.arrays import Array

MOST_LISTED = 4
"""Corners are listed for up to so many uncertain entries, which have at most 12."""

_ROUND_OFF = 1e-14

_NARROWEST = 100 * _ROUND_OFF
"""A narrower interval would be lost in the round-off of Σ p = 1."""


@dataclass(frozen=True, eq=False)
class Row:
    """The p with lower ≤ p ≤ upper and Σ p = 1."""

    lower: Array
    upper: Array

    @classmethod
    def within(cls, lower: Array, upper: Array) -> Row:
        """Return the row with these bounds, each tightened until some member meets it."""
        if (lower == upper).all():
            return cls(lower, upper)
        least = np.maximum(lower, 1 - (upper.sum() - upper))
        most = np.minimum(upper, 1 - (lower.sum() - lower))
        least[least <= _ROUND_OFF * (lower == 0)] = 0.0
        return cls(least, np.where(most - least > _ROUND_OFF, most, least))

    @classmethod
    def of_mode(cls, chain: MarkovChain, mode: int) -> Row:
        """Return a row over the modes that can follow one, which holds all that the radius admits.

        Rare transitions can decide the long run, so intervals that are too narrow are widened.
        """
        possible = chain.transition[mode] > 0
        lower = chain.lower[mode, possible]
        upper = chain.upper[mode, possible]
        widths = (upper - lower)[chain.radius[mode, possible] > 0]
        if len(widths) > 1 and widths.min() < _NARROWEST:
            return cls.within(np.maximum(lower - _NARROWEST, 0), upper + _NARROWEST)
        return cls.within(lower, upper)

    @classmethod
    def of(cls, edges: Sequence[Any]) -> Row:
        """Return the probabilities of the edges that leave a node."""
        return cls(np.array([e.lower for e in edges]), np.array([e.upper for e in edges]))

    @property
    def widths(self) -> Array:
        """The length of each interval."""
        return self.upper - self.lower

    @property
    def spare(self) -> float:
        """The probability that the lower bounds leave to be placed."""
        return max(1 - float(self.lower.sum()), 0.0)

    @property
    def interior(self) -> Array:
        """A member that is equally far along each interval."""
        return self.lower + self.widths * (self.spare / (self.widths.sum() or 1.0))

    def corners(self) -> list[Array] | None:
        """Return the corners, or None if there may be too many to list."""
        uncertain = np.flatnonzero(self.widths).tolist()
        if len(uncertain) > MOST_LISTED:
            return None
        corners = map(self._filled, permutations(uncertain))
        return list({tuple(p.round(13)): p for p in corners}.values())

    def worst(self, costs: Array) -> Array:
        """Return the member with the largest mean cost."""
        return self._filled(np.argsort(-costs, kind="stable"))

    def _filled(self, order: Iterable[int]) -> Array:
        """Return the corner that gives all it can to each entry in turn."""
        p = self.lower.copy()
        spare = self.spare
        for j in order:
            share = min(self.widths[j], spare) if spare > _ROUND_OFF else 0.0
            p[j] = p[j] + share
            spare = spare - share
        return p
