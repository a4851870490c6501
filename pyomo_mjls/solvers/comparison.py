"""`compare_solvers`: one model solved on several solvers, as a table of results and times."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import Any

from pyomo_mjls.backends.adapters import Mosek, behind_cvxpy
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.options import read_amount
from pyomo_mjls.solvers.plugins import ConicSolver, solver_named
from pyomo_mjls.solvers.reading.translation import translate
from pyomo_mjls.support.errors import ModelTooLargeError
from pyomo_mjls.support.table import Table

logger = logging.getLogger(__name__)

_COLUMNS = ("solver", "status", "value", "residual", "time")

# CVXPY's solvers for semidefinite cones, apart from those that have an adapter of their own.
_THROUGH_CVXPY = ("COPT", "CVXOPT", "SDPA")


def compare_solvers(
    model: Any, solvers: Iterable[str] | None = None, *, timelimit: float | None = None
) -> Table:
    """Solve a model on each solver, and leave its values as they are.

    Parameters
    ----------
    model
        A model or a block, of ``pyomo.environ`` or of ``pyomo.kernel``.
    solvers
        Names such as "mjls.scs" or "mjls.cvxpy:CVXOPT". By default, every available solver that
        takes semidefinite cones.
    timelimit
        Seconds for each solver.

    Returns
    -------
    Table
        One row for each solver, with its ``status``, the objective's ``value``, the larger of the
        relative primal and dual ``residual``, and the ``time`` in seconds. The time covers all
        attempts and the checks of their answers, but not the reading of the model.

        The status is "optimal", "inaccurate", "infeasible", "unbounded", "infeasible or unbounded",
        "iteration limit", "time limit" or "failed". The value and the residual are None if there is
        no point. A solver that cannot be run here is "unavailable", and one that cannot take the
        model's cones, or for which they are too large, is "unsupported".
    """
    # This call is made only to raise for a model that no solver can take. `_table_row` catches the
    # same error, which then can only mean that one solver is unsuited.
    translate(model, deferred=False)
    read_amount("compare_solvers", "timelimit", timelimit)
    if isinstance(solvers, str):
        solvers = [solvers]
    plugins = [
        (name, _conic_solver_named(name))
        for name in (_available_names() if solvers is None else solvers)
    ]
    return Table(
        _COLUMNS, [(name, *_table_row(name, plugin, model, timelimit)) for name, plugin in plugins]
    )


def _available_names() -> list[str]:
    """Return the names of the available solvers that take semidefinite cones."""
    names = ["mjls.clarabel", "mjls.scs"]  # the package depends on these two
    if Mosek.available():
        names.append("mjls:mosek")  # "mjls" with the option solver="mosek", in Pyomo's notation
    return names + [f"mjls.cvxpy:{n}" for n in _THROUGH_CVXPY if behind_cvxpy(n).available()]


def _conic_solver_named(name: str) -> ConicSolver:
    """Return a new solver of this name, which must be one of this package's."""
    if isinstance(plugin := solver_named(name), ConicSolver):
        return plugin
    raise ValueError(
        f"compare_solvers got the solver {name!r}; expected one whose answers it can check, "
        f"such as {', '.join(_available_names())}."
    )


def _table_row(
    name: str, plugin: ConicSolver, model: Any, timelimit: float | None
) -> tuple[Any, ...]:
    """Solve without loading, and return the status, the value, the residual and the time."""
    if not plugin.available():
        return "unavailable", None, None, None
    try:
        report = plugin.solve(model, timelimit=timelimit, load_solutions=False).solver
    except (UnsupportedModelError, ModelTooLargeError):
        return "unsupported", None, None, None
    except Exception as error:  # one solver's trouble must not cost the other rows
        logger.warning("compare_solvers: '%s' raised %r.", name, error)
        return "failed", None, None, None
    has_point = report.primal_residual is not None
    residual = max(report.primal_residual, report.dual_residual) if has_point else None
    return report.outcome, report.objective_value, residual, report.solve_time
