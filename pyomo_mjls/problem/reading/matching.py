"""When two labels mean the same thing, and which labels are only defaults.

A label names a mode or a coordinate, and may come back from a file in another type: the mode 1 as
"1" or 1.0, a date as text. So labels are compared by value, then as text, and then by their
`spelling`. The first comparison that gives an unambiguous match decides.
"""

from __future__ import annotations

import datetime
import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MIDNIGHT = re.compile(r"(?<=^\d{4}-\d\d-\d\d)[ T]00:00(:00)?$")
_ISO_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([ T]\d\d:.*)?)?|-?Q[1-4])")


class DefaultName(str):
    """A name that the user did not give, such as x0. Labelled data need not agree with it."""

    __slots__ = ()


def python_scalar(label: Any) -> Any:
    """Return a NumPy scalar as the Python value that it holds, and anything else unchanged."""
    if not isinstance(label, np.generic | np.ndarray) or label.ndim:
        return label
    # A date in nanoseconds would become an integer.
    return (label.astype("datetime64[us]") if label.dtype.kind == "M" else label).item()


def spelling(label: Any) -> Hashable:
    """Return a canonical form of a label, which survives being written to a CSV file and read.

    It is a number if the text is one. Otherwise it is the text in Unicode's normal form, without a
    byte-order mark, surrounding blanks, or the time 00:00 after a date.
    """
    text = unicodedata.normalize("NFC", str(python_scalar(label))).lstrip("\ufeff").strip()
    if _NUMBER.fullmatch(text):
        return int(text) if text.isdecimal() else float(text)
    return _MIDNIGHT.sub("", text)


# From strict to loose, so that labels such as "01" and "1" can still be told apart.
_COMPARISON_KEYS: tuple[Callable[[Any], Hashable], ...] = (python_scalar, str, spelling)


def find_label(labels: Sequence[Any], given: Any) -> int | None:
    """Return the position of the one label that matches ``given``, or None if none or many do."""
    if not isinstance(given := python_scalar(given), Hashable):
        return None
    for key in _COMPARISON_KEYS:
        wanted = {key(given)}
        if len(found := [i for i, label in enumerate(labels) if key(label) in wanted]) == 1:
            return found[0]
    return None


def matching_order(found: Sequence[Any], wanted: Sequence[Any] | None) -> list[int] | None:
    """Return the permutation p with ``found[p[i]]`` matching ``wanted[i]`` for all i.

    Return None unless both are the same labels in some order.
    """
    if wanted is None or len(found) != len(wanted):
        return None
    for key in _COMPARISON_KEYS:
        position = {key(label): i for i, label in enumerate(found)}
        if len(position) == len(found) and position.keys() == set(map(key, wanted)):
            return [position[key(label)] for label in wanted]
    return None


def default_names(letter: str, size: int) -> tuple[str, ...]:
    """Return the names of coordinates that the user did not name, such as x0, x1."""
    return tuple(DefaultName(f"{letter}{i}") for i in range(size))


def are_default(names: Sequence[Any]) -> bool:
    """Return whether all are a `DefaultName`, so that labelled data need not agree with them."""
    return all(isinstance(name, DefaultName) for name in names)


def are_positions(labels: Sequence[Any]) -> bool:
    """Return whether labels are 0..n-1 in some order, as pandas gives to unlabelled data."""
    return matching_order(labels, range(len(labels))) is not None


def are_dates(labels: Sequence[Any]) -> bool:
    """Return whether labels are dates, periods or durations, or dates in ISO 8601 text."""
    return bool(labels) and all(
        isinstance(label, datetime.date | datetime.timedelta)
        or hasattr(label, "to_timestamp")  # a pandas Period
        or (isinstance(label, str) and _ISO_DATE.fullmatch(label.strip()))
        for label in labels
    )


def are_numbers(labels: Sequence[Any]) -> bool:
    """Return whether labels are all numbers."""
    return all(isinstance(label, numbers.Real) for label in labels)
