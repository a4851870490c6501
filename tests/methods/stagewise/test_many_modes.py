"""Drawing a mode in stages changes the cones, and no bound."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.backends.adapters import clarabel
from pyomo_mjls.methods.stagewise import build, fan_out
from tests.random_problems import solve

MODES = 4


def transitions(kind, modes=MODES):
    rng = np.random.default_rng(1)
    dense = rng.dirichlet(np.ones(modes), modes)
    if kind == "transient":
        dense[:, 0] = 0
    if kind == "rare":
        dense[:, 1] = 1e-9
    rows = dense[[0] * modes] if kind == "independent" else dense
    return rows / rows.sum(axis=1, keepdims=True)


def design(kind="dense", horizon=3, delay=0, memory=0, radius=0, x0=1.0, modes=MODES, states=1):
    rng = np.random.default_rng(0)
    plant = mj.System(
        A=rng.uniform(-0.8, 0.8, (modes, states, states)) / states,
        B=rng.uniform(0.5, 1.5, (modes, states, 1)),
        Bd=0.3 * np.ones((states, 1)),
        Bs=0.1 * np.eye(states),
        drift=rng.uniform(-0.2, 0.2, (modes, states)),
        x0=np.full(states, x0),
        chain=mj.MarkovChain(transitions(kind, modes), [1 / modes] * modes, radius=radius),
        horizon=horizon,
    )
    for_ever = horizon == math.inf
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        system=plant,
        uncertainty=mj.Ball(plant.d[0], 1) if for_ever else [mj.Ball(d, 1) for d in plant.d],
        memory=memory,
        output_memory=1,
        disturbance_delay=delay,
    )
    x, u = (plant.x[1], plant.u[0]) if for_ever else (plant.x[1:], plant.u)
    form = mj.sum_squares(x - x0) + mj.sum_squares(u) + 0.3 * x.sum()
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.loss.bound)
    return m


def with_fan_out(monkeypatch, most):
    for module in build, fan_out:
        monkeypatch.setattr(module, "best_fan_out", lambda width, n_s, count: min(count, most))


def size(m):
    return pyo.SolverFactory("mjls").solve(m, timelimit=0, load_solutions=False).problem


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"delay": 1},
        {"delay": 2, "kind": "rare"},
        {"delay": 1, "memory": 1, "horizon": 2},
        {"delay": 1, "radius": 0.01, "horizon": 2},
        {"kind": "independent", "x0": 100.0},
        {"horizon": math.inf, "delay": 1},
        {"horizon": math.inf, "kind": "transient"},
    ],
    ids=str,
)
def test_the_bound_is_that_of_one_inequality_for_all_edges(monkeypatch, options):
    with_fan_out(monkeypatch, 99)
    expected = solve(design(**options))
    with_fan_out(monkeypatch, 2)
    m = design(**options)
    assert solve(m) == pytest.approx(expected, rel=2e-5)
    assert mj.verify(m)[m.loss].certified == pytest.approx(expected, rel=2e-4)


def test_a_long_run_covariance_is_the_same_too(monkeypatch):
    def least_variance(most):
        with_fan_out(monkeypatch, most)
        m = design(horizon=math.inf, delay=1)
        m.spread = mj.CovarianceBound(policy=m.policy, signal=m.policy.system.x[0])
        m.cost.set_value(m.spread.bound[0, 0] + 0.1 * m.loss.bound)
        return solve(m)

    assert least_variance(2) == pytest.approx(least_variance(99), rel=2e-5)


def test_a_hasty_run_on_linked_cones_reaches_the_same_bound(monkeypatch):
    expected = solve(design(modes=6, states=3))
    monkeypatch.setattr(clarabel, "LEAST_LINKED", 0)
    monkeypatch.setattr(clarabel, "LEAST_SLOW", 0)
    assert solve(design(modes=6, states=3)) == pytest.approx(expected, rel=2e-6)


def test_the_largest_cone_does_not_grow_with_the_modes():
    few, many = (size(design(horizon=2, delay=1, modes=m, states=4)) for m in (4, 8))
    assert many.largest_semidefinite_order == few.largest_semidefinite_order


def test_nodes_with_the_same_odds_share_their_cones():
    dense, independent = (size(design(k, modes=8, states=4)) for k in ("dense", "independent"))
    assert independent.number_of_semidefinite_cones < 0.6 * dense.number_of_semidefinite_cones
