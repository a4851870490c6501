"""Balance a pendulum for ever over a link that loses commands, and find how many it may lose.

Only the angle is measured, with noise, so a Kalman filter estimates the rate. A lost command
applies no torque. Each is lost independently, and the controller learns of it one step later. The
data are made up. No policy that keeps the pendulum up has a lower cost.

Usage: python pendulum.py [folder for the picture]
"""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from scipy import linalg

import pyomo_mjls as mj

STEP, GRAVITY, LENGTH, TORQUE_WEIGHT = 0.05, 9.81, 0.3, 1e-3
LOSSES = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.55, 0.6]

# The angle, the rate and the torque per unit of inertia, which is held over a step.
sampled = linalg.expm(STEP * np.array([[0, 1, 0], [GRAVITY / LENGTH, 0, 1], [0, 0, 0]]))
A, B = sampled[:2, :2], sampled[:2, 2:]


def design(loss, mode_delay):
    """Return the model for a share of lost commands, and how its solve ended."""
    chances = [1 - loss, loss]
    plant = mj.System(
        A=A,
        B={"delivered": B, "lost": 0},
        Bs=[[0, 0], [0.02, 0]],
        C=[[1, 0]],
        Ds=[[0, 0.002]],
        chain=mj.MarkovChain([chances, chances], chances, labels=["delivered", "lost"]),
        horizon=math.inf,
        state_names=["angle", "rate"],
        input_names=["torque"],
    )
    form = mj.sum_squares(plant.x[0]["angle"]) + TORQUE_WEIGHT * mj.sum_squares(plant.u[0])
    m = pyo.ConcreteModel()
    m.policy = mj.StateFeedbackPolicy(system=plant, mode_delay=mode_delay)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.loss.bound)
    return m, pyo.SolverFactory("mjls").solve(m, load_solutions="optimal").solver


acknowledged, foreseen = ({loss: design(loss, delay) for loss in LOSSES} for delay in (1, 0))
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for label, designs in ("loss learnt afterwards", acknowledged), ("loss known before", foreseen):
    costs = [solve.objective_value or math.inf for _, solve in designs.values()]
    print(f"{label}:", ", ".join(f"{cost:.2e}" for cost in costs))
    mj.plots.trade_off(LOSSES, costs, label=label, ax=left)
left.set(xlabel="share of commands lost", ylabel="cost per step", yscale="log")
print(f"\nAt {LOSSES[-1]:.0%}: {acknowledged[LOSSES[-1]][1].message}")

controller = acknowledged[0.2][0].policy.controller()
runs = mj.simulate(controller, runs=2000, steps=100, seed=0)
mj.plots.fan(runs, entries="angle", ax=right)

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "pendulum.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
