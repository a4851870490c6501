"""Invest over twelve quarters for the least variance of final wealth, at each expected return.

Returns are random, so the noise multiplies what is invested. The market is calm or stressed, and
the investor knows which. Borrowing and short sales are free. The data are made up. No policy of any
kind has less variance for the same mean.

Usage: python mean_variance.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

N, SAFE_RETURN = 12, 1.005
TARGETS = [1.1, 1.2, 1.3, 1.4]

# The excess returns of stocks and bonds in a quarter: their means, and roots of their covariances.
MEANS = {"calm": [0.025, 0.004], "stressed": [-0.02, 0.008]}
ROOTS = {"calm": [[0.06, 0], [0.004, 0.025]], "stressed": [[0.13, 0], [-0.012, 0.03]]}


def frontier(market):
    """Return the solved model, and the least standard deviation for each target."""
    plant = mj.System(
        A=SAFE_RETURN,
        B={regime: [MEANS[regime]] for regime in market.labels},
        B_noise={regime: [ROOTS[regime]] for regime in market.labels},
        x0=1,
        chain=market,
        horizon=N,
        state_names=["wealth"],
        input_names=["stocks", "bonds"],
    )
    m = pyo.ConcreteModel()
    m.target = pyo.Param(initialize=TARGETS[0], mutable=True)
    m.policy = mj.StateFeedbackPolicy(system=plant)
    m.gain = mj.RobustMeanBound(policy=m.policy, expr=plant.x[-1] >= m.target)
    m.risk = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1])
    m.variance = pyo.Objective(expr=m.risk.bound[0, 0])
    deviations = []
    for target in TARGETS:
        m.target = target
        pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
        deviations.append(m.variance() ** 0.5)
    return m, deviations


regimes = mj.MarkovChain([[0.9, 0.1], [0.3, 0.7]], "calm", labels=["calm", "stressed"])
model, switching = frontier(regimes)
_, always_calm = frontier(mj.MarkovChain([[1]], "calm", labels=["calm"]))

print("mean wealth  deviation  if always calm")
for row in zip(TARGETS, switching, always_calm, strict=True):
    print("{:11.2f} {:10.4f} {:15.4f}".format(*row))
controller = model.policy.controller()
for regime in regimes.labels:
    held = controller.h(1, regime) + controller.K(1, regime) @ [1.0]
    print(f"With wealth 1 after a quarter, {regime}: stocks and bonds {np.round(held, 2)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
mj.plots.trade_off(switching, TARGETS, label="two regimes", ax=left)
mj.plots.trade_off(always_calm, TARGETS, label="always calm", ax=left)
left.set(xlabel="standard deviation of final wealth", ylabel="its mean")
runs = mj.simulate(controller, runs=10_000, seed=0)
mj.plots.fan(runs, ax=right)

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "mean_variance.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
