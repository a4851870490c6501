"""Other scalings in which to solve again, when a point's residuals pass in units that may mislead.

A variable's *unit* is the size at which it begins to matter in some row of A x + b ∈ cones.

- It is too small if that row turns out to be inactive, or has been magnified by a rescaling. The
  variable's scaled dual residual then passes wherever the variable stands. That residual is its
  entry of ∇f - A'y, for the objective f and the multipliers y.
- It is too large if the variable matters in no row at any sensible size. Its value is then noise.

Each function looks for one such case, and proposes a scaling only if it finds it. `acceptance`
solves those and compares the points. *Prescaled* rows are those of the specifications, and the
others are the user's own. ``scaled.columns`` holds the units, and ``scaled.first_columns`` the ones
that were fitted to the data. ``problem.magnitudes`` is |A|.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_mjls.backends.standard_form import ConicProblem, Mask, Point, Vector
from pyomo_mjls.solvers.continuous.equilibration import column_peaks
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.tolerances import OWN_CONSTRAINT

ACTIVE_MULTIPLIER = 1e-6
"""A scaled row is active if its multiplier is larger."""

SMALL_COLUMN = 1e-4
"""A solver may overlook a variable if its scaled entries, or its unit / first unit, are less."""

NOT_STATIONARY = 1e-3
"""A variable is not stationary if its dual residual is a larger share of its column's size.

That size is the column's largest entry in the active rows and in ∇f, or else its entry of |A|'|y|.
"""

HUGE_UNIT = 1e6
"""A variable with a larger unit, in the model's own units, may not be needed at all."""

HUGE_VALUE = 1e3
"""It is worth a run to find out if some such variable has a larger value."""

MINOR_VALUE = 1e-2
"""A variable below this share of its unit adds little to any row."""


def scaled_by_active_rows(scaled: ScaledProblem, point: Point) -> ScaledProblem | None:
    """Return a scaling fitted to the active rows, if inactive ones hide a dual residual.

    Take an initial state of 1e-20, a loose limit on the input u, and a target of 1. The limit's
    rows expect inputs of 1e-20, and in that unit no input moves the cost. So u = 0 looks
    stationary. The point is one of the original problem.
    """
    problem = scaled.problem
    if not (problem.has_objective and problem.prescaled.any()):
        return None
    point = scaled.scale(point)
    is_active = _is_active(scaled, point.y)
    gradient = problem.gradient(point.x)
    dual_residual = gradient - problem.A.T @ (point.y * is_active)
    peaks = np.maximum(column_peaks(problem.magnitudes[np.flatnonzero(is_active)]), abs(gradient))
    is_small = peaks < SMALL_COLUMN
    is_overlooked = is_small & (abs(dual_residual) > NOT_STATIONARY * peaks)
    if not is_overlooked.any() or _are_balanced(problem, point, is_overlooked, is_small):
        return None
    # The active rows keep their factors. No unit in them grows by more than 1 / least_peak.
    other = scaled.fitted_to(is_active, least_peak=SMALL_COLUMN * peaks[is_overlooked].max())
    # If the other rows cannot be scaled to suit, they are active too, with tiny multipliers.
    return (
        other if other.is_usable and other.problem.magnitudes.max() <= 1 / OWN_CONSTRAINT else None
    )


def _are_balanced(problem: ConicProblem, point: Point, doubted: Mask, is_small: Mask) -> bool:
    """Say whether the rows that bind cancel the slopes of some variables, however small these are.

    That holds in any units. It is so on a path of tiny probability, whose limits bind with tiny
    multipliers. A linear row binds if its multiplier exceeds its slack. Such a row may only pass a
    slope on, so the variables with small columns that it ties in must be balanced too.
    """
    y = point.y.copy()
    linear = slice(problem.cones.zero, problem.cones.linear)
    y[linear] *= y[linear] > problem.values(point.x)[linear]
    gradient = problem.gradient(point.x)
    terms = abs(gradient) + problem.magnitudes.T @ abs(y)
    is_off = (abs(gradient - problem.A.T @ y) > NOT_STATIONARY * terms)[is_small]

    ties = problem.magnitudes[np.flatnonzero(y)][:, np.flatnonzero(is_small)]
    graph = sparse.block_array([[None, ties.T], [ties, None]])
    group = connected_components(graph, directed=False)[1][: len(is_off)]
    return not np.isin(group[is_off], group[doubted[is_small]]).any()


def scaled_by_active_inequalities(scaled: ScaledProblem, point: Point) -> ScaledProblem | None:
    """Return a scaling fitted to the active inequalities, if equalities hide a dual residual.

    If the objective falls far below its expected size, a rescaling magnifies each equality in which
    |A||x| + |b| is near zero. The variables in it get so small a unit that their slope goes unseen,
    wherever they stop. The point is one of the original problem.
    """
    problem = scaled.original
    dual_residual = problem.gradient(point.x) - problem.A.T @ point.y
    is_off = abs(dual_residual) > NOT_STATIONARY * (problem.magnitudes.T @ abs(point.y))
    is_in_equality = problem.magnitudes.T @ (problem.is_equality & problem.prescaled) > 0
    shrinkage = scaled.columns / scaled.first_columns
    is_overlooked = is_off & is_in_equality & (shrinkage < SMALL_COLUMN)
    if not (problem.has_objective and is_overlooked.any()):
        return None
    kept = _is_active(scaled, scaled.scale(point).y) & ~problem.is_equality
    other = scaled.fitted_to(kept, least_peak=shrinkage[is_overlooked].min())
    return other if other.is_usable else None


def _is_active(scaled: ScaledProblem, y: Vector) -> Mask:
    """Say which rows are active for the scaled multipliers y.

    Entry (i, j) of a matrix is judged by √(y_ii y_jj), and the rows of other cones likewise.
    """
    return scaled.original.cones.geometric_means(abs(y)) > ACTIVE_MULTIPLIER


def huge_variables(scaled: ScaledProblem) -> Mask:
    """Say which variables matter only when huge, and may be tried at zero.

    Such is the gain on a disturbance of 1e-20, or for a path of probability 1e-200. A solver's
    error in it is harmless in the cones, but would multiply the round-off of the running
    controller. None of them is read by the objective or by the user's own rows.
    """
    problem = scaled.original
    is_own = (problem.magnitudes.T @ ~problem.prescaled > 0) | (problem.c != 0)
    is_own[problem.F.indices] = True  # the variables in the objective's squares ½‖F x‖²
    return (scaled.columns > HUGE_UNIT) & ~is_own


def likely_needless(scaled: ScaledProblem, x: Vector) -> list[Mask]:
    """Return sets of `huge_variables` to try at zero, if x has large values in them.

    The first holds them all, and the second only those that add little to any row.
    """
    is_huge = huge_variables(scaled)
    is_minor = is_huge & (abs(x) < MINOR_VALUE * scaled.columns)
    sets = [is_huge] if (is_minor == is_huge).all() else [is_huge, is_minor]
    return [fixed for fixed in sets if (abs(x[fixed]) > HUGE_VALUE).any()]


def fixed_at_zero(scaled: ScaledProblem, fixed: Mask) -> ScaledProblem:
    """Return the scaling in which these variables are zero, as their origins and units are."""
    return replace(
        scaled,
        origin=np.where(fixed, 0.0, scaled.origin),
        columns=np.where(fixed, 0.0, scaled.columns),
    )
