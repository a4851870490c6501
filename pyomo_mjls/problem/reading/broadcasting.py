"""Fitting a constant to the entries of a signal."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.labels import Names, aligned
from pyomo_mjls.problem.reading.symbols import symbolic_array


def broadcast(
    name: str, value: Any, size: int, names: Names | None, step_names: Names
) -> SymbolicArray:
    """Return a value as ``size`` entries, which have ``names`` or are steps of ``step_names``."""
    grid = (size // len(step_names), len(step_names)) if step_names else None
    if grid:
        # A series as long as the whole signal runs over time, so its labels are not names.
        over_time = getattr(value, "shape", None) == (size,) and grid[0] > 1
        names = None if over_time else step_names
    array = symbolic_array(name, aligned(name, value, names))
    if grid and array.shape in (grid, grid[1:], (1, grid[1]), (grid[0], 1)):
        return np.broadcast_to(array, grid).flatten()
    if array.size not in (1, size) or array.squeeze().ndim > 1:
        shapes = f"the signal's shape {(size,)}"
        if grid:
            shapes = f"shape {grid[1:]} for every step alike, {grid} by step or {(size,)} flat"
        raise ValueError(
            f"{name} must be one number or have {shapes}, but has shape {array.shape}."
        )
    return np.broadcast_to(array.ravel(), size).copy()
