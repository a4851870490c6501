"""The rule for labels: time goes by row order, and modes and entries go by label.

pandas objects, dicts and indexed Pyomo components carry *labels* along each axis. The model has
*names* for its modes, states, inputs and so on. `aligned` permutes labelled data into the order of
the names, so that a table in another order is never silently misread. It falls back on position
where the labels only count (0..n-1) or the names are only defaults (x0, x1, ...). Labels that
count give the positions, so a shuffled table is put back in their order.

`mode_index` and `in_mode_order` do the same for a single mode and for a dict by mode. Throughout,
the argument ``name`` is what messages call the user's value.

`indices` gives an `Index`, the labels along one axis, for each axis of a container. An index has a
``counting_order`` if its labels only count, and *spells* some names if its labels are just those.
"""

from __future__ import annotations

import enum
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from pyomo_mjls.problem.reading.arrays import without_round_off
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.containers.tables import (
    Index,
    indices,
    listed,
    table_hint,
)
from pyomo_mjls.problem.reading.containers.times import check_time_order
from pyomo_mjls.problem.reading.dates import are_dates
from pyomo_mjls.problem.reading.entries import symbolic_array
from pyomo_mjls.problem.reading.matching import (
    are_default,
    are_numbers,
    find_label,
    is_boolean,
    is_missing,
    matching_order,
    plain_value,
    python_scalar,
    spelling,
)
from pyomo_mjls.problem.reading.precision import round_off_of
from pyomo_mjls.support.warnings import warn

Labels = tuple[Hashable, ...]
"""What the modes of a chain are called, in order."""
Names = tuple[str, ...]
"""What the coordinates of a state, an input or another vector are called, in order."""


class Time(enum.Enum):
    """Stands in the place of names for an axis that runs over time."""

    TIME = enum.auto()


TIME = Time.TIME
Meaning = Sequence[Any] | Time | None
"""What runs along an axis: things with these names, time, or things without names."""


def distinct(name: str, labels: Any) -> Labels:
    """Return labels as a tuple, checked to be hashable and all different."""
    if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
        raise TypeError(f"{name} must be a list, in order, but is {labels!r}.")
    seen: dict[Hashable, None] = {}
    for label in map(python_scalar, labels):
        if not isinstance(label, Hashable):
            raise TypeError(f"{name} must be hashable, such as strings, but one is {label!r}.")
        if label is not None and is_missing(label):
            raise ValueError(f"{name} must not be missing, but one is {label!r}. Name or drop it.")
        if label in seen:
            raise ValueError(f"{name} must all differ, but {label!r} appears twice.")
        seen[label] = None
    return tuple(seen)


def mode_index(labels: Labels, mode: Any, name: str = "mode") -> int:
    """Return the position of a mode, given by its label or by that position.

    If some integer is the label of one mode and the position of another, as with the labels
    1, 2, 3, then integers are read as labels only. A boolean is never a position.
    """
    mode = plain_value(name, mode)
    if not isinstance(mode, Hashable):
        raise TypeError(f"{name} must be one of the modes {list(labels)}, but is {mode!r}.")
    if (position := find_label(labels, mode)) is not None:
        return position
    positions = range(len(labels))
    if is_boolean(mode):
        hint = " A boolean is never a position. Pass the label, or label the modes False and True."
    elif is_missing(mode):
        hint = " A missing or masked entry is no mode."
    elif any(label in positions and label != i for i, label in enumerate(map(spelling, labels))):
        hint = " The labels are integers, so an integer is read as a label, never as a position."
    elif isinstance(mode, numbers.Real) and mode in positions:
        return positions.index(mode)
    else:
        hint = "" if labels == tuple(positions) else f" Positions 0 to {positions[-1]} also serve."
    raise ValueError(f"{name} must be one of the modes {list(labels)}, but is {mode!r}.{hint}")


def is_one_mode(labels: Labels, value: Any) -> bool:
    """Tell a mode from a sequence of modes. A tuple is a mode if it is a label."""
    value = python_scalar(value)
    if isinstance(value, tuple):
        return all(isinstance(item, Hashable) for item in value) and value in labels
    return isinstance(value, str | bytes) or not isinstance(value, Iterable)


def in_mode_order(name: str, values: Mapping[Any, Any], labels: Labels) -> list[Any]:
    """Return the values of a mapping that has one key for each mode, in the modes' order."""
    found = {mode_index(labels, key, f"Each key of {name}"): values[key] for key in values}
    if len(found) < len(values):
        raise ValueError(f"{name} gives a mode twice, under two of the keys {list(values)}.")
    if missing := [label for i, label in enumerate(labels) if i not in found]:
        raise ValueError(
            f"{name} must have a value for each mode, but has none for {missing}. "
            "Write 0 where nothing is meant."
        )
    return [found[i] for i in range(len(labels))]


def aligned(name: str, value: Any, *axes: Meaning) -> Any:
    """Return labelled data as an array, with its last axes permuted to the order of their names.

    ``axes`` gives the `Meaning` of the last ``len(axes)`` axes. Lists are searched for labelled
    items. Unlabelled data stays as it is.
    """
    if isinstance(value, list | tuple):
        return [aligned(name, item, *axes) for item in value]
    # A table whose rows and columns stand for the same things may label only its columns.
    if is_pandas(value) and value.ndim == 2 and len(axes) > 1 and axes[-2] is axes[-1]:
        value = _with_row_labels(name, value, axes[-1])
    if not (found := indices(name, value)):
        return value
    items = value
    if isinstance(value, Mapping):  # its items may have labels of their own
        items = aligned(name, list(value.values()), *axes) if axes[1:] else list(value.values())
    array = symbolic_array(name, items)
    # A dict or a series of arrays has labels for its first axis only.
    unlabelled = min(array.ndim, len(axes)) - len(found)
    axes = axes[:-unlabelled] if unlabelled > 0 else axes
    for axis in range(-min(len(found), len(axes)), 0):
        # Advice to pass one column fits only where a vector, or one for each time, is expected.
        hint = table_hint(value) if axis == -1 and axes[-2:-1] in ((), (TIME,)) else ""
        array = array.take(_axis_order(name, found[axis], axes[axis], hint), axis=len(found) + axis)
    return array


def aligned_square(name: str, value: Any, names: Meaning) -> Any:
    """Align a symmetric matrix, such as a weight or a covariance, or its diagonal.

    Without names, or with default names that its labels are not, a table's own row labels set the
    order of its columns. The result is in double precision, so the round-off of a coarser type is
    removed here, while it is still known.
    """
    found = indices(name, value)
    if len(found) == 2 and found[0].counting_order is None:
        rows = found[0].labels
        if not isinstance(names, Sequence) or (
            are_default(names) and not matching_order(rows, names)
        ):
            names = rows
    matrix = aligned(name, value, names, names)
    if round_off := round_off_of(value):
        return without_round_off(symbolic_array(name, matrix), round_off)
    return matrix


def _with_row_labels(name: str, table: Any, names: Meaning) -> Any:
    """Give a square table that has only a header, as CSV files do, the same labels on its rows."""
    rows, columns = indices(name, table)
    if not isinstance(names, Sequence) or len(rows) != len(columns) or not columns.spells(names):
        return table
    if rows.counting_order is None or matching_order(rows.labels, names):
        return table
    if matching_order(columns.labels, names) != list(range(len(names))):
        warn(
            f"{name} has labels on its columns only, so its rows are taken to be in the same "
            f"order, {columns}, and not in the order {listed(names)}. Label its rows too."
        )
    return table.take(rows.counting_order).set_axis(table.columns)


def _axis_order(name: str, index: Index, names: Meaning, hint: str) -> list[int]:
    """Return the position in ``index`` of each name or time, by the first rule that applies.

    - Times in a pandas object, and dates in any container, go by row order.
    - Labels that are the names go by name.
    - A lone date or number in a pandas object is accepted for a lone name.
    - Labels that only count are sorted.
    - Other labels are refused if the user gave names, or if the container is a dict.
    - What is left goes by position.

    ``hint`` is the `table_hint` to add to an error, or empty.
    """
    as_given = list(range(len(index)))
    counting = index.counting_order
    if names is TIME:
        if index.source == "pandas" or are_dates(index.labels):
            check_time_order(name, index)
            return as_given
        names = None
    if (order := matching_order(index.labels, names)) is not None:
        return order
    is_one_row = index.source == "pandas" and len(index) == len(names or ()) == 1
    if is_one_row and (are_dates(index.labels) or are_numbers(index.labels)):
        return as_given  # a row cut from a time series, so its label is a time and no name
    is_named = names is not None and not are_default(names)
    if counting is not None:
        if is_named and index.source == "pandas" and counting != as_given:
            warn(
                f"{name} has the index {index} in place of the labels {listed(names or ())}, and "
                "is put in the order of that index. Label it, or pass to_numpy() of it to keep "
                "the order of its rows."
            )
        return counting
    if is_named or index.is_keyed or any(map(is_boolean, index.labels)):
        raise ValueError(_mismatch_message(name, index, names or (), hint))
    # A table that is too wide is about to be refused for its shape.
    too_wide = hint and len(index) > len(names or ())
    if names and len(index) > 1 and not too_wide and _labels_look_meant(index, names):
        warn(
            f"{name} has the labels {index}, but is matched by position to {listed(names)}. "
            "Relabel it, give the System these names, or pass to_numpy() of it if that is meant."
        )
    return as_given


def _labels_look_meant(index: Index, defaults: Sequence[Any]) -> bool:
    """Say whether ignoring the labels deserves a warning, when the names are only defaults.

    It does if they are dates, or if one is a default name at another position. If their number
    differs from that of the names, it does if any of them is a name.
    """
    found = [find_label(defaults, label) for label in index.labels]
    if len(index) != len(defaults):
        return any(at is not None for at in found)
    return are_dates(index.labels) or any(at not in (None, i) for i, at in enumerate(found))


def _mismatch_message(name: str, index: Index, names: Sequence[Any], hint: str) -> str:
    """Return the error for labels that are not the names, with the names that they lack."""
    expected = f"the labels {listed(names)}" if names else "no labels"
    missing = [label for label in names if find_label(index.labels, label) is None]
    lacks = f" It lacks {listed(missing)}." if 0 < len(missing) < len(names) else ""
    hint = hint if len(index) > len(names) or not lacks else ""
    if all(isinstance(label, tuple) for label in index.labels):  # a long table
        levels = (listed(list(dict.fromkeys(level))) for level in zip(*index.labels, strict=False))
        hint += "".join(f" One level of its index has {level}." for level in levels)
    return (
        f"{name} is matched by label and must have {expected}, but has {index}.{lacks} "
        f"Relabel it, or pass a plain array to match by position.{hint}"
    )
