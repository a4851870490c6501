"""Completing the squares of a form where that keeps its value from cancelling."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.reading.entries import is_symbol, numeric_part
from pyomo_mjls.problem.reading.symbols import product
from pyomo_mjls.problem.signals.signal import Signal
from pyomo_mjls.support.squares import Squares

_REACH = 10.0  # a target this many times the size of its row is still within reach


def completed(squares: Signal, linear: Signal, sizes: Array) -> tuple[Signal, Signal]:
    """Rewrite ‖squares‖² + linear with the linear part moved into the squares where that helps.

    The function stays the same whatever `sizes` are: a rough size for each column of the
    trajectory. The work does not grow with the columns that are not read.
    """
    layout = squares.layout
    S = squares.matrix
    offset = squares.offset
    constant = linear.offset
    symbolic = np.array([is_symbol(entry) for entry in offset], dtype=bool)
    kept = symbolic | (np.bincount(S.nonzero()[0], minlength=len(offset)) > 0)
    if not kept.all():
        constant = constant + float(np.sum(offset[~kept].astype(float) ** 2))
        S = S[np.flatnonzero(kept)]
        offset = offset[kept]
        symbolic = symbolic[kept]

    slope = linear.matrix
    if np.intersect1d(S.indices, slope.indices).size:
        read = np.union1d(S.indices, slope.indices)
        number = numeric_part(constant)[0]
        given = Squares(_on(S, read), numeric_part(offset), _on(slope, read).toarray()[0], number)
        shift = given.completing_shift()
        shift[~_worthwhile(shift, abs(given.S) @ sizes[read] + abs(given.offset), number)] = 0
        shifted = given.shifted(shift)
        used = np.flatnonzero(shifted.slope)
        slope = sparse.csr_array((shifted.slope[used], read[used], [0, len(used)]), slope.shape)
        constant = constant - number + shifted.constant
        constant = constant - product(2 * (shift * symbolic)[None], offset)
        offset = offset + shift
    return Signal(layout, S, offset, offset.shape), Signal(layout, slope, constant, ())


def _on(matrix: sparse.csr_array, columns: NDArray[np.intp]) -> sparse.csr_array:
    """Return a matrix cut down to some sorted columns, which hold all of its entries."""
    entries = matrix.data, np.searchsorted(columns, matrix.indices), matrix.indptr
    return sparse.csr_array(entries, shape=(matrix.shape[0], len(columns)), copy=True)


def _worthwhile(shift: Array, reach: Array, constant: float) -> NDArray[np.bool_]:
    """Return the rows whose shift does not itself bring in a large number to cancel.

    The form alone cannot tell: x² - 200 x and 1e-12 x² + x differ only in units. A shift is
    safe if the trajectory can be about that large, or if the constant already pays for it.
    """
    safe = abs(shift) <= _REACH * reach
    order = np.argsort(abs(shift))
    safe[order] |= np.cumsum(shift[order] ** 2) <= 2 * constant
    return safe
