"""Choosing the units in which a solver sees numbers of order one.

Every rule here is equivariant: the scaled problem is the same whatever the units of the variables,
of the objective and of the rows that are not prescaled. Only where entries contradict each other by
many orders of magnitude do the model's own units say which of them to believe.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from pyomo_mjls.backends.standard_form import (
    ConicProblem,
    Indices,
    Mask,
    Point,
    Vector,
    with_entries,
)
from pyomo_mjls.solvers.tolerances import UNDERFLOW
from pyomo_mjls.support.linalg import as_unit

WEAK_EVIDENCE = 0.1
"""Weight in the fit of costs and of loose bounds, which say little about a variable's size."""

NEGLIGIBLE = 1e-9
"""An entry below this share of the largest coefficient in its row, or in the objective, may be
round-off. A loose bound beyond the inverse multiple may stand for infinity. Both are suspect."""

LAST_RESORT = 1e-4
"""Weight in the fit of a suspect entry, which then settles a unit only if nothing else does."""

CONTRADICTED = 1e4
"""A suspect entry gets its usual weight back, unless the others leave it off by this factor."""

REWEIGHTINGS = 4
"""Passes of the fit. Each discounts outliers further, such as a big-M or a rounding error."""

SMALL = 0.1
"""Terms below this fraction of the objective may be zeros, and count as that."""

LARGEST_SHRINK = 1e-6
"""One rescaling does not magnify a row by more than the inverse, since it may hold only noise."""

MAGNIFICATION = 1e3
"""By how much a point is magnified that passes in the present units and fails in its own."""

Factors = tuple[Vector, Vector, float]
"""Factors for the rows, units for the columns, and a factor for the objective."""


def factors_from_data(problem: ConicProblem, prescaled: Mask, least_peak: float = 0.0) -> Factors:
    """Scale a problem before anything is known of its solution.

    Prescaled rows stay as they are, and each column in them gets a largest entry of one. The other
    rows and columns follow by a fit, and the objective gets a largest coefficient of one. A column
    is magnified by at most 1 / `least_peak`.
    """
    peaks = column_peaks(problem.magnitudes[np.flatnonzero(prescaled)])
    peaks = np.where(peaks > 0, np.maximum(peaks, least_peak), 0.0)
    rows, columns = _fit(problem, prescaled, peaks)

    # The fit centres the entries of a row, but a loose bound must not leave a huge constant.
    linear = np.flatnonzero(~prescaled[: problem.cones.linear])
    rows[linear] = _inverse(_row_peaks(problem, linear, columns))
    return rows, columns, _objective_factor(problem, columns)


def factors_at(problem: ConicProblem, point: Point, size: float, magnify: bool) -> Factors:
    """Scale a roughly scaled problem again, about a point where its objective has this size.

    On a semidefinite cone this is a diagonal congruence, and on a rotated one a hyperbolic
    rotation.
    """
    x = point.x
    centred = problem.centred_at(x)
    zoom = MAGNIFICATION if magnify else 1.0
    cost = size / zoom if problem.has_objective else 1 / zoom
    floor = max(SMALL * min(cost, 1 / zoom), LARGEST_SHRINK)
    # An inequality is needed as finely as it takes to move the objective, whatever its terms.
    prices = abs(point.y) * (np.arange(len(point.y)) >= problem.cones.zero) * problem.has_objective
    priced = cost / np.maximum(prices, 1e-100)
    sizes = np.maximum(abs(centred.b), np.minimum(problem.row_terms(x) / zoom, priced))
    rows = 1 / problem.cones.spread(np.maximum(sizes, floor))

    # A column's unit is the size at which it begins to matter in some row. Unlike |x|, that does
    # not vanish for a variable that happens to be zero. A bound on that variable alone would bring
    # the same fault back.
    counts = np.diff(problem.A.indptr)
    is_bound = (counts == 1) & (np.arange(len(rows)) < problem.cones.linear)
    ones = np.ones(len(x))
    peaks = column_peaks(scaled_matrix(problem.magnitudes, np.where(is_bound, 0.0, rows), ones))
    cost = max(cost, LARGEST_SHRINK)
    peaks = np.maximum.reduce(
        [peaks, abs(centred.c) / cost, column_peaks(abs(problem.F)) / math.sqrt(cost)]
    )
    columns = np.minimum(_inverse(peaks), np.maximum(abs(x), 1.0))

    linear = np.arange(problem.cones.linear)
    rows[linear] = _inverse(_row_peaks(centred, linear, columns))
    return rows, columns, _objective_factor(centred, columns)


def demanded_size(problem: ConicProblem) -> float:
    """Return the size, at least one, that the constants demand of some variable."""
    linear = np.arange(problem.cones.linear)
    needs = np.where(linear < problem.cones.zero, abs(problem.b[linear]), -problem.b[linear])
    reach = problem.magnitudes[linear] @ np.ones(len(problem.c))
    in_cones = abs(problem.b[problem.cones.linear :])
    return float(np.concatenate([needs * _inverse(reach), in_cones]).max(initial=1.0))


def _fit(problem: ConicProblem, prescaled: Mask, peaks: Vector) -> tuple[Vector, Vector]:
    """Find the factors that bring the logarithms of the entries nearest to zero.

    The unknowns are the logarithms of a factor for each row, each column, the constants and the
    objective. Only those of pivots and of columns without a peak can move, and the objective's.
    """
    n_rows, n_columns = problem.A.shape
    constants = n_rows + n_columns
    objective = n_rows + n_columns + 1
    first, second = problem.cones.pivots
    loose = np.flatnonzero(~prescaled)
    A = problem.A[loose].tocoo()
    F = problem.F.tocoo()
    offsets = loose[problem.b[loose] != 0]
    costs = np.flatnonzero(problem.c)
    is_slack = (problem.b[offsets] > 0) & (offsets >= problem.cones.zero)
    is_slack &= offsets < problem.cones.linear

    in_rows = loose[A.row]
    b = problem.b[offsets]
    c = problem.c[costs]
    weight_of_b = np.where(is_slack, WEAK_EVIDENCE, 1.0)

    # A specification's rows are not in the model's own units, so none of their entries is suspect.
    largest = column_peaks(sparse.csr_array(problem.magnitudes.T))
    largest[problem.prescaled] = np.nan
    suspect_A = abs(A.data) < NEGLIGIBLE * largest[in_rows]
    suspect_b = abs(b) < NEGLIGIBLE * largest[offsets]
    suspect_b |= is_slack & (NEGLIGIBLE * b > largest[offsets])
    suspect_c = abs(c) < NEGLIGIBLE * abs(problem.c).max()

    # Each group: the entries, whether they are suspect, their weights, two unknowns that count
    # half, and one that counts whole.
    groups: list[tuple[Any, ...]] = [
        (A.data, suspect_A, 1.0, first[in_rows], second[in_rows], n_rows + A.col),
        (b, suspect_b, weight_of_b, first[offsets], second[offsets], constants),
        (c, suspect_c, WEAK_EVIDENCE, objective, objective, n_rows + costs),
        (F.data, False, WEAK_EVIDENCE, objective, constants, n_rows + F.col),
    ]
    entries, is_suspect, weights, *unknowns = (
        np.concatenate(parts)
        for parts in zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
    )
    design = sparse.csr_array(
        (
            np.repeat([0.5, 0.5, 1.0], len(entries)),
            (np.tile(np.arange(len(entries)), 3), np.concatenate(unknowns)),
        ),
        shape=(len(entries), objective + 1),
    )

    logs = np.zeros(objective + 1)
    logs[n_rows:constants] = np.log(_inverse(peaks))
    moves = np.concatenate([~prescaled, peaks == 0, [False, True]])
    moving = np.flatnonzero(moves & (design.sum(axis=0) > 0))
    target = -np.log(abs(entries)) - design @ logs
    design = design[:, moving]
    weights = _without_contradictions(design, target, weights, is_suspect)
    logs[moving] = _robust_least_squares(design, target, weights)
    factors = np.exp(logs.clip(math.log(UNDERFLOW), -math.log(UNDERFLOW)))
    return problem.cones.spread(factors[:n_rows]), factors[n_rows:constants]


def _without_contradictions(
    design: sparse.csr_array, target: Vector, weights: Vector, is_suspect: Mask
) -> Vector:
    """Return the weights, with next to none for each suspect entry that the others contradict."""
    if not is_suspect.any():
        return weights
    doubting = np.where(is_suspect, LAST_RESORT * weights, weights)
    misfit = abs(design @ _robust_least_squares(design, target, doubting) - target)
    return np.where(misfit > math.log(CONTRADICTED), doubting, weights)


def _robust_least_squares(design: sparse.csr_array, target: Vector, weights: Vector) -> Vector:
    """Fit by least squares, with a loss that grows only linearly beyond a residual of one."""
    solution = np.zeros(design.shape[1])
    discount = np.ones(len(target))
    for _ in range(REWEIGHTINGS if len(solution) else 0):
        weighted = design.T @ sparse.diags_array(weights * discount)
        normal = sparse.csr_array(weighted @ design)
        jacobi = sparse.diags_array(1 / normal.diagonal())
        solution, _ = cg(
            normal, weighted @ target, solution, rtol=0.0, atol=1e-7, maxiter=500, M=jacobi
        )
        residual = abs(design @ solution - target)
        if residual.max() <= 1:
            break
        discount = 1 / np.maximum(residual, 1.0)
    return solution


def _objective_factor(problem: ConicProblem, columns: Vector) -> float:
    curvature = (column_peaks(abs(problem.F)) * columns) ** 2
    return float(_inverse(np.maximum(abs(problem.c) * columns, curvature).max()))


def scaled_matrix(matrix: sparse.csr_array, rows: Vector, columns: Vector) -> sparse.csr_array:
    """Return the matrix with its rows and columns multiplied by these factors."""
    return with_entries(
        matrix,
        lambda data: data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices],
    )


def column_peaks(magnitudes: sparse.csr_array) -> Vector:
    """Return the largest entry of each column of a matrix that has no negative one."""
    peaks = np.zeros(magnitudes.shape[1])
    np.maximum.at(peaks, magnitudes.indices, magnitudes.data)
    return peaks


def _row_peaks(problem: ConicProblem, rows: Indices, columns: Vector) -> Vector:
    """Return the largest entry of each of the rows, its constant included, in the given units."""
    entries = problem.magnitudes[rows].tocoo()
    peaks = abs(problem.b[rows])
    np.maximum.at(peaks, entries.row, entries.data * columns[entries.col])
    return peaks


def _inverse(sizes: Vector) -> Vector:
    return 1 / as_unit(sizes, UNDERFLOW)
