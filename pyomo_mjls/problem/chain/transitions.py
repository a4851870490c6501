"""Reading and checking the matrices and distributions that define a `MarkovChain`.

The transition matrix P is (m, m), with P_ij the probability of a step from mode i to mode j. Its
rows sum to one, so it is the transpose of the paper's P. There may be one for each time. The
*radius* says how far each P_ij may be off. Either may come as an array, or as a table or dict by
the labels of the modes. Probabilities that are off by round-off are repaired, and others refused.
``name`` is what errors call a value.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import real_array
from pyomo_mjls.problem.reading.containers.cells import is_pandas, numeric_cells
from pyomo_mjls.problem.reading.containers.tables import indices
from pyomo_mjls.problem.reading.labels import TIME, Labels, aligned, distinct, in_mode_order
from pyomo_mjls.problem.reading.tolerances import PROBABILITY_SUM
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF
from pyomo_mjls.support.warnings import warn


def read_transition(transition: Any, labels: Iterable[Hashable] | None) -> tuple[Array, Labels]:
    """Return a square matrix or one for each time, not yet checked to be stochastic, and labels.

    Without ``labels``, those of the modes are the matrix's own, or else 0..m-1.
    """
    is_list = isinstance(transition, list | tuple) and len(transition) > 0
    labels = _read_labels("transition", transition[0] if is_list else transition, labels)
    if is_list and isinstance(transition[0], Mapping) and _holds_rows(transition[0]):
        transition = [_aligned_matrix("transition", matrix, labels) for matrix in transition]
    matrix = _aligned_matrix("transition", transition, labels)
    # statsmodels gives the shape (m, m, 1), and a chain of one mode may be a number.
    is_of_statsmodels = matrix.shape[1:] == (*matrix.shape[:1], 1)
    matrix = np.atleast_2d(matrix[..., 0] if is_of_statsmodels else matrix)
    m = matrix.shape[-1]
    if matrix.shape[-2] != m or matrix.ndim > 3 or not matrix.size:
        raise ValueError(
            f"transition must be a square matrix, or have shape (N - 1, m, m) with one for each "
            f"time, but has shape {matrix.shape}."
        )
    if matrix.shape == (1, m, m):  # an axis of length 1 repeats
        matrix = matrix[0]
    return matrix, _counted(labels, m)


def read_chances(chances: Any, labels: Iterable[Hashable] | None) -> tuple[Array, Labels]:
    """Return the distribution (times, m) of a mode that is drawn anew, and the modes' labels."""
    if labels is None and is_pandas(chances) and chances.ndim == 2:
        labels = chances.columns
    labels = _read_labels("chances", chances, labels)
    rows = real_array("chances", aligned("chances", chances, TIME, labels))
    if rows.ndim not in (1, 2) or not rows.size:
        raise ValueError(
            "chances must have a probability for each mode, or a row of them for each time, but "
            f"has shape {rows.shape}."
        )
    names = [f"Row {t} of chances" for t in range(len(rows))] if rows.ndim == 2 else ["chances"]
    pairs = zip(names, np.atleast_2d(rows), strict=True)
    checked = np.array([distribution(name, row, "p / p.sum()") for name, row in pairs])
    return checked, _counted(labels, rows.shape[-1])


def by_time(transition: Array) -> Array:
    """Return a chain's matrices (times, m, m). If it is constant there is one."""
    return transition.reshape(-1, *transition.shape[-2:])


def _read_labels(name: str, value: Any, labels: Iterable[Hashable] | None) -> Labels | None:
    """Return the labels that were given, or else those of a table or dict, if it has any."""
    if labels is None:
        # `indices` lists the labels along each axis of a table or dict. Take the first axis whose
        # labels are names. Those that only number the entries have a `counting_order`.
        found = indices(name, value)
        labels = next((index.labels for index in found if index.counting_order is None), None)
    return None if labels is None else distinct("labels", labels)


def _counted(labels: Labels | None, m: int) -> Labels:
    """Return the labels of m modes, which are 0..m-1 if there are none."""
    if labels is not None and len(labels) != m:
        raise ValueError(f"labels must name each of the {m} modes, but there are {len(labels)}.")
    return labels or tuple(range(m))


def _holds_rows(value: Mapping[Any, Any]) -> bool:
    """Say whether a dict is a whole matrix, and not one row of it."""
    return any(isinstance(item, Iterable) for item in value.values())


def for_each_transition(name: str, value: Any, labels: Labels) -> Array:
    """Read an argument that has a value for each transition i → j, as an (m, m) matrix.

    One number stands for all transitions. Raise if a value is negative.
    """
    matrix = _aligned_matrix(name, value, labels)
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
    if transition.ndim > 2:
        if radii.any():
            raise ValueError(
                f"radius must be 0 for a chain that varies with time, but is {radii.max():g}. "
                "Give one transition matrix, with a radius that covers all the times."
            )
        return radii.copy()
    # One radius for all transitions is not meant for the impossible ones, and needs no warning.
    if np.ptp(radii) and (ignored := np.argwhere((radii > 0) & (transition == 0))).size:
        start, end = (labels[i] for i in ignored[0])
        warn(
            f"radius is ignored for the transition from {start!r} to {end!r}, which has "
            "probability zero and stays impossible. To cover it, give it a small probability."
        )
    return np.where(transition > 0, radii, 0.0)


def _aligned_matrix(name: str, value: Any, labels: Labels | None) -> Array:
    """Return a value as an array whose rows and columns are both in the order of the modes.

    `real_array` refuses NaN and infinity here, so the later checks of a matrix need not.
    """
    if isinstance(value, Mapping):
        value = in_mode_order(name, value, labels or tuple(range(len(value))))
    elif is_pandas(value) and value.ndim == 2 and value.shape[0] != value.shape[1]:
        # This call only raises, if a cell holds text. That is the likelier cause of the shape.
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
    return bool(np.all(abs(matrix.sum(axis=-1) - 1) <= PROBABILITY_SUM))


def stochastic(matrix: Array, labels: Labels, line: str) -> Array:
    """Return the matrix with each row checked and normalised by `distribution`.

    ``line`` is what errors call a row: "row", or "column" if the user's matrix was transposed.
    """
    remedy = f"P / P.sum(axis={matrix.ndim - 1 - (line != 'row')}, keepdims=True)"
    checked = np.empty(matrix.shape)
    for *time, i in np.ndindex(matrix.shape[:-1]):
        name = f"The {line} of transition{time or ''} for mode {labels[i]!r}"
        checked[(*time, i)] = distribution(name, matrix[(*time, i)], remedy)
    return checked


def distribution(name: str, probabilities: Array, remedy: str) -> Array:
    """Return probabilities clipped at zero and normalised, or raise if that is not round-off."""
    if probabilities.min() < -DATA_ROUND_OFF:
        raise ValueError(
            f"{name} must hold probabilities, but has the negative entry {probabilities.min():g}."
        )
    if abs(probabilities.sum() - 1) > PROBABILITY_SUM:
        raise ValueError(
            f"{name} must sum to one, but sums to {probabilities.sum():.9g}. If these are rounded "
            f"probabilities or counts, normalise them with {remedy}."
        )
    probabilities = probabilities.clip(min=0)
    return probabilities / probabilities.sum()
