"""Second solves in other units, for a point whose residuals pass in units that may have misled.

A variable's unit is the size at which it begins to matter in some row. That unit is too small if
the row turns out not to bind or has been magnified. It is too large if the variable matters in no
row at any sensible size.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_mjls.backends.standard_form import Point, Vector
from pyomo_mjls.solvers.continuous.equilibration import column_peaks
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.tolerances import ROUND_OFF

BINDING = 1e-6
"""A scaled row with a smaller multiplier does not bind."""

FAINT = 1e-4
"""A solver may overlook a column whose scaled entries are smaller."""

UNBALANCED = 1e-3
"""A column is not stationary if its imbalance is a larger share of its largest entry."""

HUGE_UNIT = 1e6
HUGE_VALUE = 1e3
"""Beyond these, in the model's own units, it is worth asking if a variable is needed at all."""

MINOR = 1e-2
"""A variable below this share of its unit adds little to any row."""


def widened(scaled: ScaledProblem, point: Point) -> ScaledProblem | None:
    """Return the problem in the units of the rows that bind, if those suggest a way down.

    Take x0 = 1e-20, a loose limit on u and a target of 1. The limit's rows expect inputs of 1e-20,
    and in that unit no input moves the cost. So u = 0 looks stationary.
    """
    problem = scaled.problem
    y = scaled.scale(point).y
    if not (problem.has_objective and problem.prescaled.any()):
        return None
    binds = problem.cones.spread(abs(y)) > BINDING
    gradient = problem.gradient(scaled.scale(point).x)
    imbalance = gradient - problem.A.T @ (y * binds)
    peaks = np.maximum(column_peaks(problem.magnitudes[np.flatnonzero(binds)]), abs(gradient))
    is_overlooked = (peaks < FAINT) & (abs(imbalance) > UNBALANCED * peaks)
    if not is_overlooked.any():
        return None
    wider = scaled.fitted_to(binds, least_peak=FAINT * peaks[is_overlooked].max())
    # If the other rows cannot follow, they do bind, with multipliers that are too small to see.
    can_follow = wider.is_usable and wider.problem.magnitudes.max() <= 1 / ROUND_OFF
    return wider if can_follow else None


def unpinned(scaled: ScaledProblem, point: Point) -> ScaledProblem | None:
    """Return the problem in the units of the inequalities that bind, if equalities pin a variable.

    An objective that falls far below its expected size magnifies each equality whose terms are near
    zero. The variables in it get so small a unit that their slope goes unseen, wherever they stop.
    """
    problem = scaled.original
    imbalance = problem.gradient(point.x) - problem.A.T @ point.y
    is_unbalanced = abs(imbalance) > UNBALANCED * (problem.magnitudes.T @ abs(point.y))
    is_equality = np.arange(len(problem.b)) < problem.cones.zero
    is_tied = problem.magnitudes.T @ (is_equality & problem.prescaled) > 0
    shrinkage = scaled.columns / scaled.first_columns
    is_pinned = is_unbalanced & is_tied & (shrinkage < FAINT)
    if not (problem.has_objective and is_pinned.any()):
        return None
    binds = problem.cones.spread(abs(scaled.scale(point).y)) > BINDING
    wider = scaled.fitted_to(binds & ~is_equality, least_peak=shrinkage[is_pinned].min())
    return wider if wider.is_usable else None


def without_huge_variables(scaled: ScaledProblem, x: Vector) -> Iterator[ScaledProblem]:
    """Yield problems with zero for variables that are huge in x, and count only when they are.

    Such is the gain on a disturbance of 1e-20, or for a path of probability 1e-200. A solver's
    error in it is harmless in the cones, but would multiply the round-off of the running
    controller. First all such variables go, and then only those that add little to any row.
    """
    problem = scaled.original
    is_own = (problem.magnitudes.T @ ~problem.prescaled > 0) | (problem.c != 0)
    is_own[problem.F.indices] = True
    is_huge = (scaled.columns > HUGE_UNIT) & ~is_own
    is_minor = is_huge & (abs(x) < MINOR * scaled.columns)
    for gone in [is_huge] if (is_minor == is_huge).all() else [is_huge, is_minor]:
        if (abs(x[gone]) > HUGE_VALUE).any():
            origin = np.where(gone, 0.0, scaled.origin)
            yield replace(scaled, origin=origin, columns=np.where(gone, 0.0, scaled.columns))
