"""Stop a cart over a link that drops commands in bursts, and see what memory is worth.

A lost command applies no force. The controller sees the cart, and learns of every loss. Its gains
may depend on the fate of the last few packets. The data are made up. Nothing is uncertain but the
link and the noise, so each bound is exact for its class of policies.

Usage: python packet_loss.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pyomo.environ as pyo

import pyomo_mjls as mj

N, STEP, FORCE_WEIGHT = 7, 0.5, 0.1

link = mj.MarkovChain([[0.8, 0.2], [0.5, 0.5]], initial="stationary", labels=["delivered", "lost"])
plant = mj.System(
    A=[[1, STEP], [0, 1]],
    B={"delivered": [[STEP**2 / 2], [STEP]], "lost": 0},
    Bs=[[0], [0.1]],
    x0=[0, 1],
    chain=link,
    horizon=N,
)
loss = mj.sum_squares(plant.x) + FORCE_WEIGHT * mj.sum_squares(plant.u)


def design(memory, baseline=None):
    """Return the solved model for one class of policies."""
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, memory=memory, baseline=baseline)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=loss)
    m.cost = pyo.Objective(expr=m.loss.bound)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    return m


by_memory = [design(memory) for memory in range(N)]
with_baseline = design(0, mj.Baseline.lqg(plant, Q=1, R=FORCE_WEIGHT))

print("memory  baseline  gains  mean cost")
for m in *by_memory, with_baseline:
    baseline = "LQG" if m is with_baseline else "none"
    print(f"{m.policy.memory:6}  {baseline:8} {m.policy.n_parameters:6} {m.cost():10.4f}")

figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
ax.axhline(with_baseline.cost(), color="black", linestyle="dashed", label="LQG baseline, memory 0")
mj.plots.trade_off(range(N), [m.cost() for m in by_memory], label="no baseline", ax=ax)
ax.set(xlabel="memory, in packets", ylabel="mean cost")

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "packet_loss.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
