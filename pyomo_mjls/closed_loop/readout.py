"""Rows over a whole trajectory, cut into steps with the help of accumulators.

A specification reads affine functions of the trajectory (x_0..x_N, u_0..u_{N-1}): its *rows*, which
together are a `Readout`. The methods work one step at a time, and so need them as the outputs of a
state-space system, whose steps are `Stage`s.

A row that reads only x_t, u_t and x_{t+1} is *finished* within step t. Any other row adds up its
terms in an *accumulator*, which is part of the state s = (x, accumulators) from the row's first
step to its last. θ_t is the mode of step t. A *term* is one non-zero of a row, and a *symbol* is a
Pyomo expression of the user.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.problem import Form, Signal, System
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.support.linalg import Array, Indices, Mask

_ANY_MODE = -1
"""The `Readout.mode` of a row that counts in every mode."""

_NO_INDICES = np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class Stage:
    """One step of some rows. With u_t = F x_t + ũ_t and x_{t+1} = A x_t + B u_t + w_t,

    (finished rows, linear rows, s_{t+1})
        = state s_t + control ũ_t + added w_t + offset_weights @ offsets.

    F is the policy's fixed feedback, and ũ is the rest of the input. w is all else that enters the
    state: drift, disturbance and noise. `finished` has the numbers of the finished rows. `offsets`
    are the rows' constants, and may hold symbols. The `n_linear` *linear rows* are costs that are
    added up step by step, and so need no accumulator. The stages of a `Readout` have none.
    """

    finished: Indices
    state: Array
    control: Array
    added: Array
    offsets: NDArray[Any]
    offset_weights: Array
    n_linear: int = 0

    @classmethod
    def first(cls, n_x: int, n_accumulators: int = 0, n_linear: int = 0) -> Stage:
        """Return the stage into time 0, which sets x_0 = w and all else to zero."""
        none = np.zeros((n_linear + n_x + n_accumulators, 0))  # no earlier s, input or offsets
        added = np.eye(len(none), n_x, -n_linear)  # puts w in x_0, below the linear rows
        return cls(_NO_INDICES, none, none, added, np.zeros(0), none, n_linear)


def through_plant(weights: Array, A: Array, B: Array, F: Array) -> tuple[Array, Array, Array]:
    """Turn weights on (x_t, u_t, x_{t+1}) into those on x_t, ũ_t and w_t, as in a `Stage`.

    All arrays may have the same leading axes.
    """
    n_u, n_x = F.shape[-2:]
    on_x, on_u, on_next = np.split(weights, [n_x, n_x + n_u], axis=-1)
    control = on_u + on_next @ B
    return on_x + on_next @ A + control @ F, control, on_next


@dataclass(frozen=True, eq=False)
class Readout:
    """The rows ``weights * (matrix @ trajectory + offset)``, some counted in one mode only."""

    layout: Layout
    """The horizon and the sizes of x and u."""
    matrix: sparse.csr_array
    offset: NDArray[Any]
    weights: Array
    first: Indices
    """The step at which each row starts; -1 if its accumulator is there from the outset."""
    last: Indices
    """The step at which each row is finished."""
    mode: Indices
    """The value of θ_last in which each row counts, or `_ANY_MODE`."""

    @classmethod
    def of(cls, signal: Signal) -> Readout:
        """Return the entries of a signal."""
        return cls._stacked([(signal, None, None)])

    @classmethod
    def of_form(cls, form: Form, system: System) -> tuple[Readout, Readout]:
        """Return rows r and rows l, such that the quadratic `form` is Σ r_i² + Σ l_i."""
        pieces = form.pieces(system)
        squares = cls._stacked([(piece.squares, piece.time, piece.mode) for piece in pieces])
        linear = cls._stacked([(piece.linear, piece.time, piece.mode) for piece in pieces])
        return squares.without_zeros(), linear.without_zeros()

    @classmethod
    def _stacked(cls, parts: Sequence[tuple[Signal, int | None, int | None]]) -> Readout:
        """Return a row for each entry of each (signal, t, mode).

        Unless t is None, those rows lie within step t, and count only if θ_t is that mode.
        """
        layout = parts[0][0].layout
        matrix = sparse.csr_array(sparse.vstack([signal.matrix for signal, _, _ in parts]))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        offset = np.concatenate([signal.offset for signal, _, _ in parts])
        # u_t can be read only in step t, but x_t also in step t - 1. Each row starts as late and
        # finishes as early as its terms allow.
        terms = matrix.tocoo()
        times, _, is_state = _places(layout, terms.col)
        last = np.zeros(len(offset), np.intp)
        np.maximum.at(last, terms.row, times - is_state)
        first = last.copy()
        np.minimum.at(first, terms.row, times)
        mode = np.full(len(offset), _ANY_MODE)
        ends = np.cumsum([signal.size for signal, _, _ in parts])
        for (signal, time, only_mode), end in zip(parts, ends, strict=True):
            if time is not None:
                rows = slice(end - signal.size, end)
                first[rows] = last[rows] = time
                mode[rows] = only_mode
        return cls(layout, matrix, offset, np.ones(len(offset)), first, last, mode)

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: Any) -> Readout:
        rows = np.arange(len(self))[rows]
        fields = (self.matrix, self.offset, self.weights, self.first, self.last, self.mode)
        return Readout(self.layout, *(field[rows] for field in fields))

    @property
    def steps(self) -> int:
        """The number of steps after which all rows are finished."""
        return int(self.last.max(initial=0)) + 1

    @property
    def reads(self) -> Mask:
        """Whether each row reads the trajectory at all."""
        return np.diff(self.matrix.indptr) > 0

    @property
    def spans_steps(self) -> Mask:
        """Whether each row reads anything before the x_t, u_t and x_{t+1} of its last step."""
        terms = self.matrix.tocoo()
        is_early = _places(self.layout, terms.col)[0] < self.last[terms.row]
        return np.bincount(terms.row[is_early], minlength=len(self)) > 0

    @property
    def depends_on_mode(self) -> bool:
        """Whether a row counts in one mode only."""
        return bool((self.mode != _ANY_MODE).any())

    def counts(self, n_modes: int) -> Mask:
        """Say whether each row counts in each mode of its last step, shaped (rows, modes)."""
        return (self.mode[:, None] == _ANY_MODE) | (self.mode[:, None] == np.arange(n_modes))

    def in_every_mode(self) -> Readout:
        """Let every row count in all modes."""
        return replace(self, mode=np.full(len(self), _ANY_MODE))

    def without_zeros(self) -> Readout:
        """Leave out the rows that are always zero."""
        # An offset that is a symbol may take any value.
        zero = [isinstance(value, float) and value == 0 for value in self.offset.tolist()]
        return self[self.reads | ~np.array(zero, bool)]

    def without_offset(self) -> Readout:
        """Leave out the offsets, which no covariance depends on."""
        return replace(self, offset=np.zeros(len(self)))

    def divided_by(self, sizes: Array | float) -> Readout:
        """Divide each row by a size."""
        return replace(self, weights=self.weights / sizes)

    def together(self) -> Readout:
        """Finish all rows in the same step, so that their products can be taken."""
        return replace(self, last=np.full(len(self), self.steps - 1))

    def accumulated_from_start(self) -> Readout:
        """Give every row an accumulator from s_0 on, whose first value can stand for its mean."""
        return replace(self, first=np.full(len(self), -1))

    def accumulating(self, t: int) -> Indices:
        """Return the rows that have an accumulator in s_t."""
        rows = self._open.get(t, _NO_INDICES)
        return rows[self.first[rows] < t]

    def terms(self, t: int, mode: int) -> tuple[Indices, Array]:
        """Return the rows that are under way in step t, and their weights on (x_t, u_t, x_{t+1}).

        Rows that count in another mode are left out.
        """
        rows = self._open.get(t, _NO_INDICES)
        term_rows, slots, values, by_step = self._terms
        own = by_step.get(t, _NO_INDICES)  # the terms that step t reads
        weights = np.zeros((len(rows), 2 * self.layout.n_x + self.layout.n_u))
        weights[np.searchsorted(rows, term_rows[own]), slots[own]] = values[own]
        counted = (self.mode[rows] == _ANY_MODE) | (self.mode[rows] == mode)
        return rows[counted], weights[counted]

    def summed_terms(self, t: int, n_modes: int) -> tuple[Array, Mask]:
        """Return, by mode, what step t adds to the sum of all rows.

        That is its weights (modes, 1, entries) on (x_t, u_t, x_{t+1}), and a mask (modes, rows) of
        the rows that it finishes, whose offsets count then.
        """
        weights = np.zeros((n_modes, 1, 2 * self.layout.n_x + self.layout.n_u))
        ends = np.zeros((n_modes, len(self)), bool)
        for mode in range(n_modes):
            rows, terms = self.terms(t, mode)
            weights[mode] = terms.sum(axis=0)
            ends[mode, rows] = self.last[rows] == t
        return weights, ends

    def stage(self, t: int, mode: int, A: Array, B: Array, F: Array) -> Stage:
        """Return step t in a mode with these matrices."""
        rows, weights = self.terms(t, mode)
        n_x = len(A)
        ends = self.last[rows] == t
        # The finished rows, x_{t+1} and the next accumulators, as weights on (x_t, u_t, x_{t+1}).
        next_state = np.eye(n_x, weights.shape[1], n_x + len(F))
        outputs = np.vstack([weights[ends], next_state, weights[~ends]])
        finished = rows[ends]
        # The row that each output belongs to, so that it takes up that row's accumulator.
        # The entries of x_{t+1} belong to none.
        owners = np.concatenate([finished, np.full(n_x, -1), rows[~ends]])
        on_x, control, added = through_plant(outputs, A, B, F)
        state = np.hstack([on_x, owners[:, None] == self.accumulating(t)])
        offset_weights = np.eye(len(outputs), len(finished)) * self.weights[finished]
        return Stage(finished, state, control, added, self.offset[finished], offset_weights)

    def first_stage(self) -> Stage:
        """Return the stage that leads into time 0."""
        return Stage.first(self.layout.n_x, len(self.accumulating(0)))

    @cached_property
    def _open(self) -> dict[int, Indices]:
        """The rows that have begun and are not yet finished, by step."""
        first = np.maximum(self.first, 0)
        lengths = self.last - first + 1
        rows = np.repeat(np.arange(len(self)), lengths)
        # A row's repeats get the steps first, first + 1, .., last.
        steps = np.arange(len(rows)) + (first + lengths - lengths.cumsum())[rows]
        return {t: rows[at] for t, at in _grouped(steps).items()}

    @cached_property
    def _terms(self) -> tuple[Indices, Indices, Array, dict[int, Indices]]:
        """Each term's row, place in (x_t, u_t, x_{t+1}) and value, and the terms of each step."""
        layout = self.layout
        terms = self.matrix.tocoo()
        times, entries, is_state = _places(layout, terms.col)
        # A term is read in the step of its time, or as x_{t+1} if the row finishes before that.
        steps = np.minimum(times, self.last[terms.row])
        # x_t begins at place 0, u_t at n_x, and x_{t+1} at n_x + n_u.
        slots = entries + np.where(
            is_state, (times - steps) * (layout.n_x + layout.n_u), layout.n_x
        )
        return terms.row, slots, self.weights[terms.row] * terms.data, _grouped(steps)


def _places(layout: Layout, columns: Indices) -> tuple[Indices, Indices, Mask]:
    """Return the time and the entry of columns of the trajectory, and which are states."""
    states = (layout.horizon + 1) * layout.n_x
    is_state = columns < states
    times, entries = np.divmod(
        np.where(is_state, columns, columns - states), np.where(is_state, layout.n_x, layout.n_u)
    )
    return times, entries, is_state


def _grouped(keys: Indices) -> dict[int, Indices]:
    """Return the positions, in order, at which each key stands."""
    order = np.argsort(keys, kind="stable")
    values, starts = np.unique(keys[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts)[1:], strict=True))
