"""Choose capacity and starting stock together with the policy that will use them.

A workshop makes three products for a market that switches between slow and busy. Capacity and
starting stock are ordinary Pyomo Vars, bought from one budget before the season starts. The data
are made up. The running cost is exact. The chance constraints are only sufficient, since they rest
on Cantelli's inequality when there are several modes.

Usage: python capacity.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

N, RISK = 8, 0.1
PRODUCTS = ["chairs", "tables", "shelves"]
DEMAND = {"slow": np.array([40, 15, 25]), "busy": np.array([60, 30, 30])}  # a week
DEMAND_DEVIATION = np.diag([4, 2, 3])
HOLDING_COST = np.array([1.0, 2.5, 1.5])  # for a unit and a week
RAMP_COST = 0.2  # for the square of a change in weekly output

m = pyo.ConcreteModel()
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

# The first stage is plain Pyomo.
m.products = pyo.Set(initialize=PRODUCTS)
m.capacity_price = pyo.Param(m.products, initialize={"chairs": 20, "tables": 45, "shelves": 30})
m.stock_price = pyo.Param(m.products, initialize={"chairs": 4, "tables": 10, "shelves": 6})
m.funds = pyo.Param(initialize=4250, mutable=True)
m.capacity = pyo.Var(m.products, domain=pyo.NonNegativeReals)
m.starting_stock = pyo.Var(m.products, domain=pyo.NonNegativeReals)
m.investment = pyo.Expression(
    expr=pyo.sum_product(m.capacity_price, m.capacity)
    + pyo.sum_product(m.stock_price, m.starting_stock)
)
m.budget = pyo.Constraint(expr=m.investment <= m.funds)

# Its Vars enter the season as the first state and as bounds.
market = mj.MarkovChain([[0.8, 0.2], [0.3, 0.7]], initial="stationary", labels=list(DEMAND))
plant = mj.System(
    A=np.eye(3),
    B=np.eye(3),
    Bs=DEMAND_DEVIATION,
    drift={mode: -demand for mode, demand in DEMAND.items()},
    x0=m.starting_stock,
    chain=market,
    horizon=N,
    state_names=PRODUCTS,
    input_names=PRODUCTS,
)
stock, output = plant.x, plant.u

# Each product has its own line, hence the mask. The baseline makes up for the busy weeks that
# have passed, which a policy without memory would forget.
m.policy = mj.AffinePolicy(
    system=plant, baseline=mj.Baseline(feedback=-0.3 * np.eye(3)), mask=np.eye(3, dtype=bool)
)
m.shortage = mj.ChanceConstraint(policy=m.policy, expr=stock[1:] >= 0, risk=RISK)
m.overtime = mj.ChanceConstraint(
    m.products, policy=m.policy, expr=lambda m, p: output[:, p] <= m.capacity[p], risk=RISK
)
m.running = mj.RobustAverageQuadratic(
    policy=m.policy,
    form=sum(HOLDING_COST @ stock[t] for t in range(1, N + 1))
    + RAMP_COST * mj.sum_squares(output[1:] - output[:-1]),
)
m.cost = pyo.Objective(expr=m.investment + m.running.bound)
pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))

print(f"Investment {m.investment():.1f}, mean running cost {m.running.bound():.1f}\n")
print("product  capacity  starting stock")
for p in m.products:
    print(f"{p:8} {m.capacity[p]():8.1f} {m.starting_stock[p]():15.1f}")
print(f"\nOne more unit of funds changes the total cost by {m.dual[m.budget]:.3f}.")
for p in m.products:
    price = m.overtime[p].shadow_price.sum()
    print(f"A free unit of capacity for {p} changes it by {price:.2f}.")

runs = mj.simulate(m.policy.controller(), runs=20_000, seed=0)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
mj.plots.fan(runs, "inputs", levels=0.9, ax=left).set(xlabel="week", ylabel="output and capacity")
mj.plots.fan(runs, "states", levels=0.9, ax=right).set(xlabel="week", ylabel="stock")
for number, p in enumerate(m.products):
    left.axhline(m.capacity[p](), color=f"C{number}", linestyle="dashed")
left.get_legend().remove()
right.set_ylim(0, 80)

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "capacity.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
