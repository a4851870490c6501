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

from pyomo_mjls.problem.reading.containers.tables import indices
from pyomo_mjls.problem.reading.labels import Names, aligned
from pyomo_mjls.problem.reading.matching import are_numbers, find_label, is_boolean, plain_value
from pyomo_mjls.problem.reading.timeline import Timeline, integer_time


def positions(key: Any, size: int, names: Names | None) -> Any:
    """Return the positions, among ``size`` entries, that a key selects.

    The key is an index, a name, a list of these, a slice or a mask.
    """

    def number(item: Any) -> Any:
        """Return an index as a plain value, unless it is a boolean."""
        if is_boolean(item := plain_value("The index of a signal", item)):
            raise IndexError(
                f"A signal cannot be indexed by {item}: a boolean is never a position. Give a "
                "position, a name, or a mask with a boolean for each entry."
            )
        return item

    def position(item: Any) -> Any:
        """Return the position of a name, and any other index as it is."""
        item = number(item)
        if not isinstance(item, str):
            return item
        if (found := find_label(names or (), item)) is None:
            known = f"its entries are {list(names)}" if names else "its entries have no names"
            raise ValueError(f"The signal has no entry {item!r}: {known}.")
        return found

    key = plain_value("The index of a signal", key)
    if isinstance(key, slice):
        key = slice(*map(number, (key.start, key.stop, key.step)))
    elif not isinstance(key, Iterable) or isinstance(key, str | tuple):
        key = position(key)
    elif not all(map(is_boolean, items := list(key))):
        key = [position(item) for item in items]
    elif any(not are_numbers(index.labels) for index in indices("mask", key)):  # a labelled mask
        key = aligned("The mask of a signal", key, names).astype(bool)
    else:
        key = items
    try:
        # A range gives one position without building an array as long as the signal.
        everything = range(size) if type(key) is int else np.arange(size)
        rows = np.asarray(everything[key])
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
    key = plain_value(f"The time in {letter}", key)
    if isinstance(key, slice):
        ends = (key.start, key.stop, key.step)
        key = slice(*(end if end is None else integer_time(letter, end) for end in ends))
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
    if isinstance(key, Iterable):
        return np.array([checked(t) for t in key], dtype=np.intp)
    return np.array(checked(key))
