"""Sizes follow the units, ignore the origin, and are near what they estimate."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.sizes import Magnitudes, error_sizes

COIN = mj.MarkovChain([[0.5, 0.5], [0.5, 0.5]], [0.5, 0.5])


def magnitudes(plant):
    return Magnitudes(plant, Uncertainty.of(plant, None), pyo.value)


def of_form(plant, form):
    return magnitudes(plant).of_form(*Readout.of_form(form, plant), np.zeros(1))


def sizes(x=1.0, u=1.0, x_origin=0.0, u_origin=0.0, noise=0.1, horizon=3):
    """Return the sizes of a state, an input and a cost, in the plain units."""
    A, B = np.array([0.5, 1.2]), np.array([1.0, 0.4])
    drift = np.array([0.3, -1.0]) + (1 - A) * x_origin - B * u_origin
    plant = mj.System(
        A=A.reshape(2, 1, 1),
        B=x / u * B.reshape(2, 1, 1),
        Bs=x * noise,
        drift=x * drift.reshape(2, 1),
        x0=x * (2 + x_origin),
        chain=COIN,
        horizon=horizon,
    )
    signal = mj.concatenate([plant.x[2] / x - x_origin, plant.u[1] / u - u_origin])
    estimate, rows = magnitudes(plant), Readout.of(signal)
    return [*estimate.levels(rows), *estimate.spreads(rows), of_form(plant, mj.sum_squares(signal))]


@pytest.mark.parametrize("horizon", [3, math.inf])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("dress", [{"x": 1e4, "u": 1e-4}, {"x_origin": 1e6}, {"u_origin": 1e6}])
def test_units_and_origins_change_no_size(dress, noise, horizon):
    plain = sizes(noise=noise, horizon=horizon)
    assert all(0.05 < size < 20 for size in plain)
    assert sizes(**dress, noise=noise, horizon=horizon) == pytest.approx(plain, rel=1e-6)


def test_a_cost_is_sized_by_its_least_value():
    plant = mj.System(A=2, B=1, x0=3, horizon=1)
    assert of_form(plant, mj.sum_squares(plant.w)) == pytest.approx(6**2 / 2)


def test_growth_that_differs_by_mode_counts_as_spread():
    plant = mj.System(A={0: 1.1, 1: 0.9}, B=1, x0=100, chain=COIN, horizon=1)
    assert magnitudes(plant).spreads(Readout.of(plant.x[1])) == pytest.approx([10])


def test_errors_under_noise_have_their_standard_deviations():
    plant = mj.System(A=0.9, B=1, Bs=[[2, 0]], Ds=[[0, 1]], x0_cov=4, horizon=1000)
    L = np.full((1000, 1, 1, 1), 0.4)
    errors = ModelCopy.of(plant, 0 * L, L, np.zeros(1), "known").errors(np.zeros(1))
    delta, v = error_sizes(errors, Uncertainty.of(plant, None))
    variance = (2**2 + 0.4**2) / (1 - 0.5**2)
    assert delta[[0, -1], 0] ** 2 == pytest.approx([4, variance])
    assert v[[0, -1], 0] ** 2 == pytest.approx([5, variance + 1])


@pytest.mark.parametrize("flow", [0, 1e6])
def test_highs_sees_a_small_shortfall_far_from_the_origin(flow):
    pytest.importorskip("highspy")
    tank = mj.System(A=1, B=1, drift=-flow - 1.001, x0=1e6, horizon=3)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=tank)
    m.level = mj.RobustMeanBound(policy=m.policy, signal=tank.x[1:] - 1e6, lower=0)
    m.pump = mj.RobustMeanBound(policy=m.policy, signal=tank.u - flow, upper=1)
    m.cost = pyo.Objective(expr=m.policy.offset(0)[0])
    results = pyo.SolverFactory("appsi_highs").solve(m, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_a_level_does_not_grow_with_a_param_that_may_shrink():
    start = pyo.Param(initialize=1e6, mutable=True)
    start.construct()
    plant = mj.System(A={0: 1.1, 1: 0.9}, B=1, Bs=0.5, x0=start, chain=COIN, horizon=1)
    assert magnitudes(plant).levels(Readout.of(plant.x[1])) == pytest.approx([50])
