"""Reporting an outcome as Pyomo's SolverResults, and loading it into the model."""

from __future__ import annotations

from typing import Any

from pyomo.core import Model, maximize, minimize
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import Point
from pyomo_mjls.solvers.continuous.outcome import Outcome
from pyomo_mjls.solvers.reading.translation import Translation
from pyomo_mjls.solvers.reading.traversal import import_suffixes, is_kernel

_NUMERICAL_CAUSES = (
    "Likely causes: a bound at the very edge of what is feasible, an optimum that is not "
    "attained, or numbers of very different sizes within one constraint."
)
_REPORTS = {
    Status.OPTIMAL: (SolverStatus.ok, Condition.optimal, "The solution passed the check."),
    Status.INACCURATE: (
        SolverStatus.warning,
        Condition.other,
        f"The best point found fails the check, and was not loaded. {_NUMERICAL_CAUSES}",
    ),
    Status.INFEASIBLE: (
        SolverStatus.warning,
        Condition.infeasible,
        "No point meets all constraints. Likely causes: a bound that is too tight, or Vars "
        "that are fixed or bounded in conflict with it.",
    ),
    Status.UNBOUNDED: (
        SolverStatus.warning,
        Condition.unbounded,
        "The objective improves without limit. Likely causes: the wrong sense, a missing bound, "
        "or a deactivated constraint on a Var in the objective.",
    ),
    Status.INFEASIBLE_OR_UNBOUNDED: (
        SolverStatus.warning,
        Condition.infeasibleOrUnbounded,
        "The objective improves without limit if any point is feasible, and that was not settled.",
    ),
    Status.ITERATION_LIMIT: (
        SolverStatus.aborted,
        Condition.maxIterations,
        f"Allow more iterations, or try another solver. {_NUMERICAL_CAUSES}",
    ),
    Status.TIME_LIMIT: (
        SolverStatus.aborted,
        Condition.maxTimeLimit,
        "Allow more time, or make the model smaller.",
    ),
    Status.FAILED: (
        SolverStatus.error,
        Condition.solverFailure,
        f"No attempt gave a usable point or a proof that there is none. {_NUMERICAL_CAUSES}",
    ),
}
_SOLUTION_STATUSES = {
    Status.OPTIMAL: SolutionStatus.optimal,
    Status.ITERATION_LIMIT: SolutionStatus.stoppedByLimit,
    Status.TIME_LIMIT: SolutionStatus.stoppedByLimit,
}


def make_results(model: Any, translation: Translation, outcome: Outcome) -> SolverResults:
    """Describe the problem and how its solve ended. The results hold no solution yet."""
    results = SolverResults()
    problem, about = translation.problem, results.problem
    about.name = model.name
    about.sense = minimize if translation.sense > 0 else maximize
    about.number_of_objectives = int(translation.objective is not None)
    about.number_of_constraints, about.number_of_variables = problem.A.shape
    about.number_of_continuous_variables = about.number_of_variables
    about.number_of_integer_variables = about.number_of_binary_variables = 0
    about.number_of_nonzeros = problem.A.nnz
    about.number_of_second_order_cones = len(problem.cones.second_order + problem.cones.rotated)
    about.number_of_semidefinite_cones = len(problem.cones.semidefinite)
    about.largest_semidefinite_order = max(problem.cones.orders, default=0)

    solver = results.solver
    solver.status, solver.termination_condition, advice = _REPORTS[outcome.status]
    message = f"{outcome.status.value.capitalize()}. {advice}"
    if outcome.status is not Status.OPTIMAL:
        message += f" ({outcome.log[-1]})"
    solver.message = solver.termination_message = message
    solver.outcome = outcome.status.value
    solver.backend = outcome.backend
    solver.iterations = outcome.iterations
    solver.attempts = list(outcome.log)
    residuals, point = outcome.residuals, outcome.point
    solver.primal_residual = residuals and residuals.primal
    solver.dual_residual = residuals and residuals.dual
    solver.objective_error = residuals and residuals.objective
    solver.objective_value = point and translation.sense * problem.objective(point.x)
    if outcome.status is Status.OPTIMAL:
        about.lower_bound = about.upper_bound = solver.objective_value
    return results


def load(model: Any, translation: Translation, point: Point) -> None:
    """Put a solution into the model's variables and suffixes."""
    if isinstance(model, Model):
        model.solutions.clear(clear_symbol_maps=False)
    StaleFlagManager.mark_all_as_stale()
    fresh = StaleFlagManager.get_flag(0)
    # This is what set_value does in both flavours, at a fifth of the cost.
    for variable, value in translation.values(point):
        variable._value, variable._stale = value, fresh
    StaleFlagManager.mark_all_as_stale(delayed=True)

    for name, suffix in import_suffixes(model).items():
        suffix.clear()
        if name in ("dual", "rc"):
            for component, dual in translation.multipliers(point, of_bounds=name == "rc"):
                suffix[component] = dual


def keep_solution(
    results: SolverResults, model: Any, translation: Translation, outcome: Outcome
) -> None:
    """Put the outcome's point into the results, from where Pyomo can load it later."""
    point = outcome.point
    assert point is not None
    suffixes = import_suffixes(model)
    solution, symbols = Solution(), SymbolMap()
    solution.status = _SOLUTION_STATUSES.get(outcome.status, SolutionStatus.other)

    for number, (variable, value) in enumerate(translation.values(point)):
        symbols.addSymbol(variable, f"x{number}")
        solution.variable[f"x{number}"] = {"Value": value}
    if "rc" in suffixes:
        for variable, cost in translation.multipliers(point, of_bounds=True):
            solution.variable[symbols.getSymbol(variable)]["Rc"] = cost
    if "dual" in suffixes:
        for number, (constraint, dual) in enumerate(translation.multipliers(point)):
            symbols.addSymbol(constraint, f"c{number}")
            solution.constraint[f"c{number}"] = {"Dual": dual}
    if translation.objective is not None:
        symbols.addSymbol(translation.objective, "objective")
        solution.objective["objective"] = {"Value": results.solver.objective_value}

    results.solution.insert(solution)
    if is_kernel(model):
        solution.symbol_map, solution.default_variable_value = symbols, None
    else:
        results._smap = symbols
