"""Checks that a controller file claims no more than it holds.

A shape, a horizon or a memory takes a few bytes to write, and may take gigabytes to honour. So each
is compared with the file's content before anything is built from it. Loading then takes time and
memory that are bounded by the file's length, apart from `MOST_FILE_HISTORIES`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from pyomo_mjls.problem import System
from pyomo_mjls.problem.plant.dynamics import MATRICES, NAMES
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.reading.limits import (
    HISTORIES_PER_GAIN,
    MOST_FILE_HISTORIES,
    MOST_LAG,
    require_at_most,
)
from pyomo_mjls.scenario_tree.tree import count_edges

_MODES_PER_EDGE = 50
"""So many modes in a history take about as much memory as the rest of its edge of the tree."""


def check_arrays(document: dict[str, Any]) -> None:
    """Raise if an array has a shape that the numbers in the file cannot account for.

    A dense array holds all its entries. An empty or a sparse one does not, but its sides are those
    of other arrays, except that the gains of a system without inputs may span `MOST_LAG` outputs.
    """
    arrays = list(_arrays(document))
    n_values = sum(len(array["values"]) for array in arrays)
    for array in arrays:
        shape = array["shape"]
        if not all(type(side) in (int, float) and side == int(side) >= 0 for side in shape):
            raise ValueError(f"a shape must list whole numbers, but one is {shape!r:.60}")
        if "rows" in array:
            fits = max(shape) <= n_values
        elif 0 in shape:
            fits = math.prod(filter(None, shape)) <= n_values * (MOST_LAG if "time" in array else 1)
        else:
            fits = math.prod(shape) == len(array["values"])
        if not fits:
            raise ValueError(
                f"an array of {len(array['values'])} values claims the shape {shape!r:.60}, which "
                "does not fit the content"
            )


def _arrays(value: Any) -> Iterator[dict[str, Any]]:
    """Yield the arrays, dense or sparse, anywhere in plain data."""
    if isinstance(value, dict) and "shape" in value:
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _arrays(item)


def check_matrices(entry: dict[str, Any], n_stages: int, n_modes: int) -> None:
    """Raise unless a system's matrices are written out for all its times, modes and names."""
    sizes = {key: len(entry[names]) for key, names in NAMES.items()}
    sizes["e"] = entry["Bs"]["shape"][-1]
    for name, (rows, columns) in MATRICES.items():
        expected = [n_stages, n_modes, sizes[rows], sizes[columns]]
        if entry[name]["shape"] != expected:
            raise ValueError(
                f"{name} must have shape {expected}, for the system's times, modes and names, but "
                f"has shape {entry[name]['shape']}"
            )


def check_histories(document: dict[str, Any], system: System) -> None:
    """Raise if the memory and the delay ask for a tree out of all proportion to the gains.

    A *history* is a sequence of recent modes that the tree keeps apart.
    """
    if "gains" not in document:  # a state feedback remembers one mode
        return
    delay = document["mode_delay"]
    information = Information.read(
        system, memory=document["memory"], mode_delay=math.inf if delay is None else delay
    )
    length = min(information.span, system.horizon)
    histories = sum(count_edges(system.chain, information)) * (1 + length // _MODES_PER_EDGE)
    require_at_most(
        "the number of histories that its memory and mode_delay give",
        int(min(histories, 1e300)),
        MOST_FILE_HISTORIES + HISTORIES_PER_GAIN * len(document["gains"]),
        "",
    )
