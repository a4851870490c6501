"""Keep a car in its lane for ever, in side wind, with steering that may fail.

The car is the linear bicycle model at 25 m/s, sampled at 20 Hz. A noisy camera sees its offset and
heading. The steering may lose 60% of its effect, and that is noticed one step late. A garage mends
it after a while, so both modes count in the long-run average. The rates and the noise are made up.

Usage: python lane_keeping.py [folder for the picture] [steps to drive, such as 1000000]
"""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from scipy import signal

import pyomo_mjls as mj

STEP, SPEED, MASS, INERTIA = 0.05, 25.0, 1573.0, 2873.0  # s, m/s, kg, kg m²
FRONT, REAR, STIFFNESS = 1.1, 1.58, 160e3  # m from the centre of mass, N/rad on each axle
WIND, LEVER = 1500.0, 0.3  # N, m ahead of the centre of mass
ROOM = 0.85  # m on either side of a car of 1.8 m in a lane of 3.5 m
STEERING_WEIGHT = 100.0

# The tyres' side force and moment, in terms of offset, its rate, heading and its rate.
slip = np.array([[0, -1, SPEED, -FRONT], [0, -1, SPEED, REAR]]) / SPEED
effect = np.array([[0, 0], [1 / MASS, 1 / MASS], [0, 0], [FRONT / INERTIA, -REAR / INERTIA]])
motion = np.diag([1.0, 0, 1], 1) + STIFFNESS * effect @ slip
forces = np.column_stack([STIFFNESS * effect[:, 0], [0, 1 / MASS, 0, LEVER / INERTIA]])
camera = np.eye(4)[[0, 2]]
A, B, *_ = signal.cont2discrete((motion, forces, camera, np.zeros((2, 2))), STEP)
steering, wind = np.hsplit(B, 2)

health = mj.MarkovChain([[0.9999, 0.0001], [0.001, 0.999]], "sound", labels=["sound", "weak"])
car = mj.System(
    A=A,
    B={"sound": steering, "weak": 0.4 * steering},
    C=camera,
    Bd=wind,
    Bs=np.hstack([300 * wind, np.zeros((4, 2))]),  # gusts
    Ds=[[0, 0.02, 0], [0, 0, 0.002]],  # the camera's errors, in m and rad
    chain=health,
    horizon=math.inf,
    state_names=["offset", "offset rate", "heading", "heading rate"],
    input_names=["steering"],
)

m = pyo.ConcreteModel()
m.policy = mj.AffinePolicy(
    system=car,
    uncertainty=mj.Box(car.d[0], WIND),
    baseline=mj.Baseline.lqg(car, Q=[1, 0, 0, 0], R=STEERING_WEIGHT, mode_delay=1),
    mode_delay=1,
)
loss = mj.sum_squares(car.x[0]["offset"]) + STEERING_WEIGHT * mj.sum_squares(car.u[0])
m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=loss)
m.cost = pyo.Objective(expr=m.loss.bound)
pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
print(f"In any wind, the root mean square of the offset is at most {m.cost() ** 0.5:.3f} m.")
print(f"\n{mj.verify(m)}\n")

# Drive in the strongest steady wind, and let the steering fail halfway.
controller, steps = m.policy.controller(), int(sys.argv[2]) if sys.argv[2:] else 4000
modes = np.repeat(health.labels, [steps // 2, steps - steps // 2])
drive = mj.simulate(controller, runs=1, seed=0, zeta=[0, 0, 0, 0, WIND], modes=modes)
offsets = drive.states[0, :, 0]
print(
    f"The largest offset in {steps:,} steps is {abs(offsets).max():.3f} m, with {ROOM} m of room."
)

# A vehicle's computer gets the camera's reading now, and the mode of the step before.
run = controller.start()
angles = [run.step(y, mode) for y, mode in zip(drive.outputs[0], [None, *modes[:-1]], strict=True)]
print(f"The largest steering angle is {np.degrees(np.abs(angles).max()):.2f} degrees.")

figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
shown = np.arange(max(steps // 2 - 600, 0), min(steps // 2 + 600, steps))
ax.plot((shown - steps // 2) * STEP, offsets[shown])
ax.axvline(0, color="black", linestyle="dashed")
ax.set(xlabel="seconds since the steering failed", ylabel="offset from the centre, in m")

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "lane_keeping.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
