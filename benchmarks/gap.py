"""A policy within 1% of the optimum on a long horizon, beside all paths on a short one.

Usage: python -m benchmarks.gap [horizon] [horizon of all paths] [number of random systems]
"""

import sys
import time

import pyomo.environ as pyo

from benchmarks import problems
from benchmarks.measure import TIME_LIMIT, in_cvxpy, isolated
from pyomo_mjls.support.table import Table

GAP = 0.01


def within_gap(build, *args) -> dict:
    """From building the model to loaded values, with the bounds that the solve reports."""
    pyo.SolverFactory("mjls").solve(problems.long_horizon(2))
    started = time.perf_counter()
    results = pyo.SolverFactory("mjls").solve(build(*args), gap=GAP, timelimit=TIME_LIMIT)
    return {
        "status": results.solver.outcome,
        "lower": results.problem.lower_bound,
        "upper": results.problem.upper_bound,
        "iterations": results.solver.iterations,
        "total s": time.perf_counter() - started,
    }


def main(horizon: int = 30, short: int = 7, systems: int = 5) -> None:
    paths = isolated(in_cvxpy, "long_horizon", short, "SCS")["total s"]
    print(f"All paths at N = {short}: {paths:.1f} s. The aim is a share of at most 0.5.")
    jobs = {"reference": (problems.long_horizon, horizon)}
    jobs |= {f"seed {seed}": (problems.random_regulator, seed, horizon) for seed in range(systems)}
    rows = [{"system": name} | isolated(within_gap, *job) for name, job in jobs.items()]
    rows = [row | {"share": row["total s"] / paths} for row in rows]
    print(Table(rows[0], rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
