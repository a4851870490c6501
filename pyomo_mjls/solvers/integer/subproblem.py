"""The continuous problem that is left when the integers are fixed, or kept within intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Point, Vector
from pyomo_mjls.solvers.continuous import attempts
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.reading.reduction import Reduction, reduce_problem
from pyomo_mjls.solvers.settings import Settings


def solve_within(
    problem: ConicProblem,
    columns: Indices,
    lower: Vector,
    upper: Vector,
    settings: Settings,
    check: Check | None = None,
    rows: Sequence[tuple[Vector, float]] = (),
) -> Outcome:
    """Solve with bounds on some columns z, and with ``a @ z + b ≥ 0`` for each (a, b) in `rows`.

    The outcome is in the whole problem's rows and columns.
    """
    bounded, added = _with_bounds(problem, columns, lower, upper, rows)
    fixed = np.full(len(problem.c), np.nan)
    fixed[columns] = np.where(lower == upper, lower, np.nan)
    first = _reduced(bounded, fixed)
    # A binary at zero leaves 0 ≤ x ≤ 0 of a big-M pair. Such variables are best taken out too.
    least, most = variable_bounds(first.problem)
    second = _reduced(first.problem, np.where(least == most, least, np.nan))
    if first.violated.any() or second.violated.any():
        return Outcome(Status.INFEASIBLE, "highs")

    def lifted(point: Point, first: Reduction, second: Reduction) -> Point:
        x = second.primal(point.x)
        y = _with_reduced_costs(second, x, second.dual(point))
        return Point(first.primal(x), np.delete(first.dual(Point(x, y)), added))

    outcome = attempts.solve(second.problem, settings, check and _Lifted(check, first, second))
    if outcome.point is not None:
        outcome = replace(outcome, point=lifted(outcome.point, first, second))
    if outcome.certificate is not None:
        homogeneous = (
            replace(step, full=step.full.without_objective()) for step in (first, second)
        )
        ray = Point(np.zeros(len(second.free)), outcome.certificate)
        outcome = replace(outcome, certificate=lifted(ray, *homogeneous).y)
    return outcome


def variable_bounds(problem: ConicProblem) -> tuple[Vector, Vector]:
    """Return the bounds that the linear rows in a single variable put on each variable."""
    lower, upper = problem.bounds
    # Bounds that cross by round-off must not pass for a proof.
    return np.where(np.isclose(lower, upper, rtol=1e-14, atol=0), upper, lower), upper


def _singletons(problem: ConicProblem) -> tuple[Indices, Indices, Vector]:
    A = problem.A
    rows = np.flatnonzero(np.diff(A.indptr[: problem.cones.linear + 1]) == 1)
    return rows, A.indices[A.indptr[rows]], A.data[A.indptr[rows]]


def _with_bounds(
    problem: ConicProblem,
    columns: Indices,
    lower: Vector,
    upper: Vector,
    rows: Sequence[tuple[Vector, float]],
) -> tuple[ConicProblem, Indices]:
    """Return the problem with the rows and the bounds that it lacks, and where those are."""
    least, most = variable_bounds(problem)
    raised, cut = ((lower < upper) & new for new in (lower > least[columns], upper < most[columns]))
    z = sparse.eye_array(len(problem.c), format="csr")[columns]
    at = problem.cones.linear
    others = sparse.csr_array(np.reshape([a for a, _ in rows], (-1, len(columns)))) @ z
    offset = np.concatenate([-lower[raised], upper[cut], [b for _, b in rows]])
    parts = [problem.A[:at], z[raised], -z[cut], others, problem.A[at:]]
    return replace(
        problem,
        A=sparse.vstack(parts, "csr"),
        b=np.insert(problem.b, at, offset),
        cones=replace(problem.cones, nonnegative=problem.cones.nonnegative + len(offset)),
        prescaled=np.insert(problem.prescaled, at, np.zeros(len(offset), dtype=bool)),
    ), at + np.arange(len(offset))


def _reduced(problem: ConicProblem, fixed: Vector) -> Reduction:
    no_links = np.zeros(0, dtype=np.intp)
    return reduce_problem(problem, fixed, no_links, no_links)


def _with_reduced_costs(reduction: Reduction, x: Vector, y: Vector) -> Vector:
    """Put the force on each variable that its bounds fixed onto the bound that holds it."""
    full = reduction.full
    rows, columns, entries = _singletons(full)
    shares = (full.gradient(x) - full.A.T @ y)[columns] / entries
    is_tight = np.isclose(entries * x[columns], -full.b[rows], rtol=1e-12, atol=0)
    holds = reduction.fixed[columns] & is_tight & ((shares > 0) | (rows < full.cones.zero))
    one_each = np.unique(columns[holds], return_index=True)[1]
    y[rows[holds][one_each]] += shares[holds][one_each]
    return y


class _Lifted(Check):
    def __init__(self, check: Check, first: Reduction, second: Reduction) -> None:
        self._check = check
        self._first = first
        self._second = second

    def failure(self, x: Vector) -> str | None:
        return self._check.failure(self._first.primal(self._second.primal(x)))
