"""Share a demand between a lake and a thermal plant, under a climate that turns wet or dry.

The problem is that of SDDP.jl's tutorial on Markovian policy graphs. Each step's inflow is 0, 50 or
100, with chances (1, 2, 3) / 6 in a wet climate and (3, 2, 1) / 6 in a dry one. So the weather is
typical of the climate half of the time, middling a third, and contrary a sixth, whatever the
climate is. The two are independent chains, and the mode is their pair.

Usage: python climate.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pyomo.environ as pyo

import pyomo_mjls as mj

CLIMATE = mj.MarkovChain([[0.75, 0.25], [0.25, 0.75]], "wet", labels=["wet", "dry"])
WEATHER = mj.MarkovChain.independent({"typical": 3 / 6, "middling": 2 / 6, "contrary": 1 / 6})
INFLOW = {
    ("wet", "typical"): 100,
    ("wet", "middling"): 50,
    ("wet", "contrary"): 0,
    ("dry", "typical"): 0,
    ("dry", "middling"): 50,
    ("dry", "contrary"): 100,
}
FUEL_PRICE = (50, 100, 150)  # by step
MARKUP = {0: 1.5, 50: 1.0, 100: 0.75}  # on that price, by inflow
DEMAND, CAPACITY = 150, 200


def step(t, mode, now):
    """The lake takes in some of the inflow, and the rest is spilt."""
    return {"volume": now.volume + now.intake - now.hydro}


def build():
    """Return the model, and the form of its cost."""
    lake = mj.System.from_equations(
        step,
        states={"volume": CAPACITY},
        inputs=["intake", "hydro"],
        chain=CLIMATE * WEATHER,
        horizon=len(FUEL_PRICE),
    )
    x, u = lake.x, lake.u
    thermal = DEMAND - u[:, "hydro"]
    bill = sum(
        mj.by_mode(t, {mode: price * MARKUP[INFLOW[mode]] * thermal[t] for mode in INFLOW})
        for t, price in enumerate(FUEL_PRICE)
    )

    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=lake, memory=2)  # every mode so far
    m.volume = mj.RobustBound(policy=m.policy, signal=x[1:], lower=0, upper=CAPACITY)
    m.intake = mj.RobustBound(policy=m.policy, signal=u[:, "intake"], lower=0, upper=INFLOW)
    m.hydro = mj.RobustBound(policy=m.policy, signal=u[:, "hydro"], lower=0, upper=DEMAND)
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=bill)
    m.cost = pyo.Objective(expr=m.bill.bound)
    return m, bill


def main(folder="."):
    m, bill = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    runs = mj.simulate(m.policy.controller(), runs=10_000, seed=0)
    print(f"Mean cost: {m.cost():.3f}, and {runs.evaluate(bill).mean():.0f} in {len(runs)} runs")

    figure, ax = plt.subplots(figsize=(4.5, 3.6), layout="constrained")
    mj.plots.fan(runs, levels=(0.5, 1), lower=0, upper=CAPACITY, ax=ax)
    ax.set(xlabel="step", ylabel="volume", ylim=(-10, 1.4 * CAPACITY))
    picture = Path(folder, "climate.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"\nWrote {picture}")
    return m, runs, bill


if __name__ == "__main__":
    main(*sys.argv[1:2])
