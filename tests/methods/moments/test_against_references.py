"""Optima against dynamic programming and the full affine policy, and controllers on every path."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj
from tests.methods.moments.problems import (
    energy,
    enumerated_runs,
    mean_and_covariance,
    random_plant,
    regulator,
    riccati_cost,
    solved,
)

SEEDS = range(8)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_cost_is_that_of_the_coupled_riccati_recursion(seed):
    plant = random_plant(seed, horizon=6, multiplies=seed % 2)
    delay = seed // 2 % 2
    cost = solved(regulator(plant, mode_delay=delay))
    assert cost == pytest.approx(riccati_cost(plant, delay), rel=1e-6)


@pytest.mark.parametrize("delay", [0, 1])
def test_with_24_modes(delay):
    plant = random_plant(1, horizon=3, modes=24)
    cost = solved(regulator(plant, mode_delay=delay))
    assert cost == pytest.approx(riccati_cost(plant, delay), rel=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_for_ever_the_cost_is_what_one_more_step_adds(seed):
    plant = random_plant(seed, horizon=math.inf, multiplies=seed % 2)
    delay = seed // 2 % 2
    model = regulator(plant, mode_delay=delay)
    longer, shorter = (riccati_cost(plant, delay, steps) for steps in (301, 300))
    assert solved(model) == pytest.approx(longer - shorter, rel=1e-5, abs=1e-8)
    assert mj.verify(model)[model.cost].spectral_radius < 1


def constrained(plant, policy, **keywords):
    """Return a model with each exact specification, in which the bounds have prices."""
    x, u = plant.x, plant.u
    in_first_mode = dict.fromkeys(plant.chain.labels, 0) | {0: mj.sum_squares(x[2] - 1)}
    form = energy(plant) + mj.by_mode(1, in_first_mode) + x[1].sum() - u[2].sum()
    m = regulator(plant, form, policy, **keywords)
    m.signals = [mj.concatenate([x[2], u[2], x[3][0] - x[2][0]]), u[0][0] - u[2][0], x[3] + x[1]]
    m.spread = mj.CovarianceBound(policy=m.policy, signal=m.signals[0])
    m.rise = mj.RobustMeanBound(policy=m.policy, signal=m.signals[1], lower=0.5, upper=0.5)
    m.miss = mj.RobustMeanQuadratic(policy=m.policy, form=mj.sum_squares(m.signals[2]))
    k = m.signals[0].size
    m.prices = np.eye(k) + 0.5
    weighted = sum(m.prices[i, j] * m.spread.bound[i, j] for i in range(k) for j in range(k))
    m.objective.expr += weighted + 2 * m.miss.bound
    return m


@pytest.mark.parametrize("seed", SEEDS)
def test_no_affine_policy_with_full_memory_does_better(seed):
    plant = random_plant(seed, sensor="fixed" if seed % 2 else None)
    best = solved(constrained(plant, mj.AffinePolicy, memory=2))
    model = constrained(plant, mj.StateFeedbackPolicy)
    assert solved(model) == pytest.approx(best, rel=1e-5)
    assert model.cost.exact and model.spread.exact and model.rise.exact and model.miss.exact
    assert "no causal policy does better" in model.policy.summary()[1]


KINDS = [
    ({}, 0),
    ({"multiplies": True, "modes": 2}, 1),
    ({"sensor": "switching"}, 0),
    ({"sensor": "shared"}, 1),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_running_controller_attains_what_was_promised(seed):
    kind, delay = KINDS[seed % 4]
    plant = random_plant(seed, **kind)
    m = constrained(plant, mj.StateFeedbackPolicy, mode_delay=delay)
    solved(m)
    controller = m.policy.controller()
    runs = enumerated_runs(controller)
    spread, rise, miss = (mean_and_covariance(runs, signal) for signal in m.signals)
    promised = np.reshape([pyo.value(v) for v in m.spread.bound.values()], spread[1].shape)
    assert_allclose(spread[1], promised, atol=1e-5 * (1 + promised.max()))
    assert rise[0] == pytest.approx(0.5, abs=1e-6)
    assert miss[0] @ miss[0] == pytest.approx(pyo.value(m.miss.bound), rel=1e-5, abs=1e-6)

    mean, covariance = mean_and_covariance(runs, plant.w)
    exact = mj.worst_average(controller, energy(plant)).certified
    assert exact == pytest.approx(mean @ mean + covariance.trace(), rel=1e-10)
    moments = controller.moments()
    mean, covariance = mean_and_covariance(runs, plant.x[3])
    assert_allclose(moments.state_means[3], mean, atol=1e-10)
    assert_allclose(moments.state_covariances[3], covariance, atol=1e-10)
    report = mj.verify(m)
    assert report.ok
    assert report[m.cost].certified == pytest.approx(pyo.value(m.cost.bound), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_for_ever_with_a_sensor_the_cost_is_that_of_long_runs(seed):
    kind, delay = [("switching", 0), ("shared", 1)][seed % 2]
    plant = random_plant(seed, horizon=math.inf, sensor=kind)
    model = regulator(plant, mode_delay=delay)
    cost = solved(model)
    assert mj.verify(model)[model.cost].certified == pytest.approx(cost, rel=1e-5, abs=1e-8)
    runs = mj.simulate(model.policy.controller(), runs=200, steps=400, seed=0)
    late = (runs.states[:, 201:] ** 2).sum(axis=2) + (runs.inputs[:, 200:] ** 2).sum(axis=2)
    by_run = late.mean(axis=1)
    assert by_run.mean() == pytest.approx(cost, abs=5 * by_run.std() / 200**0.5 + 1e-5)
