"""Reading a system's arguments into arrays whose sizes and names agree with each other.

    x_{t+1} = A x_t + B u_t + drift + Bd d_t + Bs e_t        y_t = C x_t + Dd d_t + Ds e_t

Users do not declare how many states x, inputs u, outputs y, disturbances d and noise terms e there
are. Each of the five has one mutable `Axis`, which takes its size and names from the first data
along it, and which all later data must fit. The `Schedule` expands each matrix to the shape
(N, m, rows, columns), for N times and m modes. `System` is the only caller.

Data may be *labelled*, as a pandas table, a dict or an indexed Pyomo component is. The functions
called ``aligned`` put it in the order of an axis's names.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import SymbolicArray, psd_matrix, real_array
from pyomo_mjls.problem.reading.axes import Axis
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.containers.tables import column, named_column, table_hint
from pyomo_mjls.problem.reading.entries import symbolic_array
from pyomo_mjls.problem.reading.labels import Names, aligned, aligned_square
from pyomo_mjls.problem.reading.limits import MOST_PAIRS, require_at_most
from pyomo_mjls.problem.reading.matching import are_positions, default_names, matching_order
from pyomo_mjls.problem.reading.schedules import Schedule, compressed
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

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

MULTIPLIED = {"A_noise": "A", "B_noise": "B"}
"""The matrix that each is shaped like, with one more axis, the last, for the noise terms."""

BY_TIME_AND_MODE = (*MATRICES, *MULTIPLIED, "drift")
"""The arrays of a system whose first two axes are the time and the mode."""

NAMES = {"x": "state_names", "u": "input_names", "y": "output_names", "d": "disturbance_names"}
"""The argument of a system that names the entries along each axis."""

_NOUNS = {"x": "state", "u": "input", "y": "output", "d": "disturbance", "e": "noise term"}


def read_dynamics(
    given: Mapping[str, Any], schedule: Schedule
) -> tuple[dict[str, SymbolicArray], Layout, Names | None]:
    """Return a system's arrays by name, its `Layout`, and the labels of e if the data has any.

    The layout has the horizon, the modes and the other names. ``given`` holds the arguments of
    `System` that the user passed.
    """
    pairs = schedule.timeline.period * len(schedule.labels)
    require_at_most("period times the number of modes", pairs, MOST_PAIRS, "Take fewer of either.")
    axes = {key: Axis.named(noun, given.get(f"{noun}_names")) for key, noun in _NOUNS.items()}
    # A table whose MultiIndex has a level for the modes becomes a dict by mode first, so that its
    # other labels can name the axes.
    given = {
        **given,
        **{name: schedule.by_mode(given[name]) for name in MATRICES if name in given},
    }
    _learn_names(given, axes, schedule)
    arrays = _matrices(given, axes, schedule)
    arrays |= _noise_matrices(given, arrays, axes, schedule)
    for key in "xuyd":  # the noise e gets no default names
        defaults = default_names(key, axes[key].size or 0)
        # Given names that equal the defaults x0, x1.. count as defaults, which data need not match.
        if axes[key].names in (None, defaults):
            axes[key].names = defaults
    x, u, y, d = (axes[key].names or () for key in "xuyd")
    covariance = aligned_square("x0_cov", column(given.get("x0_cov", 0)), x)
    arrays["x0_cov"] = psd_matrix("x0_cov", covariance, len(x))
    arrays["x0"] = _read_x0(given.get("x0", 0), x)
    arrays["drift"] = schedule.vector("drift", given.get("drift", 0), axes["x"])
    return arrays, Layout(schedule.timeline, schedule.labels, x, u, y, d), axes["e"].names


def _learn_names(given: Mapping[str, Any], axes: Mapping[str, Axis], schedule: Schedule) -> None:
    """Name each axis after the first labelled data along it."""
    for name, (rows, columns) in MATRICES.items():
        value = given.get(name, 0)
        # A lone series could run along either axis, so it names neither.
        if getattr(value, "ndim", 2) != 1 and not schedule.has_profiles(name, value):
            axes[rows].learn_names(name, value, -2)
            axes[columns].learn_names(name, value, -1)
    for name in ("x0", "x0_cov"):
        value = given.get(name, 0)
        # A table of one column with a header names the states by its rows.
        has_header = is_pandas(value) and not are_positions(list(value.axes[-1]))
        axes["x"].learn_names(name, column(value) if has_header else value, -1)
    # Without C the outputs are the states, whatever order the rows of Dd or Ds came in.
    are_state_names = matching_order(axes["x"].names or (), axes["y"].names or ()) is not None
    if are_state_names and "C" not in given and "output_names" not in given:
        axes["y"].names = axes["x"].names


def _matrices(
    given: Mapping[str, Any], axes: Mapping[str, Axis], schedule: Schedule
) -> dict[str, Array]:
    """Return all seven matrices as (N, m, rows, columns), and record their sizes in the axes.

    Left out, C is the identity and the others are zero.
    """
    states = axes["x"]
    outputs = axes["y"]
    found = {}
    for name, (rows, columns) in MATRICES.items():
        if name in given:
            found[name] = schedule.matrix(name, given[name], axes[rows], axes[columns])
            if not schedule.has_profiles(name, given[name]):
                _warn_if_flat_by_mode(name, given[name], found[name])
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
    for name, (rows, columns) in MATRICES.items():
        shape = (*schedule.shape, axes[rows].size or 0, axes[columns].size or 0)
        found.setdefault(name, np.broadcast_to(np.zeros(shape[2:]), shape))
    return found


def _noise_matrices(
    given: Mapping[str, Any],
    arrays: Mapping[str, Array],
    axes: Mapping[str, Axis],
    schedule: Schedule,
) -> dict[str, Array]:
    """Return A_noise and B_noise. If only they show the number of noise terms, Bs and Ds too."""
    slices = {name: _by_noise_term(name, given.get(name, 0)) for name in MULTIPLIED}
    noises = axes["e"]
    found = {}
    if any(slices.values()) and not (arrays["Bs"].any() or arrays["Ds"].any()):
        noises.size = count = max(map(len, slices.values()))
        found = {
            name: np.broadcast_to(0.0, (*arrays[name].shape[:3], count)) for name in ("Bs", "Ds")
        }
    for name, own in slices.items():
        if own and len(own) != noises.size:
            raise ValueError(
                f"{name} must have the system's {noises.size} noise terms along its last axis, but "
                f"has {len(own)}. {_shape_hint(name)} Bs, Ds, A_noise and B_noise share one e, so "
                "a new noise term takes a column of zeros in the others."
            )
        found[name] = _multiplied(name, own, arrays[MULTIPLIED[name]].shape, axes, schedule)
    return found


def _by_noise_term(name: str, value: Any) -> list[Any]:
    """Return the slices of A_noise or B_noise along the last axis. A plain 0 has none."""
    if isinstance(value, Mapping):
        by_mode = {
            mode: _by_noise_term(f"{name} in mode {mode!r}", item) for mode, item in value.items()
        }
        if len(counts := {len(slices) for slices in by_mode.values()} - {0}) > 1:
            raise ValueError(
                f"{name} must have the same number of noise terms along its last axis in every "
                f"mode, but has {sorted(counts)}. Fill the others with zeros."
            )
        return [
            {mode: slices[k] if slices else 0 for mode, slices in by_mode.items()}
            for k in range(max(counts, default=0))
        ]
    if is_pandas(value) and value.ndim == 2:  # the columns keep the labels of the rows
        return [series for _, series in value.items()]
    array = real_array(name, value)
    if isinstance(value, list | tuple) and len(value) > 1 and getattr(value[0], "ndim", 0) == 2:
        warn(
            f"{name} is a list of {len(value)} matrices, and is read as one array whose last axis "
            "is for the noise terms. If each is for a mode or a time, add that axis by "
            "matrix[..., None]. If each is for a noise term, pass numpy.stack(matrices, axis=-1)."
        )
    if not array.ndim:
        return [array] if array else []
    return list(np.moveaxis(array, -1, 0))


def _multiplied(
    name: str,
    slices: list[Any],
    shape: tuple[int, ...],
    axes: Mapping[str, Axis],
    schedule: Schedule,
) -> Array:
    """Return A_noise or B_noise as (N, m, rows, columns, n_e). Each slice is read as A or B is."""
    whole = *shape, axes["e"].size or 0
    if not slices:
        return np.broadcast_to(np.zeros(whole[2:]), whole)
    rows, columns = (axes[key] for key in MATRICES[MULTIPLIED[name]])
    columns.size = shape[-1]  # without B there are no inputs
    try:
        read = [
            compressed(schedule.matrix(f"{name}[..., {k}]", part, rows, columns))
            for k, part in enumerate(slices)
        ]
    except ValueError as error:
        raise ValueError(f"{error} {_shape_hint(name)}") from None
    return np.broadcast_to(np.stack(np.broadcast_arrays(*read), axis=-1), whole)


def _shape_hint(name: str) -> str:
    return (
        f"{name} is shaped like {MULTIPLIED[name]}, with one more axis, the last, for the noise "
        "terms. For a single one, write matrix[..., None]."
    )


def _warn_if_flat_by_mode(name: str, value: Any, read: Array) -> None:
    """Warn if ``value`` lists m flat arrays, which may be meant by mode but were read as rows."""
    m = read.shape[1]
    if name == "A" or not isinstance(value, list | tuple) or m == 1 or len(value) != m:
        return
    if all(getattr(item, "ndim", None) == 1 for item in value):
        warn(
            f"{name} is a list of {m} flat arrays, and is read as one matrix of shape "
            f"{read.shape[2:]} for all modes. If each array belongs to one mode, pass a dict by "
            "mode. If they are rows, pass numpy.array of the list."
        )


def _read_x0(value: Any, names: Names) -> SymbolicArray:
    """Return x0 as a vector (n_x,) in the order of the states' names. A scalar repeats."""
    array = symbolic_array("x0", aligned("x0", named_column("x0", value, names), names))
    if array.ndim and (array.size != len(names) or array.squeeze().ndim > 1):
        raise ValueError(
            f"x0 must have shape ({len(names)},), one entry for each state, but has shape "
            f"{array.shape}.{table_hint(value)}"
        )
    return np.broadcast_to(array.ravel(), len(names)).copy()
