"""The cells of a pandas object, and the likely cause when one of them is not a number.

Text in a numeric table mostly comes from reading a CSV file with the wrong options, or from a
column of labels. The error names the cell and the remedy. pandas is optional, and not imported.
"""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

_NOT_NUMBERS = (str, datetime.date, datetime.timedelta)
_HOLDS_SEPARATOR = re.compile(r"\S[;\t]")
"""Matches a line such as "1;2;3", which was not split because its separator is not a comma."""
_GROUPED_DIGITS = re.compile(r"\s*[-+]?[\d.]+([,' \xa0][\d.]+)+\s*")
"""Matches a number with a decimal comma or a thousands separator, such as "1,5" or "1 000"."""
_READ_CSV_REMEDY = "Tell read_csv how the file is written, with sep=, decimal= or thousands=."


def is_pandas(value: Any) -> bool:
    """Return whether a value is a Series or a DataFrame."""
    return hasattr(value, "iloc")


def numeric_cells(name: str, table: Any) -> Any:
    """Return the values of a Series or DataFrame, with NaN for those that are missing.

    Raise if a cell holds text, a date or a duration, or if the table looks misread. ``name`` is
    what the error calls it.
    """
    if table.ndim == 2 and not len(table) and len(table.columns):
        raise ValueError(f"{name} is a table with no rows. Check the file, or the filter.")
    if table.empty and len(table) and _HOLDS_SEPARATOR.search(str(table.index[0])):
        raise ValueError(f"{name} is a table with no columns, only an index. {_READ_CSV_REMEDY}")
    values = table.to_numpy()
    if values.dtype.kind in "biufc":  # booleans and numbers
        return values
    values = np.where(table.isna().to_numpy(), np.nan, table.to_numpy(dtype=object))
    text_cells = [at for at, cell in np.ndenumerate(values) if isinstance(cell, _NOT_NUMBERS)]
    if not text_cells:
        return values
    # One stray cell makes pandas read a whole column as text, and that is the cell to show.
    at = next((at for at in text_cells if not _reads_as_number(values[at])), text_cells[0])
    cell = values[at]
    place = f"row {table.index[at[0]]}"
    remedy = "Correct it, or convert the column with pandas.to_numeric."
    if table.ndim == 2:
        place += f" of the column {table.columns[at[1]]!r}"
    if _HOLDS_SEPARATOR.search(str(cell)) or _GROUPED_DIGITS.fullmatch(str(cell)):
        remedy = _READ_CSV_REMEDY
    elif table.ndim == 2 and not any(map(_reads_as_number, values[:, at[1]])):
        remedy = (
            "If a whole table was passed for one of its columns, pass that column alone. If this "
            "column holds labels, make it the index, with set_index or read_csv(index_col=)."
        )
    raise TypeError(f"{name} must hold real numbers, but {place} holds {cell!r:.60}. {remedy}")


def _reads_as_number(cell: Any) -> bool:
    """Say whether a cell converts to a float, apart from a percent or currency sign."""
    try:
        float(cell.strip("%$€£ ") if isinstance(cell, str) else cell)
    except (TypeError, ValueError):
        return False
    return True
