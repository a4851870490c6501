"""Stability, and chains that are transient or periodic, on an infinite horizon."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import pyomo_mjls as mj
from tests.methods.moments.problems import random_plant, regulator, solved


def link(loss):
    return mj.MarkovChain([[1 - loss, loss]] * 2, 0)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"A": 2, "B": {0: 1, 1: 0}, "Bs": 1, "chain": link(0.26)}, "plant"),
        ({"A": 2, "B": 1, "B_noise": 0.6}, "plant"),
        ({"A": np.diag([1.0, 0.5]), "B": [[0], [1]]}, "plant"),  # which no noise would show
        ({"A": {0: 2, 1: 0}, "B": 0, "chain": mj.MarkovChain([[0.5, 0.5], [0, 1]], 0)}, "plant"),
        ({"A": np.diag([1.1, 0.5]), "B": np.eye(2), "C": [[0, 1]]}, "sensor"),
    ],
    ids=["losses", "multiplied", "marginal", "transient", "unseen"],
)
def test_what_cannot_be_kept_stable_is_infeasible_with_its_cause(data, cause):
    model = regulator(mj.System(**data, horizon=math.inf))
    solver = pyo.SolverFactory("mjls").solve(model).solver
    assert solver.outcome == "infeasible"
    assert f"The cause is the {cause}" in solver.message
    assert "mean-square stable" in solver.message


def test_find_conflicts_gives_that_cause_too():
    model = regulator(mj.System(A=2, B=0, horizon=math.inf))
    with pytest.raises(ValueError, match="The cause is the plant"):
        mj.find_conflicts(model)


def test_just_within_the_edge_of_stability():
    plant = mj.System(A=2, B={0: 1, 1: 0}, Bs=1, chain=link(0.249), horizon=math.inf)
    cost = solved(regulator(plant, mj.sum_squares(plant.x[0]), mode_delay=1))
    assert cost == pytest.approx(1 / (1 - 4 * 0.249), rel=1e-5)


def test_a_plant_that_can_barely_be_controlled_is_not_called_infeasible():
    plant = mj.System(A=np.diag([1.2, 1.2001]), B=[[1], [1]], Bs=np.eye(2), horizon=math.inf)
    solver = pyo.SolverFactory("mjls").solve(regulator(plant)).solver
    assert solver.outcome == "failed"
    assert "so hard to control" in solver.message


@pytest.mark.parametrize("A", [1.0, 1.5])
def test_a_state_that_no_noise_reaches_is_stabilised_too(A):
    plant = mj.System(A=np.diag([A, 0.5]), B=np.eye(2), Bs=[[0], [1]], x0=[3, 0], horizon=math.inf)
    model = regulator(plant, mj.sum_squares(plant.u[0]) + mj.sum_squares(plant.x[0][1]))
    model.level = mj.RobustMeanBound(policy=model.policy, signal=plant.x[0][0], lower=1, upper=1)
    solved(model)
    runs = mj.simulate(model.policy.controller(), runs=3, steps=200, seed=0)
    assert_allclose(runs.states[:, -1, 0], 1, atol=1e-4)


def test_a_constant_bias_is_estimated():
    plant = mj.System(
        A=[[0.9, 0], [0, 1]], B=np.eye(2), Bs=[[1, 0], [0, 0]], C=[[1, 1]], Ds=[[0, 1]],
        horizon=math.inf,
    )  # fmt: skip
    model = regulator(plant)
    without = regulator(mj.System(A=0.9, B=1, Bs=[[1, 0]], C=1, Ds=[[0, 1]], horizon=math.inf))
    assert solved(model) == pytest.approx(solved(without), rel=1e-4)
    assert mj.verify(model)[model.cost].spectral_radius < 1


@pytest.mark.parametrize("step", [0.1, 0.005])
def test_a_cart_and_pole_with_encoders_that_are_free_of_noise(step):
    motion = [[0, 1, 0, 0, 0], [0, -0.1, -1, 0, 1], [0, 0, 0, 1, 0], [0, 0.2, 22, 0, -2], [0] * 5]
    A, B = np.hsplit(linalg.expm(step * np.array(motion))[:4], [4])
    model = regulator(mj.System(A=A, B=B, C=np.eye(4)[::2], Bs=0.5 * B, horizon=math.inf))
    cost = solved(model)
    assert mj.verify(model)[model.cost].certified == pytest.approx(cost, rel=1e-4)


def test_a_periodic_chain_has_each_step_s_covariance_averaged():
    chain = mj.MarkovChain([[0, 1], [1, 0]], [0.9, 0.1])
    plant = mj.System(A=0, drift={0: 1, 1: -1}, Bs=0.5, chain=chain, horizon=math.inf)
    m = pyo.ConcreteModel()
    m.policy = mj.StateFeedbackPolicy(system=plant)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[1])
    m.cost = pyo.Objective(expr=m.spread.bound[0, 0])
    assert solved(m) == pytest.approx(0.25 + 4 * 0.9 * 0.1, rel=1e-6)
    assert mj.optimality_gap(m).left_out == ("spread",)


def test_means_may_read_several_steps():
    chain = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], 0)
    plant = mj.System(A=0.5, B=1, drift={0: 3, 1: 0}, Bs=1, chain=chain, horizon=math.inf)
    m = regulator(plant, mj.sum_squares(plant.u[3]))
    form = mj.sum_squares(plant.x[0] + plant.x[5] - 2)
    m.miss = mj.RobustMeanQuadratic(policy=m.policy, form=form, bound=1)
    assert solved(m) == pytest.approx((2 - 1.5 / 2) ** 2, rel=1e-6)  # E x = 1.5 = 2 (E u + 2)


@pytest.mark.parametrize(("sensor", "delay"), [("switching", 0), ("shared", 1)])
def test_the_state_space_models_give_the_inputs_of_a_run(sensor, delay):
    plant = random_plant(2, horizon=math.inf, modes=2, sensor=sensor)
    model = regulator(plant, mode_delay=delay)
    solved(model)
    controller = model.policy.controller()
    runs = mj.simulate(controller, runs=1, steps=80, seed=1)
    models = controller.to_state_space()
    state = models.initial_state
    for t, y in enumerate(runs.outputs[0]):
        now = models[runs.modes[0, max(t - delay, 0)],]
        state, u = now.A @ state + now.B @ y, now.C @ state + now.D @ y
    assert_allclose(u, runs.inputs[0, -1], atol=1e-6)
