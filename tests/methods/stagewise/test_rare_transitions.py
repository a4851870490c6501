"""Reducible and nearly absorbing chains, for ever, against hand calculations."""

import math

import numpy as np
import pytest

import pyomo_mjls as mj
from tests.methods.stagewise.adversary import minimising
from tests.random_problems import solve

TINY = [1e-9, 1e-17, 1e-200, 5e-324]


def drifting(P, drift, radius=0.0, **more):
    """Return x' = 0.5 x + drift, which settles at twice the drift of a mode that lasts."""
    chain = mj.MarkovChain(P, 0, radius=radius)
    data = {"A": 0.5, "B": 0, "drift": np.reshape(drift, (-1, 1))} | more
    return mj.System(**data, chain=chain, horizon=math.inf)


def proven_optimum(plant, form, **options):
    m = minimising(plant, form, output_memory=1, **options)
    bound = solve(m)
    verdict = mj.verify(m)[m.loss]
    assert verdict.ok
    assert verdict.certified == pytest.approx(bound, rel=1e-4)
    return bound


@pytest.mark.parametrize("p", TINY)
def test_rare_transitions_decide_the_shares_of_the_long_run(p):
    linked = mj.MarkovChain([[1 - p, p], [3 * p, 1 - 3 * p]], 0)
    assert linked.long_run == pytest.approx([0.75, 0.25])
    trapped = mj.MarkovChain([[1 - 4 * p, p, 3 * p], [0, 1, 0], [0, 0, 1]], 0)
    assert trapped.long_run == pytest.approx([0, 0.25, 0.75])


@pytest.mark.parametrize("memory", [0, 1])
@pytest.mark.parametrize("p", TINY)
def test_modes_that_rare_transitions_link_are_weighed_by_their_shares(p, memory):
    """The worst disturbance adds 0.5 to each drift, so x settles at 3 or at -5."""
    plant = drifting([[1 - p, p], [3 * p, 1 - 3 * p]], [1, -2], Bd=0.5)
    options = {"uncertainty": mj.Box(plant.d[0], 1), "disturbance_delay": 1, "memory": memory}
    bound = proven_optimum(plant, mj.sum_squares(plant.x[0]), **options)
    assert bound == pytest.approx(0.75 * 9 + 0.25 * 25, rel=1e-4)


@pytest.mark.parametrize("p", [0.01, 3e-7, *TINY])
def test_a_radius_covers_a_mode_that_is_left_however_rarely(p):
    plant = drifting([[1 - p, p], [0, 1]], [2, 1], radius=0.05)
    assert proven_optimum(plant, plant.x[0].sum()) == pytest.approx(4, rel=1e-4)


def test_a_tiny_radius_on_tiny_probabilities_counts():
    """Mode 1 can have 95% of the time."""
    plant = drifting([[1, 1e-20], [1e-20, 1]], [0, 1], radius=0.9e-20)
    m = minimising(plant, plant.x[0].sum(), output_memory=1)
    assert solve(m) >= 1.9


@pytest.mark.parametrize(
    "P", [[[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], [[0, 0.5, 0.5], *np.eye(3)[1:]]]
)
def test_a_linear_form_is_proven_with_a_radius_and_transient_modes(P):
    plant = drifting(P, [7, -1, 1.5], radius=0.1, Bs=0.1)
    assert proven_optimum(plant, plant.x[0].sum()) == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("p", TINY[1:])
def test_a_transition_that_hardly_ever_happens_gets_sound_gains(p):
    plant = drifting([[1, p], [0.5, 0.5]], [0, 0], B=1, Bs=1, Bd=0.3)
    form = mj.sum_squares([plant.x[0], plant.u[0]])
    options = {"uncertainty": mj.Box(plant.d[0], 1), "disturbance_delay": 1, "memory": 1}
    m = minimising(plant, form, output_memory=1, baseline=mj.Baseline.lqg(plant), **options)
    solve(m)
    assert max(abs(gains).max() for gains in m.policy.controller().gains.values()) < 10


@pytest.mark.parametrize(("origin", "distance"), [(0, 1e3), (0, 1e5), (1e6, 0), (1e6, 1e3)])
def test_a_transient_mode_does_not_charge_the_long_run_for_a_distant_start(origin, distance):
    """In the mode that lasts, x' = x / 2 + e has the variance 4/3."""
    P, drift = [[0.9, 0.1], [0, 1]], [origin / 2 + 1, origin / 2]
    plant = drifting(P, drift, Bs=1, x0=origin + distance)
    bound = proven_optimum(plant, mj.sum_squares(plant.x[0] - origin))
    assert bound == pytest.approx(4 / 3, rel=1e-4)
