"""Reading and checking distributions over the modes: of the first mode, and of one drawn anew.

Each may come as an array, or as a table or dict by the labels of the modes. Probabilities that are
off by round-off are repaired, and others refused. ``round_off`` is what `round_off_of` says of the
value as it was given, and ``name`` is what errors call it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import real_array, real_number
from pyomo_mjls.problem.reading.containers.cells import is_pandas, numeric_cells
from pyomo_mjls.problem.reading.containers.tables import (
    Index,
    column,
    indices,
    nested_indices,
    split_by_level,
    split_rows,
    with_columns,
)
from pyomo_mjls.problem.reading.containers.times import in_time_order, on_common_times
from pyomo_mjls.problem.reading.dates import are_dates
from pyomo_mjls.problem.reading.entries import is_symbol, materialised, shape_of
from pyomo_mjls.problem.reading.labels import (
    TIME,
    Labels,
    aligned,
    distinct,
    in_mode_order,
    mode_index,
)
from pyomo_mjls.problem.reading.limits import require_chain_size
from pyomo_mjls.problem.reading.matching import are_numbers, are_positions, is_boolean
from pyomo_mjls.problem.reading.precision import round_off_of
from pyomo_mjls.problem.reading.tolerances import PROBABILITY_SUM
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF


def read_initial(initial: Any, labels: Labels) -> Array:
    """Return the distribution (m,) of θ_0, which is given as probabilities or as a mode."""
    m = len(labels)
    round_off = round_off_of(initial := column(initial))
    # A labelled Series is read as a dict, since it may leave out modes, as value_counts does.
    if is_pandas(initial) and initial.ndim == 1 and not are_positions(list(initial.index)):
        initial = dict(zip(distinct("The labels of initial", initial.index), initial, strict=True))
    is_label = isinstance(initial, str) or (isinstance(initial, tuple) and initial in labels)
    if is_label or is_symbol(initial) or not isinstance(initial, Iterable):
        return 1.0 * (np.arange(m) == mode_index(labels, initial, "initial"))
    if isinstance(initial, Mapping):
        probabilities = np.zeros(m)
        for mode, chance in initial.items():
            position = mode_index(labels, mode, "Each key of initial")
            probabilities[position] += real_number(f"initial[{mode!r}]", chance)
    elif isinstance(initial, tuple) and any(isinstance(part, str) for part in initial):
        raise ValueError(f"initial must be one of the modes {list(labels)}, but is {initial!r}.")
    else:
        probabilities = real_array("initial", aligned("initial", initial, labels))
    if probabilities.size != m or probabilities.squeeze().ndim > 1:
        raise ValueError(
            f"initial must have one probability for each of the {m} modes, but has shape "
            f"{probabilities.shape}."
        )
    return distribution("initial", probabilities.ravel(), "p / p.sum()", round_off)


def read_chances(chances: Any, labels: Iterable[Hashable] | None) -> tuple[Array, Labels]:
    """Return the distribution (times, m) of a mode that is drawn anew, and the modes' labels."""
    round_off = round_off_of(chances := materialised(chances))
    labels = given_labels(labels)
    if is_pandas(chances):
        numeric_cells("chances", chances)  # only to raise, if the table was misread
    chances = _with_modes_last(column(chances), labels)
    if isinstance(chances, Mapping) and len(shape_of("chances", chances)) > 1:
        labels = labels or own_labels(indices("chances", chances))
        chances = _columns_by_mode(chances, labels or tuple(range(len(chances))))
    shape = shape_of("chances", chances)
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(
            "chances must have a probability for each mode, or a row of them for each time, but "
            f"has shape {shape}."
        )
    require_chain_size("chances", shape[-1], shape[0] if shape[1:] else 1)
    labels = labels or own_labels([found[-1] for found in nested_indices("chances", chances)])
    rows = real_array("chances", aligned("chances", chances, TIME, labels))
    names = [f"Row {t} of chances" for t in range(len(rows))] if rows.ndim == 2 else ["chances"]
    pairs = zip(names, np.atleast_2d(rows), strict=True)
    checked = np.array([distribution(name, row, "p / p.sum()", round_off) for name, row in pairs])
    return checked, counted_labels(labels, rows.shape[-1])


def _with_modes_last(chances: Any, labels: Labels | None) -> Any:
    """Return chances by time as a table or a list of rows, unless they are a dict by mode."""
    if is_pandas(chances) and chances.ndim == 1 and chances.index.nlevels > 1:  # a long table?
        levels = range(chances.index.nlevels)
        dated = [k for k in levels if are_dates(list(chances.index.get_level_values(k)))]
        if dated:
            return in_time_order("chances", split_rows(chances, dated[:1]))
        return split_by_level(chances, labels)
    if is_pandas(chances) and chances.ndim == 2:
        rows, columns = indices("chances", chances)
        is_transposed = are_dates(columns.labels) and not are_dates(rows.labels) and not labels
        return chances.T if is_transposed else with_columns(chances, labels)
    if isinstance(chances, Mapping) and len(shape_of("chances", chances)) > 1:
        (keys,) = indices("chances", chances)
        inner = [found[0] for found in nested_indices("chances", list(chances.values()))]
        has_modes_inside = any(index.spells(labels) or not _may_be_times(index) for index in inner)
        if not keys.spells(labels) and (are_dates(keys.labels) or has_modes_inside):
            return in_time_order("chances", chances)
    return chances


def _may_be_times(index: Index) -> bool:
    return are_dates(index.labels) or are_numbers(index.labels)


def _columns_by_mode(chances: Mapping[Any, Any], labels: Labels) -> Array:
    """Return the chances (times, m) from a dict that gives each mode its own over time."""
    by_mode = in_mode_order("chances", on_common_times("chances", chances), labels)
    columns = [in_time_order("chances", own) if indices("chances", own) else own for own in by_mode]
    return real_array("chances", columns).T


def given_labels(labels: Iterable[Hashable] | None) -> Labels | None:
    """Return the argument ``labels``, if it was given, as a tuple."""
    if isinstance(labels, Sized):
        require_chain_size("labels", len(labels))
    return None if labels is None else distinct("labels", labels)


def own_labels(axes: Sequence[Index]) -> Labels | None:
    """Return the labels of the first of some axes over the modes that does not merely count."""
    labels = next((index.labels for index in axes if index.counting_order is None), None)
    if labels and all(map(is_boolean, labels)):
        labels = sorted(labels)  # False and True are then at the positions 0 and 1
    return given_labels(labels)


def counted_labels(labels: Labels | None, m: int) -> Labels:
    """Return the labels of m modes, which are 0..m-1 if there are none."""
    if labels is not None and len(labels) != m:
        raise ValueError(f"labels must name each of the {m} modes, but there are {len(labels)}.")
    return labels or tuple(range(m))


def sums_to_one(probabilities: Array, round_off: float) -> bool:
    """Say whether each row sums to one."""
    error = abs(probabilities.sum(axis=-1) - 1)
    return bool(np.all(error <= max(PROBABILITY_SUM, round_off)))


def distribution(name: str, probabilities: Array, remedy: str, round_off: float) -> Array:
    """Return probabilities clipped at zero and normalised, or raise if that is not round-off."""
    if probabilities.min() < -max(DATA_ROUND_OFF, round_off):
        raise ValueError(
            f"{name} must hold probabilities, but has the negative entry {probabilities.min():g}."
        )
    if not sums_to_one(probabilities, round_off):
        raise ValueError(
            f"{name} must sum to one, but sums to {probabilities.sum():.9g}. If these are rounded "
            f"probabilities or counts, normalise them with {remedy}."
        )
    probabilities = probabilities.clip(min=0)
    return probabilities / probabilities.sum()
