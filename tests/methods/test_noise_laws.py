"""Designs under a noise that is not normal, against runs on every path and sequence of samples."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.methods.envelopes.design.rules import tails
from tests.every_sample import every_run, run

SKEWED = np.array([[0.0, 1.0], [0.5, 1.2], [2.0, 3.0]])
COLLINEAR = np.array([[0.0, 1.0], [0.5, 2.0], [2.0, 5.0]])
BY_TIME = np.array([SKEWED, COLLINEAR, SKEWED[:, ::-1] - 1])
CHAIN = mj.MarkovChain([[0.7, 0.3], [0.4, 0.6]], [1, 0])


def plant_with(samples, **changes):
    arguments = {
        "A": [[[0.9]], [[0.6]]],
        "B": 1,
        "Bs": [[1, -0.3]],
        "Ds": [[0.1, 0.2]],
        "drift": [[0.2], [-0.4]],
        "x0": 1,
        "chain": CHAIN,
        "horizon": 3,
        "noise": mj.Noise.from_samples(samples),
    }
    return mj.System(**arguments | changes)


def model_of(plant, kind=mj.AffinePolicy, **keywords):
    m = pyo.ConcreteModel()
    m.policy = kind(system=plant, **keywords)
    return m


def solved(m, objective, solver="mjls"):
    m.cost = pyo.Objective(expr=objective)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert mj.verify(m).ok
    return m.policy.controller()


def regulated(plant, solver="mjls", **keywords):
    m = model_of(plant, **keywords)
    steps = len(plant.A)
    form = mj.sum_squares([plant.x[1 : steps + 1], plant.u[0:steps]])
    m.mean = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    return m, form, solved(m, m.mean.bound, solver)


def narrowest(plant, signal, **keywords):
    m = model_of(plant, **keywords)
    m.width = pyo.Var()
    m.limit = mj.RobustBound(policy=m.policy, signal=signal, lower=-m.width, upper=m.width)
    return m, solved(m, m.width)


FEEDBACK = {"kind": mj.StateFeedbackPolicy}
MULTIPLYING = {"Ds": None, "A_noise": [[[0.1, 0.05]]], "B_noise": [[[0.0, -0.1]]]}


@pytest.mark.parametrize(
    ("samples", "changes", "keywords"),
    [
        (BY_TIME, {}, {"memory": 1}),
        (
            SKEWED,
            {"A": 0.9, "Ds": [[[0.1, 0.2]], [[0.3, 0]]]},
            {"purify": "inputs", "mode_delay": 1},
        ),
        (COLLINEAR, {}, {"cells": 1}),
        (BY_TIME, {}, FEEDBACK),
        (BY_TIME, MULTIPLYING, FEEDBACK | {"solver": "mjls.clarabel"}),
        (SKEWED, MULTIPLYING, FEEDBACK | {"solver": "mjls.riccati", "mode_delay": 1}),
    ],
)
def test_a_mean_square_is_that_of_all_runs_also_after_saving(samples, changes, keywords, tmp_path):
    plant = plant_with(samples, **changes)
    m, form, controller = regulated(plant, **keywords)
    assert m.policy.system is plant
    controller.save(tmp_path / "controller.json")
    loaded = mj.Controller.load(tmp_path / "controller.json")
    chances, runs = every_run(plant, loaded, samples)
    assert chances @ runs.evaluate(form) == pytest.approx(m.mean.bound.value, rel=1e-5)
    assert loaded.moments().state_means == pytest.approx(np.tensordot(chances, runs.states, 1))
    assert np.array_equal(loaded.system.stated.noise.samples, plant.noise.samples)
    assert np.array_equal(loaded.system.stated.Bs, plant.Bs)

    drawn = mj.simulate(controller, 50, seed=1).states
    assert np.array_equal(drawn, mj.simulate(loaded, 50, seed=1).states)
    assert abs(drawn[:, None] - runs.states).max(axis=(2, 3)).min(axis=1).max() < 1e-12


@pytest.mark.parametrize(
    ("samples", "keywords", "is_exact"),
    [
        (SKEWED, {"memory": 2}, True),
        (BY_TIME, {"depth": 2, "purify": "inputs"}, True),
        (COLLINEAR, {"cells": 1}, False),
    ],
)
def test_limits_hold_on_the_hull_of_the_samples(samples, keywords, is_exact):
    plant = plant_with(samples)
    m, controller = narrowest(plant, plant.x[1:], **keywords)
    reached = abs(every_run(plant, controller, samples)[1].states[:, 1:]).max()
    assert m.limit.exact == is_exact
    assert reached <= m.width.value + 1e-6
    assert not is_exact or reached == pytest.approx(m.width.value, rel=1e-6)
    assert mj.optimality_gap(m).bound <= reached

    m.width.value = 0.99 * reached
    assert not mj.verify(m).ok


def test_a_uniform_noise_limits_as_a_box_does_and_its_worst_case_replays():
    lower, upper = [0, 1], [2, 1.5]
    plant = plant_with(SKEWED, Bd=0.5, noise=mj.Noise.uniform(lower, upper))
    m, controller = narrowest(plant, plant.x[1:], uncertainty=mj.Box(plant.d, 1), memory=2)
    twin = plant.replace(Bd=[[0.5, 1, -0.3]], Dd=[[0, 0.1, 0.2]], Bs=None, Ds=None, noise=None)
    box = mj.Box(twin.d, lower=[-1, *lower], upper=[1, *upper])
    same, _ = narrowest(twin, twin.x[1:], uncertainty=box, memory=2)
    assert m.width.value == pytest.approx(same.width.value, rel=1e-6)

    (worst,) = mj.worst_path_entries(controller, plant.x[3])
    states, _ = run(plant, controller, worst.modes, worst.noise, worst.zeta)
    assert states[3, 0] == pytest.approx(worst.certified)
    assert ((worst.noise > np.add(lower, -1e-9)) & (worst.noise < np.add(upper, 1e-9))).all()


def test_a_hull_of_too_many_faces_gives_way_to_its_box_and_only_true_violations_count():
    angles = np.linspace(0, 2 * np.pi, 80, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    plant = mj.System(A=0, B=1, Bs=[[1, 1]], noise=mj.Noise.from_samples(circle), horizon=2)
    m, controller = narrowest(plant, plant.x[1:])
    assert m.width.value == pytest.approx(2)
    assert not m.limit.exact
    (worst,) = mj.worst_path_entries(controller, plant.x[1])
    assert (worst.attained, worst.certified) == pytest.approx((math.sqrt(2), 2), abs=1e-6)
    assert worst.noise[0] == pytest.approx(circle[10])


def test_limits_hold_for_ever_over_a_range_that_repeats():
    noise = mj.Noise.uniform([[0], [1]], [[1], [4]])
    plant = mj.System(A=0.5, B=1, Bs=1, noise=noise, horizon=math.inf, period=2)
    m, controller = narrowest(plant, plant.x[1:], output_memory=2)
    # No input can meet the noise of its own step, whose larger half-width is 1.5.
    assert m.width.value == pytest.approx(1.5, rel=1e-5)
    for ends in itertools.product([[0], [1]], [[1], [4]], repeat=2):
        assert abs(run(plant, controller, [0] * 8, np.array(ends * 2))[0]).max() <= 1.5 + 1e-5


def test_a_discounted_cost_takes_the_mean_and_the_variance():
    noise = mj.Noise.uniform(1, 4)
    plant = mj.System(A=0.5, B=1, Bs=1, noise=noise, horizon=math.inf, discount=0.9)
    normal = plant.replace(Bs=math.sqrt(0.75), drift=2.5, noise=None)
    costs = [regulated(one, **FEEDBACK)[0].mean.bound.value for one in (plant, normal)]
    assert costs[0] == pytest.approx(costs[1])


def test_a_normal_start_is_still_refused_by_a_limit():
    plant = plant_with(SKEWED, x0_cov=1)
    m = model_of(plant)
    with pytest.raises(ValueError, match=r"x0_cov reaches x\[1\]"):
        m.limit = mj.RobustBound(policy=m.policy, signal=plant.x[1], upper=1)


def test_tails_are_bounded_for_a_law_that_is_far_from_normal():
    # One value in ten is 3 deviations out. No law of this variance has a heavier tenth.
    plant = mj.System(A=1, B=0, Bs=1, noise=mj.Noise.from_samples([0] * 9 + [10]), horizon=1)
    x = plant.x[1].sum()
    m = model_of(plant)
    m.top = pyo.Var()
    m.tail = mj.RobustCVaR(policy=m.policy, form=x, risk=0.1)
    m.chance = mj.ChanceConstraint(policy=m.policy, signal=x, upper=m.top, risk=0.1)
    m.excess = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_max(x - 5, 0))
    solved(m, m.tail.bound + m.top + m.excess.bound)
    assert (m.tail.bound.value, m.top.value) == pytest.approx((10, 10))
    assert 0.5 - 1e-7 <= m.excess.bound.value <= 0.52
    assert not (m.tail.exact or m.chance.exact or m.excess.exact)


def test_the_chords_for_any_law_lie_above_the_worst_mean_excess():
    alpha, beta = tails.positive_part(tails.Family.ANY)
    mu = np.linspace(-5, 5, 101)[:, None]
    scale = np.geomspace(0.1, 10, 400)
    bound = (alpha * mu[..., None] + beta * scale[:, None]).max(axis=2) + 1 / (4 * scale)
    worst = (mu[:, 0] + np.hypot(mu[:, 0], 1)) / 2
    assert (worst - 1e-12 <= bound.min(axis=1)).all()
    assert bound.min(axis=1) == pytest.approx(worst, abs=0.02)


def test_the_bound_of_a_gap_allows_for_a_filter_that_is_not_linear():
    # y_0 = e[0] is uncorrelated with e[1] = e[0]², but gives it away. So x_1 = 0 can be had.
    noise = mj.Noise.from_samples([[-1, 1], [0, 0], [1, 1]])
    plant = mj.System(A=0, B=1, C=0, Bs=[[0, 1]], Ds=[[1, 0]], noise=noise, horizon=1)
    m = model_of(plant, **FEEDBACK)
    m.mean = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.x[1]))
    solved(m, m.mean.bound)
    gap = mj.optimality_gap(m)
    assert (gap.design, gap.bound) == pytest.approx((2 / 9, 0), abs=1e-6)


def test_a_baseline_filters_for_the_covariance_of_the_law():
    plant = plant_with(SKEWED)
    root = np.linalg.cholesky(np.cov(SKEWED.T, bias=True))
    normal = plant.replace(Bs=plant.Bs @ root, Ds=plant.Ds @ root, noise=None)
    own, expected = (mj.Baseline.lqg(one, Q=1, R=1).matrices(one)[1] for one in (plant, normal))
    assert own == pytest.approx(expected)


def test_a_receding_horizon_keeps_the_law_and_refuses_one_that_varies():
    def build(plant):
        m = model_of(plant)
        m.limit = mj.RobustBound(policy=m.policy, signal=plant.x[1], lower=0)
        m.mean = mj.RobustAverageQuadratic(policy=m.policy, form=plant.x[1].sum())
        m.cost = pyo.Objective(expr=m.mean.bound)
        return m

    shop = mj.System(A=1, B=1, Bs=-1, noise=mj.Noise.from_samples([1, 2, 7]), horizon=2)
    loop = mj.RecedingHorizon(shop, build)
    assert [loop.step([stock]).u[0] for stock in (3, 5)] == pytest.approx([4, 2], abs=1e-6)
    with pytest.raises(ValueError, match="its noise varies"):
        mj.RecedingHorizon(shop.replace(noise=mj.Noise.uniform(0, [[1], [2]])), build)


def test_a_var_in_the_drift_is_shifted_too_also_in_a_clone():
    m = pyo.ConcreteModel()
    m.supply = pyo.Var()
    shop = mj.System(A=1, Bs=-1, drift=m.supply, noise=mj.Noise.from_samples([1, 2, 7]), horizon=2)
    m.policy = mj.AffinePolicy(system=shop)
    m.limit = mj.RobustBound(policy=m.policy, signal=shop.x[1:], lower=0)
    for model in m.clone(), m:
        controller = solved(model, model.supply)
        assert model.supply.value == pytest.approx(7)
        assert controller.system.stated.drift == pytest.approx(7)
        assert controller.moments().state_means[2] == pytest.approx(2 * (7 - 10 / 3))


@pytest.mark.parametrize("keywords", [{}, FEEDBACK], ids=["affine", "state feedback"])
def test_a_rule_meets_the_same_draws_as_a_controller(keywords):
    plant = plant_with(BY_TIME)
    _, _, controller = regulated(plant, **keywords)
    running = []

    def rule(t, y, mode):
        running.append(running[-1] if t else controller.start())
        return running[-1].step(y, mode)

    own, ruled = (mj.simulate(one, 20, seed=3, system=plant) for one in (controller, rule))
    assert ruled.states == pytest.approx(own.states)
    assert ruled.outputs == pytest.approx(own.outputs)


@pytest.mark.parametrize("keywords", [{}, FEEDBACK], ids=["affine", "state feedback"])
def test_a_lost_output_is_its_mean_unless_samples_tie_it_to_the_plant(keywords):
    lossy = {"C": [[[1]], [[0]]], "Bs": [[1, 0]], "Ds": [[0, 1]]}
    plant = plant_with(SKEWED, **lossy, noise=mj.Noise.uniform(1, [2, 5]))
    _, _, controller = regulated(plant, **keywords)
    inputs = []
    for lost in None, 3:
        running = controller.start()
        inputs.append([running.step(*seen) for seen in [(4, 0), (lost, 1), (2, 0)]])
    assert np.array(inputs[0]) == pytest.approx(np.array(inputs[1]))

    running = regulated(plant_with(SKEWED, **lossy), **keywords)[2].start()
    running.step(4, 0)
    with pytest.raises(ValueError, match="also acts elsewhere"):
        running.step(None, 1)


@pytest.mark.parametrize("keywords", [{}, FEEDBACK], ids=["affine", "state feedback"])
def test_no_limit_is_promised_under_noise_that_multiplies(keywords):
    plant = plant_with(SKEWED, **MULTIPLYING)
    with pytest.raises(ValueError, match="StateFeedbackPolicy"):
        narrowest(plant, plant.x[1:], **keywords)
