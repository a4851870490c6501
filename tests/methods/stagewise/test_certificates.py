"""A certificate is as accurate as the quantity that it bounds, whatever its size and origin."""

import math

import numpy as np
import pytest

import pyomo_mjls as mj
from tests.methods.stagewise.adversary import minimising
from tests.random_problems import solve

P = [[0.8, 0.2], [0.3, 0.7]]


@pytest.mark.parametrize("level", [0, 0.7])
@pytest.mark.parametrize(("radius", "delay"), [(0.1, None), (0, 1), (0.1, 0)])
def test_a_mean_that_is_held_at_a_level_is_proven(radius, delay, level):
    chain = mj.MarkovChain(P, 0, radius=radius)
    plant = mj.System(A=0.6, B=1, Bd=1, Dd=1, x0=2, chain=chain, horizon=2)
    options = {"uncertainty": mj.Budget(plant.d, 0.5, 1), "disturbance_delay": delay}
    m = minimising(plant, mj.sum_squares(plant.w), **options)
    m.held = mj.RobustMeanBound(policy=m.policy, signal=plant.u, lower=level, upper=level)
    solve(m)
    verdict = mj.verify(m)[m.held]
    assert verdict.ok
    assert verdict.certified == pytest.approx(level, abs=1e-7)


@pytest.mark.parametrize("origin", [0, 1e6])
@pytest.mark.parametrize("size", [1e6, 1, 1e-4, 1e-12, 1e-100, 5e-324, 0])
def test_the_margin_shrinks_with_the_quantity(size, origin):
    """The input is origin + size in mode 1, which has at most 0.3 / (0.3 + 0.2) of the time."""
    plant = mj.System(A=0.5, B=1, Bs=1, chain=mj.MarkovChain(P, 0, radius=0.1), horizon=math.inf)
    gains = {(0, (mode,)): np.array([[origin + mode * size, 0]]) for mode in (0, 1)}
    controller = mj.Controller(plant, gains, output_memory=1)
    u = plant.u[0]
    mean = mj.worst_average(controller, u.sum()).certified
    assert mean - origin == pytest.approx(0.6 * size, rel=1e-6, abs=1e-14 * origin + 1e-140)
    square = mj.worst_average(controller, mj.sum_squares(u - origin)).certified
    assert square == pytest.approx(0.6 * size**2, rel=1e-5, abs=(1e-14 * origin) ** 2 + 1e-140)


def test_a_cost_that_no_steady_disturbance_raises_is_certified():
    """The difference x_1 - x_0 = d_0 - d_{-1} is 2 in size if d alternates."""
    plant = mj.System(A=0, B=0, Bd=1, horizon=math.inf)
    gains = {(0, (0,)): np.zeros((1, 2))}
    controller = mj.Controller(plant, gains, output_memory=1, uncertainty=mj.Box(plant.d[0], 1))
    worst = mj.worst_average(controller, mj.sum_squares(plant.x[1] - plant.x[0]))
    assert worst.attained == pytest.approx(0, abs=1e-12)
    assert worst.certified == pytest.approx(4, rel=1e-6)


def test_no_gain_is_fitted_to_the_round_off_of_a_deadbeat_observer():
    rng = np.random.default_rng(0)
    A, B = 0.4 * rng.normal(size=(2, 2, 2)), rng.normal(size=(2, 2, 1))
    Bd = [[[0.02], [0.3]], [[0], [0]]]
    plant = mj.System(A=A, B=B, Bd=Bd, chain=mj.MarkovChain(P, 0), horizon=math.inf)
    m = minimising(
        plant,
        mj.sum_squares([plant.x[0], plant.u[0]]),
        uncertainty=mj.Box(plant.d[0], 1),
        baseline=mj.Baseline.lqg(plant),
        memory=1,
        output_memory=1,
        disturbance_delay=0,
    )
    solve(m)
    assert max(abs(gains).max() for gains in m.policy.controller().gains.values()) < 100
    assert mj.verify(m).ok
