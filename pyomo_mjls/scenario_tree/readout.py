"""Rows over a whole trajectory, cut into steps with the help of accumulators.

A row that reads only x_t, u_t and x_{t+1} is finished within step t. Any other row adds up its
terms in an accumulator, which is part of the state s = (x, accumulators) from the row's first step
to its last.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.problem import Form, Signal, System
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.scenario_tree.affine import Indices

_ANY_MODE = -1


@dataclass(frozen=True, eq=False)
class Stage:
    """One step of a readout: (finished rows, s_{t+1}) = state s_t + control ũ_t + push w_t.

    The input is u_t = F x_t + ũ_t, and w_t is all that is added to A x_t + B u_t.
    """

    finished: Indices
    state: Array
    control: Array
    push: Array


@dataclass(frozen=True, eq=False)
class Readout:
    """The rows ``weights * (matrix @ trajectory + offset)``, some counted in one mode only."""

    layout: Layout
    matrix: Array
    offset: NDArray[Any]
    weights: Array
    first: Indices
    """The step at which each row starts; -1 if its accumulator is there from the outset."""
    last: Indices
    """The step at which each row is finished."""
    mode: Indices
    """The value of θ_last in which each row counts."""

    @classmethod
    def of(cls, signal: Signal) -> Readout:
        """Return the entries of a signal."""
        return cls._stacked([(signal, None, None)])

    @classmethod
    def of_form(cls, form: Form, system: System) -> tuple[Readout, Readout]:
        """Return the rows whose squares, and the rows whose values, add up to a form."""
        pieces = form.pieces(system)
        squares = cls._stacked([(piece.squares, piece.time, piece.mode) for piece in pieces])
        linear = cls._stacked([(piece.linear, piece.time, piece.mode) for piece in pieces])
        return squares.without_zeros(), linear.without_zeros()

    @classmethod
    def _stacked(cls, parts: Sequence[tuple[Signal, int | None, int | None]]) -> Readout:
        layout = parts[0][0].layout
        matrix = np.vstack([signal.matrix.toarray() for signal, _, _ in parts])
        # A column can be read by the step that it enters, and a state also by the step before.
        N = layout.horizon
        latest = np.concatenate(
            [np.repeat(np.arange(N + 1), layout.n_x), np.repeat(np.arange(N), layout.n_u)]
        )
        earliest = latest - (np.arange(layout.width) < (N + 1) * layout.n_x)
        last = np.where(matrix != 0, earliest, 0).max(axis=1, initial=0)
        first = np.minimum(np.where(matrix != 0, latest, N).min(axis=1, initial=N), last)
        mode, top = np.full(len(matrix), _ANY_MODE), 0
        for signal, time, condition in parts:
            rows, top = slice(top, top + signal.size), top + signal.size
            if time is not None:
                first[rows], last[rows], mode[rows] = time, time, condition
        offset = np.concatenate([signal.offset for signal, _, _ in parts])
        return cls(layout, matrix, offset, np.ones(len(matrix)), first, last, mode)

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: Any) -> Readout:
        fields = (self.matrix, self.offset, self.weights, self.first, self.last, self.mode)
        return Readout(self.layout, *(field[rows] for field in fields))

    @property
    def steps(self) -> int:
        """The number of steps after which all rows are finished."""
        return int(self.last.max(initial=0)) + 1

    @property
    def depends_on_mode(self) -> bool:
        """Whether a row counts in one mode only."""
        return bool((self.mode != _ANY_MODE).any())

    def without_zeros(self) -> Readout:
        """Leave out the rows that are always zero."""
        zero = [isinstance(value, float) and value == 0 for value in self.offset.tolist()]
        return self[self.matrix.any(axis=1) | ~np.array(zero, bool)]

    def without_offset(self) -> Readout:
        """Leave out the offsets, which no covariance depends on."""
        return replace(self, offset=np.zeros(len(self)))

    def divided_by(self, sizes: Array | float) -> Readout:
        """Divide each row by a size."""
        return replace(self, weights=self.weights / sizes)

    def together(self) -> Readout:
        """Finish all rows in the same step, so that their products can be taken."""
        return replace(self, last=np.full(len(self), self.steps - 1))

    def from_outset(self) -> Readout:
        """Put every accumulator in s_0, where a mean can be taken off."""
        return replace(self, first=np.full(len(self), -1))

    def accumulating(self, t: int) -> Indices:
        """Return the rows that have an accumulator in s_t."""
        return np.flatnonzero((self.first < t) & (t <= self.last))

    @cached_property
    def _weighted(self) -> Array:
        return self.weights[:, None] * self.matrix

    def stage(self, t: int, mode: int, A: Array, B: Array, F: Array) -> Stage:
        """Return step t in a mode with these matrices."""
        layout, n_x, L = self.layout, len(A), self._weighted
        finished = np.flatnonzero((self.last == t) & np.isin(self.mode, (_ANY_MODE, mode)))
        carried = self.accumulating(t + 1)

        def outputs(of_finished: Array, of_state: Array, of_carried: Array) -> Array:
            return np.vstack([of_finished[finished], of_state, of_carried[carried]])

        on_x, on_u, on_next = L[:, layout.x(t)], L[:, layout.u(t)], L[:, layout.x(t + 1)]
        identity = np.arange(len(self))[:, None] == self.accumulating(t)
        push = outputs(on_next, np.eye(n_x), np.zeros_like(on_next))
        control = outputs(on_u, np.zeros_like(B), on_u) + push @ B
        state = outputs(on_x, np.zeros_like(A), on_x) + push @ A + control @ F
        accumulators = outputs(identity, np.zeros((n_x, identity.shape[1])), identity)
        return Stage(finished, np.hstack([state, accumulators]), control, push)
