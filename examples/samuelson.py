"""Stabilise Samuelson's multiplier-accelerator economy, whose dynamics switch among three modes.

The data, after Costa and Aya (2002), and the solutions X of the coupled Riccati equations are from
github.com/rafaelbeirigo/mjlstd. With X as the terminal weight, the optimum is x0'X_i x0 at every
horizon, for the starting mode i. Nothing is uncertain but the modes, so the bound is exact.
With unit noise on the states and no end, the least average cost is the mean of trace(X_i).

Usage: python samuelson.py [folder for the picture]
"""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

P = np.array([[0.67, 0.17, 0.16], [0.30, 0.47, 0.23], [0.26, 0.10, 0.64]])
A = np.array([[[0, 1], [-2.5, 3.2]], [[0, 1], [-4.3, 4.5]], [[0, 1], [5.3, -5.2]]])
C = np.array(
    [
        [[1.8974, -2.0028], [0, 0.9268]],
        [[3.1623, -0.9487], [0, 2.6646]],
        [[2.2361, -2.0125], [0, 0.6708]],
    ]
)
X = np.array(
    [
        [[18.66177577, -18.95610168], [-18.95610168, 28.10885744]],
        [[30.88198653, -21.60107817], [-21.60107817, 36.27417714]],
        [[35.42062478, -38.6164977], [-38.6164977, 49.71203005]],
    ]
)
Q, R = C.transpose(0, 2, 1) @ C, np.array([2.6, 1.165, 10 / 9])
TERMINAL = np.tensordot(P, X, axes=1)  # the mean of X after the last mode
X0 = np.ones(2)


def economy(start, horizon, **others):
    """Return the system for one starting mode."""
    return mj.System(
        A=A,
        B=[[0], [1]],
        x0=X0,
        chain=mj.MarkovChain(P, initial=start),
        horizon=horizon,
        state_names=["previous income", "income"],
        input_names=["spending"],
        **others,
    )


def stage_cost(plant, t):
    """Return the cost of step t, whose weights depend on the mode."""
    x, u = plant.x[t], plant.u[t]
    return mj.by_mode(t, [mj.quad_form(x, Q[i]) + R[i] * mj.sum_squares(u) for i in range(len(P))])


def minimised(cost, **policy):
    """Return the solved model."""
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(**policy)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=cost)
    m.cost = pyo.Objective(expr=m.loss.bound)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    return m


def design(start, horizon, *, memory, with_baseline):
    """Return the solved model for one starting mode."""
    plant = economy(start, horizon)
    cost = mj.by_mode(horizon - 1, [mj.quad_form(plant.x[-1], weight) for weight in TERMINAL])
    cost += sum(stage_cost(plant, t) for t in range(horizon))
    baseline = mj.Baseline.lqg(plant, Q, R, TERMINAL) if with_baseline else None
    return minimised(cost, system=plant, memory=memory, baseline=baseline)


# Full memory tells every mode path apart. A baseline feeds back the state, and needs no memory.
short = [design(i, 4, memory=3, with_baseline=False) for i in range(len(P))]
long = [design(i, 40, memory=0, with_baseline=True) for i in range(len(P))]

print("starting mode    x0'X x0  N = 4, full memory  N = 40, baseline")
for i in range(len(P)):
    print(f"{i:13} {X0 @ X[i] @ X0:10.5f} {short[i].cost():19.5f} {long[i].cost():17.5f}")

noisy = economy(0, math.inf, Bs=np.eye(2))
endless = minimised(stage_cost(noisy, 0), system=noisy, baseline=mj.Baseline.lqg(noisy, Q, R))
implied = noisy.chain.stationary @ X.trace(axis1=1, axis2=2)
print(f"\nWith noise, for ever: {endless.cost():.4f} a step, where X implies {implied:.4f}")

runs = mj.simulate(long[0].policy.controller(), runs=2000, seed=0)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
mj.plots.fan(runs, "states", "income", ax=left).set(ylabel="income, from its equilibrium")
mj.plots.fan(runs, "inputs", ax=right).set(ylabel="spending")

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "samuelson.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
