"""One solve with any solver, for the workflows that make many.

`run_study`, `RecedingHorizon` and `find_conflicts` take the name of any Pyomo solver. This
package's own, the `ConicSolver` plugins "mjls" and "mjls.*", take other keywords than the rest and
report in other words. `SolverCall` hides that difference, and returns a `SolveOutcome`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock
from pyomo.opt import SolverStatus

from pyomo_mjls.components.flavours import flavour_of
from pyomo_mjls.problem.reading.arrays import real_number
from pyomo_mjls.solvers.plugins import ConicSolver, solver_named
from pyomo_mjls.workflows.stock import require_time_limit, solve_with_stock


@dataclass(frozen=True)
class SolveOutcome:
    """How a solve ended, in the same form for any solver.

    `status` is "optimal" only if the solution was loaded. `objective` is None otherwise, and if the
    model has none. `message` is a sentence for the user.
    """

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
    """The settings with which each of many models is solved.

    They are the solver's own options, the seconds and the relative optimality gap for each solve,
    and whether a solve starts from the solution of the last.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    timelimit: float | None = None
    gap: float | None = None
    warmstart: bool = False

    @classmethod
    def read(cls, options: Any, timelimit: Any, gap: Any, warmstart: Any) -> SolverCall:
        """Check the arguments as users give them."""
        return cls(
            timelimit=optional_nonnegative("timelimit", timelimit),
            gap=optional_nonnegative("gap", gap),
            options=dict(options or {}),
            warmstart=bool(warmstart),
        )

    def solver(self, name: str, kept: dict[str, Any]) -> Any:
        """Return the solver of this name, or raise if it would ignore the time limit or the gap.

        For a warm start, one of ours is cached in `kept`, and holds the last solution. Any other
        solver is new each time, because a persistent one would not see that a parameter, such as
        the initial state, has changed.
        """
        # A name that is no string may not be hashable. It goes on to `find_solver`.
        solver = (isinstance(name, str) and kept.get(name)) or find_solver(name)
        if not isinstance(solver, ConicSolver):
            self._require_limits(solver)
        elif self.warmstart:
            kept[name] = solver
        return solver

    def run(self, model: Any, solver: Any) -> SolveOutcome:
        """Solve a model, and load the solution only if it is optimal."""
        flavour = flavour_of(model)  # hides whether it is from pyomo.environ or pyomo.kernel
        if isinstance(solver, ConicSolver):
            report = solver.solve(
                model,
                options=dict(self.options),
                timelimit=self.timelimit,
                gap=self.gap,
                warmstart=self.warmstart,
                load_solutions="optimal",
            ).solver
            status = report.outcome
            message = report.message
        else:
            results = solve_with_stock(solver, model, self.options, self.timelimit)
            status = str(results.solver.termination_condition)
            if status in ("optimal", "globallyOptimal"):
                status = "optimal" if results.solver.status == SolverStatus.ok else "inaccurate"
            message = f"The solver ended as {status}."
            if status == "optimal":
                flavour.load(model, results)
        if status != "optimal":
            return SolveOutcome(status, None, message)
        objective = next(iter(flavour.objectives(model)), None)
        return SolveOutcome(status, None if objective is None else float(value(objective)), message)

    def _require_limits(self, solver: Any) -> None:
        """Raise unless a solver other than ours keeps to the limits that are set."""
        if self.gap is not None:
            raise ValueError(
                "gap is for the solvers 'mjls' and 'mjls.*'. Give any other its own, in options."
            )
        if self.timelimit is not None:
            require_time_limit(solver)


def optional_nonnegative(name: str, given: Any) -> float | None:
    """Return an argument as None or as a number that is not negative, or raise."""
    number = None if given is None else real_number(name, given)
    if number is not None and number < 0:
        raise ValueError(f"{name} must not be negative, but is {number:g}. None means no {name}.")
    return number
