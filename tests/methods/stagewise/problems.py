"""Random problems with a disturbance delay or an uncertain chain."""

import numpy as np

import pyomo_mjls as mj
from tests.random_problems import random_problem


def stagewise_problem(seed, radius=0.0, **shape):
    """Return a random problem whose chain has a radius, and options for its policy."""
    problem = random_problem(seed, **shape)
    rng, old = problem.rng, problem.system
    chain = mj.MarkovChain(old.chain.transition, old.chain.initial, radius=radius)
    plant = problem.system = old.replace(chain=chain)
    problem.sets = []
    if old.n_d:
        lower = rng.uniform(-1, 0, plant.n_zeta)
        box = [mj.Box(plant.zeta, lower=lower, upper=lower + rng.uniform(0.2, 2, plant.n_zeta))]
        balls = [mj.Ball(d - rng.uniform(-1, 1), rng.uniform(0.3, 1.5)) for d in plant.d]
        problem.sets = box if rng.random() < 0.5 else balls
    problem.memory = min(problem.memory, 1)
    options = {
        "disturbance_delay": int(rng.integers(0, 3)),
        "output_memory": rng.choice([None, 1, 2]),
        "purify": str(rng.choice(["known", "inputs"])),
    }
    return problem, options


def random_form(problem, squares=True):
    """Return a form that couples steps, has linear terms, and differs by mode."""
    plant, rng = problem.system, problem.rng
    t = int(rng.integers(plant.horizon))
    step = mj.concatenate([plant.x[t], plant.u[t], plant.x[t + 1]])
    terms = [rng.standard_normal(step.size) @ step + rng.random() for _ in plant.chain.labels]
    if not squares:
        return problem.signal(1)[0] + mj.by_mode(t, terms)
    terms = [term + mj.sum_squares(term - 1) for term in terms]
    energy = mj.sum_squares(plant.w) + mj.sum_squares(problem.signal(1))
    return energy + np.sqrt(0.1) * problem.signal(1)[0] + mj.by_mode(t, terms)
