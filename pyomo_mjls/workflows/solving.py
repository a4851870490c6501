"""One solve with any solver, for the workflows that make many."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock
from pyomo.opt import SolverFactory, SolverStatus, TerminationCondition

from pyomo_mjls.components.flavours import flavour_of
from pyomo_mjls.problem.reading.arrays import real_number
from pyomo_mjls.solvers.plugins import ConicSolver

_PROVEN = (TerminationCondition.optimal, TerminationCondition.globallyOptimal)


@dataclass(frozen=True)
class Ending:
    """How a solve ended, in the same words for any solver."""

    status: str
    objective: float | None
    message: str


def find_solver(name: str) -> Any:
    """Return a new solver of this name, or raise if it cannot be run."""
    if not isinstance(name, str) or name.partition(":")[0] not in SolverFactory:
        raise ValueError(
            f"solver must be a name that SolverFactory knows, but is {name!r}. Pass one such as "
            "'mjls', 'mjls.clarabel' or 'mjls.scs'."
        )
    solver = SolverFactory(name)
    if not solver.available(exception_flag=False):
        raise ValueError(
            f"solver must be available, but {name!r} is not. Install it or use 'mjls'."
        )
    return solver


def checked_timelimit(timelimit: Any) -> float | None:
    """Return a time limit as seconds, or None for no limit."""
    seconds = None if timelimit is None else real_number("timelimit", timelimit)
    if seconds is not None and seconds < 0:
        raise ValueError(
            f"timelimit must not be negative, but is {seconds:g}. None means no limit."
        )
    return seconds


def checked_model(model: Any) -> Any:
    """Return what a user's ``build`` returned, if that is a model."""
    if not isinstance(model, BlockData | IBlock):
        raise TypeError(
            f"build must return a Pyomo model, but returned a {type(model).__name__}. "
            "End it with 'return model'."
        )
    return model


def solve_once(
    model: Any, solver: Any, options: Mapping[str, Any] | None, timelimit: float | None
) -> Ending:
    """Solve a model, and load the solution only if it is optimal."""
    results = solver.solve(
        model, load_solutions=False, options=dict(options or {}), timelimit=timelimit
    )
    report, flavour = results.solver, flavour_of(model)
    if isinstance(solver, ConicSolver):
        status, message = report.outcome, report.message
    else:
        status = str(report.termination_condition)
        if report.termination_condition in _PROVEN:
            status = "optimal" if report.status == SolverStatus.ok else "inaccurate"
        message = f"The solver ended as {status}."
    if status != "optimal":
        return Ending(status, None, message)
    flavour.load(model, results)
    objective = next(iter(flavour.objectives(model)), None)
    return Ending(status, None if objective is None else float(value(objective)), message)
