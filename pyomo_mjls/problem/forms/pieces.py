"""A form's terms as users give them, and merged into the pieces that specifications read.

A form is a convex function of the trajectory w, built from *signals*, which are vectors
``matrix @ w + offset`` whose offset may hold Pyomo expressions. `Terms` lists its summands as they
are added. `Terms.piece` stacks them into a `Piece`, the standard form

    ‖S w + s‖² + (l'w + c) + Σ_k max_{j ∈ group k} (a_j'w + b_j).

Here w = (x_0..x_N, u_0..u_{N-1}), which unlike the paper's includes x_0. A system's `Layout` says
where each x_t and u_t lies in it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.problem.forms.completion import complete_squares
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.symbols import product, with_values, written_out
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.problem.signals.signal import Signal
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Maxima:
    """A sum of maxima, each over a group of consecutive rows of a signal.

    Attributes
    ----------
    rows : Signal
        All the a_j'w + b_j, group after group.
    starts : (count,) array of int
        The first row of each group.
    """

    rows: Signal
    starts: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def group(self) -> NDArray[np.intp]:
        """The group of each row."""
        return np.searchsorted(self.starts, np.arange(self.rows.size), side="right") - 1

    def total(self, values: Array) -> Array:
        """Return the sum of the maxima, for values of the rows along the last axis."""
        return np.maximum.reduceat(values, self.starts, axis=-1).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Piece:
    """The term ‖squares‖² + linear + maxima of a form, which counts only when θ_time = mode.

    ``time`` and ``mode`` (a position, not a label) are None for the term that always counts.
    ``squares`` may have no rows, ``linear`` is a scalar whose offset is the constant, and
    ``maxima`` is None if there are none.
    """

    squares: Signal
    linear: Signal
    time: int | None = None
    mode: int | None = None
    maxima: Maxima | None = None


class Terms(NamedTuple):
    """The terms of Σ ‖squares‖² + Σ linear + Σ constants + Σ maxima.

    The matrices are stacked once, by `piece`.
    """

    squares: tuple[Signal, ...] = ()
    linear: tuple[Signal, ...] = ()
    constants: tuple[SymbolicArray, ...] = ()
    maxima: tuple[Maxima, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence[Terms]) -> Terms:
        """Return the terms of the sum of the parts, by concatenating each field."""
        return cls(*(tuple(itertools.chain(*field)) for field in zip(*parts, strict=True)))

    def signals(self) -> Iterator[Signal]:
        """Yield every signal that the terms read."""
        yield from (*self.squares, *self.linear, *(maxima.rows for maxima in self.maxima))

    def scaled(self, factor: float) -> Terms:
        """Return the terms times a number, which may be negative only if they are linear."""
        if factor == 1:
            return self
        convex = self if factor > 0 else Terms()  # a factor of zero drops squares and maxima
        # `product` is a matrix product whose vector may hold Pyomo expressions.
        return Terms(
            tuple(math.sqrt(factor) * signal for signal in convex.squares),
            tuple(factor * signal for signal in self.linear),
            tuple(
                written_out(product(np.array([[factor]]), constant)) for constant in self.constants
            ),
            tuple(Maxima(factor * maxima.rows, maxima.starts) for maxima in convex.maxima),
        )

    def with_values(self, value: Callable[[Any], float]) -> Terms:
        """Return the terms with ``value(symbol)`` in the place of each Pyomo expression."""

        def numeric(signal: Signal) -> Signal:
            return signal.with_values(value) if signal.offset.dtype == object else signal

        return Terms(
            tuple(map(numeric, self.squares)),
            tuple(map(numeric, self.linear)),
            tuple(with_values(constant, value) for constant in self.constants),
            tuple(Maxima(numeric(maxima.rows), maxima.starts) for maxima in self.maxima),
        )

    def piece(
        self, layout: Layout, sizes: Array, time: int | None = None, mode: int | None = None
    ) -> Piece:
        """Return the terms merged into one `Piece`, which counts when θ_time = mode.

        The squares are completed: x² - 2e5 x + 1e10 becomes (x - 1e5)², whose value near x = 1e5 is
        no difference of large numbers. Where x is tiny, that shift could itself bring such numbers
        in. So ``sizes``, a rough magnitude for each entry of w, helps decide which rows to shift.
        The function is the same for any sizes.
        """
        rows = _stacked(layout, self.linear)
        # Put the entries of all the rows into one row, where they add up as duplicates. Summing
        # them works in place, so without the copy it could change the user's signal.
        slope = sparse.csr_array(
            (rows.matrix.data, rows.matrix.indices, [0, rows.matrix.nnz]), (1, layout.width)
        ).copy()
        slope.sum_duplicates()
        slope.eliminate_zeros()
        constants = np.concatenate([rows.offset, *self.constants])
        # The product with a row of ones is the sum c of the constants.
        linear = Signal(layout, slope, product(np.ones((1, len(constants))), constants), ())
        maxima = None
        if self.maxima:
            first_rows = np.cumsum([0, *(part.rows.size for part in self.maxima[:-1])])
            starts = [
                first + part.starts for first, part in zip(first_rows, self.maxima, strict=True)
            ]
            maxima = Maxima(_stacked(layout, [m.rows for m in self.maxima]), np.concatenate(starts))
        squares, linear = complete_squares(_stacked(layout, self.squares), linear, sizes)
        return Piece(squares, linear, time, mode, maxima)


def _stacked(layout: Layout, signals: Sequence[Signal]) -> Signal:
    """Return one signal with the rows of all the signals, of which there may be none."""
    if len(signals) == 1:
        return signals[0]
    if not signals:
        return Signal(layout, sparse.csr_array((0, layout.width)), np.zeros(0), (0,))
    offset = np.concatenate([signal.offset for signal in signals])
    matrix = sparse.vstack([signal.matrix for signal in signals], format="csr")
    return Signal(layout, matrix, offset, offset.shape)
