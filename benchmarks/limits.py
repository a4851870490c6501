"""Limits on every mode path: envelopes against a linear program over all paths in CVXPY.

Usage: python -m benchmarks.limits [horizon of the envelopes] [horizon of all paths]
"""

import itertools
import sys
import time

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks.measure import isolated, ours

RESERVOIR_CHAIN, INFLOW = np.array([[0.7, 0.3], [0.4, 0.6]]), (9, 3)


def thermal_price(t, mode):
    return (1 + mode) * (1 + 0.5 * np.sin(np.pi * t / 6))


def reservoir(horizon, depth=None):
    """A reservoir with wet and dry months, backed by thermal power."""
    plant = mj.System(
        A=1,
        B=[[-1, -1, 0]],
        Bd=1,
        drift=[[inflow] for inflow in INFLOW],
        x0=10,
        chain=mj.MarkovChain(RESERVOIR_CHAIN, [0.5, 0.5]),
        horizon=horizon,
        state_names=["level"],
        input_names=["release", "spill", "thermal"],
    )
    x, u = plant.x, plant.u
    m = _model(plant, mj.Box(plant.d, 1), depth)
    m.level = mj.RobustBound(policy=m.policy, signal=x[1:], lower=2, upper=20)
    m.inputs = mj.RobustBound(policy=m.policy, signal=u, lower=0, upper=[9, None, None])
    m.demand = mj.RobustBound(policy=m.policy, signal=u[:, "release"] + u[:, "thermal"], lower=8)
    bill = sum(
        mj.by_mode(t, [thermal_price(t, mode) * u[t]["thermal"] for mode in (0, 1)])
        for t in range(horizon)
    )
    return _minimising(m, bill)


def supplier(horizon, depth=None):
    """A stock whose orders stay in transit while the supplier is down."""
    plant = mj.System(
        A=[[[1, 1], [0, 0]], [[1, 0], [0, 1]]],
        B=[[[0, 1], [1, 0]], [[0, 1], [0, 0]]],
        Bd=[[-1], [0]],
        drift=[-10, 0],
        x0=[15, 10],
        chain=mj.MarkovChain([[0.85, 0.15], [0.5, 0.5]], [0.5, 0.5]),
        horizon=horizon,
        state_names=["stock", "transit"],
        input_names=["order", "rush"],
    )
    stock, u = plant.x[1:, "stock"], plant.u
    m = _model(plant, mj.Box(plant.d, 2), depth)
    m.stock = mj.RobustBound(policy=m.policy, signal=stock, lower=0, upper=40)
    m.inputs = mj.RobustBound(policy=m.policy, signal=u, lower=0, upper=[16, None])
    return _minimising(m, 0.2 * stock.sum() + (u[:] * [1, 3]).sum())


def _model(plant, uncertainty, depth):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        system=plant, uncertainty=uncertainty, purify="inputs", memory=1, depth=depth
    )
    return m


def _minimising(m, form):
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.bill.bound)
    return m


def all_paths(horizon) -> dict:
    """The reservoir in CVXPY, with the level and inputs of every node as rows over (1, d)."""
    import cvxpy as cp

    started, n = time.perf_counter(), 1 + horizon
    gains, limits, bills, nodes = {}, [], [], {(): (10 * np.eye(n)[0], 10 * np.eye(1, n), 1.0)}
    for t in range(horizon):
        following = {}
        for (path, (level, v, chance)), mode in itertools.product(nodes.items(), (0, 1)):
            band = gains.setdefault((t, path[-1:], mode), cp.Variable((3, t + 2)))
            u = band @ np.vstack([np.eye(1, n), v])
            push = INFLOW[mode] * np.eye(n)[0] + np.eye(n)[1 + t]
            after = level - u[0] - u[1] + push
            rows = cp.vstack([after, u[0], u[1], u[2], u[0] + u[2]])
            reach = cp.norm1(rows[:, 1 : t + 2], axis=1)
            limits += [rows[:, 0] - reach >= [2, 0, 0, 0, 8], rows[:2, 0] + reach[:2] <= [20, 9]]
            p = chance * (RESERVOIR_CHAIN[path[-1], mode] if path else 0.5)
            bills.append(p * thermal_price(t, mode) * u[2])
            following[(*path, mode)] = after, np.vstack([v, v[-1] + push]), p
        nodes = following
    bill = cp.sum(cp.vstack(bills), axis=0)
    problem = cp.Problem(cp.Minimize(bill[0] + cp.norm1(bill[1:])), limits)
    problem.solve("CLARABEL", canon_backend="CPP")  # the default backend takes over 24 GB
    return {
        "status": problem.status,
        "optimum": float(problem.value),
        "solve s": problem.solver_stats.solve_time,
        "total s": time.perf_counter() - started,
        "iterations": problem.solver_stats.num_iters,
    }


def main(horizon=24, listed=9):
    rows = {
        f"all paths in CVXPY, N = {listed}": isolated(all_paths, listed),
        f"depth 1, N = {horizon}": isolated(ours, reservoir, horizon, 1, solver="mjls.clarabel"),
        f"default depth, N = {horizon}": isolated(ours, reservoir, horizon, solver="mjls.clarabel"),
    }
    for build, depth in itertools.product((reservoir, supplier), (1, listed - 1)):
        name = f"{build.__name__}, depth {depth}, N = {listed}"
        rows[name] = isolated(ours, build, listed, depth, solver="mjls.clarabel")
    columns = "status", "optimum", "solve s", "total s", "iterations", "variables", "peak MB"
    print(f"| model | {' | '.join(columns)} |\n|{' --- |' * (1 + len(columns))}")
    for name, row in rows.items():
        cells = (row.get(column, "") for column in columns)
        cells = (f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
