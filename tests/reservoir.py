"""A small reservoir under limits on every path, and its optimum by dynamic programming."""

import itertools

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

TRANSITION = np.array([[0.7, 0.3], [0.4, 0.6]])
INFLOW, PRICE = np.array([7, 1]), np.array([1, 3])
START, CAPACITY, DEMAND = 6, 12, 5


def lake(horizon=6, radius=0, **changes):
    weather = mj.MarkovChain(TRANSITION, [0.5, 0.5], ["wet", "dry"], radius=radius)
    drift = {"wet": INFLOW[:1], "dry": INFLOW[1:]}
    data = {"A": 1, "B": [[-1, -1]], "drift": drift, "x0": START} | changes
    return mj.System(**data, chain=weather, horizon=horizon, input_names=["release", "spill"])


def bill(plant):
    """Return the cost of the demand that the lake does not meet."""
    thermal = DEMAND - plant.u[:, "release"]
    return sum(mj.by_mode(t, [p * thermal[t] for p in PRICE]) for t in range(plant.horizon))


def model(plant=None, **keywords):
    plant = plant or lake()
    m = pyo.ConcreteModel()
    m.capacity = pyo.Param(initialize=CAPACITY, mutable=True)
    m.policy = mj.AffinePolicy(system=plant, **keywords)
    m.storage = mj.RobustBound(policy=m.policy, signal=plant.x[1:], lower=0, upper=m.capacity)
    m.flows = mj.RobustBound(policy=m.policy, signal=plant.u, lower=0, upper=[DEMAND, None])
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=bill(plant))
    m.cost = pyo.Objective(expr=m.bill.bound)
    return m


def solved(m, solver="mjls"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return m


def values(m):
    return {v.name: v.value for v in m.component_data_objects(pyo.Var)}


def optimum(horizon=6, transition=TRANSITION, loss=0, capacity=CAPACITY):
    """Return the least mean cost of any policy. All data are whole, so whole levels suffice."""
    to_go = np.zeros((capacity + 1, 2))  # by level, and by the mode that is seen
    for _ in range(horizon):
        later = to_go @ np.transpose(transition)
        for level, mode in np.ndindex(to_go.shape):
            water = level + INFLOW[mode] - loss
            to_go[level, mode] = min(
                PRICE[mode] * (DEMAND - release) + later[min(water - release, capacity), mode]
                for release in range(min(DEMAND, water) + 1)
            )
    return to_go[START].mean()


def every_path(horizon=6):
    """Return all mode paths and their probabilities."""
    paths = np.array(list(itertools.product(range(2), repeat=horizon)))
    return paths, 0.5 * TRANSITION[paths[:, :-1], paths[:, 1:]].prod(axis=1)
