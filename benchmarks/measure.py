"""Timing one job in a process of its own, so that its peak memory is its own too."""

import logging
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pyomo.environ as pyo

from benchmarks.problems import long_horizon

TIME_LIMIT = 240


def isolated(job, *args, **keywords) -> dict:
    """Run a job in a new process. Imports and a first small solve are not timed."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_memory, job, args, keywords).result()


def _with_memory(job, args, keywords) -> dict:
    logging.disable(logging.WARNING)
    row = job(*args, **keywords)
    return row | {"peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024}


def ours(build, *args, solver: str = "mjls", **keywords) -> dict:
    """From building the Pyomo model to loaded values."""
    pyo.SolverFactory(solver).solve(long_horizon(2))
    started = time.perf_counter()
    model = build(*args, **keywords)
    built = time.perf_counter() - started
    results = pyo.SolverFactory(solver).solve(model, timelimit=TIME_LIMIT)
    total, report, problem = time.perf_counter() - started, results.solver, results.problem
    return {
        "solver": report.backend,
        "status": report.outcome,
        "optimum": report.objective_value if report.outcome == "optimal" else None,
        "build s": built,
        "translate s": report.translate_time,
        "solve s": total - built - report.translate_time,
        "total s": total,
        "iterations": report.iterations,
        "variables": problem.number_of_variables,
        "non-zeros": problem.number_of_nonzeros,
        "LMIs": problem.number_of_semidefinite_cones,
    }


def in_cvxpy(name: str, horizon: int, solver: str) -> dict:
    """From building a CVXPY model to its values, with the solver's default settings."""
    from benchmarks import cvxpy_models

    cvxpy_models.long_horizon(2).solve(solver)
    started = time.perf_counter()
    problem = getattr(cvxpy_models, name)(horizon)
    built = time.perf_counter() - started
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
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
        "total s": total,
        "iterations": problem.solver_stats.num_iters,
        "variables": data["A"].shape[1],
        "non-zeros": data["A"].nnz,
        "LMIs": len(data["dims"].psd),
    }
