"""The continuous problem that is left when the integers are fixed, or relaxed to intervals.

The search over integers solves one for each choice of their values that it tries, and for each node
of its tree that it bounds. The problem, min f(x) subject to A x + b ∈ cones, is presolved twice:
first the fixed integers are substituted, and then the variables whose bounds have met as a result.
The solution is mapped back through both reductions. So are the multipliers y and any certificate of
infeasibility, since the search makes its cuts from those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Point, Vector
from pyomo_mjls.solvers.continuous import attempts
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.reading.reduction import Reduction, reduce_problem
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF, SUM_ROUND_OFF


def solve_within(
    problem: ConicProblem,
    columns: Indices,
    lower: Vector,
    upper: Vector,
    settings: Settings,
    check: Check | None = None,
    rows: Sequence[tuple[Vector, float]] = (),
) -> Outcome:
    """Solve with ``lower ≤ z ≤ upper`` and ``a @ z + b ≥ 0`` for each (a, b) in `rows`.

    Here z = x[columns], which need not be whole. The outcome is in the rows and columns of
    `problem`.
    """
    bounded, added = _with_bounds(problem, columns, lower, upper, rows)
    fixed = np.full(len(problem.c), np.nan)  # NaN leaves a variable free
    fixed[columns] = np.where(lower == upper, lower, np.nan)
    first = reduce_problem(bounded, fixed)
    # A binary at zero leaves 0 ≤ x ≤ 0 of a big-M pair. Such variables are best taken out too.
    least, most = variable_bounds(first.problem)
    second = reduce_problem(first.problem, np.where(least == most, least, np.nan))
    if first.violated.any() or second.violated.any():  # a row with no variable left fails
        return Outcome(Status.INFEASIBLE, "highs")

    def postsolved(point: Point, first: Reduction, second: Reduction) -> Point:
        """Map a point back through both reductions, and drop the added rows' multipliers."""
        x = second.primal(point.x)
        y = _with_reduced_costs(second, x, second.dual(point))
        return Point(first.primal(x), np.delete(first.dual(Point(x, y)), added))

    outcome = attempts.solve(
        second.problem, settings, check and _PostsolvedCheck(check, first, second)
    )
    if outcome.point is not None:
        outcome = replace(outcome, point=postsolved(outcome.point, first, second))
    if outcome.certificate is not None:
        # A certificate is a dual point of the problem without its objective, and maps back as one.
        homogeneous = (
            replace(step, full=step.full.without_objective()) for step in (first, second)
        )
        ray = Point(np.zeros(len(second.free)), outcome.certificate)
        outcome = replace(outcome, certificate=postsolved(ray, *homogeneous).y)
    return outcome


def variable_bounds(problem: ConicProblem) -> tuple[Vector, Vector]:
    """Return the bounds that the linear rows in a single variable put on each variable."""
    lower, upper = problem.bounds
    # Bounds that cross by round-off must not pass for a proof of infeasibility.
    return np.where(np.isclose(lower, upper, rtol=SUM_ROUND_OFF, atol=0), upper, lower), upper


def _with_bounds(
    problem: ConicProblem,
    columns: Indices,
    lower: Vector,
    upper: Vector,
    rows: Sequence[tuple[Vector, float]],
) -> tuple[ConicProblem, Indices]:
    """Return the problem with `rows` and the bounds that it lacks, and the new rows' indices.

    A column with lower = upper gets no bounds, since it is substituted instead.
    """
    own_lower, own_upper = variable_bounds(problem)
    needs_lower = (lower < upper) & (lower > own_lower[columns])
    needs_upper = (lower < upper) & (upper < own_upper[columns])
    z = sparse.eye_array(len(problem.c), format="csr")[columns]
    others = sparse.csr_array(np.reshape([a for a, _ in rows], (-1, len(columns)))) @ z
    offset = np.concatenate([-lower[needs_lower], upper[needs_upper], [b for _, b in rows]])
    at = problem.cones.linear  # the new rows follow the last inequality
    return replace(
        problem,
        A=sparse.vstack(
            [problem.A[:at], z[needs_lower], -z[needs_upper], others, problem.A[at:]], "csr"
        ),
        b=np.insert(problem.b, at, offset),
        cones=replace(problem.cones, nonnegative=problem.cones.nonnegative + len(offset)),
        prescaled=np.insert(problem.prescaled, at, np.zeros(len(offset), dtype=bool)),
    ), at + np.arange(len(offset))


def _with_reduced_costs(reduction: Reduction, x: Vector, y: Vector) -> Vector:
    """Complete y with the multipliers of the bounds that met, and so fixed a variable.

    Stationarity in such a variable j needs (∇f - A'y)_j / a on one of its rows a x_j + b. The row
    must be tight, and must be an equality if that multiplier is negative.
    """
    full = reduction.full
    # The linear rows in one variable, and for each its variable and its coefficient.
    rows = np.flatnonzero(np.diff(full.A.indptr[: full.cones.linear + 1]) == 1)
    columns = full.A.indices[full.A.indptr[rows]]
    a = full.A.data[full.A.indptr[rows]]
    multipliers = (full.gradient(x) - full.A.T @ y)[columns] / a
    is_tight = np.isclose(a * x[columns], -full.b[rows], rtol=DATA_ROUND_OFF, atol=0)
    suits = reduction.fixed[columns] & is_tight & ((multipliers > 0) | (rows < full.cones.zero))
    _, one_each = np.unique(columns[suits], return_index=True)
    y[rows[suits][one_each]] += multipliers[suits][one_each]
    return y


@dataclass(frozen=True, eq=False)
class _PostsolvedCheck(Check):
    """The `check` of the whole problem, for points of the one that two reductions have left."""

    check: Check
    first: Reduction
    second: Reduction

    def failure(self, x: Vector) -> str | None:
        return self.check.failure(self.first.primal(self.second.primal(x)))
