"""Completing the square, so that a form's value is not a difference of large numbers."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.reading.entries import is_symbol, numeric_part
from pyomo_mjls.problem.reading.symbols import product
from pyomo_mjls.problem.signals.signal import Signal
from pyomo_mjls.support.linalg import blocks, snapped

_REACH = 10.0  # a target this many times the size of its row is still within reach
_CANCELLED = 1e-13


def completed(squares: Signal, linear: Signal, sizes: Array) -> tuple[Signal, Signal]:
    """Rewrite ‖squares‖² + linear with the linear part moved into the squares where that helps.

    For any shift g::

        ‖S w + o‖² + l'w + c  =  ‖S w + o + g‖² + (l - 2 S'g)'w + (c - 2 o'g - g'g)

    Parameters
    ----------
    squares, linear : Signal
        S w + o, and the scalar l'w + c.
    sizes : (columns,) array
        The rough size of each entry of w.
    """
    S, offset, constant = squares.matrix, squares.offset, linear.offset
    kept = (abs(S).sum(axis=1) > 0) | np.array([is_symbol(entry) for entry in offset], dtype=bool)
    constant = constant + float(np.sum(offset[~kept].astype(float) ** 2))
    S, offset = S[np.flatnonzero(kept)], offset[kept]

    slope = linear.matrix.toarray()[0]
    shift, slope_terms = _shift(S, slope)
    reach = abs(S) @ sizes + abs(numeric_part(offset))
    shift[~_worthwhile(shift, reach, numeric_part(constant)[0])] = 0
    if shift.any():
        moved = abs(S).T @ abs(shift) > 0
        slope = snapped(slope - 2 * S.T @ shift, slope_terms * moved)
        terms = abs(numeric_part(constant)) + abs(shift) @ (
            abs(shift) + 2 * abs(numeric_part(offset))
        )
        constant = constant - product(2 * shift[None], offset) - shift @ shift
        if constant.dtype != object:
            constant = snapped(constant, terms, _CANCELLED)
        offset = offset + shift
    layout = squares.layout
    return Signal(layout, S, offset, offset.shape), Signal(
        layout, sparse.csr_array(slope[None]), constant, ()
    )


def _shift(S: sparse.csr_array, slope: Array) -> tuple[Array, Array]:
    """Return the least g that brings 2 S'g nearest to the slope, and the size of the terms."""
    shift, terms = np.zeros(S.shape[0]), np.zeros(S.shape[1])
    for rows, columns in blocks(S) if slope.any() else ():
        if slope[columns].any():
            block = S[rows][:, columns].toarray()
            norms = np.linalg.norm(block, axis=0)
            g = np.linalg.lstsq((block / norms).T, slope[columns] / norms / 2, rcond=1e-10)[0]
            shift[rows] = snapped(g, abs(g).max(), 1e-15)
            terms[columns] = 2 * abs(block).T @ abs(g) + abs(slope[columns])
    return shift, terms


def _worthwhile(shift: Array, reach: Array, constant: float) -> NDArray[np.bool_]:
    """Return the rows whose shift does not itself bring in a large number to cancel.

    The form alone cannot tell: x² - 200 x and 1e-12 x² + x differ only in units. A shift is
    safe if the trajectory can be about that large, or if the constant already pays for it.
    """
    safe = abs(shift) <= _REACH * reach
    order = np.argsort(abs(shift))
    safe[order] |= np.cumsum(shift[order] ** 2) <= 2 * constant
    return safe
