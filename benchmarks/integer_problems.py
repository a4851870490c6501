"""Models with integer decisions beside a policy, and their solution choice by choice."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks.problems import random_system


def enumerated(model, variables, choices=None) -> float | None:
    """Solve with the variables fixed at each choice. Return the best value, or None if none is."""
    ranges = [range(round(v.lb), round(v.ub) + 1) for v in variables]
    solver, values = pyo.SolverFactory("mjls"), []
    for choice in itertools.product(*ranges) if choices is None else choices:
        for variable, value in zip(variables, choice, strict=True):
            variable.fix(value)
        report = solver.solve(model, load_solutions=False).solver
        if report.outcome == "optimal":
            values.append(report.objective_value)
        elif report.outcome != "infeasible":
            values.append(math.nan)
    for variable in variables:
        variable.unfix()
    return float((np.min if model.cost.is_minimizing() else np.max)(values)) if values else None


def random_model(seed: int) -> tuple[pyo.ConcreteModel, list]:
    """Up to eight binaries and two general integers, which act on a policy in several ways."""
    rng = np.random.default_rng(seed)
    n_general = int(rng.choice([0, 0, 1, 2]))
    n_binary = int(rng.integers(1, 9 - 3 * n_general))
    money, effort_unit = 10.0 ** rng.choice([-4, 0, 0, 4], 2)
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(n_binary), domain=pyo.Binary)
    m.n = pyo.Var(range(n_general), domain=pyo.Integers, bounds=(-1, 2))
    m.spare = pyo.Var(bounds=(0, 2 * effort_unit))
    m.rules = pyo.ConstraintList()
    choices = [*m.z.values(), *m.n.values()]

    def mixed(size=1.0, draw=rng.standard_normal):
        return sum(size * float(draw()) * variable for variable in choices)

    plant = random_system(seed, 2, modes=int(rng.integers(1, 3)), disturbed=rng.random() < 0.5)
    plant = plant.replace(x0=[float(entry) + mixed(0.6) for entry in 2 * plant.x0])
    ball = mj.Ball(plant.d, 1) if plant.n_d else None
    m.policy = mj.AffinePolicy(system=plant, uncertainty=ball)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    cost = m.loss.bound + mixed(0.4) + 0.3 * m.spare / effort_unit

    if rng.random() < 0.5:
        effort = effort_unit * mj.sum_squares(plant.u)
        limit = effort_unit * (0.05 + mixed(0.2, rng.random)) + m.spare
        m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=effort, bound=limit)
    if rng.random() < 0.5:
        limit = rng.uniform(0.05, 1.5) + mixed(0.3)
        m.reach = mj.RobustMeanBound(
            policy=m.policy, signal=plant.x[1][0], lower=-limit, upper=limit
        )
    if rng.random() < 0.4:
        limit = rng.uniform(0, 0.3) + mixed(0.08)
        m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[2][0], bound=limit)
    if rng.random() < 0.4:
        big = float(rng.choice([3, 1e3, 1e6]))
        for index, gain in [*m.policy.h.items()]:
            m.rules.add(gain <= big * m.z[index[-1] % n_binary])
            m.rules.add(-gain <= big * m.z[index[-1] % n_binary])
    if rng.random() < 0.4:
        m.rules.add(
            (mixed() - 0.5) ** 2 + (mixed() - m.spare / effort_unit) ** 2 <= rng.uniform(0.1, 2)
        )
    if rng.random() < 0.3:
        m.rules.add(mixed(1, lambda: rng.integers(1, 5)) == int(rng.integers(1, 7)))
    if rng.random() < 0.3:
        cost += (mixed(0.5) - 1) ** 2
    sense = pyo.maximize if rng.random() < 0.3 else pyo.minimize
    m.cost = pyo.Objective(expr=int(sense) * money * cost, sense=sense)
    return m, choices


def facility_location(seed: int, sites: int = 200, customers: int = 60, horizon: int = 8):
    """Depots serve customers, and three regions' depots lend their spare room to a policy."""
    rng = np.random.default_rng(seed)
    places, homes = rng.random((sites, 2)), rng.random((customers, 2))
    demand, room = rng.uniform(5, 35, customers), rng.uniform(40, 160, sites)
    rent = rng.uniform(0, 90, sites) + rng.uniform(100, 110, sites) * np.sqrt(room) / 10
    freight = 10 * np.linalg.norm(places[:, None] - homes, axis=2) * demand
    regions = (3 * places[:, 0]).astype(int)

    m = pyo.ConcreteModel()
    m.sites, m.customers = pyo.RangeSet(0, sites - 1), pyo.RangeSet(0, customers - 1)
    m.open = pyo.Var(m.sites, domain=pyo.Binary)
    m.share = pyo.Var(m.sites, m.customers, bounds=(0, None))
    m.capacity = pyo.Var(range(3), bounds=(0, None))
    load = [sum(demand[j] * m.share[i, j] for j in m.customers) for i in m.sites]
    m.served = pyo.Constraint(m.customers, rule=lambda m, j: sum(m.share[:, j]) == 1)
    m.only_open = pyo.Constraint(
        m.sites, m.customers, rule=lambda m, i, j: m.share[i, j] <= m.open[i]
    )
    m.fits = pyo.Constraint(m.sites, rule=lambda m, i: load[i] <= room[i] * m.open[i])
    m.spare = pyo.Constraint(
        range(3),
        rule=lambda m, r: (
            m.capacity[r]
            <= sum(room[i] * m.open[i] - load[i] for i in np.flatnonzero(regions == r).tolist())
        ),
    )
    m.logistics = pyo.Expression(
        expr=sum(rent[i] * m.open[i] for i in m.sites)
        + sum(freight[key] * share for key, share in m.share.items())
    )

    market = mj.MarkovChain([[0.8, 0.2], [0.3, 0.7]], "stationary")
    stocks = mj.System(
        A=np.eye(3),
        B=np.eye(3),
        Bs=np.diag([6, 4, 5]),
        drift={0: [-20, -15, -25], 1: [-45, -30, -40]},
        chain=market,
        horizon=horizon,
    )
    m.season = season = pyo.Block()
    season.policy = mj.AffinePolicy(system=stocks, memory=1, mask=np.eye(3, dtype=bool))
    season.overtime = mj.ChanceConstraint(
        range(3),
        policy=season.policy,
        signal=lambda _, r: stocks.u[:, r],
        upper=lambda _, r: m.capacity[r],
        risk=0.2,
    )
    season.running = mj.RobustAverageQuadratic(
        policy=season.policy, form=0.1 * mj.sum_squares(stocks.x[1:])
    )
    m.cost = pyo.Objective(expr=m.logistics + season.running.bound)
    return m


def microgrid(horizon: int = 24):
    """Size a battery and decide on a gas turbine, under limits on every path of the weather."""
    sky = mj.MarkovChain([[0.85, 0.15], [0.25, 0.75]], "stationary", labels=["sunny", "cloudy"])
    hours = np.linspace(0, 24, horizon, endpoint=False)
    sun = np.sin(np.pi * (hours - 6) / 12).clip(min=0)
    net_supply = np.stack([900 * sun - 300, 300 * sun - 300], axis=1)[:, :, None]

    m = pyo.ConcreteModel()
    m.size, m.build = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Binary)
    grid = mj.System(
        A=1,
        B=[[1, -1]],
        Bd=-1,
        drift=net_supply,
        x0=m.size / 2,
        chain=sky,
        horizon=horizon,
        input_names=["gas", "curtail"],
    )
    x, u, errors = grid.x, grid.u, mj.Budget(grid.d, radius=50, budget=6)
    m.policy = mj.AffinePolicy(system=grid, uncertainty=errors, purify="inputs")
    m.charge = mj.RobustBound(policy=m.policy, signal=x[1:], lower=0.1 * m.size, upper=m.size)
    m.gas = mj.RobustBound(policy=m.policy, signal=u[:, "gas"], lower=0, upper=900 * m.build)
    m.curtail = mj.RobustBound(policy=m.policy, signal=u[:, "curtail"], lower=0)
    m.bill = mj.RobustAverageQuadratic(
        policy=m.policy, form=0.2 * u[:, "gas"].sum() + 0.01 * mj.sum_abs(x[1:] - x[:-1])
    )
    m.cost = pyo.Objective(expr=m.bill.bound + 0.1 * m.size + 300 * m.build)
    return m
