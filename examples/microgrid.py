"""Size a battery and decide on a gas turbine, for a day that turns sunny or cloudy by the hour.

The charge and the turbine's output stay within their limits on all 16 million paths of the weather,
and for every error of the load forecast up to 8%. The model is a MILP. The data are made up.

Usage: python microgrid.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

SKY = mj.MarkovChain([[0.85, 0.15], [0.25, 0.75]], "stationary", labels=["sunny", "cloudy"])
SUNSHINE = {"sunny": 1.0, "cloudy": 0.3}
TURBINE = 900


def build(hours):
    """Return the model of least cost for some hours of the day."""
    load = 800 - 200 * np.cos(np.pi * (hours - 4) / 12)
    solar = 1800 * np.sin(np.pi * (hours - 6) / 12).clip(min=0)
    m = pyo.ConcreteModel()
    m.size, m.build = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Binary)

    def step(t, sky, now):
        supply = SUNSHINE[sky] * solar[t] + now.gas - now.curtail
        return {"charge": now.charge + supply - load[t] - now.error}

    grid = mj.System.from_equations(
        step,
        states={"charge": m.size / 2},
        inputs=["gas", "curtail"],
        disturbances=["error"],
        chain=SKY,
        horizon=len(hours),
    )
    x, u = grid.x, grid.u

    errors = mj.Box(grid.d, radius=0.08 * load)
    m.policy = mj.AffinePolicy(system=grid, uncertainty=errors, purify="inputs")
    m.charge = mj.RobustBound(policy=m.policy, signal=x[1:], lower=0.1 * m.size, upper=m.size)
    m.power = mj.RobustBound(policy=m.policy, signal=u, lower=0, upper=[TURBINE * m.build, None])
    wear = 0.01 * mj.sum_abs(x[1:] - x[:-1])
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=0.2 * u[:, "gas"].sum() + wear)
    m.cost = pyo.Objective(expr=m.bill.bound + 0.1 * m.size + 300 * m.build)
    return m


def main(folder=".", hours=range(24)):
    m = build(np.array(hours))
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    size = m.size.value
    print(f"Battery of {size:.0f} kWh, {'with' if m.build.value > 0.5 else 'no'} turbine")
    print(f"Cost of at most {m.cost():.2f}, of which {m.bill.bound.value:.2f} is for running")

    runs = mj.simulate(m.policy.controller(), runs=10_000, seed=0, zeta="sample")
    gas = runs.inputs[..., 0]
    print(f"In {len(runs)} runs: charge {runs.states.min():.0f} to {runs.states.max():.0f} kWh,")
    print(f"gas {gas.min():.0f} to {gas.max():.0f} kW")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    mj.plots.fan(runs, levels=(0.5, 1), lower=0.1 * size, upper=size, ax=left)
    left.set(xlabel="hour", ylabel="charge, kWh", ylim=(0, 1.4 * size))
    mj.plots.fan(runs, runs.system.u[:, "gas"], levels=(0.5, 1), ax=right)
    right.set(xlabel="hour", ylabel="gas, kW", ylim=(-20, 1.3 * TURBINE))
    picture = Path(folder, "microgrid.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"\nWrote {picture}")
    return m, runs


if __name__ == "__main__":
    main(*sys.argv[1:2])
