"""How systems, signals and baselines scale with the horizon.

Usage: python -m benchmarks.signals [horizon ...]
"""

import math
import pickle
import sys
import time

import numpy as np

import pyomo_mjls as mj


def system(horizon: float) -> mj.System:
    """Four states, two inputs, two outputs and three modes."""
    rng = np.random.default_rng(0)
    return mj.System(
        A=rng.normal(size=(3, 4, 4)) / 2,
        B=rng.normal(size=(4, 2)),
        C=rng.normal(size=(2, 4)),
        Bs=np.eye(4, 6),
        Ds=np.eye(2, 6, 4),
        chain=mj.MarkovChain(0.7 * np.eye(3) + 0.1, "stationary"),
        horizon=horizon,
    )


JOBS = {
    "build and pickle": lambda plant: pickle.loads(pickle.dumps(plant.replace(x0=1))),
    "x[t] in a loop": lambda plant: [plant.x[t] for t in range(plant.horizon)],
    "sum over t of signals": lambda plant: sum(plant.u[t][0] for t in range(plant.horizon)),
    "sum over t of forms": lambda plant: sum(mj.sum_squares(x - 1) for x in plant.x).pieces(plant),
    "slices and labels": lambda plant: (plant.x[1:] - plant.x[:-1] - 1).entry_labels(),
    "Baseline.lqg": mj.Baseline.lqg,
    "Baseline.lqg, mode_delay=1": lambda plant: mj.Baseline.lqg(plant, mode_delay=1),
}


def seconds(job, horizon: float) -> float:
    """Time one job on a new system."""
    plant, started = system(horizon), time.perf_counter()
    job(plant)
    return time.perf_counter() - started


if __name__ == "__main__":
    horizons = [int(word) for word in sys.argv[1:]] or [100, 1000]
    print(f"{'seconds at N =':30}", *(f"{horizon:9}" for horizon in horizons))
    for name, job in JOBS.items():
        seconds(job, 2)
        print(f"{name:30}", *(f"{seconds(job, horizon):9.4f}" for horizon in horizons))
    print(f"{'Baseline.lqg, for ever':30} {seconds(mj.Baseline.lqg, math.inf):9.4f}")
