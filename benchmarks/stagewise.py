"""The stagewise sweep: long horizons, an uncertain chain, and for ever.

Usage: python -m benchmarks.stagewise [suite ...]
"""

import math
import time

import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks.measure import in_cvxpy, isolated, ours, run_suites
from benchmarks.problems import random_system, reference_system


def regulator(horizon, lags=3, seed=None, radius=0) -> pyo.ConcreteModel:
    """The reference problem, or a random one, with `lags` as output memory and as delay."""
    plant = reference_system(1) if seed is None else random_system(seed, 1)
    chain = mj.MarkovChain(plant.chain.transition, plant.chain.initial, radius=radius)
    plant = plant.replace(chain=chain, horizon=horizon)
    if horizon == math.inf:
        balls, signal = mj.Ball(plant.d[0], 1), [plant.x[1], plant.u[0]]
    else:
        balls, signal = [mj.Ball(d, 1) for d in plant.d], plant.w
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        system=plant, uncertainty=balls, memory=1, output_memory=lags, disturbance_delay=lags
    )
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(signal))
    m.cost = pyo.Objective(expr=m.effort.bound)
    return m


def verified(horizon, **keywords) -> dict:
    """What verify finds for a design, and how long it takes."""
    m = regulator(horizon, **keywords)
    pyo.SolverFactory("mjls").solve(m)
    started = time.perf_counter()
    check = mj.verify(m)[m.effort]
    figures = {"bound": check.bound, "certified": check.certified, "attained": check.attained}
    return figures | {"verify s": time.perf_counter() - started}


def horizons():
    """The reference system, against every path written out in CVXPY."""
    yield {"model": "all paths", "N": 7} | isolated(in_cvxpy, "long_horizon", 7, "SCS")
    for N, lags in (10, 3), (30, 3), (100, 3), (100, 2):
        yield {"model": f"stagewise {lags}, {lags}", "N": N} | isolated(ours, regulator, N, lags)


def systems():
    """Five other random systems of the same build, at N = 100."""
    for seed in range(5):
        yield {"seed": seed} | isolated(ours, regulator, 100, seed=seed)


def options():
    """The reference system with an uncertain chain, and for ever."""
    for N, lags, radius in (10, 3, 0.1), *((math.inf, k, 0) for k in (3, 4, 5)), (math.inf, 3, 0.1):
        row = isolated(ours, regulator, N, lags, radius=radius)
        yield {"N": N, "lags": lags, "radius": radius} | row


def verification():
    """The independent check."""
    for N in 10, 30, math.inf:
        yield {"N": N} | isolated(verified, N)


if __name__ == "__main__":
    run_suites(horizons, systems, options, verification)
