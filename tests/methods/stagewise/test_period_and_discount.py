"""Periods and discounts under an affine policy, against a plain recursion of moments."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.methods.stagewise.adversary import minimising
from tests.methods.stagewise.recursion import step_moments
from tests.random_problems import solve

SEASONS = [[[0.9, 0.1], [0.4, 0.6]], [[0.2, 0.8], [0.5, 0.5]], [[1.0, 0.0], [0.3, 0.7]]]


def seasonal(period=3, transition=None, radius=0.0, **more):
    random = np.random.default_rng(period)
    chain = mj.MarkovChain(transition or SEASONS[:period], [0.3, 0.7], radius=radius)
    data = {
        "A": random.uniform(0.2, 0.8, (period, 2, 1, 1)),
        "B": random.uniform(0.5, 1.5, (period, 2, 1, 1)),
        "drift": random.normal(size=(period, 2, 1)),
        "Bs": 0.3,
        "x0": 4,
    }
    return mj.System(chain=chain, horizon=math.inf, period=period, **(data | more))


def cycle_cost(plant):
    return mj.sum_squares([plant.x[: plant.period], plant.u[: plant.period]]) + plant.u[0].sum()


def stepped_cost(controller, **scenario):
    """Return the long-run or the discounted `cycle_cost`, from the moments of 360 steps."""
    plant = controller.system
    means, covariances = step_moments(controller, skipped=0, kept=360, **scenario)
    by_step = (means**2).sum(axis=1) + np.trace(covariances, axis1=1, axis2=2)
    by_cycle = by_step.reshape(-1, plant.period).sum(axis=1) + means[:: plant.period, 1]
    if plant.discount is None:
        return by_cycle[-1]
    return by_cycle @ plant.discount ** (plant.period * np.arange(len(by_cycle)))


@pytest.mark.parametrize(("period", "discount"), [(3, None), (1, 0.9), (3, 0.9)])
def test_the_bound_is_the_cost_of_the_controller_that_runs(period, discount, tmp_path):
    plant = seasonal(period, discount=discount, x0=4 if discount else 0)
    m = minimising(plant, cycle_cost(plant), output_memory=2)
    optimum = solve(m)
    m.policy.controller().save(tmp_path / "saved.json")
    controller = mj.Controller.load(tmp_path / "saved.json")
    assert m.loss.exact and mj.verify(m).ok
    assert optimum == pytest.approx(stepped_cost(controller), rel=1e-6)
    runs = mj.simulate(controller, runs=400, seed=0, steps=302)
    assert runs.evaluate(cycle_cost(plant)).mean() == pytest.approx(optimum, rel=0.08)


@pytest.mark.parametrize(("period", "discount", "delay"), [(3, None, 2), (1, 0.8, 3), (2, 0.9, 0)])
def test_a_disturbance_and_a_radius_are_covered(period, discount, delay):
    plant = seasonal(period, SEASONS[0], radius=0.05, discount=discount, Bd=0.5)
    sets = [mj.Box(plant.d[t], 1 + t) for t in range(period)]
    options = {"uncertainty": sets, "output_memory": 1, "disturbance_delay": delay}
    m = minimising(plant, cycle_cost(plant), **options)
    optimum = solve(m)
    check = mj.verify(m)[m.loss]
    stepped = stepped_cost(m.policy.controller(), chain=check.chain, d=check.zeta[1:])
    assert check.ok and check.attained == pytest.approx(stepped, rel=1e-7)
    assert stepped <= optimum <= 1.3 * stepped


def test_a_discounted_linear_cost_meets_each_early_disturbance_at_its_worst():
    # x_t = 2 + z + d_0 + ... + d_{t-1} is at most 2.5 + t.
    plant = mj.System(
        A=1, Bd=1, x0=2, chain=mj.MarkovChain(SEASONS[0], 0), horizon=math.inf, discount=0.5
    )
    m = minimising(plant, plant.x[0].sum(), uncertainty=[mj.Box(plant.d, 1), mj.Box(plant.z, 0.5)])
    assert solve(m) == pytest.approx(sum(0.5**t * (2.5 + t) for t in range(99)), rel=1e-6)
    assert mj.verify(m)[m.loss].certified == pytest.approx(7)


def test_a_budget_over_a_cycle_is_spent_in_every_cycle():
    plant = mj.System(A=0, Bd=[[[1]], [[3]], [[2]]], horizon=math.inf, period=3)
    m = minimising(plant, plant.x[1:].sum(), uncertainty=mj.Budget(plant.d, 1, budget=2))
    assert solve(m) == pytest.approx(3 + 2, rel=1e-5)
    assert mj.verify(m).ok


def test_means_and_covariances_are_those_of_their_step_of_the_cycle():
    plant = seasonal(drift=[[[5]], [[-2]], [[1]]])
    x = plant.x
    m = minimising(plant, cycle_cost(plant), output_memory=2)
    m.level = mj.RobustMeanBound(policy=m.policy, expr=x[2] == 3)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=x[1], bound=0.1)
    solve(m)
    means, covariances = step_moments(m.policy.controller(), skipped=90, kept=3)
    assert (means[2, 0], covariances[1, 0, 0]) == pytest.approx((3, 0.1), rel=1e-5)
    assert mj.verify(m).ok


@pytest.mark.parametrize(
    "options", [{"purify": "inputs"}, {"memory": 1}, {"mode_delay": 1}, {"observed": ["a", "a"]}]
)
@pytest.mark.parametrize("discount", [None, 0.8])
def test_other_policies_cost_what_their_runs_do(options, discount):
    plant = seasonal(2, A=0.5, B=1, drift=[[[9]], [[11]]], discount=discount)
    form = cycle_cost(plant) + (0 if discount else mj.sum_squares(plant.u[2] - plant.u[1]))
    m = minimising(plant, form, output_memory=2, **options)
    optimum = solve(m)
    runs = mj.simulate(m.policy.controller(), runs=100, seed=0, steps=60 if discount else 600)
    assert runs.evaluate(form).mean() == pytest.approx(optimum, rel=0.01)
    assert mj.verify(m).ok


def test_the_loop_need_be_stable_only_with_the_discount():
    plant = mj.System(A=1.1, x0=1, horizon=math.inf, discount=0.8)
    assert solve(minimising(plant, mj.sum_squares(plant.x[0]))) == pytest.approx(
        1 / 0.032, rel=1e-6
    )
    with pytest.raises(ValueError, match="discounted second moments"):
        minimising(plant.replace(discount=0.9), 0)


@pytest.mark.parametrize(
    ("block", "keywords", "message"),
    [
        (mj.RobustMeanBound, lambda p: {"expr": p.x[0] <= 1}, "does not take a discount"),
        (mj.CovarianceBound, lambda p: {"signal": p.x[0]}, "does not take a discount"),
        (mj.RobustCVaR, lambda p: {"form": p.x[0].sum(), "risk": 0.1}, "does not take a discount"),
        (mj.RobustAverageQuadratic, lambda p: {"form": p.u[1].sum()}, "of the first cycle"),
    ],
)
def test_what_a_discount_gives_no_meaning_is_refused(block, keywords, message):
    plant = seasonal(1, discount=0.9)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    with pytest.raises(ValueError, match=message):
        m.other = block(policy=m.policy, **keywords(plant))
