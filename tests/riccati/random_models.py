"""Seeded random models with state feedbacks, and a comparison of the sweeps with the cones."""

import math
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from tests.methods.moments.problems import random_plant


def random_model(seed):
    """Return a model with design Vars, equalities, and singular weights and covariances.

    A quarter run for ever, some have two policies, and about one in seven is infeasible.
    """
    random = np.random.default_rng([seed, 24])
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.unit = pyo.Block(range(1 + (random.random() < 0.15)))
    cost = sum(_fill(block, random) for block in m.unit.values())
    if len(m.unit) > 1:
        m.shared = pyo.Constraint(expr=m.unit[0].push + m.unit[1].push >= random.normal())
    sign = random.choice([1, -1])
    cost *= sign * 10.0 ** random.integers(-2, 3)
    m.objective = pyo.Objective(expr=cost, sense=pyo.minimize if sign > 0 else pyo.maximize)
    return m


def _fill(b, random):
    """Give a block a policy with some specifications, and return its cost."""

    def often(chance):
        return random.random() < chance

    def weights(n):
        """Return a matrix of n columns, whose rank is often lower."""
        return random.normal(size=(n if often(0.6) else random.integers(1, n + 1), n))

    is_endless = often(0.25)
    sensor = random.choice([None, None, None, "shared", "switching"])
    plant = random_plant(
        random.integers(2**31),
        horizon=math.inf if is_endless else random.integers(2, 7),
        sensor=sensor,
        multiplies=sensor is None and often(0.3),
    )
    n, k = plant.n_x, plant.n_u
    b.start = pyo.Var(bounds=(-1, 2))
    b.push = pyo.Var(bounds=(-3, 3))
    b.target = pyo.Var()
    cost = 0.3 * (b.target - 1) ** 2 + 0.2 * b.start + 0.1 * b.push
    if often(0.4):
        plant = plant.replace(x0=[b.start, *plant.x0[1:]])
    if often(0.4):
        plant = plant.replace(drift=plant.drift[:1] + b.push * random.normal(size=n))
    delay = int(sensor != "switching" and often(0.25))
    b.policy = mj.StateFeedbackPolicy(system=plant, mode_delay=delay)

    steps = [0] if is_endless else range(plant.horizon)
    last = plant.x[steps[-1] + 1]
    Q, R = weights(n), weights(k) * often(0.67)
    target = b.target if often(0.4) else 0.0
    form = sum(mj.sum_squares(Q @ plant.x[t + 1] - target) for t in steps)
    effort = sum(mj.sum_squares(R @ plant.u[t]) for t in steps)
    b.loss = mj.RobustAverageQuadratic(policy=b.policy, form=form + effort)
    cost += b.loss.bound

    if often(0.7):
        b.room = pyo.Var(bounds=(0, None))
        cost += 10 ** random.uniform(-1, 1) * b.room
        size = b.room if often(0.5) else 10 ** random.uniform(-1, 1)
        signal = last if often(0.6) else weights(n) @ last
        b.cap = mj.CovarianceBound(policy=b.policy, signal=signal, bound=size)
    if often(0.6):
        b.peak = pyo.Var(bounds=(0, None if often(0.7) else 10 ** random.uniform(-1, 1)))
        cost += 10 ** random.uniform(-2, 0) * b.peak
        b.power = mj.RobustAverageQuadratic(
            steps, policy=b.policy, form=lambda _, t: mj.sum_squares(plant.u[t]), bound=b.peak
        )
    if often(0.4):
        level = b.target if often(0.3) else random.normal()
        b.rest = mj.RobustMeanBound(policy=b.policy, signal=last[0], lower=level, upper=level)
    if often(0.3):
        width = 10 ** random.uniform(-0.5, 0.5)
        inputs = plant.u[0] if is_endless else plant.u
        b.band = mj.RobustMeanBound(policy=b.policy, signal=inputs, lower=-width, upper=width)
    if often(0.2):
        form = mj.sum_squares(last - plant.x[0]) + plant.u[0].sum()
        b.travel = mj.RobustMeanQuadratic(policy=b.policy, form=form, bound=random.uniform(0.2, 5))
    if often(0.2):
        b.disc = pyo.Constraint(expr=b.push**2 + b.target**2 <= 0.5)
    return cost


class Solved(NamedTuple):
    """How a solve ended. `duals` has those of the model's limits and own constraints, by name."""

    status: str
    value: float | None
    duals: dict
    rounds: int


def solved_by(solver, model):
    """Solve a model, and collect what both routes must agree on."""
    report = pyo.SolverFactory(solver).solve(model, timelimit=60, load_solutions="optimal").solver
    duals = {
        row.name: dual
        for row, dual in model.dual.items()
        if row.parent_component().local_name.endswith(("limit", "shared", "disc"))
    }
    value = report.objective_value if report.outcome == "optimal" else None
    return Solved(report.outcome, value, duals, report.iterations)


def compared(seed):
    """Return how the sweeps' answer to a random model compares with that of the cones, and both."""
    cones = solved_by("mjls.clarabel", random_model(seed))
    model = random_model(seed)
    sweeps = solved_by("mjls.riccati", model)
    if sweeps.status not in ("optimal", "infeasible"):
        verdict = "falls back"
    elif cones.status not in ("optimal", "infeasible"):
        verdict = "the cones have no verdict"
    elif cones.status != sweeps.status:
        verdict = "wrong"
    elif sweeps.status == "infeasible":
        verdict = "both infeasible"
    elif abs(sweeps.value - cones.value) > 3e-6 * abs(cones.value) or not mj.verify(model).ok:
        verdict = "wrong"
    elif _distance(sweeps.duals, cones.duals) <= 1e-3:
        verdict = "same optimum and duals"
    else:
        verdict = "same optimum, other valid duals" if _supports(seed, sweeps, cones) else "wrong"
    return verdict, sweeps, cones


def _distance(duals, others):
    return max(abs(duals[name] - others[name]) for name in others) / max(map(abs, others.values()))


def _supports(seed, sweeps, cones):
    """Say whether the sweeps' duals are a subgradient, where the optimum has a kink.

    The bounds move both ways along the difference of the two sets of duals. Had the optimum the
    cones' slope on both sides, it would pass below the sweeps' tangent on one of them.
    """
    difference = {name: sweeps.duals[name] - dual for name, dual in cones.duals.items()}
    gain = 1e-4 * abs(cones.value)
    length = gain / sum(entry**2 for entry in difference.values())
    for step in length, -length:
        model = random_model(seed)
        model.shift = pyo.Param(initialize=step, mutable=True)
        for name, entry in difference.items():
            row = model.find_component(name)
            row.set_value((row.lower, row.body - entry * model.shift, row.upper))
        tangent = sweeps.value + step * sum(sweeps.duals[k] * difference[k] for k in difference)
        moved = solved_by("mjls.clarabel", model)
        if moved.status == "optimal" and model.objective.sense * (tangent - moved.value) > gain / 2:
            return False
    return True
