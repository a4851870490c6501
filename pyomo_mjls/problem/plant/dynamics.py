"""Reading a system's arguments into arrays whose sizes and names agree with each other."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import Array, SymbolicArray, psd_matrix
from pyomo_mjls.problem.reading.labels import Names, aligned, aligned_square, default_names
from pyomo_mjls.problem.reading.schedules import Axis, Schedule
from pyomo_mjls.problem.reading.symbols import symbolic_array
from pyomo_mjls.problem.signals.layout import Layout

MATRICES = {
    "A": ("x", "x"),
    "B": ("x", "u"),
    "C": ("y", "x"),
    "Bd": ("x", "d"),
    "Bs": ("x", "e"),
    "Dd": ("y", "d"),
    "Ds": ("y", "e"),
}
"""What runs along the rows and the columns of each matrix."""

_NOUNS = {"x": "state", "u": "input", "y": "output", "d": "disturbance", "e": "noise term"}


def read_dynamics(
    given: Mapping[str, Any], schedule: Schedule
) -> tuple[dict[str, SymbolicArray], Layout]:
    """Return all of a system's arrays and its layout, from the arguments that were given."""
    axes = {key: Axis.named(noun, given.get(f"{noun}_names")) for key, noun in _NOUNS.items()}
    _learn_names(given, axes)
    arrays = _matrices(given, axes, schedule)
    x, u, y, d = (axes[key].names or default_names(key, axes[key].size or 0) for key in "xuyd")
    covariance = aligned_square("x0_cov", given.get("x0_cov", 0), x)
    arrays["x0_cov"] = psd_matrix("x0_cov", covariance, len(x))
    arrays["x0"] = _first_state(given.get("x0", 0), x)
    arrays["drift"] = schedule.vector("drift", given.get("drift", 0), axes["x"])
    return arrays, Layout(schedule.horizon, schedule.labels, x, u, y, d)


def _learn_names(given: Mapping[str, Any], axes: Mapping[str, Axis]) -> None:
    """Name each axis after the first labelled data along it."""
    for name, (rows, columns) in MATRICES.items():
        # A lone series could run along either axis, so it names neither.
        if name in given and getattr(given[name], "ndim", 2) != 1:
            axes[rows].learn_names(name, given[name], -2)
            axes[columns].learn_names(name, given[name], -1)
    for name in ("x0", "x0_cov"):
        axes["x"].learn_names(name, given.get(name), -1)
    # Without C the outputs are the states, whatever order the rows of Dd or Ds came in.
    same = set(axes["x"].names or ()) == set(axes["y"].names or ())
    if same and "C" not in given and "output_names" not in given:
        axes["y"].names = axes["x"].names


def _matrices(
    given: Mapping[str, Any], axes: Mapping[str, Axis], schedule: Schedule
) -> dict[str, Array]:
    """Return all seven matrices in full, and settle the size of every axis."""
    states, outputs, found = axes["x"], axes["y"], {}
    for name, (rows, columns) in MATRICES.items():
        if name in given:
            found[name] = schedule.matrix(name, given[name], axes[rows], axes[columns])
        elif name == "C" and states.size:
            if not outputs.fits(states.size):
                raise ValueError(
                    f"Without C the outputs are the {states.size} states, but the data names "
                    f"{outputs.size} outputs. Give C."
                )
            outputs.names = outputs.names or states.names
            found[name] = schedule.matrix(name, np.eye(states.size), outputs, states)
    if not states.size or "C" not in found:
        raise ValueError("A system needs at least one state. Give A.")
    leading = (schedule.horizon, len(schedule.labels))
    for name, (rows, columns) in MATRICES.items():
        found.setdefault(name, np.zeros((*leading, axes[rows].size or 0, axes[columns].size or 0)))
    return found


def _first_state(value: Any, names: Names) -> SymbolicArray:
    array = symbolic_array("x0", aligned("x0", value, names))
    if array.ndim and (array.size != len(names) or array.squeeze().ndim > 1):
        raise ValueError(
            f"x0 must have shape ({len(names)},), one entry for each state, but has shape "
            f"{array.shape}."
        )
    return np.broadcast_to(array.ravel(), len(names)).copy()
