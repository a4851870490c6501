"""The labels of pandas objects, dicts and Pyomo components, read without importing any of them.

*Labels* are what the user's data carries along an axis, and *names* are what the model calls its
modes, states or inputs. `indices` gives the labels of any container in one form, `Index`, for
`labels.aligned` to match to the names. The other functions first bring a pandas object into the
expected layout (one column, transposed, split by a level), or word a warning about it.
Throughout, the argument ``name`` is what messages call the user's value.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.entries import index_axes, is_indexed_component
from pyomo_mjls.problem.reading.matching import (
    are_dates,
    are_default,
    are_numbers,
    are_positions,
    find_label,
    matching_order,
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
        if self.source in ("pyomo", "kernel dict") and all(isinstance(k, int) for k in self.labels):
            return np.argsort(self.labels).tolist()
        return matching_order(self.labels, range(len(self)))

    @property
    def is_keyed(self) -> bool:
        """Whether the container has no order of its own."""
        return self.source in ("dict", "kernel dict")

    def spells(self, names: Sequence[Any] | None) -> bool:
        """Say whether the labels are these names, in any order.

        The default index of pandas, an untitled 0..n-1, does not count, even for the names 0..n-1.
        """
        default = self.source == "pandas" and self.labels == list(range(len(self)))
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

    Any other value is returned unchanged.
    """
    if is_pandas(value) and value.index.nlevels > 1:
        for level in reversed(range(value.index.nlevels)):
            labels = list(dict.fromkeys(value.index.get_level_values(level)))
            # A level that merely counts could as well be the time.
            if matching_order(labels, names) is not None and not are_positions(labels):
                return {label: value.xs(label, level=level) for label in labels}
    return value


def check_time_order(name: str, index: Index) -> None:
    """Warn if rows that are read as successive times have an index that decreases somewhere.

    An index of numbers is checked only if it has a title, since sorting a table leaves its old row
    numbers behind.
    """
    labels = index.labels
    if are_dates(labels) or (index.title is not None and are_numbers(labels)):
        for before, after in itertools.pairwise(labels):
            if after < before:
                warn(
                    f"{name} is read in row order, but its index has {after} after {before}. "
                    "Sort it with sort_index(), or pass to_numpy() of it if the order is right."
                )
                return


def table_hint(value: Any) -> str:
    """Return advice for a whole table that was passed where it does not fit, or else nothing."""
    if not is_pandas(value) or value.ndim != 2 or are_positions(list(value.columns)):
        return ""
    return (
        f" It is a whole table, with the columns {listed(list(value.columns))}. If one column is "
        f"meant, pass it alone, as in table[{value.columns[-1]!r}]."
    )
