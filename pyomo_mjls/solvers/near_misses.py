"""Solving a model whose limits cannot quite be met, but can be to within their tolerance.

A *limit* is a specification's bound on one entry of a signal. An optimum may pass it by the
tolerance: `SPECIFICATION` times the limit's *size*, the magnitude of its own data. The next model
of a receding horizon starts from the state to which that optimum led. It may then be infeasible in
exact arithmetic, though `verify` would accept a policy for it. So the solver plugins follow a solve
that finds no x with A x + b ∈ cones by two more:

1. The elastic problem, min Σ s subject to A x + b + S s ∈ cones and s ≥ 0, finds by how much each
   limit must be relaxed. Column i of S relaxes limit i by its size.
2. If that is within the tolerance, the problem is solved with b + S s in the place of b.

No limit is relaxed further than it must be. If it were, each step of a receding horizon would use
up the tolerance that the next one needs. The result is checked against the limits as stated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Vector
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.reading.reduction import Reduction
from pyomo_mjls.solvers.reading.translation import Translation
from pyomo_mjls.solvers.recomputation import EntryLimit, ModelCheck
from pyomo_mjls.solvers.tolerances import CLEARLY_INFEASIBLE, SPECIFICATION

Solve = Callable[[ConicProblem, Check], Outcome]

NO_FEASIBLE_POINT = Status.INFEASIBLE, Status.INACCURATE, Status.FAILED
"""The ends of a solve after which an elastic problem may find a point."""

_INTERIOR = 1e-5 * SPECIFICATION
"""This is added to every s_i, so that the second problem has an interior."""


def within_tolerance(
    outcome: Outcome, translation: Translation, check: ModelCheck, solve: Solve
) -> Outcome:
    """Return the outcome under limits relaxed within their tolerance, or else the given one."""
    problem = translation.problem
    reduction = translation.reduction
    # `prescaled` marks the specifications' rows, and `violated` those without a free variable that
    # fail. The user's own constraints are never relaxed.
    is_own_row = ~reduction.full.prescaled
    if outcome.status not in NO_FEASIBLE_POINT or (reduction.violated & is_own_row).any():
        return outcome
    n = len(problem.c)
    sizes = check.limit_sizes(np.zeros(n) if outcome.point is None else outcome.point.x)
    if not sizes:
        return outcome
    units = np.fromiter(sizes.values(), float)
    S = limit_shifts(reduction, list(sizes)) @ sparse.diags_array(units)
    # A certificate y of infeasibility has y'(A x + b) = -1 for all x, so any feasible s has
    # y'S s ≥ 1, and with that max s ≥ 1 / Σ max(y'S, 0). If that is large, nothing is tried.
    y = outcome.certificate
    if y is not None and CLEARLY_INFEASIBLE * (y @ S).clip(min=0).sum() < 1:
        return outcome

    elastic = solve(elastic_problem(problem, S), Check())  # this check accepts every point
    if elastic.point is None:
        return outcome
    s = elastic.point.x[n:].clip(min=0) + _INTERIOR
    relaxed_check = _RelaxedCheck(check, dict(zip(sizes, (s * units).tolist(), strict=True)))
    if relaxed_check.excessive_relaxation(elastic.point.x[:n]):
        return outcome
    relaxed = solve(replace(problem, b=problem.b + S @ s), relaxed_check)
    if relaxed.status not in (Status.OPTIMAL, Status.UNBOUNDED):
        return outcome
    remark = f"the limits gave way by up to {s.max():.1e} of their sizes"
    return replace(
        relaxed,
        iterations=outcome.iterations + elastic.iterations + relaxed.iterations,
        log=(*outcome.log, *elastic.log, remark, *relaxed.log),
    )


@dataclass(frozen=True)
class _RelaxedCheck(Check):
    """The model's check, for cones in which each limit is relaxed by its entry in `amounts`.

    Where the true worst case is too dear to recompute, that check trusts the cones. So the amounts
    themselves must be within the tolerance, whatever the recomputation finds.
    """

    stated: ModelCheck
    amounts: dict[EntryLimit, float]

    def failure(self, x: Vector) -> str | None:
        return self.excessive_relaxation(x) or self.stated.failure(x)

    def excessive_relaxation(self, x: Vector) -> str | None:
        """Say that a limit is relaxed further than its size at x allows, if one is."""
        sizes = self.stated.limit_sizes(x)
        for limit, amount in self.amounts.items():
            if not amount <= SPECIFICATION * sizes.get(limit, 0.0):
                return f"a limit would have to give way by {amount:.1e}"
        return None


def limit_shifts(reduction: Reduction, limits: list[EntryLimit]) -> sparse.csr_array:
    """Return, as (rows, limits), the change of b when each limit is relaxed by one.

    A limit is a pair (column, sign). The column is that of its *level*, the variable by which the
    cones bound the signal's worst case, in the problem before its presolve. The sign is 1 for an
    upper limit and -1 for a lower. So the change is that column of A times the sign, in the
    specifications' rows only. The rows that tie the level to the user's bound stay as they are.
    """
    columns, signs = np.transpose(limits)
    moves = sparse.csr_array(
        (signs, (columns, np.arange(len(limits)))),
        shape=(len(reduction.full.c), len(limits)),
        dtype=float,
    )
    in_specifications = sparse.diags_array(reduction.problem.prescaled.astype(float))
    return sparse.csr_array(in_specifications @ (reduction.full.A @ moves)[reduction.rows])


def elastic_problem(problem: ConicProblem, S: sparse.csr_array) -> ConicProblem:
    """Return the problem min Σ s subject to A x + b + S s ∈ cones and s ≥ 0, over (x, s)."""
    n = len(problem.c)
    count = S.shape[1]
    end = problem.cones.linear
    A = sparse.hstack([problem.A, S], format="csr")
    # The rows s ≥ 0 go after the linear rows.
    nonnegativity = sparse.eye_array(count, n + count, k=n, format="csr")
    return ConicProblem(
        A=sparse.csr_array(sparse.vstack([A[:end], nonnegativity, A[end:]], format="csr")),
        b=np.insert(problem.b, end, np.zeros(count)),
        cones=replace(problem.cones, nonnegative=problem.cones.nonnegative + count),
        c=np.append(np.zeros(n), np.ones(count)),
        F=sparse.csr_array((0, n + count)),
        constant=0.0,
        prescaled=np.insert(problem.prescaled, end, np.zeros(count, bool)),
    )
