"""Completing the square, so that a quadratic's value is not a difference of large numbers.

Near x = 1e5, the sum x² - 2e5 x + 1e10 loses ten digits, and (x - 1e5)² loses none. Cost forms and
the quadratic expressions of a Pyomo model are both rewritten in this way, by
``squares.shifted(squares.completing_shift())``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr
from scipy.sparse.linalg import norm as sparse_norm

from pyomo_mjls.support.linalg import Array, blocks, zero_if_cancelled
from pyomo_mjls.support.tolerances import LAST_DIGITS, LEAST_SQUARES_RANK

_MOST_FILL = 100
"""A block is solved as a dense matrix unless that multiplies its entries by more than this, as it
would for the changes of an input over a long horizon."""

_LSQR_GAVE_UP = 3, 6, 7
"""SciPy's codes for a matrix that is too ill-conditioned, and for the iteration limit."""


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """The function ‖S w + o‖² + l'w + c of w, with the offset o, slope l and constant c."""

    S: sparse.csr_array
    offset: Array
    slope: Array
    constant: float

    def completing_shift(self) -> Array:
        """Return the least g that best solves 2 S'g = l, so that `shifted` leaves little slope.

        Each independent block of S is solved alone, which keeps the dense problems small.
        """
        shift = np.zeros(len(self.offset))
        for rows, columns in blocks(self.S) if self.slope.any() else ():
            if self.slope[columns].any():
                block = self.S[rows][:, columns]
                shift[rows] = _least_squares(2 * block.T, self.slope[columns])
        return shift

    def shifted(self, g: Array) -> SumOfSquares:
        """Return the same function with g added to the offset.

        That is ``‖S w + o + g‖² + (l - 2 S'g)'w + (c - 2 o'g - g'g)``. The new constant is summed
        in exact arithmetic, since what is left of it may be small and yet meant.
        """
        nonzero = np.flatnonzero(g)
        pairs = zip(map(Fraction, g[nonzero]), map(Fraction, self.offset[nonzero]), strict=True)
        constant = Fraction(self.constant) - sum(step * (step + 2 * o) for step, o in pairs)
        slope = zero_if_cancelled(self.slope - 2 * self.S.T @ g, 2 * abs(self.S).T @ abs(g))
        return SumOfSquares(self.S, self.offset + g, slope, float(constant))


def _least_squares(matrix: sparse.sparray, target: Array) -> Array:
    """Return the least-norm least-squares solution, with the rows scaled to unit norm.

    A step of iterative refinement makes it exact where floats allow.
    """
    norms = sparse_norm(matrix, axis=1)
    is_long = math.prod(matrix.shape) > _MOST_FILL * matrix.nnz
    solution = _iterated(matrix, target, norms) if is_long else None
    if solution is None:
        dense = matrix.toarray()
        inverse = np.linalg.pinv(dense / norms[:, None], rcond=LEAST_SQUARES_RANK) / norms
        solution = inverse @ target
        solution += inverse @ (target - dense @ solution)
    return zero_if_cancelled(solution, abs(solution).max(), LAST_DIGITS)


def _iterated(matrix: sparse.sparray, target: Array, norms: Array) -> Array | None:
    """Return the same by LSQR, in memory linear in the matrix, or None if it does not converge."""
    scaled = sparse.diags_array(1 / norms) @ matrix
    solution = np.zeros(matrix.shape[1])
    for _ in range(2):
        residual = (target - matrix @ solution) / norms
        step, reason = lsqr(scaled, residual, atol=0, btol=0, conlim=1 / LEAST_SQUARES_RANK)[:2]
        if reason in _LSQR_GAVE_UP:
            return None
        solution += step
    return solution
