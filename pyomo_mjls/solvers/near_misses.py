"""Solving a model whose limits cannot quite be met, but can be to within their tolerance.

An optimum may pass a limit by the tolerance. A model that starts where that optimum led is then
infeasible in exact arithmetic, though `verify` would accept a policy for it. So a solve without a
feasible point is followed by two more:

1. The elastic problem, min Σ s subject to A x + b + S s ∈ cones and s ≥ 0, finds by how much each
   limit must give way. Column i of S moves limit i by its size.
2. If that is within the tolerance, the problem is solved with b + S s in the place of b.

No limit gives way further than it must. If it did, each step of a receding horizon would use up
the tolerance that the next one needs. The result is checked against the limits as they were stated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Vector
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.reading.reduction import Reduction
from pyomo_mjls.solvers.reading.translation import Translation
from pyomo_mjls.solvers.recomputation import Limit, ModelCheck
from pyomo_mjls.solvers.tolerances import SPECIFICATION

Solve = Callable[[ConicProblem, Check], Outcome]

_NO_POINT = Status.INFEASIBLE, Status.INACCURATE, Status.FAILED

_PLAIN_MISS = 100 * SPECIFICATION
"""If a certificate of infeasibility shows a larger miss, the verdict stands at once. The factor is
a margin: without a feasible point, the limits' sizes are those of a policy that does nothing."""

_INTERIOR = 1e-5 * SPECIFICATION
"""Every limit gives way by this much more, so that the second problem has an interior."""


def within_tolerance(
    outcome: Outcome, translation: Translation, check: ModelCheck, solve: Solve
) -> Outcome:
    """Return the outcome under limits that give way within their tolerance, or else this one."""
    problem = translation.problem
    reduction = translation.reduction
    is_own_row = ~reduction.full.prescaled  # the user's own constraints never give way
    if outcome.status not in _NO_POINT or (reduction.violated & is_own_row).any():
        return outcome
    n = len(problem.c)
    sizes = check.limit_sizes(np.zeros(n) if outcome.point is None else outcome.point.x)
    if not sizes:
        return outcome
    units = np.fromiter(sizes.values(), float)
    shifts = _shifts(reduction, list(sizes)) @ sparse.diags_array(units)
    # A certificate y has y'(A x + b) = -1, so any feasible s has y'S s ≥ 1.
    y = outcome.certificate
    if y is not None and _PLAIN_MISS * (y @ shifts).clip(min=0).sum() < 1:
        return outcome

    nearest = solve(_elastic(problem, shifts), Check())
    if nearest.point is None:
        return outcome
    moves = nearest.point.x[n:].clip(min=0) + _INTERIOR
    lenient = _MovedLimits(check, dict(zip(sizes, (moves * units).tolist(), strict=True)))
    if lenient.excessive_move(nearest.point.x[:n]):
        return outcome
    moved = solve(replace(problem, b=problem.b + shifts @ moves), lenient)
    if moved.status not in (Status.OPTIMAL, Status.UNBOUNDED):
        return outcome
    remark = f"the limits gave way by up to {moves.max():.1e} of their sizes"
    iterations = outcome.iterations + nearest.iterations + moved.iterations
    log = *outcome.log, *nearest.log, remark, *moved.log
    return replace(moved, iterations=iterations, log=log)


class _MovedLimits(Check):
    """The model's check, for cones whose limits have moved.

    Where the true worst case is too dear to recompute, that check trusts the cones. So the moves
    themselves must be within the tolerance, whatever the recomputation finds.
    """

    def __init__(self, check: ModelCheck, moves: dict[Limit, float]) -> None:
        self._check = check
        self._moves = moves

    def failure(self, x: Vector) -> str | None:
        return self.excessive_move(x) or self._check.failure(x)

    def excessive_move(self, x: Vector) -> str | None:
        """Say that a limit has moved further than its size at x allows, if one has."""
        sizes = self._check.limit_sizes(x)
        for limit, move in self._moves.items():
            if not move <= SPECIFICATION * sizes.get(limit, 0.0):
                return f"a limit would have to give way by {move:.1e}"
        return None


def _shifts(reduction: Reduction, limits: list[Limit]) -> sparse.csr_array:
    """Return what each limit's level adds to the specifications' rows as it gives way by one."""
    columns, signs = np.transpose(limits)
    places = columns, np.arange(len(limits))
    moves = sparse.csr_array((signs, places), (len(reduction.full.c), len(limits)), float)
    in_specifications = sparse.diags_array(reduction.problem.prescaled.astype(float))
    return sparse.csr_array(in_specifications @ (reduction.full.A @ moves)[reduction.rows])


def _elastic(problem: ConicProblem, shifts: sparse.csr_array) -> ConicProblem:
    """Return the problem min Σ s subject to A x + b + shifts s ∈ cones and s ≥ 0, over (x, s)."""
    n = len(problem.c)
    count = shifts.shape[1]
    end = problem.cones.linear
    A = sparse.hstack([problem.A, shifts], format="csr")
    floors = sparse.eye_array(count, n + count, k=n, format="csr")
    return ConicProblem(
        A=sparse.csr_array(sparse.vstack([A[:end], floors, A[end:]], format="csr")),
        b=np.insert(problem.b, end, np.zeros(count)),
        cones=replace(problem.cones, nonnegative=problem.cones.nonnegative + count),
        c=np.append(np.zeros(n), np.ones(count)),
        F=sparse.csr_array((0, n + count)),
        constant=0.0,
        prescaled=np.insert(problem.prescaled, end, np.zeros(count, bool)),
    )
