"""Timing one job in a process of its own, so that its peak memory is its own, and tables."""

import argparse
import logging
import math
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from unittest.mock import patch

import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks.problems import long_horizon
from pyomo_mjls.solvers.recomputation import ModelCheck

TIME_LIMIT = 240


def run_suites(*suites, default=None) -> None:
    """Print a table for each suite, a generator of rows, that the command line names."""
    named, default = {suite.__name__: suite for suite in suites}, default or suites
    parser = argparse.ArgumentParser(description="Print a Markdown table for each suite.")
    usual = ", ".join(suite.__name__ for suite in default)
    parser.add_argument("suite", nargs="*", help=f"any of {', '.join(named)}; by default {usual}")
    chosen = parser.parse_args().suite
    if unknown := set(chosen) - set(named):
        parser.error(f"no suite is called {unknown.pop()!r}; choose among {', '.join(named)}")
    for suite in [named[name] for name in chosen] or default:
        print(f"\n{suite.__name__}: {suite.__doc__}\n")
        print_table(suite())


def print_table(rows) -> None:
    """Print dicts as the rows of a Markdown table, each as soon as it is there."""
    for number, row in enumerate(rows):
        if not number:
            print("|", " | ".join(row), "|\n" + "| --- " * len(row) + "|")
        print("|", " | ".join(_cell(*item) for item in row.items()), "|", flush=True)


def _cell(column: str, value) -> str:
    if isinstance(value, float):
        return f"{value:.2f}" if column.endswith(" s") else f"{value:.6g}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def isolated(job, *args, **keywords) -> dict:
    """Run a job in a new process. Imports and a first small solve are not timed."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_memory, job, args, keywords).result()


def _with_memory(job, args, keywords) -> dict:
    logging.disable(logging.WARNING)
    row = job(*args, **keywords)
    return row | {"peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024}


@contextmanager
def timing(owner, name: str):
    """Collect the seconds that each call of a method takes."""
    seconds, method = [], getattr(owner, name)

    def timed(*arguments):
        started = time.perf_counter()
        found = method(*arguments)
        seconds.append(time.perf_counter() - started)
        return found

    with patch.object(owner, name, timed):
        yield seconds


def ours(
    build, *args, solver: str = "mjls", timelimit=TIME_LIMIT, gap=None, verify=False, **keywords
) -> dict:
    """From building the Pyomo model to loaded values, and through `verify` if that is asked.

    The check is a part of the solve.
    """
    pyo.SolverFactory(solver).solve(long_horizon(2))
    started = time.perf_counter()
    model = build(*args, **keywords)
    built = time.perf_counter() - started
    with timing(ModelCheck, "failure") as checks:
        results = pyo.SolverFactory(solver).solve(model, timelimit=timelimit, gap=gap)
    solved = time.perf_counter() - started
    report, problem = results.solver, results.problem
    is_refuted = verify and report.outcome == "optimal" and not mj.verify(model).ok
    total = time.perf_counter() - started
    return {
        "solver": report.backend,
        "status": "not verified" if is_refuted else report.outcome,
        "optimum": report.objective_value if report.outcome == "optimal" else None,
        "build s": built,
        "translate s": report.translate_time,
        "solve s": solved - built - report.translate_time,
        "check s": math.fsum(checks),
        "verify s": total - solved if verify else None,
        "total s": total,
        "iterations": report.iterations,
        "variables": problem.number_of_variables,
        "non-zeros": problem.number_of_nonzeros,
        "LMIs": problem.number_of_semidefinite_cones,
    }


def in_cvxpy(name: str, horizon: int, solver: str, backend: str | None = "CPP") -> dict:
    """From building a CVXPY model to its values, with the solver's default settings.

    `backend` builds the matrices. CVXPY 1.10's default, None, takes over 24 GB for all paths.
    """
    from benchmarks import cvxpy_models

    cvxpy_models.long_horizon(2).solve(solver)
    started = time.perf_counter()
    problem = getattr(cvxpy_models, name)(horizon)
    built = time.perf_counter() - started
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={}, canon_backend=backend)
    translated = time.perf_counter() - started
    problem.unpack_results(chain.solve_via_data(problem, data), chain, inverse)
    total = time.perf_counter() - started
    return {
        "solver": solver.lower(),
        "status": problem.status,
        "optimum": float(problem.value),
        "build s": built,
        "translate s": translated - built,
        "solve s": total - translated,
        "check s": None,
        "verify s": None,
        "total s": total,
        "iterations": problem.solver_stats.num_iters,
        "variables": data["A"].shape[1],
        "non-zeros": data["A"].nnz,
        "LMIs": len(data["dims"].psd),
    }
