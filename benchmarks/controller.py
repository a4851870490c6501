"""The cost of a controller: a step of one that runs for ever, and a long one from end to end.

Usage: python -m benchmarks.controller [steps]
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj


def policy(horizon: float, **options):
    """Return a policy for four states and two modes. What a step costs does not depend on gains."""
    rng = np.random.default_rng(0)
    plant = mj.System(
        A=0.3 * rng.standard_normal((2, 4, 4)),
        B=rng.standard_normal((2, 4, 2)),
        C=np.eye(2, 4),
        Bd=np.eye(4, 1),
        Bs=np.eye(4),
        chain=mj.MarkovChain([[0.9, 0.1], [0.3, 0.7]], 0),
        horizon=horizon,
    )
    sets = mj.Box(plant.d[0] if horizon == math.inf else plant.d, 1)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        system=plant, uncertainty=sets, output_memory=3, disturbance_delay=3, **options
    )
    for variable in m.policy.H.values():
        variable.value = 0.01
    return m


def timed(job, *args, **keywords):
    started = time.perf_counter()
    return job(*args, **keywords), time.perf_counter() - started


def for_ever(steps: int, **options) -> str:
    controller = policy(math.inf, **options).policy.controller()
    runs, simulated = timed(mj.simulate, controller, 1, seed=0, steps=steps)
    run, path = controller.start(), runs.modes[0].tolist()
    told = [controller.information.seen(path, t) for t in range(steps)]
    _, stepped = timed(lambda: list(map(run.step, runs.outputs[0], told)))
    return f"{options!s:34} {1e6 * stepped / steps:8.0f} {1e6 * simulated / steps:12.0f}"


def finite(horizon: int) -> str:
    m, built = timed(policy, horizon)
    controller, frozen = timed(m.policy.controller)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "controller.json")
        seconds = [timed(job, path)[1] for job in (controller.save, mj.Controller.load)]
        size = path.stat().st_size / 1e6
    simulated = timed(mj.simulate, controller, 100)[1]
    row = built, frozen, *seconds, simulated, size
    return f"{horizon:7}" + "".join(f"{x:14.3f}" for x in row)


if __name__ == "__main__":
    print(f"{'for ever':34} {'step µs':>8} {'simulate µs':>12}")
    for options in ({}, {"mode_delay": 1}, {"mode_delay": 1, "memory": 2}):
        print(for_ever(int(sys.argv[1]) if sys.argv[1:] else 20_000, **options))
    columns = ("policy s", "controller s", "save s", "load s", "100 runs s", "file MB")
    print("\nhorizon" + "".join(f"{name:>14}" for name in columns))
    for horizon in (100, 1000):
        print(finite(horizon))
