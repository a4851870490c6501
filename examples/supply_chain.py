"""Stock a depot and a shop from a supplier that fails, and compare with a tuned base-stock rule.

Orders take two periods to reach the depot, and none is accepted while the supplier is down. On
every path, no order or shipment is negative and the depot ships only what it has. The data are
made up.

Usage: python supply_chain.py [folder for the picture]
"""

import itertools
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

SUPPLIER = mj.MarkovChain([[0.9, 0.1], [0.5, 0.5]], "up", labels=["up", "down"])


def build(periods):
    """Return the model of least worst mean cost, and the form of that cost."""
    demand = 100 + 20 * np.sin(np.pi * np.arange(periods) / 6)

    def step(t, supplier, now):
        return {
            "transit": now.order if supplier == "up" else 0,
            "depot": now.depot + now.transit - now.ship,
            "shop": now.shop + now.ship - demand[t] - now.error,
        }

    plant = mj.System.from_equations(
        step,
        states={"transit": 100, "depot": 100, "shop": 30},
        inputs=["order", "ship"],
        disturbances=["error"],
        outputs=lambda t, supplier, now: {"shop": now.shop},
        chain=SUPPLIER,
        horizon=periods,
    )
    ordered, depot, shop = (plant.x[1:, name] for name in plant.state_names)
    bill = ordered.sum() + depot.sum() + mj.sum_max(2 * shop, -10 * shop)

    m = pyo.ConcreteModel()
    errors = mj.Budget(plant.d, radius=30, budget=4)
    m.policy = mj.AffinePolicy(system=plant, uncertainty=errors, memory=2)
    m.flows = mj.RobustBound(policy=m.policy, expr=plant.u >= 0)
    m.depot = mj.RobustBound(policy=m.policy, expr=depot >= 0)
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=bill)
    m.cost = pyo.Objective(expr=m.bill.bound)
    return m, bill


def base_stock(runs, total, local):
    """Return the same runs if orders fill up to a total, and shipments up to a local level."""
    plant, states, inputs = runs.system, runs.states.copy(), runs.inputs.copy()
    for t, modes in enumerate(runs.modes.T):
        x, d = states[:, t], runs.zeta[:, plant.layout.d(t)]
        in_time = t < plant.horizon - 2
        inputs[:, t, 0] = in_time * (total - x.sum(axis=1)).clip(min=0)
        inputs[:, t, 1] = (local - x[:, 2]).clip(0, x[:, 0] + x[:, 1])
        pushed = np.einsum("rij,rj->ri", plant.B[t, modes], inputs[:, t])
        states[:, t + 1] = x @ plant.A[t, 0].T + pushed + d @ plant.Bd[t, 0].T + plant.drift[t, 0]
    return mj.Trajectories(plant, states, inputs, runs.outputs, runs.modes, runs.zeta)


def main(folder=".", periods=12, step=10):
    m, bill = build(periods)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    controller = m.policy.controller()
    tuning = mj.simulate(controller, runs=1000, seed=1, zeta="sample")
    grid = itertools.product(range(280, 500, step), range(90, 180, step))
    levels = min(grid, key=lambda levels: base_stock(tuning, *levels).evaluate(bill).mean())

    worst = mj.worst_piecewise_average(controller, bill, thorough=False).zeta
    print(f"The policy's mean cost is at most {m.cost():.0f}, for all demands in the set.")
    print(f"Base stock orders up to {levels[0]}, and ships up to {levels[1]}.\n")
    print(f"{'mean cost of 10,000 runs':32}{'policy':>8}{'base stock':>12}")
    for name, zeta in (
        ("a bad demand for the policy", worst),
        ("demands drawn from the set", "sample"),
    ):
        runs = mj.simulate(controller, runs=10_000, seed=0, zeta=zeta)
        rule = base_stock(runs, *levels)
        print(f"{name:32}{runs.evaluate(bill).mean():8.0f}{rule.evaluate(bill).mean():12.0f}")

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, title, shown in zip(axes, ("policy", "base stock"), (runs, rule), strict=True):
        mj.plots.fan(shown, runs.system.x[:, "shop"], ax=ax)
        ax.set(title=title, xlabel="period", ylabel="stock in the shop")
    picture = Path(folder, "supply_chain.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"\nWrote {picture}")
    return m, runs, bill


if __name__ == "__main__":
    main(*sys.argv[1:2])
