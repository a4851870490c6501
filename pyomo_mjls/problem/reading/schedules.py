"""Reading data that may vary with time and mode into arrays of shape (N, m, ...).

A system's matrices and drift, and a baseline's gains and weights, can each be one *item* (a matrix
or a vector), or one for each of the m modes, of the N times, or of both. They come as numbers,
lists, arrays, dicts, pandas tables or Pyomo components. A `Schedule` works out from shapes and
labels which axis is which, and warns or raises where that is ambiguous. Time goes by the order of
the rows, and modes and entries go by their labels.

An `Axis` holds the size and the names of an item's rows or columns, as far as they are known. An
`Index` holds the labels that the user's container has along one axis. It *spells* some names if its
labels are just those, and has a ``counting_order`` if they only number the entries. A *symbol* is a
Pyomo expression. Everywhere, ``name`` is what messages call the argument.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import SymbolicArray, psd_matrix, real_array
from pyomo_mjls.problem.reading.axes import Axis
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.containers.tables import (
    Index,
    by_position,
    column,
    indices,
    named_column,
    split_by_level,
    table_hint,
    with_columns,
)
from pyomo_mjls.problem.reading.containers.times import on_common_times
from pyomo_mjls.problem.reading.dates import are_dates
from pyomo_mjls.problem.reading.entries import (
    NotFiniteError,
    materialised,
    shape_of,
    symbolic_array,
)
from pyomo_mjls.problem.reading.labels import TIME, Labels, Meaning, aligned, in_mode_order
from pyomo_mjls.problem.reading.matching import (
    are_default,
    are_positions,
    find_label,
    matching_order,
)
from pyomo_mjls.problem.reading.precision import round_off_of
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

Convert = Callable[[str, Any], Any]
"""Makes a checked array of a value, given the name of the argument."""


@dataclass(frozen=True)
class Schedule:
    """The times and modes over which data may vary.

    Data has up to two leading axes, (time, mode), and one of length 1 repeats. A single leading
    axis is the mode, unless its labels or its length say that it is the time. The results are
    read-only views that store what repeats once. An infinite horizon has the times of one cycle.
    ``labels`` are those of the modes.
    """

    timeline: Timeline
    labels: Labels = (0,)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of times and the number of modes."""
        return self.timeline.n_stages, len(self.labels)

    def matrix(self, name: str, value: Any, rows: Axis, columns: Axis) -> Array:
        """Return a matrix for each time and mode, (N, m, r, c), and record r and c in the axes."""
        value = self.by_mode(value)
        if self.has_profiles(name, value):
            by_mode = value if isinstance(value, Mapping) else zip(self.labels, value, strict=True)
            value = on_common_times(name, dict(by_mode))
        if isinstance(value, Mapping):
            return self._read_by_mode(name, value, lambda s, n, v: s.matrix(n, v, rows, columns))
        if len(shape_of(name, value)) < 2:
            array = self._from_flat(name, value, rows, columns)
        else:
            array = self._read(real_array, name, value, rows.names, columns.names)
        height, width = array.shape[-2:]
        # A matrix such as A has one and the same `Axis` for its rows and columns, so it is square.
        if not (rows.fits(height) and columns.fits(width)) or (rows is columns and height != width):
            expected = "be square" if rows.size is None and rows is columns else None
            raise ValueError(
                f"{name} must {expected or f'have shape ({rows}, {columns})'}, with a row for each "
                f"{rows.noun} and a column for each {columns.noun}, but has shape {array.shape}."
            )
        rows.size = height
        columns.size = width
        return self._broadcast(name, array, 2)

    def weight(self, name: str, value: Any, axis: Axis) -> Array:
        """Return a positive semidefinite matrix for each time and mode.

        A number stands for that multiple of the identity, and a vector for a diagonal.
        """
        if isinstance(value, Mapping) and not self._keys_are_entries(value, axis):
            return self._read_by_mode(name, value, lambda s, n, v: s.weight(n, v, axis))
        size = axis.size or 0
        round_off = round_off_of(value := materialised(value))
        if shape_of(name, value) in ((), (size,)):
            value = real_array(name, aligned(name, value, axis.names)) * np.eye(size)
        compact = compressed(self.matrix(name, value, axis, axis))
        # Each distinct weight is checked once, and a message names only the axes that vary.
        for t, i in np.ndindex(compact.shape[:2]):
            place = self._where(
                t if len(compact) > 1 else None, i if compact.shape[1] > 1 else None
            )
            compact[t, i] = psd_matrix(name + place, compact[t, i], size, round_off)
        return self._broadcast(name, compact, 2)

    def vector(
        self, name: str, value: Any, axis: Axis, convert: Convert = symbolic_array
    ) -> SymbolicArray:
        """Return a vector for each time and mode, shaped (N, m, size).

        A dict may be by mode or by the names of the entries. ``convert`` makes an array of plain
        data, and by default admits symbols.
        """
        given = value
        size = axis.size or 0
        if column(value) is not value and len(self.labels) > 1:  # a table of one column
            _warn_if_one_mode_column(name, indices(name, value)[1], self.labels)
        # One column becomes a series, and a MultiIndex level of modes or of names gives a dict.
        value = split_by_level(self.by_mode(named_column(name, value, axis.names)), axis.names)
        if self._is_table_per_mode(name, value, 1 if size == 1 else 2):
            tables = self._on_common_times(name, dict(zip(self.labels, value, strict=True)), axis)
            return self._read_by_mode(name, tables, lambda s, n, v: s.vector(n, v, axis))
        if isinstance(value, Mapping):
            if set(value) != set(axis.names or ()) and not self._keys_are_entries(value, axis):
                value = self._on_common_times(name, value, axis)
                return self._read_by_mode(name, value, lambda s, n, v: s.vector(n, v, axis))
            # The keys name the entries, and each entry is read as a vector of length 1.
            items = list(self._on_common_times(name, value, Axis(axis.noun, 1)).items())
            ordered = (items[i] for i in matching_order(list(value), axis.names) or ())
            parts = [
                self.vector(f"{name} for {key!r}", item, Axis(axis.noun, 1))
                for key, item in ordered
            ]
            return np.concatenate(parts, axis=2)
        # A table's columns are the entries, or the modes if there is only one entry.
        if size > 1 or len(self.labels) > 1:
            value = with_columns(value, axis.names if size > 1 else self.labels)
        shape = shape_of(name, value)
        has_unlabelled_rows = (
            is_pandas(value) and value.ndim == 2 and indices(name, value)[0].counting_order
        )
        # With one unnamed entry, headers that name no mode are matched to the modes by position.
        if has_unlabelled_rows and size == 1 < len(self.labels) and are_default(axis.names or ()):
            value = by_position(name, value, self.labels)
        if size == 1 and shape[-1:] not in ((), (1,)):  # the axis of the one entry was left out
            array = self._read(convert, name, value)[..., None]
        else:
            array = self._read(convert, name, value, axis.names)
        if array.ndim == 0:
            array = array.repeat(size)
        elif size > 1 and array.shape[-2:] == (size, 1):  # column vectors
            array = array[..., 0]
        if array.shape[-1] != size:
            raise ValueError(
                f"{name} must have {size} entries along its last axis, one for each {axis.noun}, "
                f"but has shape {shape}.{table_hint(given)}"
            )
        if array.ndim == 2 and len(array) == self.shape[0] != len(self.labels):  # by time
            array = array[:, None]
        hint = table_hint(given) if shape[-1:] not in ((size,), (len(self.labels),)) else ""
        return self._broadcast(name, array, 1, hint)

    def by_mode(self, value: Any) -> Any:
        """Return a table whose MultiIndex has a level of modes as a dict by mode.

        Other data stays as it is, except that generators and tuples become lists.
        """
        return split_by_level(materialised(value), self.labels)

    def has_profiles(self, name: str, value: Any) -> bool:
        """Say whether a matrix is given by mode as series by date, of a number for each time."""
        items = list(value.values()) if isinstance(value, Mapping) else value
        if not isinstance(items, list) or len(items) != len(self.labels):
            return False
        found = [indices(name, item) for item in items if not np.isscalar(item)]
        return bool(found) and all(
            len(axes) == 1 and len(axes[0]) == self.shape[0] > 1 and are_dates(axes[0].labels)
            for axes in found
        )

    def _keys_are_entries(self, values: Mapping[Any, Any], axis: Axis) -> bool:
        """Say whether a dict's keys name the entries of the axis, and cannot be meant as modes."""
        keys = list(values)
        are_modes = matching_order(keys, self.labels) or are_positions(keys)
        return bool(matching_order(keys, axis.names)) and not are_modes

    def _is_table_per_mode(self, name: str, value: Any, rank: int) -> bool:
        """Say whether a list has an item for each mode, and they are tables whose rows are times.

        The first pandas object with ``rank`` axes decides.
        """
        if not isinstance(value, list) or not len(value) == len(self.labels) > 1:
            return False
        tables = [item for item in value if is_pandas(item) and item.ndim == rank]
        rows = next((indices(name, table)[0] for table in tables), None)
        return rows is not None and len(rows) == self.shape[0] and self._is_time(name, rows)

    def _on_common_times(self, name: str, items: Mapping[Any, Any], axis: Axis) -> dict[Any, Any]:
        """Return vectors along an axis, with those that vary with time matched by their times."""
        by_time = {}
        for key, item in items.items():
            item = with_columns(item, axis.names if axis.size != 1 else None)
            is_one_vector = len(shape_of(name, column(item))) == 1 and axis.size != 1
            if (found := indices(name, item)) and not is_one_vector:
                rows = found[0]
                if not rows.spells(self.labels) and not rows.spells(axis.names):
                    by_time[key] = item
        return {**items, **on_common_times(name, by_time)}

    def _read_by_mode(
        self, name: str, values: Mapping[Any, Any], read: Callable[[Schedule, str, Any], Any]
    ) -> Any:
        """Read each item of a dict by mode with ``read(schedule of one mode, name, item)``."""
        items = dict(zip(self.labels, in_mode_order(name, values, self.labels), strict=True))
        # A bare number goes last, so that a 0 can take its shape from the other modes.
        order = sorted(items, key=lambda label: np.isscalar(items[label]))
        parts = {
            key: read(Schedule(self.timeline), f"{name} in mode {key!r}", items[key])
            for key in order
        }
        compact = np.broadcast_arrays(*(compressed(parts[label]) for label in self.labels))
        return self._broadcast(name, np.concatenate(compact, axis=1), compact[0].ndim - 2)

    def _read(self, convert: Convert, name: str, value: Any, *item: Meaning) -> Any:
        """Return the value as an array, with each labelled axis put in order.

        ``item`` says what runs along each of the last axes. Any axes before them are the time and
        the mode. If there is one and it is the time, a mode axis of length 1 is put after it.
        """
        found = indices(name, value)
        n_leading = max(len(shape_of(name, value)) - len(item), 0)
        leading = found[:n_leading]
        if n_leading == 2 and self._has_items_by_mode(name, value):
            axes: tuple[Meaning, ...] = (TIME, self.labels)
        elif len(leading) == 1 and self._is_time(name, leading[0]):
            axes = (TIME,)
        elif len(leading) == 2 and is_pandas(value) and len(leading[1]) != len(self.labels):
            axes = (TIME, None)  # the columns cannot be the modes, so they are not matched to them
        else:
            axes = (TIME, self.labels)[-len(leading) :] if leading else ()
        try:
            # A series of arrays has labels for its first axis only.
            array = convert(name, aligned(name, value, *(*axes, *item)[: len(found) or None]))
        except NotFiniteError as error:
            # Add the time and the mode of the offending entry to the message.
            at = error.index[: len(error.index) - len(item)]
            place = self._where(
                *((at[0], None) if axes == (TIME,) else self._time_and_mode(at, None))
            )
            raise ValueError(str(error).replace(name, name + place, 1)) from None
        return array[:, None] if axes == (TIME,) else array

    def _has_items_by_mode(self, name: str, value: Any) -> bool:
        """Say whether a list holds dicts or series that are labelled by mode."""
        found = [indices(name, item) for item in value] if isinstance(value, list) else []
        rows = [axes[0] for axes in found if len(axes) == 1]
        return any(index.spells(self.labels) or self._names_a_mode(index) for index in rows)

    def _names_a_mode(self, index: Index) -> bool:
        """Say whether labels that do not merely count include a mode."""
        return index.counting_order is None and any(
            find_label(self.labels, label) is not None for label in index.labels
        )

    def _is_time(self, name: str, index: Index) -> bool:
        """Say whether the only leading axis of labelled data runs over time, not over modes."""
        N, m = self.shape
        if m == 1 or index.spells(self.labels):
            return m == 1  # the time if there is one mode, and otherwise the modes by their labels
        if index.counting_order is None:
            is_long = len(index) == N != m and not self._names_a_mode(index)
            return is_long or are_dates(index.labels)
        if len(index) == N == m and index.source == "pandas":
            warn(
                f"{name} has {m} unlabelled rows, which are read by mode, though the horizon is "
                f"{N} too. Index them by mode or by date. Rows by time can also be given as a "
                "dict with the same value for each mode."
            )
        return len(index) != m

    def _from_flat(self, name: str, value: Any, rows: Axis, columns: Axis) -> Array:
        """Read a number or a flat list as matrices, in the one way that fits.

        A list may be a row, a column, or a 1-by-1 matrix for each mode or time. A plain 0 fits any
        shape.
        """
        shape = shape_of(name, value)
        found = indices(name, value)
        count = math.prod(shape)
        N, m = self.shape
        if not shape and real_array(name, value) == 0:
            return np.zeros([1 if axis.size is None else axis.size for axis in (rows, columns)])
        # Each shape that fits, with the names of what the list would then run along.
        options: dict[tuple[int, ...], Labels | None] = {
            (height, width): names
            for height, width, names in ((1, count, columns.names), (count, 1, rows.names))
            if rows.fits(height) and columns.fits(width) and (rows is not columns or count == 1)
        }
        # The list may also hold a number for each mode or time. That is the only reading if it has
        # dates, or if it is as long as the horizon and nothing else fits.
        if count > 1 and rows.fits(1) and columns.fits(1):
            is_dated = found and are_dates(found[0].labels)
            if (is_dated and not any(map(found[0].spells, options.values()))) or (
                count == N and not options
            ):
                options = {(count, 1, 1): self.labels}
            elif count == (m if m > 1 else N):
                options[count, 1, 1] = self.labels
        # Labels decide between the shapes, if they are the names along one of them.
        matching_labels = [
            option for option, names in options.items() if found and found[0].spells(names)
        ]
        if len(fitting := matching_labels or sorted(options)) > 1:
            raise ValueError(
                f"{name} is a flat list of {count} numbers, which could mean any of the shapes "
                f"{fitting}. Reshape it to the one that is meant."
            )
        if not fitting:
            raise ValueError(
                f"{name} must be a matrix of shape ({rows}, {columns}), with a row for each "
                f"{rows.noun} and a column for each {columns.noun}, but has shape {shape}."
            )
        if len(fitting[0]) == 3:  # a number for each mode or time
            return self.vector(name, value, Axis("entry", 1), real_array)[..., None]
        names = options[fitting[0]] if count > 1 else None
        return real_array(name, aligned(name, value, names)).reshape(fitting[0])

    def _time_and_mode(self, leading: tuple[int, ...], missing: Any) -> tuple[Any, Any]:
        """Split a leading index or shape into (time, mode), with ``missing`` for an absent axis.

        A single leading axis is the mode, unless there is only one mode.
        """
        if len(leading) == 1:
            return (missing, leading[0]) if len(self.labels) > 1 else (leading[0], missing)
        return (leading[0], leading[1]) if len(leading) == 2 else (missing, missing)

    def _where(self, t: int | None, mode: int | None) -> str:
        """Return words such as " at time 2 in mode 'up'", for the parts that are not None."""
        place = "" if t is None else f" at time {t}"
        # A mode is named only if there are several, and the index is that of one.
        if mode is not None and len(self.labels) > max(mode, 1):
            place += f" in mode {self.labels[mode]!r}"
        return place

    def _broadcast(self, name: str, array: Any, rank: int, hint: str = "") -> Any:
        """Return a view (N, m, ...) of an array whose last ``rank`` axes are the item.

        If the leading axes do not fit, raise an error that lists the shapes that would, and the
        ``hint``.
        """
        leading = array.shape[:-rank]
        item = array.shape[-rank:]
        times, modes = self._time_and_mode(leading, 1)
        N, m = self.shape
        if len(leading) <= 2 and times in (1, N) and modes in (1, m):
            return np.broadcast_to(array.reshape(times, modes, *item), (N, m, *item))
        is_option = {
            str(item): True,
            f"{(m, *item)} by mode": m > 1,
            f"{(N, 1, *item) if m > 1 else (N, *item)} by time": N > 1,
            f"{(N, m, *item)} by both": N > 1 and m > 1,
        }
        options = " or ".join(text for text, applies in is_option.items() if applies)
        chain = f"the chain has {m} modes" if m > 1 else "data that varies by mode needs a chain"
        raise ValueError(
            f"{name} must have shape {options}, but has shape {array.shape}. "
            f"The horizon is {self.timeline.describe()} and {chain}.{hint}"
        )


def _warn_if_one_mode_column(name: str, header: Index, modes: Labels) -> None:
    """Warn if the only column of a table is headed by a mode, since it serves for all modes."""
    if header.counting_order is None and find_label(modes, header.labels[0]) is not None:
        warn(
            f"{name} has a column for the mode {header.labels[0]!r} only, which is used in all "
            "modes. Add the others, or pass that column as a Series if that is meant."
        )


def compressed(array: SymbolicArray) -> SymbolicArray:
    """Return a copy with the time axis and the mode axis cut to length 1 if they only repeat."""
    keys = array = stored_part(array)
    # Symbols are compared by identity, since == on them builds a constraint. The repr of a float
    # is exact, and cannot be mistaken for an id.
    if array.dtype == object:
        flat = [repr(entry) if isinstance(entry, float) else id(entry) for entry in array.flat]
        keys = np.array(flat, dtype=object).reshape(array.shape)
    times = 1 if (keys == keys[:1]).all() else None
    modes = 1 if (keys == keys[:, :1]).all() else None
    return array[:times, :modes].copy()


def stored_part(array: SymbolicArray) -> SymbolicArray:
    """Return a view without the repeats in time and mode that broadcasting made."""
    # An axis that broadcasting made has a stride of zero.
    return array[tuple(slice(None if stride else 1) for stride in array.strides[:2])]
