"""Chains with a radius, against an adversary that picks each transition on the whole tree."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

import pyomo_mjls as mj
from pyomo_mjls.scenario_tree.intervals import ProbabilityIntervals
from tests.methods.stagewise.adversary import Adversary, minimising, regulator
from tests.methods.stagewise.problems import random_form, stagewise_problem
from tests.random_problems import solve


@pytest.mark.parametrize(
    ("seed", "delay", "squares"), [(3, None, True), (5, 0, True), (13, 1, False)]
)
def test_no_chain_passes_the_bound_and_verify_confirms_it(seed, delay, squares):
    problem, options = stagewise_problem(seed, radius=0.15, modes=2, horizon=3)
    form, m = random_form(problem, squares), problem.model(**options | {"disturbance_delay": delay})
    if not squares:
        problem.randomise(m.policy)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.loss.bound)
    bound, controller, chain = solve(m), m.policy.controller(), problem.system.chain
    adversary, worst = Adversary(controller, form), mj.worst_average(controller, form)
    assert 0.9 * bound < max(adversary.worst(problem.rng, delay), worst.attained) < bound + 1e-6
    assert worst.certified == pytest.approx(bound, rel=1e-5)
    assert worst.attained == pytest.approx(adversary.cost(worst.zeta, worst.chain))
    assert (abs(worst.chain.transition - chain.transition) <= chain.radius + 1e-12).all()


def test_a_vanishing_radius_gives_the_optimum_of_a_certain_chain():
    assert solve(regulator(2, radius=1e-7)) == pytest.approx(solve(regulator(2)), rel=1e-5)


def test_the_search_finds_the_worst_fixed_corner():
    m = regulator(3, radius=0.1, output_memory=1, disturbance_delay=1)
    solve(m)
    controller, chain = m.policy.controller(), m.policy.system.chain
    form = mj.sum_squares(m.policy.system.w)
    worst, adversary = mj.worst_average(controller, form), Adversary(controller, form)
    corners = [
        mj.MarkovChain(chain.transition + np.outer(signs, [0.1, -0.1]), chain.initial)
        for signs in itertools.product((-1, 1), repeat=2)
    ]
    assert worst.attained == pytest.approx(max(adversary.cost(worst.zeta, c) for c in corners))


def test_eight_modes_are_covered_without_their_corners():
    rng = np.random.default_rng(0)
    chain = mj.MarkovChain(rng.dirichlet(8 * np.ones(8), 8), np.eye(8)[0], radius=0.03)
    A, drift = rng.uniform(0.3, 1.1, (8, 1, 1)), rng.standard_normal((8, 1))
    plant = mj.System(A=A, B=1, Bs=0.2, drift=drift, x0=[1], chain=chain, horizon=2)
    form = mj.sum_squares(plant.w)
    m = minimising(plant, form, output_memory=1)
    bound, controller = solve(m), m.policy.controller()
    assert 0.98 * bound < Adversary(controller, form).worst(rng, starts=1) < bound + 1e-6
    assert mj.worst_average(controller, form).certified == pytest.approx(bound, rel=1e-5)


def test_mean_bounds_hold_for_every_chain():
    P, radius = [[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]], [[0.1, 0.1, 0]] * 3
    chain = mj.MarkovChain(P, [1, 0, 0], radius=radius)
    plant = mj.System(
        A=[[[1]], [[0.8]], [[0.5]]], B=1, drift=[[1], [0], [-1]], x0=[1], chain=chain, horizon=3
    )
    m = minimising(plant, mj.sum_squares(plant.u), open_loop=True)
    m.band = mj.RobustMeanBound(policy=m.policy, signal=plant.x[3], lower=0, upper=0.5)
    solve(m)
    controller, rng = m.policy.controller(), np.random.default_rng(0)
    low, high = (s * Adversary(controller, s * plant.x[3]).worst(rng, starts=1) for s in (-1, 1))
    assert -1e-6 < low < high < 0.5 + 1e-6
    assert high > 0.48 and not m.band.exact and mj.verify(m).ok


@pytest.mark.parametrize("seed", range(3))
def test_the_corners_of_a_row_hold_the_optimum_of_every_linear_program(seed):
    rng = np.random.default_rng(seed)
    p, radius, costs = rng.dirichlet(np.ones(4)), rng.uniform(0, 0.3, 4), rng.standard_normal(4)
    lower, upper = (p - radius).clip(0), p + radius
    best = optimize.linprog(-costs, A_eq=np.ones((1, 4)), b_eq=[1], bounds=np.c_[lower, upper])
    row = ProbabilityIntervals(lower, upper).tightened()
    assert max(costs @ corner for corner in row.corners()) == pytest.approx(-best.fun)
    assert costs @ row.worst(costs) == pytest.approx(-best.fun)


def test_a_covariance_over_a_finite_horizon_refuses_the_radius_by_name():
    m = regulator(2, radius=0.1)
    with pytest.raises(ValueError, match="does not take a chain with a radius"):
        m.spread = mj.CovarianceBound(policy=m.policy, signal=m.policy.system.x[2])


def test_a_large_mean_with_no_squares_to_give_it_a_scale():
    chain = mj.MarkovChain([[0.9, 0.1], [0.25, 0.75]], "stationary", radius=0.05)
    growth = [np.diag(1 + np.array(r)) for r in ([0.03, 0.01, 0], [-0.045, -0.01, 0.005])]
    plant = mj.System(A=growth, B=np.zeros((3, 1)), x0=[100] * 3, chain=chain, horizon=5)
    m = minimising(plant, -plant.x[5].sum(), open_loop=True)
    m.policy.h.fix(0)
    worst = Adversary(m.policy.controller(), -plant.x[5].sum()).worst(np.random.default_rng(0))
    assert worst - 1e-6 < solve(m) < worst + 0.02
