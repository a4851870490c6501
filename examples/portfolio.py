"""Rebalance a portfolio in a market that switches between bear and bull.

This is the example of Kotsalis and Lan, from its raw data. Three rounds of trades should pay out a
set income and keep both holdings near their targets, whatever the errors in the returns. The box
of errors is six ellipsoids, so the specifications are only sufficient; `verify` shows the gap.

Usage: python portfolio.py [folder for the pictures]
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

N = 3
RETURNS = np.array([[0.02, 0.01], [0.02, 0.05]])  # by market and asset
RETURN_ERROR = np.array([0.001, 0.005])
TARGET = np.array([100.0, 100.0])
TRADE_LIMIT = np.array([10.0, 10.0])
INCOME_BOUND = 0.3
DRIFT_BOUNDS = {1: 5, 2: 10, 3: 20}

market = mj.MarkovChain.from_columns(
    [[0.2, 0.3], [0.8, 0.7]], initial=[0.1, 0.9], labels=["bear", "bull"]
)
growth = [np.diag(1 + returns) for returns in RETURNS]
plant = mj.System(
    A=growth,
    B=growth,
    Bd=np.eye(2),
    x0=TARGET,
    chain=market,
    horizon=N,
    state_names=["risk-free", "risky"],
)
x, u = plant.x, plant.u

# An error in a return acts on the amount invested, which the paper bounds through the trade limit.
M, steps = 1 + RETURNS.max(axis=0), np.arange(N)[:, None]
invested = M**steps * TARGET + (M ** (steps + 1) - 1) / (M - 1) * TRADE_LIMIT + TRADE_LIMIT
radius = RETURN_ERROR * invested

# The trades should add up to the mean of selling just each period's gain. Sales are negative.
naive_trades = -(RETURNS / (1 + RETURNS)) @ TARGET
chances = [market.initial @ np.linalg.matrix_power(market.transition, t) for t in range(N)]
trade_target = round(sum(chances) @ naive_trades, 3)  # to the digits of the paper
income_error = mj.sum_squares(u.sum() - trade_target)

m = pyo.ConcreteModel()
m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, radius.ravel()), memory=2)
m.income = mj.RobustAverageQuadratic(policy=m.policy, form=income_error, bound=INCOME_BOUND)
m.drift = mj.RobustAverageQuadratic(
    list(DRIFT_BOUNDS), policy=m.policy, form=lambda m, t: mj.sum_squares(x[t] - TARGET)
)
solver = pyo.SolverFactory("mjls")

for t, bound in DRIFT_BOUNDS.items():
    m.drift[t].bound.fix(bound)
feasible = pyo.check_optimal_termination(solver.solve(m))
print(f"Target for the sum of all trades: {trade_target:.3f}")
print(f"The paper's bounds are {'feasible' if feasible else 'not shown to be feasible'}.\n")

m.drift[:].bound.unfix()
m.cost = pyo.Objective(expr=sum(m.drift[t].bound / bound for t, bound in DRIFT_BOUNDS.items()))
pyo.assert_optimal_termination(solver.solve(m))
print(f"The tightest bounds on the drift, with a weighted sum of {m.cost():.5f}:")
for t, bound in DRIFT_BOUNDS.items():
    print(f"  t = {t}: {m.drift[t].bound.value:.3f} (the paper asks for {bound})")
print(f"\n{mj.verify(m)}\n")

controller = m.policy.controller()
for mode in market.labels:
    print(f"First trades in a {mode} market: {controller.start().step(TARGET, mode).round(3)}")

if find_spec("matplotlib") is None:
    print("\nInstall matplotlib to get the paper's two figures.")
else:
    import matplotlib.pyplot as plt

    holdings, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    paths = [["bull", "bull", "bull"], ["bull", "bear", "bull"], ["bear", "bear", "bear"]]
    for asset, ax in zip(plant.state_names, axes, strict=True):
        mj.plots.path_boxes(controller, paths, entry=asset, ax=ax)
    axes[1].get_legend().remove()

    income, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    mj.plots.path_averages(controller, income_error, bound=INCOME_BOUND, ax=ax)
    ax.set_xlabel("mean squared error of the income")

    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    folder.mkdir(parents=True, exist_ok=True)
    print()
    for name, figure in ("portfolio_holdings.png", holdings), ("portfolio_income.png", income):
        figure.savefig(folder / name)
        print(f"Wrote {folder / name}")
