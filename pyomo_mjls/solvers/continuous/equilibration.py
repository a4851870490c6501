"""Equilibration: the factors for rows, columns and objective that give a solver numbers near one.

The problem is min ½‖F x‖² + c'x subject to A x + b ∈ cones. `ScaledProblem` gets its factors from
`factors_from_data` before any solve, and from `factors_at` once a point is known. A column's factor
is the *unit* of its variable. A *peak* is a largest absolute entry. *Prescaled* rows come from
specifications, and should be of order one already. In a non-linear cone only the *pivots*, such as
the diagonal of a matrix, have factors of their own, and the other rows get geometric means.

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

from pyomo_mjls.backends.standard_form import ConicProblem, Mask, Point, Vector, with_entries
from pyomo_mjls.solvers.tolerances import UNDERFLOW
from pyomo_mjls.support.linalg import as_unit

LOW_WEIGHT = 0.1
"""The weight, in `_fit`, of costs and of *loose bounds*: inequalities with b_i > 0.

Both say little about a variable's size.
"""

NEGLIGIBLE = 1e-9
"""An entry is *suspect* if it may be round-off or stand for infinity, by this threshold.

With p the peak of its row of A, or of c for a cost, that is if |entry| < this · p, or if it is the
constant b_i > p / this of a loose bound.
"""

SUSPECT_WEIGHT = 1e-4
"""Multiplies the weight of a suspect entry, which then decides a unit only if nothing else does."""

CONTRADICTED = 1e4
"""A suspect entry gets its usual weight back, unless the others leave it off by this factor."""

REWEIGHTINGS = 4
"""Passes of the fit. Each discounts outliers further, such as a big-M or a rounding error."""

CG_TOLERANCE = 1e-7
"""The residual of the normal equations at which a pass stops. It is absolute, in logarithms."""

LEAST_ROW_SHARE = 0.1
"""The floor of a row's size in `factors_at` is this · min(the scaled objective's size, 1).

A smaller row may be zero, so it is magnified no further.
"""

LEAST_SIZE = 1e-6
"""One rescaling takes no row or objective to be smaller, since it may hold only noise."""

LEAST_MULTIPLIER = 1e-100
"""Stands in for a multiplier of zero in a division."""

MAGNIFICATION = 1e3
"""By how much the units are made finer if a point's residuals pass, but the point is refused."""

Factors = tuple[Vector, Vector, float]
"""Factors for the rows, units for the columns, and a factor for the objective."""


def factors_from_data(problem: ConicProblem, prescaled: Mask, least_peak: float = 0.0) -> Factors:
    """Scale a problem before anything is known of its solution.

    The rows in `prescaled` stay as they are, and each column in them gets a peak of one there, but
    a unit of at most 1 / `least_peak`. The other rows and columns follow by a fit.
    """
    peaks = column_peaks(problem.magnitudes[np.flatnonzero(prescaled)])
    peaks = np.where(peaks > 0, np.maximum(peaks, least_peak), 0.0)
    rows, columns = _fit(problem, prescaled, peaks)
    # The fit centres the entries of a row, but a loose bound must not leave a huge constant.
    return _normalised(problem, rows, columns, problem.is_linear & ~prescaled)


def factors_at(problem: ConicProblem, point: Point, size: float, magnify: bool) -> Factors:
    """Scale a roughly scaled problem again, about a point (x, y) where its objective has this size.

    With s = A x + b and its terms t = |A||x| + |b|, row i is taken to have the size

        max(|s_i|, min(t_i, size / |y_i|), a floor).

    So an inequality is resolved as finely as it takes to move the objective, whatever its terms.
    If `magnify`, t and `size` count as `MAGNIFICATION` times smaller. On a semidefinite cone the
    factors make a diagonal congruence, and on a rotated one a hyperbolic rotation.
    """
    centred = problem.centred_at(point.x)
    zoom = MAGNIFICATION if magnify else 1.0
    cost = size / zoom if problem.has_objective else 1 / zoom
    floor = max(LEAST_ROW_SHARE * min(cost, 1 / zoom), LEAST_SIZE)
    # Equalities, and all rows if there is no objective, count as having no multiplier.
    multipliers = abs(point.y) * (~problem.is_equality & problem.has_objective)
    resolution = cost / np.maximum(multipliers, LEAST_MULTIPLIER)
    sizes = np.maximum(abs(centred.b), np.minimum(problem.row_terms(point.x) / zoom, resolution))
    rows = 1 / problem.cones.geometric_means(np.maximum(sizes, floor))

    # A column's unit is the size at which it begins to matter in some row or in the objective.
    # Unlike |x|, that does not vanish for a variable that happens to be zero. A bound on that
    # variable alone would bring the same fault back, and is left out.
    is_bound = problem.is_linear & (np.diff(problem.A.indptr) == 1)
    factors = np.where(is_bound, 0.0, rows)
    peaks = column_peaks(scaled_matrix(problem.magnitudes, factors, np.ones(len(point.x))))
    cost = max(cost, LEAST_SIZE)
    peaks = np.maximum.reduce(
        [peaks, abs(centred.c) / cost, column_peaks(abs(problem.F)) / math.sqrt(cost)]
    )
    # No unit grows, except up to the variable's own value.
    columns = np.minimum(_inverse(peaks), np.maximum(abs(point.x), 1.0))
    return _normalised(centred, rows, columns, problem.is_linear)


def _normalised(problem: ConicProblem, rows: Vector, columns: Vector, chosen: Mask) -> Factors:
    """Complete the factors, so that the chosen rows of (A, b) and the objective get a peak of one.

    The objective's entries are the |c_j| and the F_ij², in the units `columns`. The array `rows` is
    changed in place.
    """
    entries = problem.magnitudes[np.flatnonzero(chosen)] @ sparse.diags_array(columns)
    rows[chosen] = _inverse(np.maximum(row_peaks(entries), abs(problem.b[chosen])))
    curvatures = (column_peaks(abs(problem.F)) * columns) ** 2
    objective_peak = np.maximum(abs(problem.c) * columns, curvatures).max()
    return rows, columns, float(_inverse(objective_peak))


def implied_size(problem: ConicProblem) -> float:
    """Return the size, at least one, that the constants b imply for the largest variable.

    A linear row that fails at zero needs ‖x‖∞ ≥ |b_i| / Σ_j |A_ij|. Any other cone counts as |b_i|.
    """
    violations = np.where(problem.is_equality, abs(problem.b), -problem.b)
    row_sums = problem.magnitudes @ np.ones(len(problem.c))
    sizes = np.where(problem.is_linear, violations * _inverse(row_sums), abs(problem.b))
    return float(sizes.max(initial=1.0))


def _fit(problem: ConicProblem, prescaled: Mask, peaks: Vector) -> tuple[Vector, Vector]:
    """Return the factors for rows and columns that bring the entries' logarithms nearest to zero.

    The unknowns are the logarithms of the factors: ρ for the rows, γ for the columns and ω for the
    objective. If p and q are the pivots of row i, each non-zero entry gives one residual:

        log|A_ij| + (ρ_p + ρ_q) / 2 + γ_j        log|c_j|  + ω + γ_j
        log|b_i|  + (ρ_p + ρ_q) / 2              log|F_ij| + ω / 2 + γ_j

    Prescaled rows give none, and keep ρ = 0. A column with a peak in them keeps γ = -log(peak).
    """
    # The logarithms are laid out as (ρ, γ, 0, ω). The fixed zero fills the gaps in the table.
    n_rows, n_columns = problem.A.shape
    zero = n_rows + n_columns
    omega = zero + 1
    first, second = problem.cones.pivots
    fitted_rows = np.flatnonzero(~prescaled)
    A = problem.A[fitted_rows].tocoo()
    F = problem.F.tocoo()
    A_rows = fitted_rows[A.row]
    b_rows = np.flatnonzero(~prescaled & (problem.b != 0))
    c_columns = np.flatnonzero(problem.c)
    b = problem.b[b_rows]
    c = problem.c[c_columns]
    is_loose = problem.is_inequality[b_rows] & (b > 0)  # the row holds at zero, with slack

    # A specification's rows are not in the model's own units, so none of their entries is suspect:
    # every comparison with NaN is false.
    largest = np.where(problem.prescaled, np.nan, row_peaks(problem.magnitudes))
    suspect_A = abs(A.data) < NEGLIGIBLE * largest[A_rows]
    suspect_b = abs(b) < NEGLIGIBLE * largest[b_rows]
    suspect_b |= is_loose & (NEGLIGIBLE * b > largest[b_rows])
    suspect_c = abs(c) < NEGLIGIBLE * abs(problem.c).max()

    # Each line: the entries, whether they are suspect, their weights, the places of two unknowns
    # that count half, and of one that counts whole.
    table: list[tuple[Any, ...]] = [
        (A.data, suspect_A, 1.0, first[A_rows], second[A_rows], n_rows + A.col),
        (b, suspect_b, np.where(is_loose, LOW_WEIGHT, 1.0), first[b_rows], second[b_rows], zero),
        (c, suspect_c, LOW_WEIGHT, omega, omega, n_rows + c_columns),
        (F.data, False, LOW_WEIGHT, omega, zero, n_rows + F.col),
    ]
    entries, is_suspect, weights, *unknowns = (
        np.concatenate(parts)
        for parts in zip(*(np.broadcast_arrays(*line) for line in table), strict=True)
    )
    # The residuals are design @ logs + log|entries|.
    design = sparse.csr_array(
        (
            np.repeat([0.5, 0.5, 1.0], len(entries)),
            (np.tile(np.arange(len(entries)), 3), np.concatenate(unknowns)),
        ),
        shape=(len(entries), omega + 1),
    )

    logs = np.zeros(omega + 1)
    logs[n_rows:zero] = np.log(_inverse(peaks))
    is_free = np.concatenate([~prescaled, peaks == 0, [False, True]])
    free = np.flatnonzero(is_free & (design.sum(axis=0) > 0))
    target = -np.log(abs(entries)) - design @ logs
    design = design[:, free]
    weights = _without_contradictions(design, target, weights, is_suspect)
    logs[free] = _robust_least_squares(design, target, weights)
    factors = np.exp(logs.clip(math.log(UNDERFLOW), -math.log(UNDERFLOW)))
    return problem.cones.geometric_means(factors[:n_rows]), factors[n_rows:zero]


def _without_contradictions(
    design: sparse.csr_array, target: Vector, weights: Vector, is_suspect: Mask
) -> Vector:
    """Return the weights, with next to none for each suspect entry that the others contradict."""
    if not is_suspect.any():
        return weights
    reduced = np.where(is_suspect, SUSPECT_WEIGHT * weights, weights)
    misfit = abs(design @ _robust_least_squares(design, target, reduced) - target)
    return np.where(misfit > math.log(CONTRADICTED), reduced, weights)


def _robust_least_squares(design: sparse.csr_array, target: Vector, weights: Vector) -> Vector:
    """Fit design @ solution ≈ target under the Huber loss, by iteratively reweighted least squares.

    That loss grows only linearly beyond a residual of one.
    """
    solution = np.zeros(design.shape[1])
    discount = np.ones(len(target))
    for _ in range(REWEIGHTINGS if len(solution) else 0):
        weighted = design.T @ sparse.diags_array(weights * discount)
        normal = sparse.csr_array(weighted @ design)
        jacobi = sparse.diags_array(1 / normal.diagonal())
        solution, _ = cg(
            normal, weighted @ target, solution, rtol=0.0, atol=CG_TOLERANCE, maxiter=500, M=jacobi
        )
        residual = abs(design @ solution - target)
        if residual.max() <= 1:
            break
        discount = 1 / np.maximum(residual, 1.0)
    return solution


def scaled_matrix(matrix: sparse.csr_array, rows: Vector, columns: Vector) -> sparse.csr_array:
    """Return diag(rows) @ matrix @ diag(columns), with the matrix's own sparsity pattern."""
    return with_entries(
        matrix,
        lambda data: data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices],
    )


def column_peaks(magnitudes: sparse.sparray) -> Vector:
    """Return the largest entry of each column of a matrix that has no negative one."""
    entries = magnitudes.tocoo(copy=False)
    peaks = np.zeros(magnitudes.shape[1])
    np.maximum.at(peaks, entries.col, entries.data)
    return peaks


def row_peaks(magnitudes: sparse.sparray) -> Vector:
    """Return the largest entry of each row of a matrix that has no negative one."""
    return column_peaks(magnitudes.T)


def _inverse(sizes: Vector) -> Vector:
    """Return 1 / sizes, with one for a size of zero, and without overflow."""
    return 1 / as_unit(sizes, UNDERFLOW)
