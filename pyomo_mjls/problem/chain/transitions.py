"""Reading and checking the matrices that define a `MarkovChain`.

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

from pyomo_mjls.problem.chain.distributions import (
    counted_labels,
    distribution,
    given_labels,
    own_labels,
    sums_to_one,
)
from pyomo_mjls.problem.reading.arrays import real_array
from pyomo_mjls.problem.reading.containers.cells import is_pandas, numeric_cells
from pyomo_mjls.problem.reading.containers.tables import indices, nested_indices, split_rows
from pyomo_mjls.problem.reading.containers.times import in_time_order
from pyomo_mjls.problem.reading.dates import are_dates
from pyomo_mjls.problem.reading.entries import materialised, shape_of
from pyomo_mjls.problem.reading.labels import TIME, Labels, aligned, in_mode_order
from pyomo_mjls.problem.reading.limits import require_chain_size
from pyomo_mjls.problem.reading.matching import are_numbers, matching_order
from pyomo_mjls.problem.reading.precision import round_off_of
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

_TRANSPOSED = {
    "row": "The rows of transition must sum to one, but its columns sum to one instead. Pass its "
    "transpose, or use MarkovChain.from_columns(transition, initial).",
    "column": "The columns of transition must sum to one, but its rows sum to one instead. Use "
    "MarkovChain(transition, initial).",
}


def read_transition(
    transition: Any, labels: Iterable[Hashable] | None, line: str = "row"
) -> tuple[Array, Labels]:
    """Return a matrix whose rows are distributions, or one for each time, and the modes' labels.

    Without ``labels``, those are the matrix's own, or else 0..m-1. ``line`` says what sums to one
    in the user's matrix: each "row", or each "column".
    """
    round_off = round_off_of(transition := materialised(transition))
    matrix, labels = _read_matrices(_listed_by_time(transition), given_labels(labels))
    matrix = matrix if line == "row" else matrix.swapaxes(-1, -2)
    if not sums_to_one(matrix, round_off) and sums_to_one(matrix.swapaxes(-1, -2), round_off):
        raise ValueError(_TRANSPOSED[line])
    remedy = f"P / P.sum(axis={matrix.ndim - 1 - (line != 'row')}, keepdims=True)"
    checked = np.empty(matrix.shape)
    for *time, i in np.ndindex(matrix.shape[:-1]):
        name = f"The {line} of transition{time or ''} for mode {labels[i]!r}"
        checked[(*time, i)] = distribution(name, matrix[(*time, i)], remedy, round_off)
    return checked, labels


def by_time(transition: Array) -> Array:
    """Return a chain's matrices (times, m, m). If it is constant there is one."""
    return transition.reshape(-1, *transition.shape[-2:])


def _listed_by_time(transition: Any) -> Any:
    """Return matrices as a list, if they are a dict or a Series by time, or stacked in a table."""
    if is_pandas(transition) and transition.ndim == 2:
        depth = transition.index.nlevels
        if depth != transition.columns.nlevels + 1:
            return transition
        # The time is the first level of the rows, unless the modes come first.
        others = list(transition.index.droplevel(-1).unique())
        is_time_last = matching_order(others, list(transition.columns)) and not are_numbers(others)
        transition = split_rows(transition, [depth - 1 if is_time_last else 0])
    found = indices("transition", transition)
    if len(found) != 1 or len(shape_of("transition", transition)) != 3:
        return transition
    times = found[0].labels
    inner = nested_indices("transition", transition[times[0]])
    if not (are_dates(times) or are_numbers(times)) and not next(inner, None):
        raise ValueError(
            f"transition holds a matrix for each of {found[0]}, but those are no times. Key the "
            "matrices by step or by date, or pass a list of them."
        )
    return in_time_order("transition", transition)


def _read_matrices(transition: Any, labels: Labels | None) -> tuple[Array, Labels]:
    """Return a square matrix or one for each time, not yet checked to be stochastic, and labels."""
    shape = shape_of("transition", transition)
    if shape[1:]:
        require_chain_size("transition", shape[1], shape[0] if shape[2:] == shape[1:2] else 1)
    axes = [index for found in nested_indices("transition", transition) for index in found[-2:]]
    labels = labels or own_labels(axes)
    if isinstance(transition, list) and len(shape) == 3:
        transition = [
            _aligned_matrix(f"transition[{t}]", item, labels) for t, item in enumerate(transition)
        ]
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
    return matrix, counted_labels(labels, m)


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
    return real_array(name, aligned(name, value, TIME, labels, labels))
