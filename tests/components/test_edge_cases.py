"""Degenerate but legitimate data, from the system to a verified optimum."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests import enumeration
from tests.random_problems import paths_of, solve

BASE = {
    "A": [[[1, 0.5], [0, 0.9]], [[0.7, 0], [0.3, 1]], [[9, 9], [9, 9]]],
    "B": [[0], [1]],
    "C": [[1, 0]],
    "Bd": [[0.2], [0.1]],
    "Bs": [[0.2, 0], [0.1, 0]],
    "Ds": [[0, 0.1]],
    "x0": [1, -1],
    "x0_cov": np.eye(2),
    "chain": mj.MarkovChain([[0.5, 0.5, 0], [0, 1, 0], [0.2, 0.3, 0.5]], [1, 0, 0]),
    "horizon": 3,
}
CHANGES = {
    "absorbing and unreachable modes": {},
    "zero covariance": {"x0_cov": np.zeros((2, 2))},
    "rank-one covariance": {"x0_cov": np.outer([1, 2], [1, 2])},
    "noiseless sensor": {"Ds": None},
    "blind sensor": {"C": [[0, 0]], "Ds": None},
    "repeated sensor": {"C": [[1, 0], [1, 0]], "Ds": None},
    "useless input": {"B": [[0], [0]]},
    "repeated input": {"B": [[0, 0], [1, 1]]},
    "no noise": {"x0_cov": None, "Bs": None, "Ds": None},
    "nothing but disturbance": {"x0": None, "x0_cov": None, "Bs": None, "Ds": None},
    "horizon 1": {"horizon": 1},
}


def design(plant, form, radius=1, solver="mjls"):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Ball(plant.d, radius), memory=9)
    m.spec = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.spec.bound)
    solve(m, solver)
    return m


def assert_attained(m, signal):
    verdict = mj.verify(m)[m.spec]
    V = enumeration.average(paths_of(m.policy.controller()), signal)
    e = np.append(1, verdict.zeta)
    assert verdict.ok
    assert m.cost() == pytest.approx(e @ V @ e, rel=1e-4)


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("one_mode", [False, True])
def test_degenerate_systems(name, one_mode):
    single = {"A": BASE["A"][0], "chain": None} if one_mode else {}
    plant = mj.System(**BASE | single | CHANGES[name])
    assert_attained(design(plant, mj.sum_squares(plant.w)), plant.w)


@pytest.mark.parametrize("radius", [0, 0.25, 4])
def test_a_radius_is_no_squared_radius(radius):
    plant = mj.System(A=1, B=1, Bd=1, x0=3, horizon=1)
    m = design(plant, mj.sum_squares(plant.x[1]) + 1, radius)
    assert m.cost() == pytest.approx(1 + radius**2, rel=1e-6)


@pytest.mark.parametrize("solver", ["mjls.clarabel", "mjls.scs"])
@pytest.mark.parametrize(
    ("form", "optimum"),
    [
        (lambda plant: mj.quad_form(plant.w, np.zeros((9, 9))), 0),
        (lambda plant: 0 * mj.sum_squares(plant.w) + 2.5, 2.5),
        (lambda plant: -3, -3),
        (lambda plant: mj.sum_squares(plant.u), 0),
        (lambda plant: mj.sum_squares(plant.x[0]), 4),
    ],
)
def test_degenerate_forms(form, optimum, solver):
    plant = mj.System(**BASE)
    m = design(plant, form(plant), solver=solver)
    assert m.cost() == pytest.approx(optimum, abs=1e-5)
    assert mj.verify(m).ok


def test_signals_that_nothing_moves():
    plant = mj.System(**BASE | {"x0_cov": None})
    m = design(plant, mj.sum_squares(plant.w))
    free = m.cost()
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[0], bound=0)
    m.start = mj.RobustMeanBound(policy=m.policy, signal=plant.x[0], lower=[1, None], upper=1)
    m.tail = mj.ChanceConstraint(policy=m.policy, signal=plant.x[0], upper=1.5, risk=0.5)
    m.open = mj.RobustMeanBound(policy=m.policy, signal=plant.u, upper=np.inf)
    assert solve(m) == pytest.approx(free, rel=1e-6)
    assert str(mj.verify(m)).count("holds") == 4
