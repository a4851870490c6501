"""A plot of a trade-off curve: one result of a series of designs against another."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mjls.control.plots import canvas
from pyomo_mjls.support.linalg import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def trade_off(
    x: Any, y: Any, *, table: Any = None, label: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw y against x, in order of x.

    A point whose y is missing or infinite, as after a failed solve, breaks the curve and is
    marked with a cross on the horizontal axis.

    Parameters
    ----------
    x, y : sequence of float, or str
        The values, or the names of two columns of `table`.
    table : Table, pandas.DataFrame or dict, optional
    label : str, optional
        The curve's name in the legend, for drawing several on the same axes.
    ax : matplotlib.axes.Axes, optional
    """
    xs, x_name = _column("x", x, table)
    ys, y_name = _column("y", y, table)
    if len(xs) != len(ys):
        raise ValueError(f"x and y must be equally long, but have {len(xs)} and {len(ys)} values.")
    order = np.argsort(xs, kind="stable")
    xs = xs[order]
    ys = ys[order]

    ax = canvas.axes(ax)
    (line,) = ax.plot(xs, ys, marker="o", label=None if label is None else str(label))
    if (failed := xs[np.isfinite(xs) & np.isnan(ys)]).size:
        ax.plot(
            failed,
            0 * failed,  # under this transform, a height of 0 is the bottom of the axes
            "x",
            color=line.get_color(),
            clip_on=False,
            transform=ax.get_xaxis_transform(),
        )
    for set_label, name in ((ax.set_xlabel, x_name), (ax.set_ylabel, y_name)):
        if name is not None:
            set_label(str(name), **canvas.PLAIN)
    if np.all(xs == xs.round()):
        canvas.whole_ticks(ax)
    if label is not None:
        canvas.legend(ax)
    return ax


def _column(argument: str, values: Any, table: Any) -> tuple[Array, Any]:
    """Return the numbers, with NaN for those that are missing, and their name if they have one."""
    name = getattr(values, "name", None)
    if isinstance(values, str):
        if table is None:
            raise TypeError(f"{argument} names the column {values!r}, so pass table= as well.")
        if values not in (columns := list(getattr(table, "columns", table))):
            raise ValueError(f"{argument} must be one of the columns {columns}, but is {values!r}.")
        name = values
        values = table[values]
    try:
        if hasattr(values, "iloc"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        numbers = np.array([np.nan if value is None else float(value) for value in values])
    except (TypeError, ValueError):
        raise TypeError(
            f"{argument} must be a flat sequence of numbers, but is {values!r:.60}."
        ) from None
    return np.where(np.isfinite(numbers), numbers, np.nan), name
