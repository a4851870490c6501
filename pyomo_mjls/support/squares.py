"""Completing the square, so that a quadratic's value is not a difference of large numbers."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse

from pyomo_mjls.support.linalg import Floats, blocks, snapped


@dataclass(frozen=True, eq=False)
class Squares:
    """The function ``‖S w + offset‖² + slope @ w + constant``."""

    S: sparse.csr_array
    offset: Floats
    slope: Floats
    constant: float

    def completing_shift(self) -> Floats:
        """Return the least shift that takes as much of the slope as possible into the squares."""
        shift = np.zeros(len(self.offset))
        for rows, columns in blocks(self.S) if self.slope.any() else ():
            if self.slope[columns].any():
                block = self.S[rows][:, columns].toarray()
                shift[rows] = _least_solution(2 * block.T, self.slope[columns])
        return shift

    def shifted(self, g: Floats) -> Squares:
        """Return the same function with g added to the offset.

        That is ``‖S w + o + g‖² + (l - 2 S'g)'w + (c - 2 o'g - g'g)``. The new constant is summed
        in exact arithmetic, since what is left of it may be small and yet meant.
        """
        moved = np.flatnonzero(g)
        pairs = zip(map(Fraction, g[moved]), map(Fraction, self.offset[moved]), strict=True)
        constant = Fraction(self.constant) - sum(step * (step + 2 * o) for step, o in pairs)
        slope = snapped(self.slope - 2 * self.S.T @ g, 2 * abs(self.S).T @ abs(g))
        return Squares(self.S, self.offset + g, slope, float(constant))


def _least_solution(matrix: Floats, target: Floats) -> Floats:
    """Solve by least squares, whatever the units of the rows, and exactly where floats allow."""
    norms = np.linalg.norm(matrix, axis=1)
    inverse = np.linalg.pinv(matrix / norms[:, None], rcond=1e-10) / norms
    solution = inverse @ target
    solution += inverse @ (target - matrix @ solution)
    return snapped(solution, abs(solution).max(), 1e-15)
