"""Baselines with a period or a discount, and for chains that vary with time."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, solve_discrete_are

import pyomo_mjls as mj
from pyomo_mjls.problem.chain.long_run import limit_cycle, steady_means
from pyomo_mjls.problem.chain.stability import least_stable_chain, second_moment_radius
from tests.methods.moments.cycles import cyclic_plant

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
VARYING = mj.MarkovChain(RANDOM.dirichlet(np.ones(3), (3, 3)), 0)


def gains(plant, **keywords):
    return mj.Baseline.lqg(plant, **keywords).matrices(plant)


def radius(loops, chain):
    """Return the growth of second moments in a step, from the Kronecker form of a whole cycle."""
    whole = np.eye(loops[0].size)
    for t, by_mode in enumerate(loops):
        moves = np.kron(chain.at(t).T, np.eye(by_mode[0].size))
        whole = moves @ block_diag(*(np.kron(A, A) for A in by_mode)) @ whole
    return abs(np.linalg.eigvals(whole)).max() ** (1 / len(loops))


def test_periodic_gains_are_those_in_the_middle_of_a_long_horizon():
    plant = cyclic_plant(5, period=3, sensor=True, chain=VARYING)
    cycles = 24
    data = {
        name: np.tile(getattr(plant, name), (cycles, 1, 1, 1)) for name in ("A", "B", "C", "Bs")
    }
    chain = mj.MarkovChain(np.tile(VARYING.transition, (cycles, 1, 1))[:-1], 0)
    finite = mj.System(**data, Ds=plant.Ds[0, 0], chain=chain, horizon=3 * cycles)
    Q = np.array([1.0, 5.0, 0.2])[:, None, None, None] * np.eye(2)
    expected = gains(finite, Q=np.tile(Q, (cycles, 1, 1, 1)))
    for periodic, long in zip(gains(plant, Q=Q), expected, strict=True):
        assert_allclose(periodic, long[36:39], rtol=1e-5)


@pytest.mark.parametrize("keywords", [{"mode_delay": 1}, {"observed": [0, 0, 0]}])
def test_modes_that_are_late_or_hidden_share_the_gains_of_each_stage(keywords):
    A = np.array([1.5, 0.9, 1.2])[:, None, None, None]
    plant = mj.System(A=A, B=1, Bs={0: 1, 1: 2, 2: 3}, chain=VARYING, horizon=math.inf, period=3)
    F, _ = gains(plant, **keywords)
    assert_allclose(F, gains(mj.System(A=A, B=1, horizon=math.inf, period=3))[0] + 0 * F)


@pytest.mark.parametrize(("Q", "counts"), [(1.0, 0.5), (1e-3, 1.0)])
def test_the_discount_counts_unless_the_best_feedback_would_be_unstable(Q, counts):
    F, _ = gains(mj.System(A=1.2, B=1, horizon=math.inf, discount=0.5), Q=Q)
    X = counts * solve_discrete_are(1.2 * counts**0.5, counts**0.5, Q, 1.0).item()
    assert F.item() == pytest.approx(-1.2 * X / (1 + X))
    assert abs(1.2 + F.item()) < 1


def test_what_cannot_be_stabilised_need_be_so_only_with_the_discount():
    data = {"A": np.diag([1.1, 3.0]), "B": [[0], [1]], "C": [[0, 1]], "horizon": math.inf}
    plant = mj.System(**data, discount=0.5)
    F, L = gains(plant)
    for loop in plant.A + plant.B @ F, plant.A - L @ plant.C:
        assert radius(loop, plant.chain) == pytest.approx(1.21)
    with pytest.raises(ValueError, match="No feedback was found"):
        gains(plant.replace(discount=0.9))


def test_given_gains_are_read_by_the_step_of_the_cycle():
    plant = mj.System(A=1, B=1, horizon=math.inf, period=2)
    assert_array_equal(mj.Baseline([[[-1]], [[0]]]).matrices(plant)[0].ravel(), [-1, 0])


def test_the_long_run_of_a_cycle():
    loops = 0.5 * RANDOM.normal(size=(3, 3, 2, 2))
    assert second_moment_radius(loops, VARYING) == pytest.approx(radius(loops, VARYING))
    chances = VARYING.distributions(90)
    assert_allclose(limit_cycle(VARYING), chances[-3:])

    added = RANDOM.normal(size=(3, 3, 2))
    means = [np.zeros((3, 2))]
    for t in range(89):
        moved = (
            np.einsum("iab,ib->ia", loops[t % 3], means[-1]) + chances[t, :, None] * added[t % 3]
        )
        means.append(VARYING.at(t).T @ moved)
    assert_allclose(steady_means(VARYING, loops, added), means[-3:])


def test_the_least_stable_chain_of_a_cycle_varies_with_time():
    chain = mj.MarkovChain([[0.5, 0.5]] * 2, 0, radius=0.2)
    loops = np.array([[2.0, 0.0], [0.0, 1.0]])[..., None, None]
    worst = least_stable_chain(loops, chain)
    assert second_moment_radius(loops, worst) == pytest.approx(2 * 0.7, rel=1e-3)
    plant = mj.System(A=loops, B=1, chain=chain, horizon=math.inf, period=2)
    assert radius(plant.A + gains(plant)[0], worst) < 1


def test_a_long_cycle_overflows_nothing():
    loops = np.full((400, 1, 1, 1), 10.0)
    assert second_moment_radius(loops, mj.MarkovChain([[1]], 0)) == pytest.approx(100)
