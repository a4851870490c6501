"""Solving a model at each point of a grid of parameters, and tabulating the results.

For each point, a `_Job` calls the user's function to build a model, solves it, and evaluates the
user's *measures*, which are functions of the solved model. The points run here in turn, or on an
executor. A long study should not be lost to one bad point, so errors become text in its row.
"""

from __future__ import annotations

import contextlib
import inspect
import itertools
import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo_mjls.problem.reading.matching import python_scalar
from pyomo_mjls.solvers.plugins import ConicSolver, CvxpySolver
from pyomo_mjls.support.table import Table
from pyomo_mjls.workflows.solving import SolverCall, checked_model
from pyomo_mjls.workflows.workers import checked_executor, run_tasks

logger = logging.getLogger(__name__)

_Row = dict[str, Any]

_RESULT_COLUMNS = ("status", "objective", "time")

# Pyomo walks expressions with visitors that a whole process shares, so threads must take turns.
_PYOMO_LOCK = threading.RLock()


def _renew_lock() -> None:
    """Give a forked child a free lock, since the thread that may hold the old one is gone."""
    global _PYOMO_LOCK
    _PYOMO_LOCK = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def run_study(
    build: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    *,
    measures: Mapping[str, Callable[[Any], Any]] | None = None,
    solver: str = "mjls",
    options: Mapping[str, Any] | None = None,
    timelimit: float | None = None,
    gap: float | None = None,
    warmstart: bool = True,
    executor: Any = None,
    progress: bool = True,
) -> Table:
    """Build and solve a model for each combination of some parameters.

    A point that fails, or kills its worker, is a row like the others.

    With one of Pyomo's own solvers, `gap` is refused, and so is a `timelimit` that the solver would
    ignore. The status is then Pyomo's termination condition. For warm starts, put the keywords that
    change the model's shape first in the grid. The models are not returned, so to keep a policy,
    measure ``m.policy.controller()``.

    On Linux, a worker process runs each point in a fork of itself, so a crash ends only that point.
    The worker never sees what a point changed: load shared data in its initializer. On macOS and
    Windows a crash ends the worker, and a ``ProcessPoolExecutor`` then loses its unfinished points.

    Set ``OPENBLAS_NUM_THREADS=1``. With more threads the workers compete for cores, and OpenBLAS
    can hang a process that forks. Dask needs this package on each worker, and one thread for each.
    Do not use Pyomo in threads of your own while a study runs in the same process.

    Parameters
    ----------
    build : callable
        Takes a point of the grid as keywords, and returns a new Pyomo model (environ or kernel).
    grid : dict
        The values of each keyword. The key "solver" picks the solver, and `build` does not get it.
    measures : dict, optional
        For each further column, a function of the model. It is called after an optimal solve only.
    solver : str
        A name that ``SolverFactory`` knows, for a grid that has no "solver".
    options, timelimit, gap : optional
        The solver's own options, and the seconds and the relative gap for each solve.
    warmstart : bool
        Start each solve from the last one whose model had the same shape. That applies to the
        solvers of "mjls", when there is no executor.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the points run. It is left open. The default is here, one after another. Threads
        take turns to build and to measure, because Pyomo is not thread-safe.
    progress : bool
        Show a progress bar, if tqdm is installed.

    Returns
    -------
    Table
        One row for each point, with the last keyword varying fastest. The columns are the keywords,
        ``status``, ``objective`` (None unless optimal), the ``time`` of the solve in seconds, the
        measures, and the text of any ``error``. The status is the solver's, or "error" if an
        exception or a dead worker came before it.
    """
    axes = _checked_grid(grid)
    measures = _checked_measures(measures, axes)
    _require_keywords(build, [name for name in axes if name != "solver"])
    executor = checked_executor(executor)
    call = SolverCall.read(options, timelimit, gap, warmstart and executor is None)
    job = _Job(build, measures, solver, call, kept_solvers={})

    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    tasks = {n: partial(job.run, point) for n, point in enumerate(points)}
    sequential = ((n, task()) for n, task in tasks.items())
    # Closing the generator cancels the pending tasks, as after Ctrl-C.
    with contextlib.closing(
        sequential if executor is None else run_tasks(tasks, executor)
    ) as finished:
        results = _with_progress_bar(finished, len(tasks)) if progress else finished
        rows = {n: _as_row(result) for n, result in results}

    columns = (*axes, *_RESULT_COLUMNS, *measures, "error")
    # Whatever a point did not get as far as is None.
    table = Table(columns, [dict.fromkeys(columns) | p | rows[n] for n, p in enumerate(points)])
    if errors := [error for error in table["error"] if error]:
        logger.warning("%d of %d points had errors. First: %s", len(errors), len(table), errors[0])
    return table


@dataclass(frozen=True, eq=False)
class _Job:
    """What is done at every point. It travels to the workers, and the models never travel back.

    `kept_solvers` has, by name, the solvers that hold the last solution for a warm start.
    """

    build: Callable[..., Any]
    measures: Mapping[str, Callable[[Any], Any]]
    solver: str
    call: SolverCall
    kept_solvers: dict[str, Any]

    def run(self, point: Mapping[str, Any]) -> _Row:
        """Return a point's results, with the text of whatever went wrong."""
        keywords = dict(point)
        name = keywords.pop("solver", self.solver)
        row: _Row = {"status": "error"}
        errors: list[str] = []
        with _recording_errors(errors, "Building"), _PYOMO_LOCK:
            model = checked_model(self.build(**keywords))
        if not errors:
            with _recording_errors(errors, "Solving"):
                row = self._solve(model, name)
        if row["status"] == "optimal":
            for column, measure in self.measures.items():
                with _recording_errors(errors, f"Measuring {column!r}"), _PYOMO_LOCK:
                    row[column] = python_scalar(measure(model))
        return row | {"error": "; ".join(errors) or None}

    def _solve(self, model: Any, name: str) -> _Row:
        """Solve a model with the solver of this name, and return the `_RESULT_COLUMNS`."""
        with _PYOMO_LOCK:
            solver = self.call.solver(name, self.kept_solvers)
        # CVXPY and Pyomo's own interfaces keep global state. Our other plugins have none.
        stateless = isinstance(solver, ConicSolver) and not isinstance(solver, CvxpySolver)
        with contextlib.nullcontext() if stateless else _PYOMO_LOCK:
            started = time.monotonic()
            outcome = self.call.run(model, solver)
            return {
                "status": outcome.status,
                "objective": outcome.objective,
                "time": time.monotonic() - started,
            }


@contextlib.contextmanager
def _recording_errors(errors: list[str], activity: str) -> Iterator[None]:
    """Append the text of any error in the body to `errors`, and go on. Ctrl-C still stops."""
    try:
        yield
    except (Exception, SystemExit) as error:
        errors.append(f"{activity}: {_one_line(error)}")


def _one_line(error: BaseException) -> str:
    """Return "ErrorType: message" on one line, or the type alone if there is no message."""
    return " ".join([f"{type(error).__name__}:", *str(error).split()]).removesuffix(":")


def _as_row(result: _Row | Exception) -> _Row:
    """Return a task's row, or an error row if the executor gave an exception in its place."""
    if isinstance(result, Exception):
        return {"status": "error", "error": f"In the executor: {_one_line(result)}"}
    return result


def _with_progress_bar(
    finished: Iterable[tuple[int, Any]], total: int
) -> Iterable[tuple[int, Any]]:
    """Return the same results, counted by a progress bar if tqdm is installed."""
    try:
        from tqdm import tqdm  # type: ignore[import-untyped]
    except ImportError:
        return finished
    return tqdm(finished, total=total, unit="point")


def _checked_grid(grid: Any) -> dict[str, list[Any]]:
    """Return the grid as a non-empty list of plain Python values for each keyword, or raise."""
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise TypeError(
            f"grid must be a dict from keywords to their values, but is {grid!r}. "
            "Write it as {'memory': [0, 1, 2]}."
        )
    axes = {}
    for name, values in grid.items():
        if name in (*_RESULT_COLUMNS, "error"):
            raise ValueError(
                f"grid must not have the key {name!r}, which is a column of the result. "
                "Rename that keyword of build."
            )
        if isinstance(values, str | bytes | Mapping | Set) or not isinstance(
            python_scalar(values), Iterable
        ):
            raise TypeError(
                f"grid[{name!r}] must list values in order, but is {values!r}. "
                "Pass a list, even of a single value."
            )
        axes[name] = [python_scalar(item) for item in values]
        if not axes[name]:
            raise ValueError(f"grid[{name!r}] must have a value, but is empty. Add one or drop it.")
    return axes


def _checked_measures(measures: Any, keywords: Iterable[str]) -> dict[str, Callable[[Any], Any]]:
    """Return the measures as a dict of functions whose names no other column has, or raise."""
    measures = {} if measures is None else measures
    if not isinstance(measures, Mapping) or not all(
        isinstance(name, str) and callable(measure) for name, measure in measures.items()
    ):
        raise TypeError(
            f"measures must be a dict from names to functions of the model, but is {measures!r}. "
            "Write it as {'size': lambda m: m.policy.n_parameters}."
        )
    if taken := [name for name in measures if name in (*keywords, *_RESULT_COLUMNS, "error")]:
        raise ValueError(
            f"measures must have new names, but {taken[0]!r} is a column already. Rename it."
        )
    return dict(measures)


def _require_keywords(build: Any, keywords: list[str]) -> None:
    """Raise before any point is run, unless `build` can be called with just these keywords."""
    try:
        inspect.signature(build).bind(**dict.fromkeys(keywords))
    except TypeError as error:
        raise TypeError(
            f"build must be a function that takes the grid's keywords {keywords}, but is not "
            f"({error}). Match the keys of grid to its arguments."
        ) from None
