"""Steer the state of a Boeing 747 to a tighter distribution, in wind, from two noisy outputs.

The aircraft is Bryson's longitudinal model at 40,000 ft, in feet, seconds and hundredths of a
radian. The wind, the sensors and the targets are made up. There is one mode and one ellipsoid, so
every specification is exact.

Usage: python boeing.py [folder for the picture]
"""

import sys
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

N = 10
A = np.array(
    [
        [-0.003, 0.039, 0, -0.322],
        [-0.065, -0.319, 7.74, 0],
        [0.020, -0.101, -0.429, 0],
        [0, 0, 1, 0],
    ]
)
B = np.array([[0.01, 1], [-0.18, -0.04], [-1.16, 0.598], [0, 0]])
C = np.array([[1, 0, 0, 0], [0, -1, 0, 7.74]])
WIND = -A[:, :2]
GUST_DEVIATION, SENSOR_DEVIATION, WIND_RADIUS = 0.5, 0.2, 1.0
FINAL_COVARIANCE, FINAL_OFFSET = np.diag([0.4, 0.8]) ** 2, 1.0
MAX_CLIMB, RISK = 8.0, 0.05

# Change coordinates, so that the two measured quantities are the first two states.
T = np.vstack([C, np.eye(4)[2:]])
aircraft = control.ss(
    T @ A @ np.linalg.inv(T),
    T @ np.hstack([B, WIND, GUST_DEVIATION * WIND, np.zeros((4, 2))]),
    np.eye(2, 4),
    np.hstack([np.zeros((2, 6)), SENSOR_DEVIATION * np.eye(2)]),
    states=["speed", "climb rate", "pitch rate", "pitch"],
    inputs=["elevator", "thrust", "wind x", "wind z", "gust x", "gust z", "error 1", "error 2"],
)
plant = mj.System.from_state_space(
    aircraft,
    dt=1,
    horizon=N,
    disturbances=["wind x", "wind z"],
    noise=["gust x", "gust z", "error 1", "error 2"],
    x0=[10, 0, 0, 0],
    x0_cov=np.diag([2, 2, 0.2, 0.3]) ** 2,
)
final, climb = plant.x[N][:2], plant.x[1:, "climb rate"]

m = pyo.ConcreteModel()
m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Ball(plant.d, WIND_RADIUS))
m.spread = mj.CovarianceBound(policy=m.policy, signal=final, bound=FINAL_COVARIANCE)
m.arrival = mj.RobustMeanBound(
    policy=m.policy, signal=final, lower=-FINAL_OFFSET, upper=FINAL_OFFSET
)
m.comfort = mj.ChanceConstraint(policy=m.policy, expr=climb <= MAX_CLIMB, risk=RISK)
m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u))
m.cost = pyo.Objective(expr=m.effort.bound)
pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))

controller, report = m.policy.controller(), mj.verify(m)
print(f"Least worst-case effort: {m.cost():.3f}\n\n{report}")

runs = mj.simulate(controller, runs=20_000, seed=0, zeta=report[m.comfort].zeta)
too_steep = (runs.evaluate(climb) > MAX_CLIMB).mean(axis=0).max()
print(f"\nSimulated chance of climbing too fast, in the worst wind and second: {too_steep:.1%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
mj.plots.covariance_ellipses(controller, bound=FINAL_COVARIANCE, times=range(0, N + 1, 2), ax=left)
mj.plots.fan(runs, entries="climb rate", ax=right).set(xlabel="seconds", ylabel="ft/s")
right.axhline(MAX_CLIMB, color="black", linestyle="dashed")

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "boeing.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
