"""Compare sizes and iterations with recorded ones, on small copies of the slow kinds of design.

Usage: python -m benchmarks.regressions [--record]

Counts do not depend on the machine, as seconds do. The exit status is 1 if one has grown, or if an
optimum has moved. After a change that was meant, `--record` writes the new figures.
"""

import argparse
import json
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks import growth, problems, stagewise
from benchmarks.measure import print_table, timing
from pyomo_mjls.workflows.solving import SolverCall

RECORDED = Path(__file__).with_name("recorded.json")

ALLOWED_GROWTH = {"iterations": 1.3, "peak kB": 1.3}
"""These vary with round-off and with the libraries' versions. Other counts may grow by 2%."""

OPTIMUM_TOLERANCE = 1e-4


def solved(build, *args, solver: str = "mjls", gap: float | None = None) -> dict:
    """Return the optimum of a design, its size as the solver saw it, and the iterations."""
    results = pyo.SolverFactory(solver).solve(build(*args), gap=gap, load_solutions="optimal")
    report, problem = results.solver, results.problem
    return {
        "status": str(report.outcome),
        "solver": report.backend,
        **({} if gap else {"optimum": report.objective_value}),
        "variables": problem.number_of_variables,
        "non-zeros": problem.number_of_nonzeros,
        "LMIs": problem.number_of_semidefinite_cones,
        "largest order": problem.largest_semidefinite_order,
        "iterations": report.iterations,
    }


def peak_memory(build, *args) -> dict:
    """Return the most memory that building takes."""
    tracemalloc.start()
    build(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"peak kB": peak // 1000}


def conflict_solves(count: int) -> dict:
    """Return how many solves it takes to find a conflict for each of so many caps."""
    with timing(SolverCall, "run") as solves:
        mj.find_conflicts(growth.capped(count, separate=True))
    return {"solves": len(solves)}


JOBS = {
    "robust masses, N = 4": partial(solved, problems.robust_masses, 4),
    "one mode, N = 20": partial(solved, problems.covariance_steering, 20),
    "stagewise, N = 20": partial(solved, stagewise.regulator, 20),
    "gap=0.01, N = 14": partial(solved, problems.random_regulator, 1, 14, gap=0.01),
    "portfolio with income, 3 assets": partial(solved, problems.portfolio, 3, 8, solver="mjls.scs"),
    "24 modes, N = 4": partial(solved, problems.many_modes, 4, 24, "sticky"),
    "mean bound, N = 100": partial(peak_memory, growth.mean_bound, 100, 2),
    "30 conflicts": partial(conflict_solves, 30),
}


def is_regression(figure: str, recorded, found) -> bool:
    """Say whether a figure has changed for the worse."""
    if isinstance(recorded, str) or found is None:
        return found != recorded
    if figure == "optimum":
        return abs(found - recorded) > OPTIMUM_TOLERANCE * abs(recorded)
    return found > ALLOWED_GROWTH.get(figure, 1.02) * recorded


def compare(recorded: dict, found: dict) -> list[dict]:
    """Return a row for each recorded figure of the jobs that were run."""
    return [
        {"job": job, "figure": figure, "recorded": before, "found": figures[figure]}
        | {"verdict": "WORSE" if is_regression(figure, before, figures[figure]) else "ok"}
        for job, figures in found.items()
        for figure, before in recorded[job].items()
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--record", action="store_true", help=f"rewrite {RECORDED.name}")
    record = parser.parse_args().record
    found = {name: job() for name, job in JOBS.items()}
    if record:
        RECORDED.write_text(json.dumps(found, indent=2) + "\n")
    rows = compare(json.loads(RECORDED.read_text()), found)
    print_table(rows)
    return int(any(row["verdict"] != "ok" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
