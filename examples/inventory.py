"""Plan the output of three factories against an uncertain, seasonal demand.

The problem is that of Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004), with the data as in
RSOME's documentation. With one mode and no noise, a bound on a mean is a hard bound. Over a box it
is exact and linear, so the model is an LP, and with set-up costs a MILP.

Usage: python inventory.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

N = 24
SEASON = 1 + 0.5 * np.sin(np.pi * np.arange(N) / 12)
DEMAND, DEMAND_ERROR = 1000 * SEASON, 0.2
MAX_OUTPUT, MAX_TOTAL = 567, 13_600
MIN_STOCK, MAX_STOCK = 500, 2000
UNIT_COST = {"A": 1.0, "B": 1.5, "C": 2.0}

# The published problem needs all three factories. A fourth site makes opening them a choice.
SITE_UNIT_COST = {**UNIT_COST, "D": 1.2}
SETUP_COST = {"A": 3000, "B": 2000, "C": 1000, "D": 4000}


def production_cost(plant, unit_cost):
    """Return the cost of all output, as a signal."""
    return sum(cost * SEASON @ plant.u[:, f] for f, cost in unit_cost.items())


def build(unit_cost, setup_cost):
    """Return the model of least worst-case cost, with every factory fixed as open."""
    factories = list(unit_cost)

    def step(t, mode, now):
        return {"stock": now.stock + sum(now[f] for f in factories) - DEMAND[t] - now.error}

    plant = mj.System.from_equations(
        step, states={"stock": MIN_STOCK}, inputs=factories, disturbances=["error"], horizon=N
    )
    x, u = plant.x, plant.u

    m = pyo.ConcreteModel()
    m.open = pyo.Var(factories, domain=pyo.Binary)
    m.open.fix(1)
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, DEMAND_ERROR * DEMAND))
    m.stock = mj.RobustMeanBound(policy=m.policy, signal=x[1:], lower=MIN_STOCK, upper=MAX_STOCK)
    m.output = mj.RobustMeanBound(
        factories,
        policy=m.policy,
        signal=lambda m, f: u[:, f],
        lower=0,
        upper=lambda m, f: MAX_OUTPUT * m.open[f],
    )
    m.total = mj.RobustMeanBound(
        factories, policy=m.policy, expr=lambda m, f: u[:, f].sum() <= MAX_TOTAL
    )
    m.production = mj.RobustAverageQuadratic(
        policy=m.policy, form=production_cost(plant, unit_cost)
    )
    m.setup = pyo.Expression(expr=sum(cost * m.open[f] for f, cost in setup_cost.items()))
    m.cost = pyo.Objective(expr=m.production.bound + m.setup)
    return m


published, costs = build(UNIT_COST, setup_cost={}), {}
for name in "mjls", "appsi_highs":
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(published))
    costs[name] = published.cost()
    print(f"Least worst-case cost on {name}: {costs[name]:.3f}")

# Many policies reach that cost. Among them, find the cheapest if demand is just as forecast.
frugal = build(UNIT_COST, setup_cost={})
plant = frugal.policy.system
frugal.production.bound.setub(costs["appsi_highs"] * (1 + 1e-9))
frugal.nominal = mj.RobustAverageQuadratic(
    policy=frugal.policy, form=production_cost(plant, UNIT_COST), uncertainty=mj.Box(plant.d, 0)
)
frugal.cost.set_value(frugal.nominal.bound)
pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(frugal))
print(f"Least cost at the nominal demand, among those policies: {frugal.cost():.3f}")

siting = build(SITE_UNIT_COST, SETUP_COST)
siting.open.unfix()
pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(siting))
opened = [f for f in siting.open if siting.open[f].value > 0.5]
print(f"\nWith set-up costs, open {', '.join(opened)}.")
print(f"Worst-case cost: {siting.cost():.2f}, of which {siting.setup():.0f} is for setting up")

runs = mj.simulate(frugal.policy.controller(), runs=2000, seed=0, zeta="sample")
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.fill_between(range(N), (1 - DEMAND_ERROR) * DEMAND, (1 + DEMAND_ERROR) * DEMAND, alpha=0.4)
left.axhline(len(UNIT_COST) * MAX_OUTPUT, color="black", linestyle="dashed")
left.set(xlabel="period", ylabel="range of demand, and capacity")
mj.plots.fan(runs, levels=1, ax=right).set(xlabel="period", ylabel="stock", ylim=(400, 2450))
right.hlines([MIN_STOCK, MAX_STOCK], 0, N, colors="black", linestyles="dashed")

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "inventory.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
