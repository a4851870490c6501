"""When two labels mean the same thing, and which labels are only defaults.

A label names a mode or a coordinate, and may come back from a file in another type: the mode 1 as
"1" or 1.0, a date as text. So labels are compared by value, then as text, and then by their
`spelling`. The first comparison that gives an unambiguous match decides.

Python has True == 1, but a boolean matches a number only where the labels are just 0 and 1. A
missing value matches no text, not even "nan" or "None".
"""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.dates import sole_instant
from pyomo_mjls.problem.reading.entries import is_constant, is_symbol

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class DefaultName(str):
    """A name that the user did not give, such as x0. Labelled data need not agree with it."""

    __slots__ = ()


def python_scalar(label: Any) -> Any:
    """Return the Python value in a NumPy scalar or an immutable Param, and all else unchanged.

    A masked entry gives NaN.
    """
    if is_symbol(label) and is_constant(label):
        label = label()
    if not isinstance(label, np.generic | np.ndarray) or label.ndim:
        return label
    if np.ma.is_masked(label):
        return math.nan
    # A date or a duration in nanoseconds would become an integer.
    kind = label.dtype.kind
    return (label.astype(f"{kind}8[us]") if kind in "Mm" else label).item()


def plain_value(name: str, given: Any) -> Any:
    """Return the `python_scalar` of a time, a mode or a position, which must never change."""
    if is_symbol(given := python_scalar(given)):
        raise TypeError(
            f"{name} must be fixed, but is the Pyomo expression {given}, which can change. To use "
            "its present value, pass pyomo.environ.value(...) of it."
        )
    return given


def is_boolean(label: Any) -> bool:
    """Return whether a value is True or False, which is never a position."""
    return isinstance(python_scalar(label), bool)


def is_missing(label: Any) -> bool:
    """Return whether a label is None, NaN, NaT, pandas.NA or masked."""
    label = python_scalar(label)
    return label is None or (isinstance(label, Hashable) and (label == label) is not True)


def spelling(label: Any) -> Hashable:
    """Return a canonical form of a label, which survives being written to a CSV file and read.

    It is a number if the text is one, and an instant if it can only be one date. Otherwise it is
    the text in Unicode's normal form, without a byte-order mark or surrounding blanks.
    """
    text = unicodedata.normalize("NFC", str(python_scalar(label))).lstrip("\ufeff").strip()
    if _NUMBER.fullmatch(text):
        return int(text) if text.isdecimal() else float(text)
    return text if (instant := sole_instant(text)) is None else instant


def _comparisons(given: Sequence[Any], labels: Sequence[Any]) -> list[Callable[[Any], Hashable]]:
    """Return the keys by which some values may be compared with labels.

    They go from strict to loose, so that labels such as "01" and "1" can still be told apart.
    """
    if any(map(is_missing, given)):
        return [python_scalar]
    if any(map(is_boolean, given)) and set(labels) != {0, 1}:
        return [str, spelling]
    return [python_scalar, str, spelling]


def find_label(labels: Sequence[Any], given: Any) -> int | None:
    """Return the position of the one label that matches ``given``, or None if none or many do."""
    if not isinstance(given := python_scalar(given), Hashable):
        return None
    for key in _comparisons([given], labels):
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
    for key in _comparisons(found, wanted):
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
    return position_order(labels) is not None


def position_order(labels: Sequence[Any]) -> list[int] | None:
    """Return the permutation that sorts labels, if they are 0..n-1 in some order."""
    if not are_numbers(map(spelling, labels)):  # a boolean is spelt as text
        return None
    return matching_order(labels, range(len(labels)))


def are_numbers(labels: Iterable[Any]) -> bool:
    """Return whether labels are all numbers."""
    return all(isinstance(label, numbers.Real) for label in labels)
