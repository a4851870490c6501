"""Turning the index of a signal into positions: of entries, and of times."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.labels import Names
from pyomo_mjls.problem.reading.matching import find_label, plain
from pyomo_mjls.problem.signals.layout import time_index


def positions(key: Any, size: int, names: Names | None) -> Any:
    """Return the entries that an index, a slice, a name, a mask or a list of these selects."""

    def position(item: Any) -> Any:
        if not isinstance(item, str):
            return item
        if (found := find_label(names or (), item)) is None:
            known = f"its entries are {list(names)}" if names else "its entries have no names"
            raise ValueError(f"The signal has no entry {item!r}: {known}.")
        return found

    key = plain(key)
    if isinstance(key, Iterable) and not isinstance(key, str | tuple):
        key = [position(item) for item in key]
    try:
        # One entry of a long signal should not cost its length.
        everything = range(size) if type(key) is int else np.arange(size)
        rows = np.asarray(everything[position(key)])
    except IndexError:
        rows = None
    if rows is None or rows.ndim > 1:
        raise IndexError(f"A signal with {size} entries cannot be indexed by {key!r}.")
    return rows


def times(letter: str, key: Any, count: int, *, for_ever: bool = False) -> Any:
    """Return the times, among ``count``, that a time, a slice or a list of times selects."""
    checked = functools.partial(time_index, letter, count=count, for_ever=for_ever)
    if isinstance(key, slice):
        if for_ever and (key.start if (key.step or 1) < 0 else key.stop) is None:
            raise ValueError(
                f"This slice of {letter} has no end, since the horizon is infinite. Take the steps "
                f"of a typical moment, such as {letter}[0]."
            )
        # Python would clip the slice, and a specification would quietly cover fewer steps.
        if key.stop is not None and (key.stop > count or (for_ever and key.stop < 0)):
            checked(key.stop - (key.stop > 0))
        if key.start is not None and key.start != count:
            checked(key.start)
        return np.arange(*key.indices(count))
    if isinstance(key, str):
        raise TypeError(
            f"The first index of {letter} is the time. Write {letter}[t][{key!r}], "
            f"or {letter}[:, {key!r}] for all times."
        )
    if isinstance(plain(key), Iterable):
        return np.array([checked(t) for t in key], dtype=np.intp)
    return np.array(checked(key))
