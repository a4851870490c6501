"""Completing the squares of a form where that keeps its value from cancelling.

Near x = 1e5, the cost x² - 2e5 x + 1e10 is a small difference of large numbers, which a solver
cannot resolve. Written as (x - 1e5)² it is not. For the trajectory w and any shift g,

    ‖S w + o‖² + l'w + c = ‖S w + o + g‖² + (l - 2 S'g)'w + (c - 2 o'g - g'g).

`support.squares` finds the g that removes most of l. This module applies that shift to a *form* (a
convex cost), but only in the rows where it does no harm. S w + o and l'w + c come as *signals*,
each with a ``matrix`` and an ``offset``. The offsets may hold Pyomo expressions, called *symbols*.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.problem.reading.entries import is_symbol, numeric_part
from pyomo_mjls.problem.reading.symbols import product, written_out
from pyomo_mjls.problem.signals.signal import Signal
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.squares import SumOfSquares

_LARGEST_SHIFT = 10.0
"""A shift of up to this many times the typical magnitude of its row is harmless."""


def complete_squares(squares: Signal, linear: Signal, sizes: Array) -> tuple[Signal, Signal]:
    """Return new ``squares`` and ``linear`` with the same ‖squares‖² + linear.

    ``sizes`` is a rough magnitude for each entry of w. It only decides which rows are shifted, so
    the function is the same for any sizes. The work does not grow with the entries of w that the
    form does not read.
    """
    S = squares.matrix
    offset = squares.offset
    constant = linear.offset
    symbolic = np.array([is_symbol(entry) for entry in offset], dtype=bool)
    # A row that is only a number moves into the constant.
    kept = symbolic | (np.bincount(S.nonzero()[0], minlength=len(offset)) > 0)
    if not kept.all():
        constant = constant + float(np.sum(offset[~kept].astype(float) ** 2))
        S = S[np.flatnonzero(kept)]
        offset = offset[kept]
        symbolic = symbolic[kept]

    slope = linear.matrix
    # A shift can help only if some entry of w is in both the squares and the linear term.
    if np.intersect1d(S.indices, slope.indices).size:
        columns = np.union1d(S.indices, slope.indices)
        numeric_constant = numeric_part(constant)[0]
        given = SumOfSquares(
            _restricted(S, columns),
            numeric_part(offset),
            _restricted(slope, columns).toarray()[0],
            numeric_constant,
        )
        shift = given.completing_shift()
        # The typical magnitude of each row of S w + o.
        row_sizes = abs(given.S) @ sizes[columns] + abs(given.offset)
        shift[~_is_harmless(shift, row_sizes, numeric_constant)] = 0
        shifted = given.shifted(shift)
        nonzero = np.flatnonzero(shifted.slope)
        slope = sparse.csr_array(
            (shifted.slope[nonzero], columns[nonzero], [0, len(nonzero)]), slope.shape
        )
        constant = constant - numeric_constant + shifted.constant
        # `numeric_part` took each symbol in o for zero, so those rows of -2 o'g are still missing.
        constant = constant - written_out(product(2 * (shift * symbolic)[None], offset))
        offset = offset + shift
    return Signal(squares.layout, S, offset, offset.shape), Signal(
        squares.layout, slope, constant, ()
    )


def _restricted(matrix: sparse.csr_array, columns: NDArray[np.intp]) -> sparse.csr_array:
    """Return a matrix cut down to some sorted columns, which hold all of its entries."""
    entries = matrix.data, np.searchsorted(columns, matrix.indices), matrix.indptr
    return sparse.csr_array(entries, shape=(matrix.shape[0], len(columns)), copy=True)


def _is_harmless(shift: Array, row_sizes: Array, constant: float) -> NDArray[np.bool_]:
    """Say of each row whether its shift g_i brings in no large number that must cancel again.

    The form alone cannot tell. Writing x² - 200 x as (x - 100)² - 1e4 is harmless if x is about
    100, but makes the value cancel if x is about 1e-6. So a shift is safe if its row can be about
    as large as the shift. It is also safe if the constant c is large enough to absorb it:
    Σ g_j² ≤ 2 c over this shift and the smaller ones, so that |c - Σ g_j²| ≤ c.
    """
    safe = abs(shift) <= _LARGEST_SHIFT * row_sizes
    order = np.argsort(abs(shift))
    safe[order] |= np.cumsum(shift[order] ** 2) <= 2 * constant
    return safe
