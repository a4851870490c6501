"""Choose four of twelve heaters for a furnace, together with the policy that will run them.

The furnace has four zones, and a door that opens at random and then cools the first of them. Each
candidate heater warms the zones near it. The data are made up. Nothing is uncertain but noise and
modes, so the covariance bound and the cost are exact.

Usage: python actuators.py [folder for the picture]
"""

import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

N, ZONES, CANDIDATES, CHOSEN = 2, 4, 12, 4
PLACES = np.linspace(-0.4, ZONES - 0.6, CANDIDATES)
POWER = np.array([1.0, 0.5, 0.9, 0.4, 0.6, 1.1, 0.5, 0.7, 0.4, 1.0, 0.6, 0.8])
DEVIATION, LARGEST_GAIN = 0.4, 0.4

conduction = 0.1 * (np.eye(ZONES, k=1) + np.eye(ZONES, k=-1))
closed = np.diag(1 - conduction.sum(axis=1)) + conduction
furnace = mj.System(
    A={"closed": closed, "open": closed - np.diag([0.4, 0.1, 0, 0])},
    B=POWER * np.exp(-2 * (np.arange(ZONES)[:, None] - PLACES) ** 2),
    Bs=0.2 * np.eye(ZONES),
    x0_cov=np.eye(ZONES),
    chain=mj.MarkovChain([[0.8, 0.2], [0.5, 0.5]], "stationary", labels=["closed", "open"]),
    horizon=N,
)


def placement():
    m = pyo.ConcreteModel()
    m.heaters = pyo.RangeSet(0, CANDIDATES - 1)
    m.fitted = pyo.Var(m.heaters, domain=pyo.Binary)
    m.count = pyo.Constraint(expr=sum(m.fitted.values()) == CHOSEN)

    m.policy = mj.AffinePolicy(system=furnace, output_memory=1)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=furnace.x[N], bound=DEVIATION**2)
    m.loss = mj.RobustAverageQuadratic(
        policy=m.policy, form=mj.sum_squares(furnace.x[1:]) + 0.5 * mj.sum_squares(furnace.u)
    )
    m.cost = pyo.Objective(expr=m.loss.bound)

    # A heater that is not fitted has no offset and no gains.
    m.switches = pyo.ConstraintList()
    gains = [(heater, gain) for (*_, heater), gain in m.policy.h.items()]
    gains += [(heater, gain) for (*_, heater, _), gain in m.policy.H.items()]
    for heater, gain in gains:
        m.switches.add(gain <= LARGEST_GAIN * m.fitted[heater])
        m.switches.add(-gain <= LARGEST_GAIN * m.fitted[heater])
    return m


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    m = placement()
    results = pyo.SolverFactory("mjls").solve(m, tee=True)
    pyo.assert_optimal_termination(results)
    fitted = [heater for heater in m.heaters if m.fitted[heater].value == 1]
    print(f"\nFit the heaters {fitted}, for a cost of {m.cost():.3f}.")
    print(f"No choice costs less than {results.problem.lower_bound:.3f}.\n\n{mj.verify(m)}")

    controller = m.policy.controller()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.bar(PLACES, POWER, 0.25, color=["C3" if h in fitted else "0.8" for h in m.heaters])
    left.set(xlabel="place, in zones", ylabel="power of each heater", xticks=range(ZONES))
    mj.plots.covariance_ellipses(controller, entries=[1, 2], bound=DEVIATION**2, ax=right)

    picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "actuators.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"\nWrote {picture}")
