"""The data of a fan chart: a series over time for each simulated entry, with its limits.

An entry is a state, an input or an output, or else comes from a *signal*: a vector of affine
functions of the trajectory, its rows.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_mjls.control.plots import canvas
from pyomo_mjls.control.trajectories import Trajectories, signal_values
from pyomo_mjls.problem import Signal, as_signal
from pyomo_mjls.problem.reading.broadcasting import broadcast_steps
from pyomo_mjls.problem.reading.symbols import with_values
from pyomo_mjls.support.linalg import Array

_OPEN = np.finfo(float).max
"""Stands for "no limit" in `broadcast_steps`, which refuses None and infinities."""


@dataclass(frozen=True, eq=False)
class Series:
    """One entry over time.

    Attributes
    ----------
    name : str
    times : (T,) array
    values : (runs, T) array
    limits : (2, T) array
        The lower and the upper limit, with NaN where there is none.
    """

    name: str
    times: Array
    values: Array
    limits: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def extent(self, level: float) -> tuple[float, float]:
        """Return the range of the limits and of the central band that holds this share of runs."""
        band = np.quantile(self.values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        shown = np.append(band, self.limits[np.isfinite(self.limits)])
        return shown.min(), shown.max()


def read_series(runs: Trajectories, of: Any, entries: Any, lower: Any, upper: Any) -> list[Series]:
    """Return the chosen entries of the states, the inputs, the outputs or a signal."""
    if isinstance(of, str):
        names = canvas.names_of(runs.system, of, ("states", "inputs", "outputs"))
        values = getattr(runs, of)
        every = [
            Series(name, np.arange(values.shape[1]), values[:, :, n])
            for n, name in enumerate(names)
        ]
    else:
        every = _of_signal(runs, as_signal(of, "of"))
    names = [one.name for one in every]
    series = [every[entry] for entry in canvas.chosen(entries, names)]
    sides = _limits("lower", lower, series, names), _limits("upper", upper, series, names)
    return [replace(one, limits=np.array(pair)) for one, *pair in zip(series, *sides, strict=True)]


def _of_signal(runs: Trajectories, signal: Signal) -> list[Series]:
    """Return a series for each name among a signal's rows, each row at the last time it reads."""
    values = signal_values(runs, signal)
    labels = signal.entry_labels()
    times = np.array([label.time or 0 for label in labels])
    # Rows with the same name and time are still different entries, so their names are numbered.
    seen: Counter[Any] = Counter()
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        seen[label] += 1
        rows.setdefault(
            f"{label.name} ({seen[label]})" if seen[label] > 1 else label.name, []
        ).append(row)

    # With an infinite horizon, the signal was shifted along each run, and `values` has an axis for
    # the shifts. The first row of each name then gives the whole series.
    if values.ndim > 1 + len(signal.shape):
        values = values.reshape(*values.shape[:2], -1)
        starts = np.arange(values.shape[1])
        return [Series(name, starts + times[r], values[:, :, r]) for name, (r, *_) in rows.items()]
    if (np.diff(times) > 0).all():  # one row for each time is one series, whatever the names
        rows = {labels[-1].name: list(range(len(labels)))}
    values = values.reshape(len(runs), -1)
    return [Series(name, times[own], values[:, own]) for name, own in rows.items()]


def _limits(side: str, given: Any, series: list[Series], known: list[str]) -> list[Array]:
    """Return the limit (T,) of each series on the `side` "lower" or "upper", with NaN for none.

    `known` has the names of all entries, drawn or not, to which the keys of a dict may refer.
    """
    if isinstance(given, Mapping):
        by_name = {known[canvas.chosen(key, known)[0]]: limit for key, limit in given.items()}
        return [_limits(side, by_name.get(one.name), [one], known)[0] for one in series]
    if len({len(one.times) for one in series}) > 1:  # no one table fits them all
        return [_limits(side, given, [one], known)[0] for one in series]
    names = tuple(one.name for one in series)
    entries = broadcast_steps(side, _with_open_marked(given), len(series[0].times), names)
    limits = with_values(entries, _present_value).reshape(-1, len(series)).T
    return list(np.where(limits == _OPEN, np.nan, limits))


def _with_open_marked(given: Any) -> Any:
    """Return the limits with `_OPEN` in the place of None and of infinities."""
    if hasattr(given, "iloc"):
        return given.replace([np.inf, -np.inf], _OPEN)
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
        return [_with_open_marked(entry) for entry in given]
    return _OPEN if given is None or (isinstance(given, float) and np.isinf(given)) else given


def _present_value(expression: Any) -> float:
    """Return the value of a Pyomo expression, without importing Pyomo."""
    value = expression(exception=False)
    if value is None:
        raise ValueError(f"A limit holds {expression}, which has no value. Solve the model first.")
    return float(value)
