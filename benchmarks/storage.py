"""How near one call of `refine` comes to the optimum over all policies, on storage problems.

The optima are from dynamic programming on a grid, good to 0.1%. That of Brazil is a lower bound
from stochastic dual dynamic programming, which simulation confirms to 2%. Its data are not in the
project: set MJLS_BRAZIL to a file as `storage_problems.brazil` describes it.
"""

import os
import time

import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks import storage_problems as problems
from benchmarks.measure import isolated, run_suites

GAP, SECONDS = 0.005, 55

CASES = [
    (problems.hydro, 12, 90.42),
    (problems.hydro, 24, 262.7),
    (problems.hydro, 120, 1635.6),
    (problems.climate, 12, 83_995),
    (problems.weekly, 20, 104.307),
    (problems.house, 24, None),
    (problems.house, 48, None),
    (problems.supply_chain, 12, None),
    (problems.hydro_with_tail, 12, None),
]


def refined(build, horizon: int, optimum: float | None, *data) -> dict:
    """Build a model, refine it from its first cells, and verify the design."""
    pyo.SolverFactory("mjls").solve(problems.hydro(2))
    started = time.perf_counter()
    model = build(horizon, *data)
    gap = mj.refine(model, gap=GAP, timelimit=SECONDS, progress=False)
    solved = time.perf_counter()
    report = mj.verify(model)
    return {
        "problem": build.__name__,
        "N": horizon,
        "design": gap.design,
        "bound": gap.bound,
        "above": optimum and f"{gap.design / optimum - 1:.1%}",
        "below": optimum and f"{1 - gap.bound / optimum:.1%}",
        "cells": model.policy.cells,
        "stopped": gap.stopped,
        "total s": solved - started,
        "verify s": time.perf_counter() - solved,
        "verified": str(report.ok),
    }


def refinements():
    """Each problem from 10 cells, with a time limit."""
    for case in CASES:
        yield isolated(refined, *case)
    if path := os.environ.get("MJLS_BRAZIL"):
        yield isolated(refined, problems.brazil, 12, 18.16e6, path)


if __name__ == "__main__":
    run_suites(refinements)
