"""The rule for data over time: it goes by the order of the rows, and dates must bear that out.

One table is read as it stands, with a warning if its dates do not ascend. Several tables that make
up one argument, such as a series for each mode, are matched to each other by their labels.
Throughout, the argument ``name`` is what messages call the user's value.
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.containers.tables import Index, indices
from pyomo_mjls.problem.reading.dates import Reading, are_dates, readings
from pyomo_mjls.problem.reading.matching import (
    are_numbers,
    is_missing,
    matching_order,
    python_scalar,
    spelling,
)
from pyomo_mjls.support.warnings import warn


def check_time_order(name: str, index: Index) -> None:
    """Warn if rows that are read as successive times have labels that may not ascend."""
    if doubt := _doubt_of_order(index):
        warn(f"{name} is read in row order, but {doubt} If the order is right, pass a plain array.")


def in_time_order(name: str, value: Any) -> list[Any]:
    """Return the items of a Series, a dict or a Pyomo component whose one axis is the time.

    Integer keys are sorted, since a dict or a component has no rows.
    """
    index, *others = indices(name, value)
    if others:
        raise TypeError(f"{name} must have one index, the time, but has {1 + len(others)}.")
    if is_pandas(value):
        check_time_order(name, index)
        return list(value)
    if all(isinstance(key, numbers.Integral) for key in index.labels):
        return [value[key] for key in sorted(index.labels)]
    check_time_order(name, index)
    return [value[key] for key in index.labels]


def with_time_last(name: str, value: Any, length: int | None) -> Any:
    """Return a table of runs with a row for each run, and check the order of its times.

    Plain data has a row for each run already. A table is transposed if it has `length` rows (None
    admits any number) and only they are dated, or if only they are so many.
    """
    if isinstance(value, list | tuple):
        for series in filter(is_pandas, value):
            check_time_order(name, indices(name, series)[0])
    if not is_pandas(value):
        return value
    if value.ndim == 2:
        rows, columns = indices(name, value)
        is_dated = are_dates(rows.labels) and not are_dates(columns.labels)
        if (is_dated and length in (None, len(rows))) or len(rows) == length != len(columns):
            value = value.T if len(columns) > 1 else value.iloc[:, 0]
    check_time_order(name, indices(name, value)[-1])
    return value


def on_common_times(name: str, series: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return several series or tables over time, by their keys, with their rows in one order.

    That is the order of the first whose times ascend. Warn if they do not have the same times.
    Items without labels for their times stay as they are.
    """
    found = {key: indices(name, item) for key, item in series.items()}
    rows = {key: axes[0] for key, axes in found.items() if axes and _has_times(axes[0])}
    result = dict(series)
    if len(rows) < 2:
        return result
    leader = min(rows, key=lambda key: bool(_doubt_of_order(rows[key])))
    for key, index in rows.items():
        order = _order_of_times(index.labels, rows[leader].labels)
        if order is None:
            warn(
                f"{name} has the times {rows[leader]} for {leader!r}, but {index} for {key!r}, and "
                "they are paired in the order of their rows. Give all the same times, or pass "
                "plain arrays if that is meant."
            )
        elif is_pandas(series[key]):
            result[key] = series[key].iloc[order]
        else:
            result[key] = {index.labels[i]: series[key][index.labels[i]] for i in order}
    return result


def _has_times(index: Index) -> bool:
    """Say whether labels tell the rows of a table or a dict apart, and are no mere row numbers.

    Sorting or filtering a table leaves its old row numbers behind, as an index without a title.
    """
    if index.source == "dict":
        return are_dates(index.labels)
    return index.source == "pandas" and (index.title is not None or not are_numbers(index.labels))


def _order_of_times(found: Sequence[Any], wanted: Sequence[Any]) -> list[int] | None:
    """Return the `matching_order` of two lists of times, which may be spelt differently."""
    pairs = itertools.product(readings(found), readings(wanted))
    candidates = [(found, wanted), *((one.instants, other.instants) for one, other in pairs)]
    for own, other in candidates:
        if list(own) == list(other):  # this admits a time that repeats, as when clocks go back
            return list(range(len(own)))
    return next(filter(None, itertools.starmap(matching_order, candidates)), None)


def _doubt_of_order(index: Index) -> str | None:
    """Say why the labels of successive times may not ascend, and what to do, or return None."""
    # In an index of several levels, such as the day and the hour, the first must ascend.
    labels = [label[0] if isinstance(label, tuple) else label for label in _present(index)]
    if found := readings(labels):
        if len(labels) < len(index):
            return "a date in its index is missing. Fill it in, or drop that row."
        return _doubt_of_dates(labels, found)
    values: list[Any] = list(map(spelling, labels))
    if not are_numbers(values):
        return _doubt_of_spelling(labels)
    for before, after in itertools.pairwise(values if _has_times(index) else ()):
        if after < before:
            return f"its index has {after} after {before}. Sort it, as numbers."
    return None


def _doubt_of_spelling(labels: list[Any]) -> str | None:
    """Return `_doubt_of_order` for labels that have no common reading, if most are dates."""
    others = [label for label in labels if not are_dates([label])]
    if 2 * len(others) >= len(labels):
        return None
    cause = f"{others[0]!r} in its index is no date" if others else "its dates are not spelt alike"
    return f"{cause}, so their order cannot be checked. Correct the index."


def _present(index: Index) -> list[Any]:
    """Return the labels that are not missing."""
    return [python_scalar(label) for label in index.labels if not is_missing(label)]


def _doubt_of_dates(labels: list[Any], found: list[Reading]) -> str | None:
    """Return `_doubt_of_order` for dates, given all their readings."""
    descents = {reading.order: reading.first_descent for reading in found}
    wrong = {order: position for order, position in descents.items() if position is not None}
    if not wrong:
        return None
    order, position = next(iter(wrong.items()))
    pair = f"{labels[position]} after {labels[position - 1]}"
    convert = "Convert the index with pandas.to_datetime(index, format=..., utc=True)"
    if right := [order for order in descents if order not in wrong]:
        return (
            f"its dates are ambiguous: they ascend with the {right[0]}, while with the {order} it "
            f"has {pair}. {convert}."
        )
    if not isinstance(labels[position], str):
        return f"its index has {pair}. Sort it with sort_index()."
    return (
        f"its index has {pair}. Its dates are text, which sort_index() orders by the characters. "
        f"{convert}, and then sort it."
    )
