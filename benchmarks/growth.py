"""How time, memory and solves grow with a job. Usage: python -m benchmarks.growth [suite ...]

Each job runs at two sizes. An *order* of 1 says that a figure grows like the size, and 2 like its
square. Seconds are process time.
"""

import math
import pickle
import time
import tracemalloc
from functools import partial, reduce

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks.measure import run_suites, timing
from pyomo_mjls.workflows.solving import SolverCall

CHAIN = mj.MarkovChain([[0.7, 0.3], [0.3, 0.7]], [0.5, 0.5])


def seconds(action) -> float:
    """Return the process time of a call."""
    started = time.process_time()
    action()
    return time.process_time() - started


def compared(measure, small: int, large: int) -> dict:
    """Return the figures of a job at two sizes, and the order at which each grows."""
    measure(3)  # imports and caches
    before, after = measure(small), measure(large)
    row = {"sizes": f"{small:,} to {large:,}"}
    for name in before:
        order = math.log(after[name] / before[name], large / small)
        row[name] = f"{before[name]:.3g} to {after[name]:.3g}"
        row[f"order of {name}"] = f"{order:.1f}"
    return row


def discounted(terms):
    """Return Σ 0.99^t terms[t], by Horner's rule."""
    return reduce(lambda later, term: term + 0.99 * later, reversed(terms))


def depth(expression) -> int:
    """Count the levels of operators in a Pyomo expression."""
    count, level = 0, [expression]
    while level := [node for node in level if hasattr(node, "args")]:
        count += 1
        level = [argument for node in level for argument in node.args]
    return count


def expressions():
    """A signal with a Param for each step. The seconds include a clone and a pickle."""

    def measure(signal, horizon):
        m = pyo.ConcreteModel()
        m.demand = pyo.Param(range(horizon), initialize=2, mutable=True)
        u = mj.System(A=1, B=1, horizon=horizon).u

        def job():
            m.offset = pyo.Expression(expr=signal(u, m.demand).offset[-1])
            if depth(m.offset.expr) < 100:  # Pyomo never finishes the clone of a deep one
                pickle.dumps(m.clone())

        return {"seconds": seconds(job), "depth": depth(m.offset.expr)}

    jobs = {
        "(u - demand).sum()": lambda u, demand: (u - demand).sum(),
        "(u - demand).cumsum()": lambda u, demand: (u - demand).cumsum(),
        "u.sum() - sum(demand)": lambda u, demand: u.sum() - sum(demand.values()),
        "discounted in a loop": lambda u, demand: discounted(list(u - demand)),
    }
    for name, signal in jobs.items():
        yield {"signal": name} | compared(partial(measure, signal), 250, 1000)


def loops():
    """A cost that is discounted backwards, cost = stage + 0.99 * cost, and then read."""

    def measure(stage, horizon):
        plant = mj.System(A=np.eye(2), B=np.eye(2), chain=CHAIN, horizon=horizon)
        stages = [stage(t, plant.u[t]) for t in range(horizon)]
        return {"seconds": seconds(lambda: discounted(stages).pieces(plant))}

    jobs = {
        "sum_squares": lambda t, u: mj.sum_squares(u),
        "sum_abs": lambda t, u: mj.sum_abs(u),
        "by_mode": lambda t, u: mj.by_mode(t, [mj.sum_squares(u), 0]),
    }
    for name, stage in jobs.items():
        yield {"stage": name} | compared(partial(measure, stage), 100, 400)


def mean_bound(horizon: int, delay: int | None):
    """A bound on the mean of every state."""
    plant = mj.System(A={0: 0.9, 1: 0.8}, B=1, Bd=1, x0=1, chain=CHAIN, horizon=horizon)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        system=plant, uncertainty=mj.Box(plant.d, 0.1), output_memory=2, disturbance_delay=delay
    )
    m.floor = mj.RobustMeanBound(policy=m.policy, signal=plant.x[1:], lower=0)
    return m


def ramping(horizon: int):
    """A cost of changing the input, beside a price for it."""
    plant = mj.System(A=1, B=1, horizon=horizon)
    prices = np.sin(np.arange(horizon))
    return (mj.sum_squares(plant.u[1:] - plant.u[:-1]) + prices @ plant.u).pieces(plant)


def ellipsoid(horizon: int):
    """One ellipsoid on all disturbances, with a diagonal weight."""
    return mj.Ellipsoid(mj.System(A=1, B=1, Bd=1, horizon=horizon).d, 4)


def memory():
    """The peak of memory while something is built, by tracemalloc."""

    def measure(build, horizon):
        tracemalloc.start()
        build(horizon)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return {"MB": peak / 1e6}

    jobs = {
        "mean bound, stagewise": (partial(mean_bound, delay=2), 50, 200),
        "mean bound, exact": (partial(mean_bound, delay=None), 30, 120),
        "ramping cost with prices": (ramping, 500, 2000),
        "diagonal ellipsoid": (ellipsoid, 500, 2000),
    }
    for name, (build, *sizes) in jobs.items():
        yield {"job": name} | compared(partial(measure, build), *sizes)


def capped(count: int, *, steps: bool = False, separate: bool = False):
    """A cap on each of so many inputs, or steps. A need conflicts with two, or one with each."""
    plant = mj.System(A=1, B=np.ones((1, 1 if steps else count)), horizon=count if steps else 1)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, open_loop=True)
    inputs = dict(enumerate(plant.u + 0))
    m.cap = mj.RobustMeanBound(
        range(count), policy=m.policy, signal=lambda _, i: inputs[i], upper=1
    )
    needs = inputs if separate else {0: inputs[0] + inputs[1]}
    m.need = mj.RobustMeanBound(list(needs), policy=m.policy, signal=lambda _, i: needs[i], lower=3)
    return m


def conflicts():
    """`find_conflicts`, by the number of caps."""

    def measure(build, solver, count):
        model = build(count)
        with timing(SolverCall, "run") as solves:
            spent = seconds(lambda: mj.find_conflicts(model, solver))
        return {"seconds": spent, "solves": len(solves)}

    jobs = {
        "one conflict of 3": capped,
        "the same, with a step for each cap": partial(capped, steps=True),
        "a conflict for each cap": partial(capped, separate=True),
    }
    for name, build in jobs.items():
        for solver in "mjls", "appsi_highs":
            yield {"job": name, "solver": solver} | compared(
                partial(measure, build, solver), 10, 100
            )


if __name__ == "__main__":
    run_suites(expressions, loops, memory, conflicts)
