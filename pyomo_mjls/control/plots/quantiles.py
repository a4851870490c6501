"""Fan charts: the median and central quantile bands of simulated quantities over time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mjls.control.plots import canvas
from pyomo_mjls.control.plots.series import Series, read_series
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem.reading.arrays import real_array, require_type
from pyomo_mjls.support.linalg import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_SHARE = 0.1
"""Entries share axes only if the range of each fills at least this share of their height."""

_MOST_PANELS = 6
"""Beyond so many axes, entries share them even if their sizes differ."""

_NEARLY_CONSTANT = 1e-3
"""An entry counts as constant if its range is below this share of its magnitude."""


def fan(
    trajectories: Trajectories,
    of: Any = "states",
    entries: Any = None,
    *,
    levels: Any = (0.5, 0.9),
    lower: Any = None,
    upper: Any = None,
    ax: Any = None,
) -> Axes:
    """Draw the median of simulated runs over time, inside bands of sample quantiles.

    With an infinite horizon, a signal such as ``x[1] - x[0]`` slides along the runs.

    Parameters
    ----------
    trajectories : Trajectories
    of : {"states", "inputs", "outputs"} or Signal
        A signal such as ``plant.x[1:, "charge"]``. Each row is drawn at the last time it reads.
    entries : name, position or a list of them, optional
        The default is all.
    levels : float or sequence of float
        The share of the runs that each central band holds.
    lower, upper : array_like, optional
        Limits to draw, given as for a specification: one number, one for each entry of a step, or
        a row for each time. A dict may leave entries out. Pyomo expressions count with their
        present values.
    ax : matplotlib.axes.Axes or a list with one for each entry, optional
        On a new figure, entries of very different sizes get axes of their own.

    Returns
    -------
    matplotlib.axes.Axes
        The first, if there are several. Its ``figure.axes`` has them all.
    """
    require_type("trajectories", trajectories, Trajectories, "Pass simulate(controller).")
    series = read_series(trajectories, of, entries, lower, upper)
    levels = np.unique(real_array("levels", levels))
    if not levels.size or levels[0] <= 0 or levels[-1] > 1:
        raise ValueError(f"levels must be shares in (0, 1], such as 0.9, but are {levels}.")

    if ax is None:
        groups = _similar_groups([one.extent(levels[-1]) for one in series])
        size = {"figsize": (7.2, 1.2 + 1.8 * len(groups))} if len(groups) > 1 else {}
        panels = canvas.panels(None, len(groups), **size)
    elif isinstance(ax, Iterable):
        groups = [[n] for n in range(len(series))]
        panels = canvas.panels(np.array(ax).ravel(), 0)  # checks the given axes, and makes none
        if len(panels) != len(series):
            raise TypeError(
                f"ax must be one matplotlib Axes, or one for each of the {len(series)} entries, "
                f"but holds {len(panels)}."
            )
    else:
        groups = [list(range(len(series)))]
        panels = [canvas.axes(ax)]

    is_stacked = ax is None and len(panels) > 1
    title = "median; bands hold " + ", ".join(f"{100 * p:g}%" for p in levels)
    for panel, group in zip(panels, groups, strict=True):
        for number in group:
            _draw(panel, series[number], levels, f"C{number}" if len(panels) > 1 else None)
        if any(np.isfinite(series[number].limits).any() for number in group):
            panel.plot([], [], label="limit", **canvas.BOUND)  # for the legend
        if ax is not None or panel is panels[-1]:
            panel.set_xlabel("time")
        alone = len(group) == 1 and (len(panels) > 1 or not isinstance(of, str))
        whole = of if isinstance(of, str) else "signal"
        panel.set_ylabel(series[group[0]].name if alone else whole, **canvas.PLAIN)
        canvas.whole_ticks(panel)
        if is_stacked:
            canvas.legend(panel, **canvas.BESIDE)
        else:
            canvas.legend(panel, title if panel is panels[0] else None)
    if is_stacked:
        panels[0].set_title(title, fontsize="medium")
    return panels[0]


def _draw(ax: Axes, series: Series, levels: Array, color: Any) -> None:
    """Draw one entry's median, a band for each of the `levels`, and its limits."""
    times = series.times
    marker = "." if len(times) <= 60 else ""
    (line,) = ax.plot(
        times, np.median(series.values, axis=0), marker=marker, label=series.name, color=color
    )
    color = line.get_color()
    for level in levels:
        low, high = np.quantile(series.values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        if len(times) > 1:
            ax.fill_between(times, low, high, color=color, alpha=0.2, linewidth=0)
        else:
            ax.vlines(times, low, high, color=color, alpha=0.2, linewidth=20)
    for limit in series.limits[np.isfinite(series.limits).any(axis=1)]:
        # A limit at a lone time has no neighbour to draw a line to.
        marker = "_" if np.isfinite(limit).sum() == 1 else ""
        ax.plot(
            times,
            np.where(np.isfinite(limit), limit, np.nan),
            marker=marker,
            markersize=24,
            drawstyle="steps-mid",
            **canvas.BOUND | {"color": color},
        )


def _similar_groups(extents: list[tuple[float, float]]) -> list[list[int]]:
    """Group the entries, given their (low, high), so that each fills a fair share of its axis.

    From the tallest down, each joins the group that suits it best, or else begins a new one.
    """
    lows, highs = np.transpose(extents)
    # The height of an entry is its range. For a constant it is its distance from zero instead, so
    # that far larger entries do not press it onto the zero line.
    magnitudes = np.maximum(abs(lows), abs(highs))
    heights = np.where(highs - lows < _NEARLY_CONSTANT * magnitudes, magnitudes, highs - lows)

    def share(group: list[int]) -> float:
        """Return the share of a common axis that the group's flattest entry would fill."""
        total = highs[group].max() - lows[group].min()
        return (
            float(heights[group][heights[group] > 0].min(initial=total) / total) if total else 1.0
        )

    groups: list[list[int]] = []
    for entry in np.argsort(-heights, kind="stable").tolist():
        best = max(groups, key=lambda group: share([*group, entry]), default=None)
        if best is not None and (
            share([*best, entry]) >= _LEAST_SHARE or len(groups) == _MOST_PANELS
        ):
            best.append(entry)
        else:
            groups.append([entry])
    return sorted(map(sorted, groups))
