"""Mixed-integer conic problems, solved by outer approximation with branch and bound.

A choice is a vector of values for all the integer variables. HiGHS proposes choices from a
mixed-integer linear relaxation (`master`), and the continuous solvers solve the conic problem that
each leaves (`subproblem`). Their multipliers tighten the relaxation (`cuts`). `search` runs that
loop, with the solved choices in `choices` and the remaining ones in `tree`.

This file is the way in, for the solver plugins. It also decides the case that the search leaves
open, in which the continuous relaxation is unbounded.
"""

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
    """Solve a problem in which the columns `integers` must be whole numbers.

    The point returned has passed `check`. The log shows the objective times `sense`, which is -1
    for a model that maximises.
    """
    log: list[str] = []
    iterations_before = settings.spent.total()
    integers = np.sort(integers)
    outcome = Search(problem, integers, settings, check, log, sense).run()
    if outcome.status is Status.INFEASIBLE_OR_UNBOUNDED:
        outcome = _infeasible_or_unbounded(problem, integers, settings, check, log)
    return replace(outcome, iterations=settings.spent.total() - iterations_before, log=tuple(log))


def _infeasible_or_unbounded(
    problem: ConicProblem, integers: Indices, settings: Settings, check: Check, log: list[str]
) -> Outcome:
    """Tell which of the two a problem is, if possible, given that its relaxation is unbounded.

    It is unbounded if it has a feasible point, and a ray of descent whose integer entries are
    whole.
    """
    found = Search(problem.without_objective(), integers, settings, check, log).run()
    if found.status is Status.INFEASIBLE:
        return found
    # A polyhedron has such a ray if it has any. A cone's only ray may have an irrational slope, so
    # a whole one is searched for. That is not needed if every integer is bounded, and so stays put.
    is_polyhedral = problem.cones.linear == len(problem.b)
    if found.status is Status.OPTIMAL and not is_polyhedral:
        lower, upper = variable_bounds(problem)
        if np.isinf(upper - lower)[integers].any():
            found = Search(
                _with_descent_inequality(ray_problem(problem)), integers, settings, Check(), log
            ).run()
    is_proved = found.status is Status.OPTIMAL
    return Outcome(Status.UNBOUNDED if is_proved else Status.INFEASIBLE_OR_UNBOUNDED, found.backend)


def _with_descent_inequality(rays: ConicProblem) -> ConicProblem:
    """Replace the first row of a `ray_problem`, c'd + 1 = 0, by the inequality -(c'd + 1) ≥ 0.

    That problem seeks a direction d that stays feasible and lowers the objective c'x by one. A
    direction with whole entries cannot be scaled to a descent of exactly one. The row moves from
    the first of the equalities to the first of the inequalities.
    """
    order = np.r_[1 : rays.cones.zero, 0, rays.cones.zero : len(rays.b)]
    signs = np.where(order == 0, -1.0, 1.0)
    cones = replace(rays.cones, zero=rays.cones.zero - 1, nonnegative=rays.cones.nonnegative + 1)
    A = (rays.A[order] * signs[:, None]).tocsr()
    return replace(rays, A=A, b=signs * rays.b[order], cones=cones, prescaled=rays.prescaled[order])
