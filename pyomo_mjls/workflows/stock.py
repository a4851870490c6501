"""One solve with a *stock* solver, one of Pyomo's own, that keeps to a time limit.

Pyomo has five kinds of interface, and each takes the keyword ``timelimit`` in its own way.

- A direct or a persistent one, such as "gurobi_direct", accepts it and never reads it.
- One that runs a program, such as "cbc", may pass it on. It kills the program a little later.
- Those of ``contrib.appsi`` and ``contrib.solver`` pass it on, but the solver's own option
  prevails. The latter also keep it for all later solves.

So the limit is given as the solver's own option wherever that is known, and the solver object is
put back as it was.
"""

from __future__ import annotations

import contextlib
import math
import subprocess
from collections.abc import Iterator, Mapping
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.solver import SystemCallSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_mjls.backends.adapters.base import SHORTEST_RUN

_TIME_OPTIONS = {
    "baron": "MaxTime",
    "cbc": "sec",
    "cplex": "timelimit",
    "cuopt": "time_limit",
    "glpk": "tmlim",
    "gurobi": "TimeLimit",
    "highs": "time_limit",
    "ipopt": "max_cpu_time",
    "mosek": "dparam.optimizer_max_time",
    "scip": "limits/time",
    "xpress": "timelimit",
}
"""Each solver's option for its seconds, by how the names of its interfaces' classes begin."""

_WHOLE_SECONDS = _TIME_OPTIONS["glpk"]
"""The one that takes no fraction."""

_OVERWRITTEN = "time_limit", "load_solutions", "raise_exception_on_nonoptimal_result", "tee"
"""The settings that a solve through ``contrib.solver`` leaves changed."""


def require_time_limit(solver: Any) -> None:
    """Raise if there is no way to limit a solver's time. A ``solve`` not of Pyomo's is trusted."""
    reads_keyword = isinstance(solver, SystemCallSolver) or _has_config(solver)
    if _is_pyomos(solver.solve) and not reads_keyword and _time_option(solver) is None:
        raise ValueError(
            f"timelimit must be None for {type(solver).__name__}, which would ignore it. Give the "
            "solver's own limit in options, or use 'mjls'."
        )


def solve_with_stock(
    solver: Any, model: Any, options: Mapping[str, Any], timelimit: float | None
) -> SolverResults:
    """Solve without loading, with `options` on top of the solver's own, and for this call only."""
    options = {**getattr(solver, "options", {}), **options}
    seconds = None if timelimit is None else max(timelimit, SHORTEST_RUN)
    if seconds is not None and (option := _time_option(solver)):
        options = _with_time_limit(options, option, seconds)
        seconds = options[option]
    if isinstance(solver, PersistentSolver):
        solver = type(solver)()  # the given one may hold another model
        solver.set_instance(model)
    try:
        with _keeping_config(solver) if _has_config(solver) else contextlib.nullcontext():
            return solver.solve(model, options=options, timelimit=seconds, load_solutions=False)
    except subprocess.TimeoutExpired:
        results = SolverResults()
        results.solver.status = SolverStatus.aborted
        results.solver.termination_condition = TerminationCondition.maxTimeLimit
        return results


def _time_option(solver: Any) -> str | None:
    """Return the name of the solver's own option for its seconds, if that is known."""
    classes = [kind.__name__.lower() for kind in type(solver).__mro__ if _is_pyomos(kind)]
    known = (o for name, o in _TIME_OPTIONS.items() if any(c.startswith(name) for c in classes))
    return next(known, None)


def _with_time_limit(options: Mapping[str, Any], option: str, seconds: float) -> dict[str, Any]:
    """Return the options with this limit, or with their own if that is shorter."""
    spellings = [name for name in options if _plain(name) == _plain(option)]
    # A solver takes a number that is not positive for no limit, if it takes one at all.
    seconds = min([seconds, *(float(options[n]) for n in spellings if float(options[n]) > 0)])
    others = {name: options[name] for name in options if name not in spellings}
    return others | {option: math.ceil(seconds) if option == _WHOLE_SECONDS else seconds}


def _plain(option: Any) -> str:
    """Return an option's name without case and underscores, which some solvers ignore."""
    return str(option).replace("_", "").lower()


def _is_pyomos(definition: Any) -> bool:
    """Say whether a class or a function comes with Pyomo."""
    return definition.__module__.startswith("pyomo.")


def _has_config(solver: Any) -> bool:
    """Say whether a solver has the settings of ``contrib.appsi`` or ``contrib.solver``."""
    config = getattr(solver, "config", None)
    return isinstance(config, ConfigDict) and "time_limit" in config


@contextlib.contextmanager
def _keeping_config(solver: Any) -> Iterator[None]:
    """Undo what the body does to the ``config`` and the ``options`` of such a solver."""
    config = solver.config
    options = solver.options
    settings = {name: config[name] for name in _OVERWRITTEN if name in config}
    entries = dict(options)
    try:
        yield
    finally:
        # One kind replaces these two objects, and the other changes their content.
        solver.config = config
        solver.options = options
        for name, setting in settings.items():
            solver.config[name] = setting
        for name in set(solver.options) - entries.keys():
            del solver.options[name]
        solver.options.update(entries)
