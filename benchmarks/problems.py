"""The benchmark problems, as Pyomo models."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from tests.masses import masses

LONG = json.loads((Path(__file__).parents[1] / "tests/cases/long/horizons.json").read_text())


def reference_system(horizon: int) -> mj.System:
    """The two-mode system whose optima are known up to a horizon of 30."""
    chain = mj.MarkovChain(LONG["transition"], LONG["initial"])
    return mj.System(**LONG["system"], chain=chain, horizon=horizon)


def random_system(
    seed: int, horizon: int, modes: int = 2, states: int = 2, disturbed: bool = True
) -> mj.System:
    """A system of the same build: two inputs, outputs, disturbances and noises, and ‖A‖ = 0.95."""
    rng = np.random.default_rng(seed)

    def draw(rows: int, columns: int, size: float = 1.0) -> np.ndarray:
        return size * rng.standard_normal((modes, rows, columns))

    A = draw(states, states)
    transition = rng.uniform(0.3, 1, (modes, modes))
    return mj.System(
        A=0.95 * A / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True),
        B=draw(states, 2),
        C=draw(2, states),
        Bs=draw(states, 2, 0.2),
        Ds=draw(2, 2, 0.1),
        x0=rng.standard_normal(states),
        x0_cov=0.1 * np.eye(states),
        chain=mj.MarkovChain(
            transition / transition.sum(axis=1, keepdims=True), [1 / modes] * modes
        ),
        horizon=horizon,
        **({"Bd": draw(states, 2, 0.3), "Dd": draw(2, 2, 0.1)} if disturbed else {}),
    )


def regulator(plant: mj.System, memory: int = 1, **options) -> pyo.ConcreteModel:
    """Minimise the worst case of E Σ ‖x_{t+1}‖² + ‖u_t‖², with ‖d_t‖ ≤ 1 at each step."""
    balls = [mj.Ball(plant.d[t], 1) for t in range(plant.horizon)] if plant.n_d else None
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=balls, memory=memory, **options)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = pyo.Objective(expr=m.effort.bound)
    return m


def long_horizon(horizon: int) -> pyo.ConcreteModel:
    return regulator(reference_system(horizon))


def random_regulator(seed: int, horizon: int, memory: int = 1, **shape) -> pyo.ConcreteModel:
    return regulator(random_system(seed, horizon, **shape), memory)


def noise_only(horizon: int, lags: int | None = None) -> pyo.ConcreteModel:
    plant = random_system(0, horizon, modes=3, disturbed=False)
    return regulator(plant, output_memory=lags, disturbance_delay=lags)


def switching_covariance(horizon: int, disturbed: bool) -> pyo.ConcreteModel:
    """The least trace of a bound on Cov(x_N), plus a tenth of the regulator's cost."""
    m = random_regulator(0, horizon, disturbed=disturbed)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=m.policy.system.x[horizon])
    m.cost.set_value(m.spread.bound[0, 0] + m.spread.bound[1, 1] + 0.1 * m.effort.bound)
    return m


def robust_masses(horizon: int = 20) -> pyo.ConcreteModel:
    """The 8 masses with no cap, and with a bounded push on the last state."""
    plant = masses(8, horizon)[0].replace(Bd=0.05 * np.eye(8)[:, -1:])
    return regulator(
        plant, 0, baseline=mj.Baseline.lqg(plant), output_memory=1, disturbance_delay=0
    )


def many_modes(
    horizon: int = 10, modes: int = 24, chain: str = "dense", limit: float = 0.5
) -> pyo.ConcreteModel:
    """Regulate 6 states with 3 inputs, which keep within a limit on every path.

    Every entry of A and B varies with the mode. The mode stays with a chance of about 0.6. A
    "dense" chain then jumps by odds of its own for each mode, and a "sticky" one draws afresh.
    """
    rng = np.random.default_rng(0)
    A = rng.standard_normal((6, 6)) + 0.3 * rng.standard_normal((modes, 6, 6))
    B = rng.standard_normal((6, 3)) + 0.3 * rng.standard_normal((modes, 6, 3))
    jumps = rng.dirichlet(np.full(modes, 5.0), modes)
    transition = 0.6 * np.eye(modes) + 0.4 * {"dense": jumps, "sticky": jumps[:1]}[chain]
    plant = mj.System(
        A=0.95 * A / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True),
        B=B,
        Bd=0.1 * rng.standard_normal((6, 1)),
        x0=rng.standard_normal(6),
        chain=mj.MarkovChain(transition, [1 / modes] * modes),
        horizon=horizon,
    )
    baseline = mj.Baseline(mj.Baseline.lqg(plant).matrices(plant)[0], plant.A)
    m = regulator(plant, 0, baseline=baseline, output_memory=1, disturbance_delay=0)
    m.rating = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-limit, upper=limit)
    return m


def point_mass(horizon: int) -> mj.System:
    """A mass in the plane, pushed by two forces and by noise, with its whole state seen."""
    step = 0.2
    return mj.System(
        A=np.kron([[1, step], [0, 1]], np.eye(2)),
        B=np.kron([[step**2 / 2], [step]], np.eye(2)),
        Bs=0.05 * np.eye(4),
        x0=[-2, 1, 0, 0],
        x0_cov=np.diag([0.1, 0.1, 0.01, 0.01]),
        horizon=horizon,
    )


FINAL_COVARIANCE = np.diag([0.015, 0.015, 0.01, 0.01])


def covariance_steering(horizon: int) -> pyo.ConcreteModel:
    """Bring the mass to rest at the origin, within a covariance, at the least mean square cost."""
    m = regulator(point_mass(horizon), memory=0)
    final = m.policy.system.x[horizon]
    m.arrival = mj.RobustMeanBound(policy=m.policy, signal=final, lower=0, upper=0)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=final, bound=FINAL_COVARIANCE)
    return m


def portfolio(assets: int, periods: int, with_income: bool = True) -> pyo.ConcreteModel:
    """The paper's portfolio with more assets and periods, memory 1 and a drift bound a period."""
    market = mj.MarkovChain([[0.2, 0.8], [0.3, 0.7]], initial=[0.1, 0.9])
    growth = 1 + np.array([np.linspace(0.02, 0.01, assets), np.linspace(0.02, 0.05, assets)])
    error, best, t = (
        np.linspace(0.001, 0.005, assets),
        growth.max(axis=0),
        np.arange(periods)[:, None],
    )
    radius = error * (100 * best**t + 10 * (best ** (t + 1) - 1) / (best - 1) + 10)
    chances = sum(
        market.initial @ np.linalg.matrix_power(market.transition, t) for t in range(periods)
    )
    income = chances @ (100 / growth - 100).sum(axis=1)

    A = [np.diag(row) for row in growth]
    plant = mj.System(A=A, B=A, Bd=np.eye(assets), x0=[100] * assets, chain=market, horizon=periods)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, radius.ravel()), memory=1)
    m.drift = mj.RobustAverageQuadratic(
        range(1, periods + 1), policy=m.policy, form=lambda _, t: mj.sum_squares(plant.x[t] - 100)
    )
    m.cost = pyo.Objective(expr=sum(m.drift[t].bound / (5 * t) for t in m.drift))
    if with_income:
        miss = mj.sum_squares(plant.u.sum() - income)
        m.income = mj.RobustAverageQuadratic(policy=m.policy, form=miss)
        m.cost.set_value(m.cost.expr + m.income.bound)
    return m
