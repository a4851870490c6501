"""The sweeps give published optima, those of the cones, and what a running controller does."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import pyomo_mjls as mj
from tests.masses import capped_masses
from tests.methods.moments.problems import (
    enumerated_runs,
    mean_and_covariance,
    random_plant,
    regulator,
    riccati_cost,
    solved,
)
from tests.riccati.random_models import compared

SWEEPS = "mjls.riccati"


@pytest.mark.parametrize(
    ("states", "multiplies", "optimum"),
    [(4, False, 15.054600), (4, True, 16.090975), (8, False, 26.121835), (30, False, 141.968459)],
)
def test_the_masses(states, multiplies, optimum):
    m = capped_masses(states, 100 if states == 30 else 20, multiplies)
    results = pyo.SolverFactory("mjls").solve(m)
    assert (results.solver.outcome, results.solver.backend) == ("optimal", "riccati")
    assert results.solver.iterations <= 6
    assert m.cost() == pytest.approx(optimum, rel=1e-7)
    assert optimum * (1 - 1e-6) <= results.problem.lower_bound <= optimum
    assert not hasattr(m.policy, "unknown_moments")


@pytest.mark.parametrize("seed", [*range(14), 28, 35, 142])
def test_random_models_have_the_optimum_and_the_duals_of_the_cones(seed):
    verdict, sweeps, cones = compared(seed)
    assert verdict.startswith(("same optimum", "both infeasible")), (sweeps, cones)


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_without_bounds_the_cost_is_that_of_dynamic_programming(seed, delay):
    plant = random_plant(seed, horizon=6, multiplies=seed > 0)
    cost = solved(regulator(plant, mode_delay=delay), SWEEPS)
    assert cost == pytest.approx(riccati_cost(plant, delay), rel=1e-7)


def test_for_ever_a_large_plant_has_the_gain_of_the_algebraic_riccati_equation():
    random = np.random.default_rng(0)
    n = 26  # so that its equations go to the Krylov methods
    A, B = random.normal(size=(n, n)) / n**0.5, random.normal(size=(n, 8))
    plant = mj.System(A=A, B=B, Bs=np.eye(n), horizon=math.inf)
    P = linalg.solve_discrete_are(A, B, np.eye(n), np.eye(8))
    m = regulator(plant)
    assert solved(m, SWEEPS) == pytest.approx(P.trace(), rel=1e-7)
    gain = -np.linalg.solve(np.eye(8) + B.T @ P @ B, B.T @ P @ A)
    assert_allclose(m.policy.controller().K(0), gain, atol=1e-6)


@pytest.mark.parametrize("sensor", [None, "switching"])
def test_the_running_controller_keeps_a_cap_that_binds(sensor):
    plant = random_plant(3, modes=2, sensor=sensor)
    m = regulator(plant)
    solved(m, SWEEPS)
    signal = plant.u[2][:1]
    cap = mean_and_covariance(enumerated_runs(m.policy.controller()), signal)[1].item() / 2
    m.cap = mj.CovarianceBound(policy=m.policy, signal=signal, bound=cap)
    cost = solved(m, SWEEPS)
    runs = enumerated_runs(m.policy.controller())
    mean, covariance = mean_and_covariance(runs, plant.w)
    assert mean_and_covariance(runs, signal)[1].item() == pytest.approx(cap, rel=1e-5)
    assert mean @ mean + covariance.trace() == pytest.approx(cost, rel=1e-6)


def test_the_frontier_of_li_and_ng_with_no_cost_on_any_input():
    excess, deviation, safe, N = 0.06, 0.2, 1.02, 4
    plant = mj.System(A=safe, B=excess, B_noise=[[[deviation]]], Bs=0, x0=1, horizon=N)
    m = pyo.ConcreteModel()
    m.policy = mj.StateFeedbackPolicy(system=plant)
    m.risk = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1], bound=0.04)
    m.wealth = pyo.Var()
    m.mean = mj.RobustMeanBound(policy=m.policy, signal=plant.x[-1], lower=m.wealth)
    m.objective = pyo.Objective(expr=m.wealth, sense=pyo.maximize)
    q = (1 - excess**2 / (excess**2 + deviation**2)) ** N
    assert solved(m, SWEEPS) == pytest.approx(safe**N + (0.04 * (1 - q) / q) ** 0.5, rel=1e-6)


def test_costs_by_mode_means_across_steps_and_a_matrix_of_vars():
    def build():
        plant = random_plant(3, horizon=4, modes=2)
        costs = {0: mj.sum_squares(plant.u[1] - 1), 1: 3 * plant.x[2].sum() + 2}
        m = regulator(plant, mj.sum_squares(plant.w) + mj.by_mode(1, costs))
        m.change = mj.RobustMeanBound(policy=m.policy, signal=plant.u[3] - plant.u[0], lower=2)
        m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1])
        m.objective.expr += 3 * sum(m.cap.bound[i, i] for i in range(plant.n_x))
        return m

    assert solved(build(), SWEEPS) == pytest.approx(solved(build()), rel=2e-6)


def test_chance_constraints_end_on_the_tangents_of_the_cones():
    def build():
        plant = mj.System(A=1, B=1, Bs=1, x0=1, horizon=3)
        m = regulator(plant)
        m.push = mj.ChanceConstraint(policy=m.policy, signal=plant.u, lower=-0.4, risk=0.05)
        return m

    m = build()
    assert solved(m, SWEEPS) == pytest.approx(solved(build()), rel=1e-4)
    assert mj.verify(m).ok
    assert not hasattr(m.policy, "unknown_moments")


def test_a_transfer_whose_inputs_dwarf_the_noise_costs_what_least_squares_gives():
    n, N = 5, 10
    A = 0.6 * np.eye(n) + 0.2 * (np.eye(n, k=1) + np.eye(n, k=-1))
    rod = mj.System(A=A, B=np.eye(n, 1), Bs=0.01 * np.eye(n), horizon=N)
    m = regulator(rod, mj.sum_squares(rod.u))
    m.warm = mj.RobustMeanBound(policy=m.policy, signal=rod.x[-1], lower=1, upper=1)
    reach = np.column_stack([np.linalg.matrix_power(A, t)[:, 0] for t in range(N)])
    inputs = np.linalg.pinv(reach) @ np.ones(n)
    assert solved(m, SWEEPS) == pytest.approx(inputs @ inputs, rel=1e-6)


def test_units_and_a_far_origin_change_nothing():
    plant = random_plant(3, horizon=5, modes=2)
    units = np.logspace(-5, 4, plant.n_x)
    origin = 1e5 * units
    A = units[:, None] * plant.A / units
    moved = plant.replace(
        A=A,
        B=units[:, None] * plant.B,
        Bs=units[:, None] * plant.Bs,
        drift=units * plant.drift + origin - A @ origin,
        x0=units * plant.x0 + origin,
        x0_cov=np.outer(units, units) * plant.x0_cov,
    )

    def cost(plant, origin, units):
        form = sum(mj.sum_squares((x - origin) * (1 / units)) for x in list(plant.x)[1:])
        m = regulator(plant, form + mj.sum_squares(plant.u))
        m.room = pyo.Var()
        m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1] * (1 / units), bound=m.room)
        m.objective.expr += m.room
        return solved(m, SWEEPS)

    assert cost(moved, origin, units) == pytest.approx(cost(plant, 0.0, 1.0), rel=2e-6)
