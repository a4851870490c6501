"""Reading data that may vary with time and mode into arrays of shape (N, m, ...)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import Array, SymbolicArray, psd_matrix, real_array
from pyomo_mjls.problem.reading.entries import NotFiniteError
from pyomo_mjls.problem.reading.labels import (
    Labels,
    Names,
    aligned,
    are_positions,
    axis_labels,
    distinct,
    in_mode_order,
)
from pyomo_mjls.problem.reading.symbols import symbolic_array


@dataclass
class Axis:
    """What is known so far of the states, the inputs or some other axis of a matrix."""

    noun: str
    size: int | None = None
    names: Names | None = None

    @classmethod
    def named(cls, noun: str, names: Any) -> Axis:
        """Return the axis with the given names, if there are any."""
        if names is None:
            return cls(noun)
        names = distinct(f"{noun}_names", [names] if isinstance(names, str) else names)
        return cls(noun, len(names), tuple(map(str, names)))

    def learn_names(self, name: str, value: Any, position: int) -> None:
        """Take names from axis ``position`` (-1 or -2) of labelled data, unless there are some."""
        for found in _labelled_items(name, value):
            if (
                self.names is None
                and len(found) >= -position
                and not are_positions(found[position])
            ):
                labels = distinct(f"The labels of {name}", map(str, found[position]))
                self.size, self.names = len(labels), tuple(map(str, labels))

    def fits(self, size: int) -> bool:
        """Return whether the axis can have this size."""
        return self.size in (None, size)

    def __str__(self) -> str:
        return "any" if self.size is None else str(self.size)


def _labelled_items(name: str, value: Any) -> Iterator[list[list[Any]]]:
    if isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _labelled_items(name, item)
    elif found := axis_labels(name, value):
        yield found


@dataclass(frozen=True)
class Schedule:
    """The times and modes over which data may vary.

    Data has up to two leading axes, (time, mode), and one of length 1 repeats. A single leading
    axis is the mode, unless there is only one mode or the data is the value for one mode in a
    dict: then it is the time.
    """

    horizon: int
    labels: Labels = (0,)

    def matrix(self, name: str, value: Any, rows: Axis, columns: Axis) -> Array:
        """Return a matrix for each time and mode, and record its size in the two axes."""
        if isinstance(value, Mapping):
            return self._by_label(name, value, lambda s, n, v: s.matrix(n, v, rows, columns))
        axes = (rows.names, columns.names)
        if len(found := axis_labels(name, value)) == 1:
            axes = (None, self._names_of_vector(found[0], rows, columns))
        array = self._convert(real_array, name, aligned(name, value, *axes), 2)
        if array.ndim < 2:
            array = self._as_matrix(name, array, rows, columns)
        height, width = array.shape[-2:]
        if not (rows.fits(height) and columns.fits(width)) or (rows is columns and height != width):
            expected = "be square" if rows.size is None and rows is columns else None
            raise ValueError(
                f"{name} must {expected or f'have shape ({rows}, {columns})'}, with a row for each "
                f"{rows.noun} and a column for each {columns.noun}, but has shape {array.shape}."
            )
        rows.size, columns.size = height, width
        return self._repeated(name, array, 2)

    def weight(self, name: str, value: Any, axis: Axis) -> Array:
        """Return a positive semidefinite matrix for each time and mode.

        A number stands for that multiple of the identity, and a vector for a diagonal.
        """
        if isinstance(value, Mapping):
            return self._by_label(name, value, lambda s, n, v: s.weight(n, v, axis))
        size = axis.size or 0
        array = self._convert(real_array, name, aligned(name, value, axis.names, axis.names), 2)
        if array.shape in ((), (size,)):
            array = array * np.eye(size)
        result = self.matrix(name, array, axis, axis)
        compact = compressed(result)
        for t, i in np.ndindex(compact.shape[:2]):
            place = self._place(
                t if len(compact) > 1 else None, i if compact.shape[1] > 1 else None
            )
            compact[t, i] = psd_matrix(name + place, compact[t, i], size)
        return self._repeated(name, compact, 2)

    def vector(self, name: str, value: Any, axis: Axis) -> SymbolicArray:
        """Return a vector of numbers and symbols for each time and mode."""
        if isinstance(value, Mapping) and set(value) != set(axis.names or ()):
            return self._by_label(name, value, lambda s, n, v: s.vector(n, v, axis))
        size, leading = axis.size or 0, self.labels if len(self.labels) > 1 else None
        axes: tuple[Labels | None, ...] = (leading, axis.names)
        if size == 1 and [len(found) > 1 for found in axis_labels(name, value)] == [True]:
            axes = (None, leading)
        array = self._convert(symbolic_array, name, aligned(name, value, *axes), 1)
        if array.ndim == 0:
            array = array.repeat(size)
        elif size == 1 and array.shape[-1] != 1:
            array = array[..., None]
        elif size > 1 and array.shape[-2:] == (size, 1):
            array = array[..., 0]
        if array.shape[-1] != size:
            raise ValueError(
                f"{name} must have {size} entries along its last axis, one for each {axis.noun}, "
                f"but has shape {array.shape}."
            )
        return self._repeated(name, array, 1)

    def _by_label(
        self, name: str, values: Mapping[Any, Any], read: Callable[[Schedule, str, Any], Any]
    ) -> Any:
        items = dict(zip(self.labels, in_mode_order(name, values, self.labels), strict=True))
        # A bare number goes last, so that a 0 can take its shape from the other modes.
        order = sorted(items, key=lambda label: np.isscalar(items[label]))
        one_mode = Schedule(self.horizon)
        parts = {key: read(one_mode, f"{name} in mode {key!r}", items[key]) for key in order}
        return np.concatenate([parts[label] for label in self.labels], axis=1)

    def _names_of_vector(self, labels: list[Any], rows: Axis, columns: Axis) -> Any:
        """Return the names of the axis along which a labelled vector runs."""
        options = [rows.names, columns.names, self.labels]
        found = set(map(str, labels))
        matches = [names for names in options if names and set(map(str, names)) == found]
        fits = [axis.names for axis in (rows, columns) if axis.size == len(found)]
        return next(iter(matches + fits), None)

    def _as_matrix(self, name: str, array: Array, rows: Axis, columns: Axis) -> Array:
        """Read a number or a flat list in the one way that fits."""
        count = array.size
        if array.ndim == 0 and array == 0:
            return np.zeros([1 if axis.size is None else axis.size for axis in (rows, columns)])
        shapes: set[tuple[int, ...]] = {(1, 1)} if count == 1 else set()
        if rows is not columns:
            shapes |= {(count, 1), (1, count)}
        if count > 1 and count == (len(self.labels) if len(self.labels) > 1 else self.horizon):
            shapes.add((count, 1, 1))
        fitting = sorted(s for s in shapes if rows.fits(s[-2]) and columns.fits(s[-1]))
        if len(fitting) == 1:
            return array.reshape(fitting[0])
        if fitting:
            raise ValueError(
                f"{name} is a flat list of {count} numbers, which could mean any of the shapes "
                f"{fitting}. Reshape it to the one that is meant."
            )
        raise ValueError(
            f"{name} must be a matrix of shape ({rows}, {columns}), with a row for each "
            f"{rows.noun} and a column for each {columns.noun}, but has shape {array.shape}."
        )

    def _convert(self, convert: Callable[[str, Any], Any], name: str, value: Any, rank: int) -> Any:
        try:
            return convert(name, value)
        except NotFiniteError as error:
            place = self._place(*self._time_and_mode(error.index[:-rank], None))
            raise ValueError(str(error).replace(name, name + place, 1)) from None

    def _time_and_mode(self, leading: tuple[int, ...], missing: Any) -> tuple[Any, Any]:
        if len(leading) == 1:
            return (missing, leading[0]) if len(self.labels) > 1 else (leading[0], missing)
        return (leading[0], leading[1]) if len(leading) == 2 else (missing, missing)

    def _place(self, t: int | None, mode: int | None) -> str:
        place = "" if t is None else f" at time {t}"
        if mode is not None and 1 < len(self.labels) > mode:
            place += f" in mode {self.labels[mode]!r}"
        return place

    def _repeated(self, name: str, array: Any, rank: int) -> Any:
        leading, item = array.shape[:-rank], array.shape[-rank:]
        times, modes = self._time_and_mode(leading, 1)
        N, m = self.horizon, len(self.labels)
        if len(leading) > 2 or times not in (1, N) or modes not in (1, m):
            options = f"{(N, *item)} by time"
            if m > 1:
                options = (
                    f"{(m, *item)} by mode, {(N, 1, *item)} by time or {(N, m, *item)} by both"
                )
            raise ValueError(
                f"{name} must have shape {item}, or {options}, but has shape {array.shape}. "
                f"The horizon is {N}"
                + (
                    f" and the chain has {m} modes."
                    if m > 1
                    else "; data that varies by mode needs a chain."
                )
            )
        return np.broadcast_to(array.reshape(times, modes, *item), (N, m, *item)).copy()


def compressed(array: SymbolicArray) -> SymbolicArray:
    """Return a copy with the time axis and the mode axis cut to length 1 if they only repeat."""
    # Symbols are compared by identity, since == on them builds a constraint.
    keys = array
    if array.dtype == object:
        flat = [repr(entry) if isinstance(entry, float) else id(entry) for entry in array.flat]
        keys = np.array(flat, dtype=object).reshape(array.shape)
    times = 1 if (keys == keys[:1]).all() else None
    modes = 1 if (keys == keys[:, :1]).all() else None
    return array[:times, :modes].copy()
