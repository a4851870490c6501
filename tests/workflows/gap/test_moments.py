"""Under noise the bound takes in covariances, and is the best that any policy attains."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.methods.moments.problems import energy, random_plant, regulator, riccati_cost, solved


@pytest.mark.parametrize(("seed", "delay"), [(2, 0), (3, 0), (5, 1)])
def test_an_affine_policy_is_measured_against_the_riccati_cost(seed, delay):
    plant = random_plant(seed, horizon=5, modes=2)
    model = regulator(plant, None, mj.AffinePolicy, mode_delay=delay, open_loop=True)
    solved(model)
    gap = mj.optimality_gap(model)
    assert gap.bound == pytest.approx(riccati_cost(plant, delay), rel=1e-5)
    assert gap.bound < gap.design
    assert len(gap.rounds) == 1


def test_a_covariance_bound_and_a_kalman_filter_count():
    plant = random_plant(3, sensor="fixed", modes=2)
    m = regulator(plant, None, mj.AffinePolicy, memory=2)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1][0])
    m.objective.expr += 5 * m.spread.bound[0, 0]
    solved(m)
    assert mj.optimality_gap(m).relative < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_a_filter_that_is_not_the_best_does_not_raise_the_bound(seed):
    plant = random_plant(seed, sensor="switching", modes=2)
    best = solved(regulator(plant, None, mj.AffinePolicy, memory=2))
    model = regulator(plant)
    assert solved(model) >= best * (1 - 1e-6)
    assert 0 < mj.optimality_gap(model).bound <= best


def test_squares_across_steps_keep_the_rest_of_the_noise():
    plant = random_plant(2, modes=2)
    form = energy(plant) + mj.sum_squares(plant.u[2] - plant.u[0])
    model = regulator(plant, form, mj.AffinePolicy, memory=2)
    cost = solved(model)
    assert riccati_cost(plant) <= mj.optimality_gap(model).bound < cost


def test_for_ever():
    plant = random_plant(2, horizon=math.inf, modes=2)
    model = regulator(plant, None, mj.AffinePolicy, output_memory=1)
    solved(model)
    gap = mj.optimality_gap(model)
    longer, shorter = (riccati_cost(plant, steps=steps) for steps in (301, 300))
    assert gap.bound == pytest.approx(longer - shorter, rel=1e-5)
    assert not gap.left_out


def test_refine_stops_at_once_where_only_noise_kept_the_gap_open():
    plant = mj.System(
        A=1, B=1, Bs=1, drift=[1, -1], chain=mj.MarkovChain([[0.5] * 2] * 2, 0), horizon=4
    )
    m = regulator(plant, None, mj.AffinePolicy, cells=8)
    gap = mj.refine(m, gap=1e-3, progress=False)
    assert (gap.stopped, len(gap.rounds)) == ("gap", 1)
    assert pyo.value(m.objective) == pytest.approx(riccati_cost(plant), rel=1e-3)
