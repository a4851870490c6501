"""One solve with any solver, for the workflows that make many."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock
from pyomo.opt import SolverStatus, TerminationCondition

from pyomo_mjls.components.flavours import flavour_of
from pyomo_mjls.problem.reading.arrays import real_number
from pyomo_mjls.solvers.plugins import ConicSolver, solver_named

_PROVEN = (TerminationCondition.optimal, TerminationCondition.globallyOptimal)


@dataclass(frozen=True)
class Ending:
    """How a solve ended, in the same words for any solver."""

    status: str
    objective: float | None
    message: str


def find_solver(name: str) -> Any:
    """Return a new solver of this name, or raise if it cannot be run."""
    solver = solver_named(name)
    if not solver.available(exception_flag=False):
        raise ValueError(
            f"solver must be available, but {name!r} is not. Install it or use 'mjls'."
        )
    return solver


def checked_model(model: Any) -> Any:
    """Return what a user's ``build`` returned, if that is a model."""
    if not isinstance(model, BlockData | IBlock):
        raise TypeError(
            f"build must return a Pyomo model, but returned a {type(model).__name__}. "
            "End it with 'return model'."
        )
    return model


@dataclass(frozen=True)
class SolverCall:
    """The terms on which each of many models is solved."""

    options: Mapping[str, Any] = field(default_factory=dict)
    timelimit: float | None = None
    gap: float | None = None
    warmstart: bool = False

    @classmethod
    def read(cls, options: Any, timelimit: Any, gap: Any, warmstart: Any) -> SolverCall:
        """Check the arguments as users give them."""
        limits = _optional_size("timelimit", timelimit), _optional_size("gap", gap)
        return cls(dict(options or {}), *limits, bool(warmstart))

    def solver(self, name: str, kept: dict[str, Any]) -> Any:
        """Return the solver of this name. Only ours are `kept`, for the solution that they hold.

        Others are new each time, because a persistent one would not see that x0 has moved.
        """
        solver = (isinstance(name, str) and kept.get(name)) or find_solver(name)
        if self.warmstart and isinstance(solver, ConicSolver):
            kept[name] = solver
        return solver

    def run(self, model: Any, solver: Any) -> Ending:
        """Solve a model, and load the solution only if it is optimal."""
        terms: dict[str, Any] = {"options": dict(self.options), "timelimit": self.timelimit}
        flavour = flavour_of(model)
        if isinstance(solver, ConicSolver):
            terms |= {"gap": self.gap, "warmstart": self.warmstart}
            report = solver.solve(model, **terms, load_solutions="optimal").solver
            status = report.outcome
            message = report.message
        elif self.gap is not None:
            raise ValueError(
                "gap is for the solvers 'mjls' and 'mjls.*'. Give any other its own, in options."
            )
        else:
            results = solver.solve(model, **terms, load_solutions=False)
            status = str(results.solver.termination_condition)
            if results.solver.termination_condition in _PROVEN:
                status = "optimal" if results.solver.status == SolverStatus.ok else "inaccurate"
            message = f"The solver ended as {status}."
            if status == "optimal":
                flavour.load(model, results)
        if status != "optimal":
            return Ending(status, None, message)
        objective = next(iter(flavour.objectives(model)), None)
        return Ending(status, None if objective is None else float(value(objective)), message)


def _optional_size(name: str, given: Any) -> float | None:
    size = None if given is None else real_number(name, given)
    if size is not None and size < 0:
        raise ValueError(f"{name} must not be negative, but is {size:g}. None means no {name}.")
    return size
