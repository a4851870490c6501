"""Changing the units of a problem so that a solver sees numbers of order one.

Every rule here is equivariant: the scaled problem is the same whatever the units of the variables,
of the objective and of the rows that are not prescaled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Point, Vector

WEAK_EVIDENCE = 0.1
"""Weight in the fit of costs and of loose bounds, which say little about a variable's size."""

REWEIGHTINGS = 4
"""Passes of the fit. Each discounts outliers further, such as a big-M or a rounding error."""

SMALL = 0.1
"""Terms below this fraction of the finest scale in a problem may be zeros, and count as that."""

FINEST_CONSTANT = 1e-9
"""A smaller constant in a scaled row is taken for a rounding error and not for a scale."""

LARGEST_SHRINK = 1e-4
"""One rescaling does not magnify a row by more than the inverse, since it may hold only noise."""


@dataclass(frozen=True, eq=False)
class Scaling:
    """Factors for the rows and the objective, and units for the columns: ``x = columns * z``."""

    rows: Vector
    columns: Vector
    objective: float

    def apply(self, problem: ConicProblem) -> ConicProblem:
        """Return the problem in z."""
        root = np.full(problem.F.shape[0], math.sqrt(self.objective))
        return replace(
            problem,
            A=_scaled(problem.A, self.rows, self.columns),
            b=self.rows * problem.b,
            c=self.objective * self.columns * problem.c,
            F=_scaled(problem.F, root, self.columns),
            constant=self.objective * problem.constant,
        )

    def scale(self, point: Point) -> Point:
        """Return a point of the original problem in the scaled one."""
        return Point(point.x / self.columns, point.y * self.objective / self.rows)

    def unscale(self, point: Point) -> Point:
        """Return a point of the scaled problem in the original one."""
        return Point(point.x * self.columns, point.y * self.rows / self.objective)

    def then(self, other: Scaling) -> Scaling:
        """Return the scaling that applies this one and then the other."""
        return Scaling(
            self.rows * other.rows, self.columns * other.columns, self.objective * other.objective
        )


def scaling_from_data(problem: ConicProblem, prescaled: Mask) -> Scaling:
    """Scale a problem before anything is known of its solution.

    Anchored rows stay as they are, and each column in them gets a largest entry of one. The other
    rows and columns follow by a fit, and the objective gets a largest coefficient of one.
    """
    peaks = _column_peaks(problem.magnitudes[np.flatnonzero(prescaled)])
    rows, columns = _fit(problem, prescaled, peaks)

    # The fit centres the entries of a row, but a loose bound must not leave a huge constant.
    linear = np.flatnonzero(~prescaled[: problem.cones.linear])
    rows[linear] = _inverse(_row_peaks(problem, linear, columns))
    return Scaling(rows, columns, _objective_factor(problem, columns))


def scaling_at(problem: ConicProblem, x: Vector) -> Scaling:
    """Scale a roughly scaled problem again, so that its terms at x are of order one.

    On a semidefinite cone this is a diagonal congruence, and on a rotated one a hyperbolic
    rotation.
    """
    terms = problem.row_terms(x)
    cost = problem.objective_terms(x) if problem.has_objective else 1.0
    floor = max(SMALL * min(finest_scale(problem, terms), cost), LARGEST_SHRINK)
    rows = 1 / problem.cones.spread(np.maximum(terms, floor))

    # A column's unit is the size at which it begins to matter in some row. That is at least |x|,
    # and unlike |x| it does not vanish for a variable that happens to be zero. A bound on that
    # variable alone would bring the same fault back.
    counts = np.diff(problem.A.indptr)
    is_bound = (counts == 1) & (np.arange(len(rows)) < problem.cones.linear)
    ones = np.ones(len(x))
    peaks = _column_peaks(_scaled(problem.magnitudes, np.where(is_bound, 0.0, rows), ones))
    cost = max(cost, LARGEST_SHRINK)
    peaks = np.maximum.reduce(
        [peaks, abs(problem.c) / cost, _column_peaks(abs(problem.F)) / math.sqrt(cost)]
    )
    columns = np.minimum(_inverse(peaks), np.maximum(abs(x), 1.0))

    linear = np.arange(problem.cones.linear)
    rows[linear] = _inverse(_row_peaks(problem, linear, columns))
    return Scaling(rows, columns, _objective_factor(problem, columns))


def finest_scale(problem: ConicProblem, terms: Vector) -> float:
    """Return the least size, at most one, that the user's rows show to be meant.

    A row such as ``level <= 1e-5`` says that 1e-5 is no zero, in whichever cone `level` appears.
    """
    linear = slice(problem.cones.linear)
    has_scale = ~problem.prescaled[linear] & (abs(problem.b[linear]) > FINEST_CONSTANT)
    return float(terms[linear][has_scale].min(initial=1.0))


def demanded_size(problem: ConicProblem) -> float:
    """Return the size, at least one, that the constants demand of some variable."""
    linear = np.arange(problem.cones.linear)
    needs = np.where(linear < problem.cones.zero, abs(problem.b[linear]), -problem.b[linear])
    reach = problem.magnitudes[linear] @ np.ones(len(problem.c))
    in_cones = abs(problem.b[problem.cones.linear :])
    return float(max((needs * _inverse(reach)).max(initial=1.0), in_cones.max(initial=1.0)))


def misfit(problem: ConicProblem, x: Vector) -> float:
    """Return the factor by which the terms at x are off order one."""
    terms = problem.row_terms(x)
    cost = max(problem.objective_terms(x), 1e-300) if problem.has_objective else 1.0
    largest = float(terms[problem.cones.pivots[0]].max())
    return max(largest, 1 / cost, 1 / finest_scale(problem, terms))


def _fit(problem: ConicProblem, prescaled: Mask, peaks: Vector) -> tuple[Vector, Vector]:
    """Find the factors that bring the logarithms of the entries nearest to zero.

    The unknowns are the logarithms of a factor for each row, each column, the constants and the
    objective. Only those of pivots and of columns without a peak can move, and the objective's.
    """
    n_rows, n_columns = problem.A.shape
    constants, objective = n_rows + n_columns, n_rows + n_columns + 1
    first, second = problem.cones.pivots
    loose = np.flatnonzero(~prescaled)
    A, F = problem.A[loose].tocoo(), problem.F.tocoo()
    offsets, costs = loose[problem.b[loose] != 0], np.flatnonzero(problem.c)
    is_slack = (problem.b[offsets] > 0) & (offsets >= problem.cones.zero)
    is_slack &= offsets < problem.cones.linear

    # Each group: the entries, their weights, two unknowns that count half, one that counts whole.
    groups: list[tuple[Any, ...]] = [
        (A.data, 1.0, first[loose[A.row]], second[loose[A.row]], n_rows + A.col),
        (
            problem.b[offsets],
            np.where(is_slack, WEAK_EVIDENCE, 1.0),
            first[offsets],
            second[offsets],
            constants,
        ),
        (problem.c[costs], WEAK_EVIDENCE, objective, objective, n_rows + costs),
        (F.data, WEAK_EVIDENCE, objective, constants, n_rows + F.col),
    ]
    entries, weights, *unknowns = (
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
    logs[moving] = _robust_least_squares(design[:, moving], target, weights)
    return problem.cones.spread(np.exp(logs[:n_rows])), np.exp(logs[n_rows:constants])


def _robust_least_squares(design: sparse.csr_array, target: Vector, weights: Vector) -> Vector:
    """Fit by least squares, with a loss that grows only linearly beyond a residual of one."""
    solution, discount = np.zeros(design.shape[1]), np.ones(len(target))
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
    curvature = (_column_peaks(abs(problem.F)) * columns) ** 2
    return 1 / (float(np.maximum(abs(problem.c) * columns, curvature).max()) or 1.0)


def _scaled(matrix: sparse.csr_array, rows: Vector, columns: Vector) -> sparse.csr_array:
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def _column_peaks(magnitudes: sparse.csr_array) -> Vector:
    peaks = np.zeros(magnitudes.shape[1])
    np.maximum.at(peaks, magnitudes.indices, magnitudes.data)
    return peaks


def _row_peaks(problem: ConicProblem, rows: Indices, columns: Vector) -> Vector:
    """Return the largest entry of each of the rows, its constant included, in the given units."""
    entries, peaks = problem.magnitudes[rows].tocoo(), abs(problem.b[rows])
    np.maximum.at(peaks, entries.row, entries.data * columns[entries.col])
    return peaks


def _inverse(sizes: Vector) -> Vector:
    return 1 / np.where(sizes > 0, sizes, 1.0)
