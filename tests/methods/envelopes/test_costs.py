import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_mjls as mj
from pyomo_mjls.methods.envelopes.design.rules import tails
from tests.methods.every_path import cvar

SKY = mj.MarkovChain([[0.7, 0.3], [0.4, 0.6]], [0.5, 0.5])


def least(plant, form, risk=None, **options):
    """Minimise the mean or the CVaR of a form, and return the model."""
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, **options)
    if risk is None:
        m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    else:
        m.bill = mj.RobustCVaR(policy=m.policy, form=form, risk=risk)
    m.cost = pyo.Objective(expr=m.bill.bound)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert mj.verify(m).ok, mj.verify(m)
    return m


def test_chords_lie_above_their_functions():
    mu, sigma = np.linspace(-9, 9, 721)[:, None], np.geomspace(1e-3, 20, 400)
    exact = mu * stats.norm.cdf(mu / sigma) + sigma * stats.norm.pdf(mu / sigma)
    alpha, beta = tails.positive_part(tails.Family.NORMAL)
    gaps = (alpha * mu[..., None] + beta * sigma[:, None]).max(axis=2) - exact
    assert (gaps / sigma >= -1e-12).all() and (gaps / sigma <= 1 / 300).all()
    alpha, beta = tails.positive_part(tails.Family.MIXTURE)
    assert ((alpha * mu + beta).max(axis=1, keepdims=True) + sigma**2 / 4 >= exact - 1e-12).all()
    alpha, beta, limit = tails.exponential()
    x = np.linspace(-30, limit, 5000)
    assert ((alpha * x[:, None] + beta).max(axis=1) >= np.exp(x) * (1 - 1e-12)).all()


def test_a_newsvendor_with_normal_demand_pays_the_textbook_cost():
    plant = mj.System(A=1, B=1, Bs=20, drift=-100, horizon=3)
    m = least(plant, mj.sum_max(plant.x[1:], -10 * plant.x[1:]))
    best = 3 * 20 * 11 * stats.norm.pdf(stats.norm.ppf(10 / 11))
    assert best <= m.cost() <= 1.01 * best
    assert mj.verify(m)[m.bill].attained == pytest.approx(best, rel=0.01)
    assert not m.bill.exact


def test_noise_that_differs_by_mode_is_bounded_by_its_second_moment():
    plant = mj.System(A=0, B=1, Bs=[[[1]], [[3]]], chain=SKY, horizon=2)
    chances = np.array([0.55, 0.45])
    true, root = chances @ [1, 3] * np.sqrt(2 / np.pi), np.sqrt(chances @ [1, 9])
    assert true <= least(plant, mj.sum_abs(plant.x[2])).cost() <= 0.8 * root
    by_mode = mj.by_mode(1, [mj.sum_abs(plant.x[2]), 0])
    assert least(plant, by_mode).cost() == pytest.approx(0.55 * np.sqrt(2 / np.pi), rel=1e-5)


def test_the_cvar_of_a_linear_form_with_one_mode_is_exact():
    plant = mj.System(A=1, B=0, Bs=2, Bd=1, x0=5, horizon=4)
    m = least(plant, plant.x[4], 0.1, uncertainty=mj.Ball(plant.d, 1))
    assert m.cost() == pytest.approx(5 + 2 + 4 * stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1)
    assert m.bill.exact


@pytest.mark.parametrize("maxima", [False, True])
def test_a_cvar_with_noise_and_modes_is_above_the_simulated_one(maxima):
    plant = mj.System(A=0.5, B=0, Bs=[[[0.3]], [[1]]], drift=[[1], [-1]], chain=SKY, horizon=4)
    x = plant.x
    form = mj.by_mode(2, [x[3], -x[2]]) + x[4] + (mj.sum_max(x[1:], 0, -x[1:] - 1) if maxima else 0)
    m = least(plant, form, 0.1, depth=1)
    values = mj.simulate(m.policy.controller(), runs=20_000, seed=0).evaluate(form)
    simulated = cvar(values, np.full(len(values), 1 / len(values)), 0.1)
    assert mj.verify(m)[m.bill].attained <= 1.02 * simulated <= m.cost() <= 1.8 * simulated


@pytest.mark.parametrize(("chance", "loss"), [(0.5, 1.15), (1e-3, 1.01)])
def test_the_cvar_on_merged_paths_suits_small_steps_and_rare_ones(chance, loss):
    chain = mj.MarkovChain([[1 - chance, chance]] * 2, [1 - chance, chance])
    plant = mj.System(A=1, B=0, drift=[[0], [1]], chain=chain, horizon=16)
    m = least(plant, plant.x[16], 0.1, depth=1)
    exact = cvar(np.arange(17.0), stats.binom.pmf(np.arange(17), 16, chance), 0.1)
    assert exact - 1e-6 <= m.cost() <= loss * exact
    assert mj.worst_cvar(m.policy.controller(), plant.x[16], 0.1).attained == pytest.approx(
        exact, 0.01
    )


def test_squares_and_maxima_meet_the_same_disturbance():
    plant = mj.System(A=1, B=0, Bd=1, horizon=1)
    x = plant.x[1]
    m = least(plant, mj.sum_squares(x - 1) + mj.sum_max(4 * x, 0), uncertainty=mj.Box(plant.d, 1))
    assert m.cost() == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize(("risk", "depth"), [(None, 1), (0.6, 1), (0.6, 2)])
def test_no_chain_within_the_radius_passes_the_bound(risk, depth):
    chain = mj.MarkovChain(SKY.transition, SKY.initial, radius=0.2)
    plant = mj.System(A=1, B=0, drift=[[-1], [1]], chain=chain, horizon=3)
    bound = least(plant, mj.sum_abs(plant.x[1:]), risk, depth=depth, purify="inputs").cost()
    modes = np.array(list(itertools.product([0, 1], repeat=3)))
    values, worst = abs((2 * modes - 1).cumsum(axis=1)).sum(axis=1), 0
    for shifts in itertools.product([-0.2, 0.2], repeat=6):  # one for each history
        shift = np.array(shifts)[np.column_stack([modes[:, 0], 2 + modes[:, :2] @ [2, 1]])]
        steps = SKY.transition[modes[:, :-1], modes[:, 1:]] + shift * (2 * modes[:, 1:] - 1)
        worst = max(worst, cvar(values, 0.5 * steps.prod(axis=1), risk or 1))
    assert worst - 1e-6 <= bound <= 1.2 * worst


@pytest.mark.parametrize("risk", [None, 1.0])
@pytest.mark.parametrize(("delay", "worst"), [(None, 3), (1, 3), (0, 6)])
def test_a_disturbance_that_sees_the_mode_costs_more(risk, delay, worst):
    coin = mj.MarkovChain(np.full((2, 2), 0.5), [0.5, 0.5])
    plant = mj.System(A=0, B=0, Bd=[[[1]], [[-1]]], drift=1, chain=coin, horizon=3)
    options = {"uncertainty": mj.Box(plant.d, 1), "disturbance_delay": delay, "open_loop": True}
    assert least(plant, mj.sum_abs(plant.x[1:]), risk, **options).cost() == pytest.approx(
        worst, 1e-5
    )


def test_mistakes_are_explained():
    plant, m = mj.System(A=1, B=1, horizon=2), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    mistakes = {
        "holds squares": mj.RobustCVaR(policy=m.policy, form=mj.sum_squares(plant.u), risk=0.1),
        "write 0.1": mj.RobustCVaR(policy=m.policy, form=plant.u[0], risk=10),
        "holds sum_max": mj.RobustMeanQuadratic(policy=m.policy, form=mj.sum_abs(plant.u)),
    }
    for message, component in mistakes.items():
        with pytest.raises(ValueError, match=message):
            m.add_component(message, component)
