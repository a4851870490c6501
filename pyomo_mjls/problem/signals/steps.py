"""The signals that a system hands out: x, u and d by time, and the stacks w, z and ζ."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.labels import Names, plain, positions
from pyomo_mjls.problem.signals.layout import Layout, time_index
from pyomo_mjls.problem.signals.signal import Signal


@dataclass(frozen=True, eq=False, repr=False)
class Steps(Signal):
    """A signal that stacks the steps of x, u or d, and whose indices are times.

    ``x[t]`` is one step, ``x[1:]`` stacks several and ``x[1:, i]`` is one entry over time.
    Iteration and ``len`` also go by steps. Arithmetic gives a plain `Signal` of all the entries.
    """

    letter: str = ""
    steps: int = 0

    def __len__(self) -> int:
        return self.steps

    def __getitem__(self, key: Any) -> Signal:
        grid = np.arange(self.size).reshape(self.steps, len(self.step_names))
        if isinstance(key, tuple) and len(key) == 2:
            entries = positions(key[1], len(self.step_names), self.step_names)
            rows = grid[self._times_of(key[0])][..., entries]
            return self._rows(rows)
        rows = grid[self._times_of(key)]
        if rows.ndim == 1:
            return self._rows(rows, self.step_names)
        part = self._rows(rows)
        fields = {"matrix": part.matrix, "offset": part.offset, "shape": part.shape}
        return dataclasses.replace(self, steps=len(rows), **fields)

    def _times_of(self, key: Any) -> Any:
        if isinstance(key, slice):
            # Python would clip the slice, and a specification would quietly cover fewer steps.
            if key.stop is not None and key.stop > self.steps:
                time_index(self.letter, key.stop - 1, self.steps)
            if key.start is not None and key.start != self.steps:
                time_index(self.letter, key.start, self.steps)
            return key
        if isinstance(key, str):
            raise TypeError(
                f"The first index of {self.letter} is the time. Write {self.letter}[t][{key!r}], "
                f"or {self.letter}[:, {key!r}] for all times."
            )
        if isinstance(plain(key), Iterable):
            return [time_index(self.letter, t, self.steps) for t in key]
        return time_index(self.letter, key, self.steps)


def columns(
    layout: Layout, start: int, stop: int, *, uncertain: bool, names: Names | None = None
) -> Signal:
    """Return the signal that reads a range of the columns of the trajectory, or of ζ."""
    size, width = stop - start, layout.n_zeta if uncertain else layout.width
    entries = (np.ones(size), np.arange(start, stop), np.arange(size + 1))
    matrix = sparse.csr_array(entries, shape=(size, width))
    return Signal(layout, matrix, np.zeros(size), (size,), uncertain, names)


def steps(layout: Layout, letter: str) -> Steps:
    """Return all the steps of "x", "u" or "d"."""
    place, count, names = {
        "x": (layout.x, layout.horizon + 1, layout.state_names),
        "u": (layout.u, layout.horizon, layout.input_names),
        "d": (layout.d, layout.horizon, layout.disturbance_names),
    }[letter]
    whole = columns(layout, place(0).start, place(-1).stop, uncertain=letter == "d")
    return Steps(
        layout,
        whole.matrix,
        whole.offset,
        whole.shape,
        whole.uncertain,
        step_names=names,
        letter=letter,
        steps=count,
    )
