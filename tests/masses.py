"""The masses in a row of `cases/masses/`, with a cap on their last covariance."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj


def masses(states, horizon=20, multiplies=False):
    """Return the plant and its cap. Two more noises may multiply 0.1 x and 0.3 B_0 u."""
    case = json.loads((Path(__file__).parent / f"cases/masses/{states}_states.json").read_text())
    data = {name: np.array(value) for name, value in case["system"].items()}
    if multiplies:
        of_state, of_input = np.eye(states + 2)[-2:]
        data["Bs"] = np.pad(data["Bs"], [(0, 0), (0, 2)])
        data["A_noise"] = np.multiply.outer(0.1 * np.eye(states), of_state)
        data["B_noise"] = np.multiply.outer(0.3 * data["B"][0], of_input)
    chain = mj.MarkovChain(case["transition"], case["initial"])
    return mj.System(**data, chain=chain, horizon=horizon), np.array(case["cap"])


def capped_masses(*args, **keywords):
    """Return the model that minimises their mean energy under the cap."""
    return capped_energy(*masses(*args, **keywords))


def capped_energy(plant, cap):
    """Return the model that minimises a plant's mean energy, with a cap on its last covariance."""
    m = pyo.ConcreteModel()
    m.policy = mj.StateFeedbackPolicy(system=plant)
    m.energy = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1], bound=cap)
    m.cost = pyo.Objective(expr=m.energy.bound)
    return m
