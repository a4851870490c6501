"""Run a hydro reservoir through a year of wet, normal and dry months, with an eye on the bad years.

What the reservoir does not supply comes from thermal plants, which are dearest in a drought. The
plan minimises half the mean cost plus half the mean of the worst tenth of years. Storage stays
within its limits on all 531,441 paths. `refine` chooses the policy's cells, until no policy of any
kind can be more than a tenth cheaper. The data are made up.

Usage: python hydro.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

WEATHER = mj.MarkovChain(
    [[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]], "stationary", ["wet", "normal", "dry"]
)
WETNESS = {"wet": 1.4, "normal": 1.0, "dry": 0.6}
PRICE = (0.05, 0.08, 0.16)  # millions for each GWh
DEMAND, CAPACITY, RISK = 700, 3000, 0.1


def build(months, cells=10):
    """Return the model, and the form of a year's cost."""
    inflow = 500 * (1 + 0.6 * np.sin(2 * np.pi * (np.arange(months) - 1) / 12))

    def step(t, weather, now):
        return {"storage": now.storage + WETNESS[weather] * inflow[t] - now.release - now.spill}

    lake = mj.System.from_equations(
        step,
        states={"storage": CAPACITY / 2},
        inputs=["release", "spill"],
        chain=WEATHER,
        horizon=months,
    )
    x, u = lake.x, lake.u
    thermal = DEMAND - u[:, "release"]
    bill = sum(mj.by_mode(t, [price * thermal[t] for price in PRICE]) for t in range(months))

    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=lake, cells=cells)
    m.storage = mj.RobustBound(policy=m.policy, signal=x[1:], lower=0, upper=CAPACITY)
    m.flows = mj.RobustBound(policy=m.policy, signal=u, lower=0, upper=[DEMAND, None])
    m.mean = mj.RobustAverageQuadratic(policy=m.policy, form=bill)
    m.tail = mj.RobustCVaR(policy=m.policy, form=bill, risk=RISK)
    m.cost = pyo.Objective(expr=(m.mean.bound + m.tail.bound) / 2)
    return m, bill


def main(folder=".", months=12):
    m, bill = build(months)
    gap = mj.refine(m, gap=0.1, timelimit=60)
    print(gap)
    runs = mj.simulate(m.policy.controller(), runs=10_000, seed=0)
    bills = np.sort(runs.evaluate(bill))
    tail = bills[-round(RISK * len(bills)) :]
    print(f"Mean cost: {m.mean.bound.value:.1f}, and {bills.mean():.1f} in {len(runs)} runs")
    print(f"CVaR: at most {m.tail.bound.value:.1f}, and {tail.mean():.1f} in those runs")
    print(f"Storage: {round(runs.states.min())} to {runs.states.max():.0f} GWh")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    mj.plots.fan(runs, levels=(0.5, 1), lower=0, upper=CAPACITY, ax=left)
    left.set(xlabel="month", ylabel="storage, GWh", ylim=(-100, 1.4 * CAPACITY))
    right.hist(bills, bins=40)
    right.axvline(tail.mean(), color="black", label="CVaR of the runs")
    right.axvline(m.tail.bound.value, color="black", linestyle="dashed", label="its bound")
    right.set(xlabel="cost, millions", ylabel="runs")
    right.legend()
    picture = Path(folder, "hydro.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"\nWrote {picture}")
    return m, gap, runs, bills


if __name__ == "__main__":
    main(*sys.argv[1:2])
