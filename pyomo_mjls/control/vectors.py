"""Reading the vectors of one step, such as an output y_t or an input u_t, as users give them.

Labelled data, such as a pandas Series or a dict, is matched to the names of the entries. These
functions run in real time, so plain arrays and lists skip the general checks.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import real_array
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.labels import Names, aligned
from pyomo_mjls.support.linalg import Array


def is_finite(vector: Array) -> bool:
    """Say whether all entries are finite. For short vectors this is faster than NumPy."""
    return all(map(math.isfinite, vector.tolist()))


def is_plain(value: Any, size: int) -> bool:
    """Say whether a value is already an array of so many finite floats."""
    is_array = type(value) is np.ndarray and value.dtype == float and value.shape == (size,)
    return is_array and is_finite(value)


def read_vector(name: str, value: Any, names: Names) -> Array:
    """Return a new array with a finite number for each of `names`, in their order."""
    if type(value) is list and all(type(item) in (float, int) for item in value):
        value = np.array(value, dtype=float)
    if is_plain(value, len(names)):
        return value.copy()
    vector = real_array(name, aligned(name, value, names))
    if vector.size != len(names) or vector.squeeze().ndim > 1:
        raise ValueError(
            f"{name} must have shape ({len(names)},), but has shape {vector.shape}. "
            f"Give one number for each of {list(names)}."
        )
    return vector.ravel()


def read_with_gaps(name: str, value: Any, names: Names) -> Array:
    """Return a `read_vector` that has NaN where an entry is None, NaN, pandas.NA or masked.

    One such value in the place of the vector stands for all its entries.
    """
    if _is_gap(value):
        return np.full(len(names), np.nan)
    value = list(value) if isinstance(value, Iterator) else value
    try:
        return read_vector(name, value, names)
    except (TypeError, ValueError):
        pass  # a gap may be the cause, and any other is raised again below
    # Labels may reorder the entries, so the gaps are found as those that change with the filler.
    with_zeros, with_ones = (read_vector(name, _filled(value, x), names) for x in (0.0, 1.0))
    return np.where(with_zeros == with_ones, with_zeros, np.nan)


def _filled(value: Any, filler: float) -> Any:
    """Return a container with the same labels, and a number in each gap."""
    if is_pandas(value):
        return value.astype(object).where(value.notna(), filler)
    if isinstance(value, Mapping):
        return {key: _filled(item, filler) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_filled(item, filler) for item in value]
    if isinstance(value, np.ndarray) and value is not np.ma.masked:
        return _filled(value.tolist(), filler)  # masked entries become None
    return filler if _is_gap(value) else value


def _is_gap(value: Any) -> bool:
    """Say whether a value is None, NaN, pandas.NA or masked."""
    if isinstance(value, numbers.Real):
        return math.isnan(value)
    is_pandas_na = type(value).__name__ == "NAType"  # pandas is optional, and not imported
    return value is None or value is np.ma.masked or is_pandas_na
