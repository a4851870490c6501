"""Manage ten assets for a year, when each month's regime is seen only after trading.

The market is bull or bear, and each trade costs 0.2%. On every path of regimes no position is
short, no asset is over its cap, and the wealth stays above a floor. The transition probabilities
may be off by 0.05, and the mean final wealth is maximised for the worst of them. The returns are
made up.

Usage: python ten_assets.py [folder for the picture] [months]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

MONTHS = int(sys.argv[2]) if len(sys.argv) > 2 else 12
FEE, CAP, FLOOR = 0.002, 30.0, 85.0
RETURNS = {  # percent a month, in a bull and in a bear market
    "technology": (3.0, -4.5),
    "small firms": (2.6, -4.0),
    "emerging": (2.4, -3.8),
    "industry": (1.9, -2.6),
    "property": (1.5, -2.0),
    "health": (1.2, -1.0),
    "utilities": (0.8, -0.3),
    "credit": (0.6, -0.1),
    "gold": (-0.2, 1.2),
    "treasuries": (0.1, 0.7),
}
assets, n = list(RETURNS), len(RETURNS)
growth = [np.diag([*(1 + returns / 100), 1.0]) for returns in np.array([*RETURNS.values()]).T]
# What buying and selling do to the holdings and to the cash.
trade = np.block([[np.eye(n), -np.eye(n)], [-(1 + FEE) * np.ones(n), (1 - FEE) * np.ones(n)]])

P = np.array([[0.9, 0.1], [0.25, 0.75]])
market = mj.MarkovChain(P, "stationary", labels=["bull", "bear"], radius=0.05)
fund = mj.System(
    A=growth,
    B=[month @ trade for month in growth],
    x0=[*[10.0] * n, 0.0],
    chain=market,
    horizon=MONTHS,
    state_names=[*assets, "cash"],
    input_names=[f"{side} {asset}" for side in ("buy", "sell") for asset in assets],
)
x, u = fund.x, fund.u
wealth = mj.concatenate([x[t].sum() for t in range(MONTHS + 1)])

# Nothing is random but the regime, so the trades read only that of the month before.
m = pyo.ConcreteModel()
m.policy = mj.AffinePolicy(system=fund, mode_delay=1, open_loop=True, depth=1)
m.trades = mj.RobustBound(policy=m.policy, expr=u >= 0)
m.holdings = mj.RobustBound(policy=m.policy, signal=x[1:, assets], lower=0, upper=CAP)
m.cash = mj.RobustBound(policy=m.policy, expr=x[1:, "cash"] >= 0)
m.floor = mj.RobustBound(policy=m.policy, expr=wealth >= FLOOR)
m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=-wealth[-1])
m.wealth = pyo.Objective(expr=-m.loss.bound, sense=pyo.maximize)
pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
print(f"The mean final wealth is at least {m.wealth():.2f}, from 100.")

controller = m.policy.controller()
gloomy = mj.MarkovChain(P + np.array([-0.05, 0.05]), market.initial, labels=market.labels)
runs, stressed = (mj.simulate(controller, 10_000, seed=0, chain=c) for c in (None, gloomy))
final, lowest = stressed.evaluate(wealth[-1]).mean(), stressed.evaluate(wealth).min()
print(f"If bears are likelier by 0.05 it is {final:.1f}, and no run falls below {lowest:.1f}.")

figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
ax.plot(runs.evaluate(wealth)[:100].T, color="C0", alpha=0.2)
ax.axhline(FLOOR, color="black", linestyle="dashed")
ax.set(xlabel="month", ylabel="wealth in 100 runs")

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "ten_assets.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
