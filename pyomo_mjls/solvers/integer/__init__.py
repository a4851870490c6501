"""Integer variables beside cones: a loop over HiGHS and the continuous solvers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Indices
from pyomo_mjls.solvers.continuous.certificates import ray_problem
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.integer.search import Search
from pyomo_mjls.solvers.integer.subproblem import variable_bounds
from pyomo_mjls.solvers.settings import Settings


def solve(
    problem: ConicProblem, integers: Indices, settings: Settings, check: Check, sense: int = 1
) -> Outcome:
    """Solve a problem in which some columns must be integers.

    The log shows the objective times `sense`, which is -1 for a model that maximises.
    """
    log: list[str] = []
    before = settings.spent.total()
    integers = np.sort(integers)
    outcome = Search(problem, integers, settings, check, log, sense).run()
    if outcome.status is Status.INFEASIBLE_OR_UNBOUNDED:
        outcome = _with_unbounded_relaxation(problem, integers, settings, check, log)
    return replace(outcome, iterations=settings.spent.total() - before, log=tuple(log))


def _with_unbounded_relaxation(
    problem: ConicProblem, integers: Indices, settings: Settings, check: Check, log: list[str]
) -> Outcome:
    """Look for a feasible point, and for a ray from it along which the integers stay whole."""
    found = Search(problem.without_objective(), integers, settings, check, log).run()
    if found.status is Status.INFEASIBLE:
        return found
    # A polyhedron has such a ray if it has any. A cone's only ray may have an irrational slope.
    is_polyhedral = problem.cones.linear == len(problem.b)
    if found.status is Status.OPTIMAL and not is_polyhedral:
        lower, upper = variable_bounds(problem)
        if np.isinf(upper - lower)[integers].any():
            found = Search(
                _descending(ray_problem(problem)), integers, settings, Check(), log
            ).run()
    is_proved = found.status is Status.OPTIMAL
    return Outcome(Status.UNBOUNDED if is_proved else Status.INFEASIBLE_OR_UNBOUNDED, found.backend)


def _descending(rays: ConicProblem) -> ConicProblem:
    """Let the first row, which sets the descent to one, ask for at least that instead."""
    order = np.r_[1 : rays.cones.zero, 0, rays.cones.zero : len(rays.b)]
    signs = np.where(order == 0, -1.0, 1.0)
    cones = replace(rays.cones, zero=rays.cones.zero - 1, nonnegative=rays.cones.nonnegative + 1)
    A = (rays.A[order] * signs[:, None]).tocsr()
    return replace(rays, A=A, b=signs * rays.b[order], cones=cones, prescaled=rays.prescaled[order])
