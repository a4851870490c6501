"""Reporting an outcome as Pyomo's SolverResults, and loading its point into the model.

`ConicSolver.solve` ends here. `make_results` reports the status, the problem's size and the bounds
on the optimum. The point then goes into the model's variables and suffixes (`load`), or into the
results for the user to load later (`keep_solution`), or both. The suffix "dual" receives the
multipliers of the constraints, and "rc" the reduced costs: those of the variables' bounds.

A cone's dual is a tuple with an entry for each member, which printed and written results leave out.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Model, Var, maximize, minimize
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.variable import IVariable
from pyomo.gdp import Disjunct
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.pyomo_internals import LastingSolution, load_values, saved_values, set_symbol_map
from pyomo_mjls.solvers.blocks import distinct_hints
from pyomo_mjls.solvers.continuous.outcome import LIMITS, Outcome
from pyomo_mjls.solvers.reading.translation import Translation
from pyomo_mjls.solvers.reading.traversal import import_suffixes, is_kernel
from pyomo_mjls.support.interrupts import Undo, all_or_nothing, saved_attributes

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
"""For each status: Pyomo's solver status, its termination condition, and advice to the user."""

_SOLUTION_STATUSES = {
    Status.OPTIMAL: SolutionStatus.optimal,
    Status.ITERATION_LIMIT: SolutionStatus.stoppedByLimit,
    Status.TIME_LIMIT: SolutionStatus.stoppedByLimit,
}


class _ConeDual(tuple[float, ...]):
    """A cone's dual in Pyomo's record of a solution, from where it is loaded but never written.

    Pyomo's printers and writers take only numbers, and leave out those that are zero.
    """

    __slots__ = ()

    def __float__(self) -> float:
        return 0.0


def make_results(model: Any, translation: Translation, outcome: Outcome) -> SolverResults:
    """Describe the problem and how its solve ended. The results hold no solution yet."""
    results = SolverResults()
    problem = translation.problem
    about = results.problem
    sense = translation.sense
    about.name = model.name
    about.sense = minimize if sense > 0 else maximize
    about.number_of_objectives = int(translation.objective is not None)
    about.number_of_constraints, about.number_of_variables = problem.A.shape
    integers = translation.free_variables(translation.integers)
    about.number_of_continuous_variables = about.number_of_variables - len(integers)
    about.number_of_integer_variables = len(integers)
    about.number_of_binary_variables = sum(variable.is_binary() for variable in integers)
    about.number_of_nonzeros = problem.A.nnz
    about.number_of_second_order_cones = len(problem.cones.second_order + problem.cones.rotated)
    about.number_of_semidefinite_cones = len(problem.cones.semidefinite)
    about.largest_semidefinite_order = max(problem.cones.orders, default=0)

    solver = results.solver
    solver.status, solver.termination_condition, advice = _REPORTS[outcome.status]
    # Pyomo writes text unquoted, so a solver's line breaks or mixed quotes would spoil the YAML.
    log = [" ".join(line.replace('"', "'").split()) for line in outcome.log]
    message = f"{outcome.status.value.capitalize()}. {advice}"
    if outcome.status is Status.INFEASIBLE:
        message = " ".join([message, *distinct_hints(translation.hints)])
    if outcome.status is not Status.OPTIMAL:
        message += f" ({log[-1]})"
    solver.message = solver.termination_message = message
    solver.outcome = outcome.status.value
    solver.backend = outcome.backend
    solver.iterations = outcome.iterations
    solver.attempts = log
    # Each of these four is None if the outcome has no residuals, or no point.
    residuals = outcome.residuals
    solver.primal_residual = residuals and residuals.primal
    solver.dual_residual = residuals and residuals.dual
    solver.objective_error = residuals and residuals.objective
    solver.objective_value = outcome.point and translation.objective_value(outcome.point.x)

    # The problem minimises, so its optimum lies in [bound, attained]. `sense` turns that back.
    attained = math.inf
    bound = outcome.lower_bound
    if outcome.point is not None and is_feasible(translation, outcome):
        attained = sense * solver.objective_value
        # The problem's objective may have lost digits as its squares were multiplied out. So only
        # the gap is taken from it, and the value from the model's own expression.
        bound = attained - max(problem.objective(outcome.point.x) - bound, 0.0)
    about.lower_bound, about.upper_bound = sorted([sense * bound, sense * attained])
    return results


def is_feasible(translation: Translation, outcome: Outcome) -> bool:
    """Return whether the outcome's point passed the check of all constraints.

    A search over integers keeps only such points, also when it is stopped. No point counts if the
    model has `caveats`: reasons why its coefficients are too inexact to prove anything.
    """
    if outcome.point is None or translation.caveats:
        return False
    is_incumbent = len(translation.integers) > 0 and outcome.status in (*LIMITS, Status.INACCURATE)
    return outcome.status is Status.OPTIMAL or is_incumbent


def load(model: Any, translation: Translation, outcome: Outcome) -> None:
    """Put the outcome's point into the model's variables and suffixes: all of it, or nothing."""
    point = outcome.point
    assert point is not None
    values = list(translation.values(point.x))
    suffixes = import_suffixes(model)

    def store() -> None:
        load_values(values)
        for name, suffix in suffixes.items():
            suffix.clear()
            if name in ("dual", "rc"):
                suffix.update(translation.multipliers(point, of_bounds=name == "rc"))
        if isinstance(model, Model):
            # ``model.solutions.store_to`` writes this record out, with the Vars' own values.
            solution, symbols = _solution(outcome, (), suffixes)
            model.solutions.clear(clear_symbol_maps=False)
            model.solutions.add_symbol_map(symbols)
            model.solutions.add_solution(solution, id(symbols))

    undo = [saved_values(variable for variable, _ in values)]
    undo += map(_saved_suffix, suffixes.values())
    if isinstance(model, Model):
        undo.append(saved_attributes(model.solutions))
    all_or_nothing(store, *undo)


def saved_solution(model: Any) -> Undo:
    """Return a function that gives a model its present values, suffixes and solution back."""
    if is_kernel(model):
        variables = list(model.components(ctype=IVariable, active=None))
    else:
        variables = list(model.component_data_objects(Var, descend_into=(Block, Disjunct)))
    fresh = [(v, v.value) for v in variables if not v.stale and v.value is not None]
    steps = [saved_values(variables), *map(_saved_suffix, import_suffixes(model).values())]
    if isinstance(model, Model):
        steps.append(saved_attributes(model.solutions))

    def restore() -> None:
        for step in steps:
            step()
        if fresh:  # a later solve has made them stale
            load_values(fresh)

    return restore


def _saved_suffix(suffix: Any) -> Undo:
    """Return a function that gives a suffix its present entries back."""
    entries = list(suffix.items())

    def restore() -> None:
        suffix.clear()
        suffix.update(entries)

    return restore


def keep_solution(
    results: SolverResults, model: Any, translation: Translation, outcome: Outcome
) -> None:
    """Put the outcome's point into the results, from where Pyomo can load it later."""
    assert outcome.point is not None
    multipliers = {
        name: ComponentMap(translation.multipliers(outcome.point, of_bounds=name == "rc"))
        for name in import_suffixes(model).keys() & {"dual", "rc"}
    }
    solution, symbols = _solution(outcome, translation.values(outcome.point.x), multipliers)
    if translation.objective is not None:
        symbols.addSymbol(translation.objective, "objective")
        solution.objective["objective"] = {"Value": results.solver.objective_value}

    results.solution.insert(solution)
    if is_kernel(model):
        # ``load_solution`` reads these. As fields they would be written too, which JSON refuses.
        vars(solution).update(symbol_map=symbols, default_variable_value=None)
    else:
        set_symbol_map(results, symbols)


def _solution(
    outcome: Outcome, values: Iterable[tuple[Any, float]], multipliers: Mapping[str, Any]
) -> tuple[Solution, SymbolMap]:
    """Return Pyomo's record of a solution, and the map from its labels to the model's components.

    `values` pairs variables with numbers. `multipliers` may hold, under "dual" and under "rc", a
    map from components to their multipliers.
    """
    solution = LastingSolution()
    symbols = SymbolMap()
    solution.status = _SOLUTION_STATUSES.get(outcome.status, SolutionStatus.other)
    entries = {id(variable): (variable, {"Value": value}) for variable, value in values}
    for variable, cost in multipliers.get("rc", {}).items():
        _, entry = entries.setdefault(id(variable), (variable, {"Value": variable.value}))
        entry["Rc"] = cost
    for number, (variable, entry) in enumerate(entries.values()):
        symbols.addSymbol(variable, f"x{number}")
        solution.variable[f"x{number}"] = entry
    for number, (constraint, dual) in enumerate(multipliers.get("dual", {}).items()):
        symbols.addSymbol(constraint, f"c{number}")
        is_cone = isinstance(dual, tuple)
        solution.constraint[f"c{number}"] = {"Dual": _ConeDual(dual) if is_cone else dual}
    return solution, symbols
