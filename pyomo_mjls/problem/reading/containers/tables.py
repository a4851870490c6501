"""The labels of pandas objects, dicts and Pyomo components, read without importing any of them.

*Labels* are what the user's data carries along an axis, and *names* are what the model calls its
modes, states or inputs. `indices` gives the labels of any container in one form, `Index`, for
`labels.aligned` to match to the names. The other functions first bring a pandas object into the
expected layout (one column, transposed, split by a level), or word a warning about it.
Throughout, the argument ``name`` is what messages call the user's value.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.dates import are_dates
from pyomo_mjls.problem.reading.entries import index_axes, is_indexed_component
from pyomo_mjls.problem.reading.matching import (
    are_default,
    are_positions,
    find_label,
    matching_order,
    position_order,
)
from pyomo_mjls.support.warnings import warn


@dataclass(frozen=True)
class Index:
    """The labels along one axis of a container.

    ``source`` is the kind of container: "pyomo" is an indexed component, and "kernel dict" a dict
    container of ``pyomo.kernel``. ``title`` is the ``name`` of a pandas index.
    """

    labels: list[Any]
    source: Literal["pandas", "pyomo", "dict", "kernel dict"]
    title: Any = None

    @property
    def counting_order(self) -> list[int] | None:
        """The permutation that sorts the labels if they only number the entries, or else None.

        Such labels are 0..n-1 in some order, as pandas gives to unlabelled data. In a Pyomo
        container any integers will do, since models count from 1 as often as from 0.
        """
        if self.source in ("pyomo", "kernel dict") and all(type(k) is int for k in self.labels):
            return np.argsort(self.labels).tolist()
        return position_order(self.labels)

    @property
    def is_keyed(self) -> bool:
        """Whether the container has no order of its own."""
        return self.source in ("dict", "kernel dict")

    def spells(self, names: Sequence[Any] | None) -> bool:
        """Say whether the labels are these names, in any order.

        The default index of pandas, an untitled 0..n-1, does not count, even for the names 0..n-1.
        """
        default = self.source == "pandas" and self.counting_order == list(range(len(self)))
        return matching_order(self.labels, names) is not None and not (
            default and self.title is None
        )

    def __len__(self) -> int:
        return len(self.labels)

    def __str__(self) -> str:
        return listed(self.labels)


def listed(labels: Sequence[Any]) -> str:
    """Return labels as a list for a message, shortened if there are more than eight."""
    shown = [repr(label) if isinstance(label, str) else str(label) for label in labels]
    return f"[{', '.join(shown if len(shown) <= 8 else [*shown[:5], '...', shown[-1]])}]"


def indices(name: str, value: Any) -> list[Index]:
    """Return the index of each axis of a labelled container, and [] for any other value."""
    if is_indexed_component(value):
        return [Index(axis, "pyomo") for axis in index_axes(name, value)]
    if is_pandas(value):
        return [Index(list(axis), "pandas", axis.name) for axis in value.axes]
    if isinstance(value, Mapping):
        return [Index(list(value), "kernel dict" if hasattr(value, "ctype") else "dict")]
    return []


def nested_indices(name: str, value: Any) -> Iterator[list[Index]]:
    """Yield the `indices` of each labelled container within nested lists."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from nested_indices(name, item)
    elif found := indices(name, value):
        yield found


def column(value: Any) -> Any:
    """Return a table of one column and several rows as that column, and all else unchanged."""
    is_column = is_pandas(value) and value.shape[1:] == (1,) and len(value) > 1
    return value.iloc[:, 0] if is_column else value


def named_column(name: str, value: Any, names: Any) -> Any:
    """Return `column` of a value whose entries are to be matched to ``names``.

    If it is a table of one column without a header, unrelated row labels are dropped as in
    `by_position`.
    """
    series = column(value)
    if series is not value and are_positions(list(value.columns)) and isinstance(names, Sequence):
        return by_position(name, series, names)
    return series


def by_position(name: str, value: Any, names: Sequence[Any]) -> Any:
    """Return a table as a plain array, with a warning, if its last axis has unrelated labels.

    That is so if there are as many labels as names, and none of them is a name. Labels that only
    count (0..n-1), and names that are only defaults (x0, x1, ...), are left to `labels.aligned`.
    """
    index = indices(name, value)[-1]
    related = any(find_label(names, label) is not None for label in index.labels)
    if related or len(index) != len(names) or index.counting_order or are_default(names):
        return value
    warn(
        f"{name} has the labels {index}, but is matched by position to {listed(names)}. Relabel "
        f"it, or pass to_numpy() of it if that is meant.{table_hint(value)}"
    )
    return value.to_numpy()


def with_columns(value: Any, names: Sequence[Any] | None) -> Any:
    """Return a table transposed, if these names label its rows and not its columns."""
    if is_pandas(value) and value.ndim == 2:
        rows, columns = indices("table", value)
        if rows.spells(names) and not columns.spells(names):
            return value.T
    return value


def split_by_level(value: Any, names: Sequence[Any] | None) -> Any:
    """Return {name: its rows, in order}, if one level of a MultiIndex holds these names.

    Names that are tuples, as those of a product of chains are, may take a level for each part. Any
    other value is returned unchanged.
    """
    if not is_pandas(value) or not names:
        return value
    depth = value.index.nlevels
    for width in (1, len(names[0])) if isinstance(names[0], tuple) else (1,):
        for first in reversed(range(depth - width + 1) if width < depth else ()):
            levels = range(first, first + width)
            labels = list(dict.fromkeys(_level_labels(value, levels)))
            if matching_order(labels, names) is None:
                continue
            # A level that merely counts could as well be the time, unless the rest are dates.
            if not are_positions(labels) or are_dates(list(value.index.droplevel(list(levels)))):
                return split_rows(value, levels)
    return value


def split_rows(table: Any, levels: Sequence[int]) -> dict[Any, Any]:
    """Return the rows that have each label in some levels of a MultiIndex, without those levels."""
    rows: dict[Any, list[int]] = {}
    for position, label in enumerate(_level_labels(table, levels)):
        rows.setdefault(label, []).append(position)
    return {label: table.iloc[own].droplevel(list(levels)) for label, own in rows.items()}


def _level_labels(table: Any, levels: Sequence[int]) -> list[Any]:
    """Return each row's label in some levels of a MultiIndex. Several levels give a tuple."""
    return list(map(operator.itemgetter(*levels), table.index))


def table_hint(value: Any) -> str:
    """Return advice for a whole table that was passed where it does not fit, or else nothing."""
    if not is_pandas(value) or value.ndim != 2 or are_positions(list(value.columns)):
        return ""
    return (
        f" It is a whole table, with the columns {listed(list(value.columns))}. If one column is "
        f"meant, pass it alone, as in table[{value.columns[-1]!r}]."
    )
