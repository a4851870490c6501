"""Small random problems that reach every part of the model, for checks against enumeration."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from hypothesis import settings
from hypothesis import strategies as st

import pyomo_mjls as mj
from pyomo_mjls.problem import Uncertainty
from tests.enumeration import enumerate_paths

seeds = st.integers(0, 2**32 - 1)


def quickly(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


@dataclass
class Problem:
    rng: np.random.Generator
    system: mj.System
    sets: list
    memory: int
    baseline: mj.Baseline

    def model(self, **options):
        m = pyo.ConcreteModel()
        m.policy = mj.AffinePolicy(
            system=self.system,
            uncertainty=self.sets,
            memory=self.memory,
            baseline=self.baseline,
            **options,
        )
        return m

    def signal(self, rows):
        """Rows that each read a few entries from anywhere in the trajectory."""
        trajectory = mj.concatenate([self.system.x[0], self.system.w])
        shape = (rows, trajectory.size)
        matrix = self.rng.standard_normal(shape) * (self.rng.random(shape) < 0.3)
        matrix[np.arange(rows), self.rng.integers(trajectory.size, size=rows)] = 1
        return matrix @ trajectory + self.rng.standard_normal(rows)

    def randomise(self, policy):
        """Give the gains random values, fix them, and return the controller."""
        for variable in [*policy.h.values(), *policy.H.values()]:
            variable.fix(0.5 * self.rng.standard_normal())
        return policy.controller()


def paths_of(controller):
    feedback, observer = controller.baseline.matrices(controller.system)
    centre = controller.uncertainty.centre
    return enumerate_paths(
        controller.system, controller.gains, controller.memory, feedback, observer, centre
    )


def lift(uncertainty):
    """Return the matrix that takes (1, ξ) to (1, ζ)."""
    top = np.eye(1, 1 + uncertainty.size)
    return np.vstack([top, np.column_stack([uncertainty.centre, uncertainty.basis])])


def random_problem(seed, modes=None, sets=None, horizon=None):
    rng = np.random.default_rng(seed)
    m, N = modes or rng.integers(1, 4), horizon or rng.integers(1, 5)
    n_x, n_u, n_y, n_d, n_e = rng.integers(1, 3, 5)
    sets = sets or rng.choice(["none", "one", "balls", "box", "overlapping"])

    def draw(*shape, size=1.0):
        return size * rng.standard_normal((rng.choice([1, N]), rng.choice([1, m, m]), *shape))

    def sometimes(value):
        return value if rng.random() < 0.7 else None

    chances = rng.random((m + 1, m)) * (rng.random((m + 1, m)) < 0.8)
    chances[np.arange(m + 1), rng.integers(m, size=m + 1)] += 0.3
    chances /= chances.sum(axis=1, keepdims=True)
    root = rng.standard_normal((n_x, rng.integers(0, n_x + 1)))
    disturbed = {"Bd": draw(n_x, n_d, size=0.5), "Dd": sometimes(draw(n_y, n_d, size=0.2))}
    plant = mj.System(
        A=draw(n_x, n_x, size=0.6),
        B=draw(n_x, n_u),
        C=sometimes(draw(n_y, n_x)) if n_y == n_x else draw(n_y, n_x),
        Bs=sometimes(draw(n_x, n_e, size=0.3)),
        Ds=sometimes(draw(n_y, n_e, size=0.2)),
        drift=sometimes(draw(n_x, size=0.3)),
        x0=rng.standard_normal(n_x),
        x0_cov=0.1 * root @ root.T,
        chain=mj.MarkovChain(chances[1:], chances[0]),
        horizon=N,
        **(disturbed if sets != "none" else {}),
    )
    baseline = mj.Baseline()
    if rng.random() < 0.4:
        baseline = mj.Baseline(draw(n_u, n_x, size=0.3), draw(n_x, n_y, size=0.3))
    return Problem(rng, plant, _sets(rng, plant, sets), int(rng.integers(0, 3)), baseline)


def _sets(rng, plant, kind):
    if kind == "none":
        return []
    if kind == "one":
        root = rng.standard_normal((plant.n_zeta,) * 2)
        return [mj.Ellipsoid(plant.zeta, np.eye(plant.n_zeta) + 0.3 * root @ root.T)]
    if kind == "balls":
        return [mj.Ball(d, rng.uniform(0.3, 1.5)) for d in plant.d]
    if kind == "box":
        lower = rng.uniform(-1, 0, plant.n_zeta)
        return [mj.Box(plant.zeta, lower=lower, upper=lower + rng.uniform(0.2, 2, plant.n_zeta))]
    return [mj.Box(plant.d, 1), mj.Ball(plant.d, 1.2), mj.Ball(plant.z, 0.5)]


def solve(model, solver="mjls"):
    """Solve a model that must be optimal, and return the optimum."""
    results = pyo.SolverFactory(solver).solve(model)
    assert pyo.check_optimal_termination(results), results.solver.attempts
    return results.problem.upper_bound


def in_units(problem, states, inputs, outputs):
    """Return the problem with x, u and y multiplied entry by entry, and a map of its signals."""
    old, x, u, y = problem.system, states[:, None], inputs[:, None], outputs[:, None]
    new = old.replace(
        A=x * old.A / states,
        B=x * old.B / inputs,
        C=y * old.C / states,
        Bd=x * old.Bd,
        Bs=x * old.Bs,
        Dd=y * old.Dd,
        Ds=y * old.Ds,
        drift=states * old.drift,
        x0=states * old.x0,
        x0_cov=x * old.x0_cov * states,
    )
    F, L = problem.baseline.matrices(old)
    baseline = mj.Baseline(u * F / states, x * L / outputs)
    known = Uncertainty.of(old, problem.sets)
    zeta = np.concatenate([states, np.ones(old.n_zeta - old.n_x)])
    sets = Uncertainty(zeta * known.centre, zeta[:, None] * known.basis, known.region)
    trajectory = mj.concatenate(
        [new.x / np.tile(states, old.horizon + 1), new.u / np.tile(inputs, old.horizon)]
    )

    def convert(signal):
        return signal.matrix @ trajectory + signal.offset

    return Problem(problem.rng, new, sets, problem.memory, baseline), convert
