"""A small table that prints without pandas, in which reports and studies are returned."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any


class Table:
    """Rows of values under named columns.

    ``table["name"]`` is a column, as a list. Iteration gives each row as a dict.

    Parameters
    ----------
    columns
        The names of the columns.
    rows
        Each row is a sequence in the order of `columns`, or a mapping from their names.
    """

    def __init__(
        self, columns: Iterable[str], rows: Iterable[Sequence[Any] | Mapping[str, Any]]
    ) -> None:
        self.columns = tuple(columns)
        self.rows = tuple(
            tuple(row[name] for name in self.columns) if isinstance(row, Mapping) else tuple(row)
            for row in rows
        )
        for number, row in enumerate(self.rows):
            if len(row) != len(self.columns):
                raise ValueError(
                    f"Row {number} has {len(row)} values; expected one for each of {self.columns}."
                )

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.columns, row, strict=True)) for row in self.rows)

    def __getitem__(self, column: str) -> list[Any]:
        if column not in self.columns:
            raise KeyError(f"The table has no column {column!r}; its columns are {self.columns}.")
        position = self.columns.index(column)
        return [row[position] for row in self.rows]

    def __repr__(self) -> str:
        columns = [_aligned(name, self[name]) for name in self.columns]
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))

    def to_pandas(self) -> Any:
        """Return the table as a ``pandas.DataFrame``."""
        return import_pandas().DataFrame(list(self.rows), columns=list(self.columns))


def import_pandas() -> Any:
    """Return the module pandas, which is optional."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "to_pandas() needs pandas, which is in the extra [tables]. Run: pip install pandas"
        ) from error
    return pandas


def _aligned(name: str, values: list[Any]) -> list[str]:
    """Return a column's heading and cells at one width, with numbers to the right."""
    cells = [name, *map(_cell, values)]
    width = max(map(len, cells))
    justify = str.rjust if any(isinstance(value, Real) for value in values) else str.ljust
    return [justify(cell, width) for cell in cells]


def _cell(value: Any) -> str:
    """Return a value as text: a dash for None, and six significant digits for a float."""
    if value is None:
        return "-"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):.6g}"
    return str(value)
