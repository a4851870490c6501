"""Turning the index of a signal into positions: of entries, and of times.

In ``plant.x[1:, "level"]``, `times` reads the first index and `positions` the second. Both follow
NumPy: one index gives an array without axes, and so a scalar or a single step, while a slice or a
list gives a vector. Unlike in NumPy, entries have names, and a slice of times must neither start
outside the horizon nor stop past its end.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.labels import Names
from pyomo_mjls.problem.reading.matching import find_label, python_scalar
from pyomo_mjls.problem.reading.timeline import Timeline


def positions(key: Any, size: int, names: Names | None) -> Any:
    """Return the positions, among ``size`` entries, that a key selects.

    The key is an index, a name, a list of these, a slice or a mask.
    """

    def position(item: Any) -> Any:
        """Return the position of a name, and any other index as it is."""
        if not isinstance(item, str):
            return item
        if (found := find_label(names or (), item)) is None:
            known = f"its entries are {list(names)}" if names else "its entries have no names"
            raise ValueError(f"The signal has no entry {item!r}: {known}.")
        return found

    key = python_scalar(key)
    if isinstance(key, Iterable) and not isinstance(key, str | tuple):
        key = [position(item) for item in key]
    try:
        # A range gives one position without building an array as long as the signal.
        everything = range(size) if type(key) is int else np.arange(size)
        rows = np.asarray(everything[position(key)])
    except IndexError:
        rows = None  # refused below, with the same message as an index of too many axes
    if rows is None or rows.ndim > 1:
        raise IndexError(f"A signal with {size} entries cannot be indexed by {key!r}.")
    return rows


def times(letter: str, key: Any, count: int, timeline: Timeline) -> Any:
    """Return the times, in 0..count-1, that a time, a slice or a list of times selects.

    ``letter`` is what errors call the signal: "x", "u" or "d".
    """
    # This returns a time in 0..count-1, and raises if the time is out of range.
    checked = functools.partial(timeline.read_signal_time, letter, count=count)
    if isinstance(key, slice):
        # Python would clip the slice, and a specification would quietly cover fewer steps. So the
        # ends are passed to `checked`, only to let it raise.
        if key.stop is not None and key.stop > count:
            checked(key.stop - 1)
        if key.start is not None and key.start != count:
            checked(key.start)
        return np.arange(*key.indices(count))
    if isinstance(key, str):
        raise TypeError(
            f"The first index of {letter} is the time. Write {letter}[t][{key!r}], "
            f"or {letter}[:, {key!r}] for all times."
        )
    if isinstance(python_scalar(key), Iterable):
        return np.array([checked(t) for t in key], dtype=np.intp)
    return np.array(checked(key))
