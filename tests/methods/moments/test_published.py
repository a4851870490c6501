"""Optima that were found elsewhere."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.masses import capped_masses
from tests.methods.moments.problems import solved


@pytest.mark.parametrize(
    ("states", "multiplies", "optimum"),
    [(4, False, 15.054600), (4, True, 16.090975), (8, False, 26.121835)],
)
def test_the_masses(states, multiplies, optimum):
    model = capped_masses(states, multiplies=multiplies)
    assert solved(model) == pytest.approx(optimum, abs=2e-6)
    report = mj.verify(model)
    assert report[model.energy].certified == pytest.approx(optimum, abs=1e-5)
    assert report[model.cap].certified == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("horizon", "wealth"), [(1, 1), (4, 1), (25, 1e6)])
def test_the_frontier_of_li_and_ng(horizon, wealth):
    """Mathematical Finance 10 (2000): the least variance is q / (1 - q) (E x_N - s^N x_0)²."""
    safe, mean, root = 1.02, np.array([0.06, 0.03]), np.array([[0.2, 0], [0.05, 0.1]])
    plant = mj.System(A=safe, B=[mean], B_noise=[root], x0=wealth, horizon=horizon)
    m = pyo.ConcreteModel()
    m.target = pyo.Param(initialize=0, mutable=True)
    m.policy = mj.StateFeedbackPolicy(system=plant)
    m.gain = mj.RobustMeanBound(policy=m.policy, signal=plant.x[-1], lower=m.target)
    m.risk = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1])
    m.variance = pyo.Objective(expr=m.risk.bound[0, 0])
    q = (1 - mean @ np.linalg.solve(root @ root.T + np.outer(mean, mean), mean)) ** horizon
    for excess in 0.1 * wealth, 2 * wealth:
        m.target = safe**horizon * wealth + excess
        assert solved(m) == pytest.approx(q / (1 - q) * excess**2, rel=1e-5)
        assert mj.verify(m).ok
