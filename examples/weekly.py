"""Run a lake and a thermal plant week after week, for ever, at the least discounted cost.

The problem is SDDP.jl's example infinite_horizon_hydro_thermal, whose optimum is 119.167. Each week
draws an inflow and a demand. The lake must keep its limits whatever the weeks bring, so the policy
has cells that lead back to themselves: each stands for one level of the lake.

Usage: python weekly.py [folder for the picture]
"""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pyomo.environ as pyo

import pyomo_mjls as mj

INFLOW = {"dry": 0, "usual": 5, "wet": 10}
DEMAND = {"dry": 7.5, "usual": 5, "wet": 2.5}
WEEKS = mj.MarkovChain.independent(dict.fromkeys(INFLOW, 1 / 3))
LOWEST, HIGHEST = 5, 15


def step(t, week, now):
    """The lake gives whatever the thermal plant leaves of the demand."""
    return {"level": now.level + INFLOW[week] - (DEMAND[week] - now.thermal) - now.spill}


def build():
    """Return the model, and the form of one week's cost."""
    lake = mj.System.from_equations(
        step,
        states={"level": 10},
        inputs=["thermal", "spill"],
        chain=WEEKS,
        horizon=math.inf,
        discount=0.9,
    )
    x, u = lake.x, lake.u
    bill = u[0, "thermal"] + 10 * u[0, "spill"]

    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=lake, cells=10)
    m.level = mj.RobustBound(policy=m.policy, signal=x, lower=LOWEST, upper=HIGHEST)
    m.flows = mj.RobustBound(policy=m.policy, expr=u >= 0)
    m.thermal = mj.RobustBound(policy=m.policy, signal=u[:, "thermal"], upper=DEMAND)
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=bill)
    m.cost = pyo.Objective(expr=m.bill.bound)
    return m, bill


def main(folder="."):
    m, bill = build()
    gap = mj.refine(m, gap=0.01)
    runs = mj.simulate(m.policy.controller(), runs=2000, seed=0, steps=100)
    costs = runs.evaluate(bill)
    print(f"{gap}\nIn {len(runs)} runs the discounted cost was {costs.mean():.1f}.")

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.step(range(runs.steps + 1), runs.states[0, :, 0], where="post")
    ax.set(xlabel="week", ylabel="level", ylim=(0, HIGHEST + 1))
    picture = Path(folder, "weekly.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"\nWrote {picture}")
    return m, gap, costs


if __name__ == "__main__":
    main(*sys.argv[1:2])
