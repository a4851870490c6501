"""Reading transition matrices."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import Array, real_array
from pyomo_mjls.problem.reading.containers.cells import is_pandas, numeric_cells
from pyomo_mjls.problem.reading.containers.tables import indices
from pyomo_mjls.problem.reading.labels import Labels, aligned, distinct, in_mode_order
from pyomo_mjls.support.warnings import warn

_SUM_TOLERANCE = 5e-7  # admits single precision, but not probabilities rounded by hand
_NEGATIVE_TOLERANCE = 1e-12


def read_transition(transition: Any, labels: Iterable[Hashable] | None) -> tuple[Array, Labels]:
    """Return a square matrix and the labels of its modes, which are its own if none are given."""
    if labels is None:
        found = indices("transition", transition)
        labels = next((index.labels for index in found if index.counting_order is None), None)
    labels = None if labels is None else distinct("labels", labels)
    matrix = _by_mode_twice("transition", transition, labels)
    matrix = np.atleast_2d(matrix[..., 0] if matrix.shape[2:] == (1,) else matrix)
    if matrix.shape != (len(matrix), len(matrix)) or not matrix.size:
        raise ValueError(f"transition must be a square matrix, but has shape {matrix.shape}.")
    if labels is not None and len(labels) != len(matrix):
        raise ValueError(
            f"labels must name each of the {len(matrix)} modes, but there are {len(labels)}."
        )
    return matrix, labels or tuple(range(len(matrix)))


def for_each_transition(name: str, value: Any, labels: Labels) -> Array:
    """Return a number or a matrix, with no negative entry, as an (m, m) matrix."""
    matrix = _by_mode_twice(name, value, labels)
    m = len(labels)
    if matrix.shape not in ((), (m, m)):
        raise ValueError(
            f"{name} must be a number or have shape {(m, m)}, an entry for each transition, but "
            f"has shape {matrix.shape}."
        )
    if matrix.min() < 0:
        raise ValueError(f"{name} must not be negative, but holds {matrix.min():g}.")
    return np.broadcast_to(matrix, (m, m))


def read_radius(radius: Any, transition: Array, labels: Labels) -> Array:
    """Return the radius of each transition, which is zero if the transition is impossible."""
    radii = for_each_transition("radius", radius, labels)
    if np.ptp(radii) and (ignored := np.argwhere((radii > 0) & (transition == 0))).size:
        start, end = (labels[i] for i in ignored[0])
        warn(
            f"radius is ignored for the transition from {start!r} to {end!r}, which has "
            "probability zero and stays impossible. To cover it, give it a small probability."
        )
    return np.where(transition > 0, radii, 0.0)


def _by_mode_twice(name: str, value: Any, labels: Labels | None) -> Array:
    if isinstance(value, Mapping):
        value = in_mode_order(name, value, labels or tuple(range(len(value))))
    elif is_pandas(value) and value.ndim == 2 and value.shape[0] != value.shape[1]:
        numeric_cells(name, value)
        rows, columns = indices(name, value)
        raise ValueError(
            f"{name} must have a row and a column for each mode, but has the rows {rows} and the "
            f"columns {columns}. If a column holds the labels, make it the index. To fit a chain "
            "to observed modes, use MarkovChain.from_sequence."
        )
    return real_array(name, aligned(name, value, labels, labels))


def sums_to_one(matrix: Array) -> bool:
    """Say whether each row sums to one."""
    return bool(np.all(abs(matrix.sum(axis=1) - 1) <= _SUM_TOLERANCE))


def stochastic(matrix: Array, labels: Labels, line: str) -> Array:
    """Return a matrix whose rows are distributions. ``line`` is what the user calls a row."""
    remedy = f"P / P.sum(axis={int(line == 'row')}, keepdims=True)"
    return np.array(
        [
            distribution(f"The {line} of transition for mode {label!r}", chances, remedy)
            for label, chances in zip(labels, matrix, strict=True)
        ]
    )


def distribution(name: str, chances: Array, remedy: str) -> Array:
    """Return probabilities with their round-off removed, or raise."""
    if chances.min() < -_NEGATIVE_TOLERANCE:
        raise ValueError(
            f"{name} must hold probabilities, but has the negative entry {chances.min():g}."
        )
    if abs(chances.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"{name} must sum to one, but sums to {chances.sum():.9g}. If these are rounded "
            f"probabilities or counts, normalise them with {remedy}."
        )
    chances = chances.clip(min=0)
    return chances / chances.sum()
