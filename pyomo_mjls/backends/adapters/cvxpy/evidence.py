"""Completing a solver's answer with what is needed to check it.

An optimum is checked through its multipliers, and a claim of infeasibility through a certificate.
Many solvers give neither, or too few digits of them. They are then found as the variables of a
second problem, from `backends/duality.py`. The caller checks them like any solver's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from pyomo_mjls.backends.adapters.base import Answer, Status
from pyomo_mjls.backends.duality import (
    dual_problem,
    farkas_problem,
    optimality_error,
    primal_dual_problem,
)
from pyomo_mjls.backends.projection import Violation
from pyomo_mjls.backends.standard_form import ConicProblem, Vector

Solve = Callable[[ConicProblem], Answer]
Helpers = Iterable[tuple[str, Solve]]
"""The solvers to try in turn on the second problem, each with its name."""

_GOOD_EVIDENCE = 1e-7
"""Evidence with a larger error may fail the check, so better is sought."""

_SAME_OBJECTIVE = 1e-5
"""A point may stand in for the solver's own if their scaled objectives are this near."""


def with_multipliers(problem: ConicProblem, answer: Answer, helpers: Helpers) -> Answer:
    """Return an answer that has an x, with the best multipliers that can be found for it."""
    assert answer.x is not None
    if _error(problem, answer) <= _GOOD_EVIDENCE:
        return answer
    has_squares = bool(problem.F.nnz)
    second = primal_dual_problem(problem) if has_squares else dual_problem(problem)
    best = answer
    iterations = answer.iterations
    for name, solve in helpers:
        found = solve(second)
        iterations += found.iterations
        if found.x is None or found.claim in (Status.INFEASIBLE, Status.UNBOUNDED):
            continue
        x, y = np.split(found.x, [-len(problem.b)])
        if not (has_squares and _is_as_good(problem, x, answer.x)):
            x = answer.x
        other = replace(answer, detail=f"{answer.detail} with duals by {name}", x=x, y=y)
        best = min(best, other, key=lambda one: _error(problem, one))
        if _error(problem, best) <= _GOOD_EVIDENCE:
            break
    return replace(best, iterations=iterations)


def with_certificate(problem: ConicProblem, answer: Answer, helpers: Helpers) -> Answer:
    """Look for a certificate. Without one, "infeasible or unbounded" means unbounded."""
    farkas = farkas_problem(problem)
    iterations = answer.iterations
    candidates = []
    for _, solve in helpers:
        found = solve(farkas)
        iterations += found.iterations
        if found.claim is Status.INFEASIBLE:
            break
        if found.x is not None:
            candidates.append(found.x)
            if _violation(farkas, found.x) <= _GOOD_EVIDENCE:
                break
    y = min(candidates, key=lambda y: _violation(farkas, y), default=None)
    is_either = answer.claim is Status.INFEASIBLE_OR_UNBOUNDED
    claim = Status.UNBOUNDED if is_either and y is None else Status.INFEASIBLE
    return Answer(claim, answer.detail, iterations, y=y)


def _error(problem: ConicProblem, answer: Answer) -> float:
    return math.inf if answer.point is None else optimality_error(problem, answer.point)


def _violation(problem: ConicProblem, x: Vector) -> float:
    return float(abs(Violation(problem.cones, problem.values(x)).vector).max())


def _is_as_good(problem: ConicProblem, x: Vector, own: Vector) -> bool:
    """Say whether x only refines the solver's own point, and does not correct it."""
    difference = abs(problem.objective(x) - problem.objective(own))
    return difference <= _SAME_OBJECTIVE * max(problem.objective_terms(own), 1)
