"""Reading and checking the matrices and distributions that define a `MarkovChain`.

The transition matrix P is (m, m), with P_ij the probability of a step from mode i to mode j. Its
rows sum to one, so it is the transpose of the paper's P. The *radius* says how far each P_ij may be
off. Either may come as an array, or as a table or dict by the labels of the modes. Probabilities
that are off by round-off are repaired, and others refused. ``name`` is what errors call a value.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import real_array
from pyomo_mjls.problem.reading.containers.cells import is_pandas, numeric_cells
from pyomo_mjls.problem.reading.containers.tables import indices
from pyomo_mjls.problem.reading.labels import Labels, aligned, distinct, in_mode_order
from pyomo_mjls.problem.reading.tolerances import PROBABILITY_SUM
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF
from pyomo_mjls.support.warnings import warn


def read_transition(transition: Any, labels: Iterable[Hashable] | None) -> tuple[Array, Labels]:
    """Return a square matrix, not yet checked to be stochastic, and the labels of its modes.

    Without ``labels`` these are the matrix's own, or else 0..m-1.
    """
    if labels is None:
        # `indices` lists the labels along each axis of a table or dict. Take the first axis whose
        # labels are names. Those that only number the entries have a `counting_order`.
        found = indices("transition", transition)
        labels = next((index.labels for index in found if index.counting_order is None), None)
    labels = None if labels is None else distinct("labels", labels)
    matrix = _aligned_matrix("transition", transition, labels)
    # statsmodels gives the shape (m, m, 1), and a chain of one mode may be a number.
    matrix = np.atleast_2d(matrix[..., 0] if matrix.shape[2:] == (1,) else matrix)
    if matrix.shape != (len(matrix), len(matrix)) or not matrix.size:
        raise ValueError(f"transition must be a square matrix, but has shape {matrix.shape}.")
    if labels is not None and len(labels) != len(matrix):
        raise ValueError(
            f"labels must name each of the {len(matrix)} modes, but there are {len(labels)}."
        )
    return matrix, labels or tuple(range(len(matrix)))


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
    return bool(np.all(abs(matrix.sum(axis=1) - 1) <= PROBABILITY_SUM))


def stochastic(matrix: Array, labels: Labels, line: str) -> Array:
    """Return the matrix with each row checked and normalised by `distribution`.

    ``line`` is what errors call a row: "row", or "column" if the user's matrix was transposed.
    """
    remedy = f"P / P.sum(axis={int(line == 'row')}, keepdims=True)"
    return np.array(
        [
            distribution(f"The {line} of transition for mode {label!r}", probabilities, remedy)
            for label, probabilities in zip(labels, matrix, strict=True)
        ]
    )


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
