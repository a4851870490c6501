"""Controllers with random gains, which need no solver."""

import numpy as np

from pyomo_mjls.control import Controller
from pyomo_mjls.problem import Ball, Baseline, Box, Ellipsoid, MarkovChain, System
from pyomo_mjls.scenario_tree import ScenarioTree
from tests.enumeration import enumerate_paths

SETS = {
    "ellipsoid": lambda p: Ellipsoid(p.zeta - 0.3, np.eye(p.n_zeta) + 0.5),
    "box": lambda p: Box(p.d - 0.5, np.linspace(0.1, 1, p.d.size)),
    "balls": lambda p: [Ball(p.z - 1, 0.5), *(Ball(d, 0.7) for d in p.d)],
    "budget": lambda p: [Box(p.d - 0.2, 1), Ball(p.d - 0.2, 1.7)],
    "point": lambda p: Box(p.d - 0.4, 0),
}


def random_gains(plant, memory, random):
    tree = ScenarioTree(plant.chain, plant.horizon, memory)
    return {
        (t, window): 0.3 * random.normal(size=(plant.n_u, 1 + (t + 1) * plant.n_y))
        for t in range(plant.horizon)
        for window in tree.windows(t)
    }


def random_controller(seed=0, *, sets="balls", memory=1, horizon=3, labels=("a", "b", "c"), **more):
    """Return a controller with every term of the model, on a chain with impossible steps."""
    random, m = np.random.default_rng(seed), len(labels)
    transition = random.uniform(0.2, 1, (m, m))
    initial = random.uniform(0.2, 1, m)
    if m > 2:
        transition[0, 2] = initial[1] = 0
    chain = MarkovChain(transition / transition.sum(1)[:, None], initial / initial.sum(), labels)

    def draw(*shape):
        return 0.4 * random.normal(size=(horizon, m, *shape))

    shapes = {"A": (3, 3), "B": (3, 2), "C": (2, 3), "Bd": (3, 2), "Bs": (3, 1)}
    shapes |= {"Dd": (2, 2), "Ds": (2, 1), "drift": (3,)}
    data = {name: draw(*shape) for name, shape in shapes.items()}
    root = random.normal(size=(2, 3))
    data |= {"x0": random.normal(size=3), "x0_cov": 0.1 * root.T @ root}
    plant = System(chain=chain, horizon=horizon, **(data | more))
    return Controller(
        plant,
        random_gains(plant, memory, random),
        memory=memory,
        uncertainty=SETS[sets](plant),
        baseline=Baseline(draw(2, 3), draw(3, 2)),
    )


def all_paths(controller):
    plant, centre = controller.system, controller.uncertainty.centre
    F, L = controller.baseline.matrices(plant)
    return enumerate_paths(plant, controller.gains, controller.memory, F, L, centre)
