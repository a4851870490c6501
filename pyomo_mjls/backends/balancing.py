"""Weights for the rows of a conic problem, with which a first-order solver converges faster.

SCS penalises the distance of s = A x + b from the cones, with one weight for all rows. That suits a
row only if its multiplier y is about as large as its slack s. In a design their ratio varies by
many orders of magnitude: between specifications that bind and those that hardly do, and along the
diagonal of one matrix inequality.

So between runs each *pivot*, such as a diagonal entry, gets the weight w = size of y / size of s.
Its row is multiplied by √w, and the other rows of its cone by geometric means of those factors,
which maps the cones onto themselves. A *size* is the geometric mean of two lengths of the pivot's
row of its matrix: that of the iterate, and that of its change in the last run. The second speeds up
a slow drift, as the primal weight of PDLP does (Applegate et al., NeurIPS 2021).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.standard_form import Cones, ConicProblem, Vector

LARGEST_STEP = 30.0
"""One run changes a weight by at most this factor, since its iterate may still be far off."""

LARGEST_WEIGHT = 1e4
"""Weights stay within this factor of one, or the residuals of the lightest rows would not fall."""

LEAST_LENGTH = 1e-2
"""A length counts as at least this share of the root mean square over its cone.

Complementarity makes s or y zero in many rows, which says nothing about their weight.
"""


@dataclass(frozen=True, eq=False)
class Iterate:
    """The variables, the multipliers and the slacks. Unlike A x + b, `s` lies in the cones."""

    x: Vector
    y: Vector
    s: Vector


@dataclass(frozen=True, eq=False)
class Balance:
    """A problem with a weight for each pivot, which were fitted at the iterate `last`."""

    stated: ConicProblem
    weights: Vector | None = None
    last: Iterate | None = None

    @cached_property
    def _factors(self) -> tuple[Vector, Vector]:
        """The factors of the rows, and those that then give each column a length of one."""
        A = self.stated.A
        if self.weights is None:
            return np.ones(A.shape[0]), np.ones(A.shape[1])
        rows = self.stated.cones.geometric_means(np.sqrt(self.weights))
        lengths = np.sqrt(A.power(2).T @ rows**2)
        return rows, 1 / np.where(lengths > 0, lengths, 1.0)

    @property
    def problem(self) -> ConicProblem:
        """The weighted problem, which the solver is given."""
        stated = self.stated
        rows, columns = self._factors
        units = sparse.diags_array(columns)
        A = sparse.diags_array(rows) @ stated.A @ units
        return replace(stated, A=A, b=rows * stated.b, c=columns * stated.c, F=stated.F @ units)

    def weighted(self, at: Iterate) -> Iterate:
        """Return an iterate of the stated problem in the weighted one."""
        rows, columns = self._factors
        return Iterate(at.x / columns, at.y / rows, at.s * rows)

    def unweighted(self, at: Iterate) -> Iterate:
        """Return an iterate of the weighted problem in the stated one."""
        rows, columns = self._factors
        return Iterate(at.x * columns, at.y * rows, at.s / rows)

    def refitted(self, at: Iterate) -> Balance:
        """Return the weights that suit an iterate of the stated problem."""
        cones = self.stated.cones
        last = self.last or Iterate(0 * at.x, 0 * at.y, 0 * at.s)
        of_y = np.sqrt(_lengths(cones, at.y) * _lengths(cones, at.y - last.y))
        of_s = np.sqrt(_lengths(cones, at.s) * _lengths(cones, at.s - last.s))
        present = np.ones(len(at.y)) if self.weights is None else self.weights
        # A row keeps its weight if either size is zero, as the slack of an equality is.
        is_known = (of_y > 0) & (of_s > 0) & ~self.stated.is_equality
        wanted = np.divide(of_y, of_s, out=present.copy(), where=is_known)
        weights = wanted.clip(present / LARGEST_STEP, present * LARGEST_STEP)
        return Balance(self.stated, weights.clip(1 / LARGEST_WEIGHT, LARGEST_WEIGHT), at)


def _lengths(cones: Cones, vector: Vector) -> Vector:
    """Return, at each pivot, the length of the entries that it bounds, with a floor."""
    squares = vector**2
    first, second = cones.pivots
    own = (np.bincount(first, squares, len(vector)) + np.bincount(second, squares, len(vector))) / 2
    floors = np.zeros(len(vector))
    for _, rows in cones:
        floors[rows] = squares[rows].sum() / cones.is_pivot[rows].sum()
    return np.sqrt(own + LEAST_LENGTH**2 * floors)
