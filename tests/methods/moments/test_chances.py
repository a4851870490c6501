"""Chance constraints under a state feedback, whose tangents the solver moves."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.methods.moments.problems import random_plant, regulator, solved


def limited(plant, policy=mj.StateFeedbackPolicy, force=0.6, **keywords):
    m = regulator(plant, policy=policy, **keywords)
    m.force = pyo.Param(initialize=force, mutable=True)
    m.push = mj.ChanceConstraint(
        policy=m.policy, signal=plant.u[:], lower=-m.force, upper=m.force, risk=0.05
    )
    m.wall = mj.ChanceConstraint(policy=m.policy, signal=plant.x[3:, 0], upper=1.5, risk=0.05)
    return m


@pytest.mark.parametrize("seed", [0, 1, 3, 13])
def test_with_one_mode_the_tangents_reach_the_exact_optimum(seed):
    plant = random_plant(seed, horizon=6, modes=1)
    exact = solved(limited(plant, mj.AffinePolicy))
    model = limited(plant)
    assert exact * (1 - 1e-6) <= solved(model) <= exact * 1.001
    assert not model.push.exact
    runs = mj.simulate(model.policy.controller(), runs=20_000, seed=0)
    assert (runs.inputs > 0.6 + 1e-6).mean(axis=0).max() < 0.056
    assert (runs.states[:, 3:, 0] > 1.5).mean(axis=0).max() < 0.056


def test_first_tangents_that_admit_nothing_are_moved():
    plant = mj.System(A=1, B=1, Bs=1, horizon=3)
    m = regulator(plant, mj.sum_squares(plant.x))
    m.push = mj.ChanceConstraint(
        policy=m.policy, signal=plant.u[1:], lower=-0.2, upper=0.2, risk=0.05
    )
    results = pyo.SolverFactory("mjls").solve(m)
    assert "Infeasible" in results.solver.attempts[0]
    assert results.solver.outcome == "optimal"
    variances = m.policy.controller().moments().input_covariances[1:].ravel()
    assert 1.644854 * np.sqrt(variances) == pytest.approx(0.2, rel=1e-3)


@pytest.mark.parametrize("force", [0.15, 0.03])
def test_for_ever_a_narrow_band_is_met_by_a_slow_controller(force):
    link = mj.MarkovChain([[0.8, 0.2], [0.5, 0.5]], 0)
    B = {0: [[0.125], [0.5]], 1: 0}
    plant = mj.System(A=[[1, 0.5], [0, 1]], B=B, Bs=[[0], [0.1]], chain=link, horizon=math.inf)
    capped, m = regulator(plant), regulator(plant)
    capped.push = mj.CovarianceBound(policy=capped.policy, signal=plant.u[0], bound=force**2 / 9)
    m.push = mj.ChanceConstraint(
        policy=m.policy, signal=plant.u[0], lower=-force, upper=force, risk=0.1
    )
    assert solved(m) == pytest.approx(solved(capped), rel=1e-3)


@pytest.mark.parametrize(("price", "bought"), [(100, 0), (0.1, 1)])
def test_a_binary_may_widen_the_band(price, bought, caplog):
    plant = mj.System(A=0.9, B=1, Bs=0.3, x0=1, horizon=5)
    costs = []
    for policy in mj.AffinePolicy, mj.StateFeedbackPolicy:
        m = regulator(plant, policy=policy)
        m.buy = pyo.Var(domain=pyo.Binary)
        width = 0.05 + 2 * m.buy
        m.push = mj.ChanceConstraint(
            policy=m.policy, signal=plant.u, lower=-width, upper=width, risk=0.1
        )
        m.objective.expr += price * m.buy
        costs.append(solved(m))
        assert m.buy.value == bought
    assert costs[1] == pytest.approx(costs[0], rel=1e-3)
    assert "chosen under tangents" in caplog.text


def test_an_infeasible_solve_leaves_the_model_as_it_was():
    m = limited(mj.System(A=1.2, B=1, Bs=0.5, x0=1, horizon=4), force=2)
    solved(m)
    before = [(v, v.value) for v in m.component_data_objects(pyo.Var)]
    m.force = 1e-2
    assert pyo.SolverFactory("mjls").solve(m).solver.outcome == "infeasible"
    after = [(v, v.value) for v in m.component_data_objects(pyo.Var)]
    assert [(id(v), x) for v, x in after] == [(id(v), x) for v, x in before]
    m.force = 2
    assert mj.verify(m).ok


def test_entries_that_nothing_random_reaches_may_rest_on_their_limit():
    plant = mj.System(A=[[1, 1], [0, 1]], B=[[0], [1]], Bs=[[0], [1]], x0=[0, 1], horizon=2)
    m = regulator(plant)
    m.known = mj.ChanceConstraint(policy=m.policy, signal=plant.x[:2, 0], upper=[0, 1], risk=0.1)
    solved(m)
    assert m.known.exact


def test_the_shadow_price_is_that_of_the_last_round():
    m = limited(mj.System(A=1.2, B=1, Bs=0.3, x0=1, horizon=4))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    cost = solved(m)
    price = np.abs(m.push.shadow_price).sum()
    m.force = 0.61
    assert (cost - solved(m)) / 0.01 == pytest.approx(price, rel=0.08)


@pytest.mark.parametrize(
    ("data", "kappa"),
    [({"Bs": 1}, 1.644854), ({"Bs": [[1, 0]], "A_noise": [0, 0.1]}, 19**0.5)],
    ids=["normal", "multiplied"],
)
def test_for_ever_the_limit_holds_on_the_long_run_distribution(data, kappa):
    plant = mj.System(A=0.9, B=1, **data, horizon=math.inf)
    m = regulator(plant, mj.sum_squares(plant.u[0]))
    limit = 1.2 * kappa
    m.band = mj.ChanceConstraint(
        policy=m.policy, signal=plant.x[0], lower=-limit, upper=limit, risk=0.05
    )
    solved(m)
    closed = 0.9 + m.policy.controller().K(0).item()
    variance = 1 / (1 - closed**2 - (plant.A_noise**2).sum())
    assert variance**0.5 == pytest.approx(1.2, rel=1e-3)
