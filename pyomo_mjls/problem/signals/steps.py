"""The signals that a system hands out: x, u and d by time, and the stacks w, z and ζ.

Each picks columns of the trajectory (x_0..x_N, u_0..u_{N-1}), or of the uncertainty
ζ = (z, d_0..d_{N-1}), where z is the unknown part of x_0 and d are the disturbances. w is the
trajectory without x_0. Users build all other signals from these.

A signal of one step has ``names`` for its entries. A stack of steps has ``step_names`` instead,
which are the names of the entries of any one of its steps.

On an infinite horizon, time 0 is the start of any cycle, which is one step unless there is a
period. N is then a fixed number, `Timeline.reach`, which limits only the times that a signal can
name. ζ has the columns of one cycle's d. The disturbance may still change at every step: a set
bounds each cycle by itself. A signal's ``moment`` records which cycle's d it reads. Signals of
different moments cannot be combined, so without a period ``d[0] + d[1]`` raises, whereas
``x[0] + x[1]`` does not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.labels import Names
from pyomo_mjls.problem.reading.matching import DefaultName
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.problem.signals.combining import common_moment
from pyomo_mjls.problem.signals.data import EVERY_STEP
from pyomo_mjls.problem.signals.indexing import positions, times
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.problem.signals.signal import Signal


@dataclass(frozen=True, eq=False, repr=False)
class Steps(Signal):
    """A signal that stacks the steps of x, u or d, and whose indices select steps.

    ``x[t]`` is one step, ``x[1:]`` stacks several and ``x[1:, i]`` is one entry over time. As in a
    list, an index is a position in the stack, so ``x[2:][0]`` is x_2.
    Iteration and ``len`` also go by steps. Arithmetic gives a plain `Signal` of all the entries.
    ``letter`` is "x", "u" or "d", and ``steps`` is how many are stacked.
    """

    letter: str = ""
    steps: int = 0

    def __len__(self) -> int:
        self.require_finite(f"A count of the steps of {self.letter}, or a loop over them,")
        return self.steps

    def __getitem__(self, key: Any) -> Signal:
        if isinstance(key, tuple) and len(key) == 2:
            return self._at_times_and_entries(self._read_times(key[0]), key[1])
        chosen = self._read_times(key)
        part = self._part(chosen, slice(None))
        # A slice or a list gives a stack again, and a single time gives a plain signal.
        return Steps(**vars(part), letter=self.letter, steps=len(chosen)) if chosen.ndim else part

    def _read_times(self, key: Any) -> Any:
        """Return the positions among these steps that a key selects."""
        return times(self.letter, key, self.steps, Timeline(self.steps))

    def _part(self, chosen: Any, key: Any) -> Signal:
        """Return the entries that ``key`` selects, of the steps at the positions ``chosen``.

        If ``chosen`` has no axis, the result is one step and has ``names``. Otherwise it is a stack
        and has ``step_names``.
        """
        entries = positions(key, len(self.step_names), self.step_names)
        names = tuple(self.step_names[entry] for entry in entries.flat)
        rows = np.add.outer(chosen * len(self.step_names), entries)
        if not chosen.ndim:
            return self._select(np.asarray(rows), names)
        return replace(self._select(rows), step_names=names)

    def _at_times_and_entries(self, chosen: Any, key: Any) -> Signal:
        """Return ``self[times, key]``, where ``chosen`` holds the positions of those times.

        One entry over time, or a stack of one step, also serves as a plain vector. So its step
        names become `DefaultName`s, which the labels of a user's data need not match. A stack
        that holds a single number gets no step names.
        """
        part = self._part(chosen, key)
        if chosen.ndim and 1 in (len(chosen), len(part.step_names)):
            names = tuple(map(DefaultName, part.step_names)) if part.size > 1 else ()
            return replace(part, step_names=names)
        return part


@dataclass(frozen=True, eq=False, repr=False)
class EndlessSteps(Steps):
    """All the steps of x, u or d on an infinite horizon.

    Its own rows are those of the first cycle. A slice with no end takes the steps of one cycle too,
    from its start on. ``steps`` is not the number stacked, but the number that an index can name.
    """

    def __len__(self) -> int:
        return min(super().__len__(), self.layout.timeline.period)

    def __getitem__(self, key: Any) -> Signal:
        has_entries = isinstance(key, tuple) and len(key) == 2
        time_key, *entries = key if has_entries else (key,)
        period = self.layout.timeline.period
        is_open = isinstance(time_key, slice) and time_key.stop is None and time_key.step is None
        if is_open:
            start = self._read_times(time_key.start or 0)
            time_key = slice(start, start + period)
        chosen = self._read_times(time_key)

        moment = None
        if self.letter == "d":  # all cycles share their columns, and differ only in the moment
            cycles, chosen = np.divmod(chosen, period)
            moment = common_moment([replace(self, moment=k) for k in np.unique(cycles).tolist()])
        part = _steps_in_reach(self.layout, self.letter)[(chosen, *entries) if entries else chosen]
        return replace(part, moment=self.moment if is_open and period == 1 else moment)

    def _read_times(self, key: Any) -> Any:
        """Return the times that a key selects. There is no last one to count back from."""
        timeline = self.layout.timeline
        if isinstance(key, slice):
            if (key.start if (key.step or 1) < 0 else key.stop) is None:
                raise ValueError(
                    f"This slice of {self.letter} has no end, since the horizon is infinite. Take "
                    f"the steps of one cycle, such as {self.letter}[0]."
                )
            if key.stop is not None and key.stop < 0:
                # Called only to raise the timeline's own error for a negative time.
                timeline.read_signal_time(self.letter, key.stop, self.steps)
        return times(self.letter, key, self.steps, timeline)


def column_signal(
    layout: Layout, start: int, stop: int, *, uncertain: bool, names: Names | None = None
) -> Signal:
    """Return the signal that reads a range of the columns of the trajectory, or of ζ."""
    size = stop - start
    width = layout.n_zeta if uncertain else layout.width
    entries = (np.ones(size), np.arange(start, stop), np.arange(size + 1))  # one 1 in each row
    matrix = sparse.csr_array(entries, shape=(size, width))
    return Signal(layout, matrix, np.zeros(size), (size,), uncertain, names)


def step_signal(layout: Layout, letter: str) -> Steps:
    """Return all the steps of "x", "u" or "d"."""
    whole = _steps_in_reach(layout, letter)
    if not layout.timeline.is_endless:
        return whole
    # The rows of the first cycle, with the count of all the steps that can be named.
    cycle = whole[: layout.timeline.period]
    return replace(EndlessSteps(**vars(cycle)), steps=whole.steps, moment=_moment(layout, cycle))


def zeta_signal(layout: Layout) -> Signal:
    """Return ζ = (z, d_0..d_{N-1}). On an infinite horizon it has the d of one cycle."""
    whole = column_signal(layout, 0, layout.n_zeta, uncertain=True)
    return replace(whole, moment=_moment(layout, whole)) if layout.timeline.is_endless else whole


def _moment(layout: Layout, cycle: Signal) -> float | None:
    """Return the moment of a signal that stacks the first cycle, and stands for all steps.

    With a period it is just that cycle, so that a form can sum over it.
    """
    if layout.timeline.period == 1:
        return EVERY_STEP
    return 0 if cycle.uncertain else None


def _steps_in_reach(layout: Layout, letter: str) -> Steps:
    """Return the stack of all the steps of x, u or d that have columns in the layout.

    For d on an infinite horizon the rows are those of one cycle, although ``steps`` is N.
    """
    columns_at, count, names = {
        "x": (layout.x, layout.horizon + 1, layout.state_names),
        "u": (layout.u, layout.horizon, layout.input_names),
        "d": (layout.d, layout.horizon, layout.disturbance_names),
    }[letter]
    whole = column_signal(layout, columns_at(0).start, columns_at(-1).stop, uncertain=letter == "d")
    return Steps(**vars(replace(whole, step_names=names)), letter=letter, steps=count)
