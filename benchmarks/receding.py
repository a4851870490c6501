"""Warm steps of a receding horizon against cold ones. Usage: python -m benchmarks.receding [N ...]

A cold step is the first of a new loop. Each is compared with the running loop's step from the same
state and mode, once that loop has met the mode.
"""

import statistics
import sys
import time
from functools import partial

import numpy as np

import pyomo_mjls as mj
from benchmarks.measure import print_table
from benchmarks.problems import reference_system, regulator

STEPS = 5


def timed(loop, state, mode, y):
    started = time.perf_counter()
    step = loop.step(state, mode, y=y)
    return time.perf_counter() - started, step


def compared(horizon: int, gap: float | None = None) -> dict:
    plant, rng = reference_system(horizon), np.random.default_rng(0)
    new_loop = partial(mj.RecedingHorizon, plant, regulator, gap=gap)
    loop, state, mode = new_loop(), np.array(plant.x0, float), 0
    met, cold, warm, error = set(), [], [], 0.0
    while len(warm) < STEPS:
        y = plant.C[0, mode] @ state
        seconds, step = timed(loop, state, mode, y)
        if mode in met:
            alone, same = timed(new_loop(), state, mode, y)
            warm.append(seconds)
            cold.append(alone)
            error = max(error, abs(step.objective / same.objective - 1))
        met.add(mode)
        noise = plant.Bs[0, mode] @ rng.standard_normal(plant.n_e)
        state = plant.A[0, mode] @ state + plant.B[0, mode] @ step.u + noise
        mode = int(rng.choice(2, p=plant.chain.transition[mode]))
    return {
        "N": horizon,
        "gap": gap,
        "cold s": statistics.median(cold),
        "warm s": statistics.median(warm),
        "speed-up": statistics.median(cold) / statistics.median(warm),
        "difference of the optima": error,
    }


if __name__ == "__main__":
    compared(2)
    horizons = map(int, sys.argv[1:] or (5, 10, 20))
    print_table(compared(N, gap) for N in horizons for gap in (None, 0.01))
