"""Broadcasting a user's value to one number or Pyomo expression for each entry of a signal.

A signal is a vector that is affine in the trajectory or in the disturbances, such as ``x[1:]``. Its
bounds, and the constants added to it, come through here. Labelled data is first put in the order of
the signal's entries, by `labels.aligned`. For that, a `Meaning` says what runs along an axis: some
names, `TIME`, or None for entries without names. ``name`` is what messages call the value.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.containers.tables import (
    Index,
    column,
    indices,
    named_column,
    split_by_level,
    table_hint,
    with_columns,
)
from pyomo_mjls.problem.reading.containers.times import on_common_times
from pyomo_mjls.problem.reading.dates import are_dates
from pyomo_mjls.problem.reading.entries import symbolic_array
from pyomo_mjls.problem.reading.labels import TIME, Meaning, Names, aligned
from pyomo_mjls.problem.reading.matching import find_label, matching_order


def broadcast(name: str, value: Any, size: int, meaning: Meaning) -> SymbolicArray:
    """Return (size,) entries from one or ``size`` of them. Labels are matched to ``meaning``."""
    array = symbolic_array(name, aligned(name, named_column(name, value, meaning), meaning))
    if array.size not in (1, size) or array.squeeze().ndim > 1:
        raise ValueError(
            f"{name} must be one number or have the signal's shape {(size,)}, but has shape "
            f"{array.shape}.{table_hint(value)}"
        )
    return np.broadcast_to(array.ravel(), size).copy()


def broadcast_steps(name: str, value: Any, steps: int, names: Names) -> SymbolicArray:
    """Return (steps · n,) entries, step after step, for a signal whose steps have n ``names``.

    The value may be one number, the n entries of every step, a (steps, n) table, the flat vector
    itself, or a dict that gives each name its values over time. It may also be one value for each
    step, as a column (steps, 1) or a series by date.
    """
    grid = (steps, len(names))
    size = steps * len(names)
    value = split_by_level(value, names)  # a MultiIndex with a level of names gives a dict
    if isinstance(value, Mapping) and (order := matching_order(list(value), names)):
        value = on_common_times(name, value)
        keys = [list(value)[i] for i in order]  # in the order of the names
        parts = [broadcast(f"{name} for {key!r}", value[key], steps, TIME) for key in keys]
        return np.column_stack(parts).ravel()
    # For one name, a table of one column is a series. For several, names on the rows of a table
    # are moved to its columns. `indices` then gives the labels along each axis.
    value = column(value) if len(names) == 1 else with_columns(value, names)
    found = indices(name, value)
    if len(found) == 1 and _runs_over_time(found[0], steps, names):
        array = symbolic_array(name, aligned(name, value, TIME))
        array = array[:, None] if array.shape == (steps,) else array
    elif len(found) == 1 and are_dates(found[0].labels) and not found[0].spells(names):
        raise ValueError(
            f"{name} must have a date for each of the signal's {steps} steps, but has "
            f"{len(found[0])}. Cut the one or the other: x has a step more than x[1:]."
        )
    else:
        array = symbolic_array(name, aligned(name, value, TIME, names))
    if array.shape in (grid, grid[1:], (1, grid[1]), (steps, 1)):
        return np.broadcast_to(array, grid).flatten()
    if array.size not in (1, size) or array.squeeze().ndim > 1:
        raise ValueError(
            f"{name} must be one number or have shape {grid[1:]} for every step alike, {grid} by "
            f"step or {(size,)} flat, but has shape {array.shape}.{table_hint(value)}"
        )
    return np.broadcast_to(array.ravel(), size).copy()


def _runs_over_time(index: Index, steps: int, names: Names) -> bool:
    """Say whether the labels of a series are times, and so are not to be matched to the names.

    They are if there is a date for each step. They also are if the series is as long as the flat
    vector of several steps, and its labels only number the entries or include no name.
    """
    if len(index) == steps and are_dates(index.labels) and not index.spells(names):
        return True
    if index.counting_order is None and any(find_label(index.labels, n) is not None for n in names):
        return False
    return steps > 1 and len(index) == steps * len(names)
