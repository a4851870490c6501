"""Names of modes and coordinates, and matching labelled data to them."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.entries import entries, index_axes, is_indexed_component

Labels = tuple[Hashable, ...]
Names = tuple[str, ...]


def plain(label: Any) -> Any:
    """Return a NumPy scalar as the Python value that it holds, and anything else unchanged."""
    is_scalar = isinstance(label, np.generic | np.ndarray) and label.ndim == 0
    return label.item() if is_scalar else label


def distinct(name: str, labels: Any) -> Labels:
    """Return labels as a tuple, checked to be hashable and all different."""
    if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
        raise TypeError(f"{name} must be a list, in order, but is {labels!r}.")
    result = tuple(plain(label) for label in labels)
    for position, label in enumerate(result):
        if not isinstance(label, Hashable):
            raise TypeError(f"{name} must be hashable, such as strings, but one is {label!r}.")
        if label in result[:position]:
            raise ValueError(f"{name} must all differ, but {label!r} appears twice.")
    return result


def mode_index(labels: Labels, mode: Any, name: str = "mode") -> int:
    """Return the position of a mode, given by its label or by that position.

    If some integer is the label of one mode and the position of another, as with the labels
    1, 2, 3, then integers are read as labels only.
    """
    mode = plain(mode)
    if not isinstance(mode, Hashable):
        raise TypeError(f"{name} must be one of the modes {list(labels)}, but is {mode!r}.")
    if mode in labels:
        return labels.index(mode)
    positions = range(len(labels))
    if any(label in positions and label != i for i, label in enumerate(labels)):
        hint = " The labels are integers, so an integer is read as a label, never as a position."
    elif isinstance(mode, numbers.Real) and mode in positions:
        return positions.index(mode)
    else:
        hint = "" if labels == tuple(positions) else f" Positions 0 to {positions[-1]} also serve."
    raise ValueError(f"{name} must be one of the modes {list(labels)}, but is {mode!r}.{hint}")


def is_one_mode(labels: Labels, value: Any) -> bool:
    """Tell a mode from a sequence of modes. A tuple is a mode if it is a label."""
    value = plain(value)
    if isinstance(value, tuple):
        return all(isinstance(item, Hashable) for item in value) and value in labels
    return isinstance(value, str | bytes) or not isinstance(value, Iterable)


def in_mode_order(name: str, values: Mapping[Any, Any], labels: Labels) -> list[Any]:
    """Return the values of a mapping that has one key for each mode, in the modes' order."""
    found = {mode_index(labels, key, f"Each key of {name}"): values[key] for key in values}
    if len(found) < len(values):
        raise ValueError(f"{name} gives a mode twice, by label and by position: {list(values)}.")
    if missing := [label for i, label in enumerate(labels) if i not in found]:
        raise ValueError(
            f"{name} must have a value for each mode, but has none for {missing}. "
            "Write 0 where nothing is meant."
        )
    return [found[i] for i in range(len(labels))]


def default_names(letter: str, size: int) -> Names:
    """Return the names of coordinates that the user did not name, such as x0, x1."""
    return tuple(f"{letter}{i}" for i in range(size))


def are_default(names: Sequence[Any]) -> bool:
    """Return whether these are default names, which labelled data need not agree with."""
    return all(re.fullmatch(r"[xuyde]\d+", str(name)) for name in names)


def are_positions(labels: Sequence[Any]) -> bool:
    """Return whether labels are 0..n-1 in some order, as pandas gives to unlabelled data."""
    return set(labels) == set(range(len(labels)))


def axis_labels(name: str, value: Any) -> list[list[Any]]:
    """Return the labels along each axis of a labelled container, and [] for any other value."""
    if is_indexed_component(value):
        return [_pyomo_labels(axis) for axis in index_axes(name, value)]
    if hasattr(value, "iloc"):
        return [list(axis) for axis in value.axes]
    if not isinstance(value, Mapping):
        return []
    is_kernel_dict = hasattr(value, "ctype")
    return [_pyomo_labels(list(value)) if is_kernel_dict else list(value)]


def _pyomo_labels(keys: list[Any]) -> list[Any]:
    # Pyomo models count from 1 as often as from 0, so integer indices only give an order.
    if all(isinstance(key, int) for key in keys):
        return np.argsort(np.argsort(keys)).tolist()
    return keys


def aligned(name: str, value: Any, *axes: Sequence[Any] | None) -> Any:
    """Put the last axes of labelled data in the order of the given names.

    Lists are searched for labelled items. Unlabelled data, and an axis whose names are None,
    stay as they are.
    """
    if isinstance(value, list | tuple):
        return [aligned(name, item, *axes) for item in value]
    found = axis_labels(name, value)
    if not found:
        return value
    array = entries(name, list(value.values()) if isinstance(value, Mapping) else value)
    for axis in range(-min(len(found), len(axes)), 0):
        order = _order(name, found[axis], axes[axis], isinstance(value, Mapping))
        array = array.take(order, axis=len(found) + axis)
    return array


def aligned_square(name: str, value: Any, names: Sequence[Any] | None) -> Any:
    """Align a matrix whose rows and columns stand for the same things."""
    found = axis_labels(name, value)
    if len(found) == 2 and not are_positions(found[0]):
        rows = [str(label) for label in found[0]]
        if names is None or (are_default(names) and set(rows) != set(names)):
            names = rows
    return aligned(name, value, names, names)


def _order(name: str, found: list[Any], names: Sequence[Any] | None, strict: bool) -> list[int]:
    position = {str(label): i for i, label in enumerate(found)}
    wanted = [str(label) for label in names or ()]
    if len(position) == len(found) == len(wanted) and set(position) == set(wanted):
        return [position[label] for label in wanted]
    if are_positions(found):
        return [found.index(i) for i in range(len(found))]
    if not strict and (names is None or are_default(names)):
        return list(range(len(found)))
    expected = f"the labels {list(names)}" if names else "no labels"
    raise ValueError(
        f"{name} is matched by label and must have {expected}, but has {found}. "
        "Relabel it, or pass a plain array to match by position."
    )


def positions(key: Any, size: int, names: Names | None) -> Any:
    """Return the entries that an index, a slice, a name, a mask or a list of these selects."""

    def position(item: Any) -> Any:
        if not isinstance(item, str):
            return item
        if item not in (names or ()):
            known = f"its entries are {list(names)}" if names else "its entries have no names"
            raise ValueError(f"The signal has no entry {item!r}: {known}.")
        return (names or ()).index(item)

    key = plain(key)
    if isinstance(key, Iterable) and not isinstance(key, str | tuple):
        key = [position(item) for item in key]
    try:
        rows = np.asarray(np.arange(size)[position(key)])
    except IndexError:
        rows = None
    if rows is None or rows.ndim > 1:
        raise IndexError(f"A signal with {size} entries cannot be indexed by {key!r}.")
    return rows
