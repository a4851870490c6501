"""Designs over budgets, polytopes and sets with different centres, against all their corners."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_mjls as mj
from tests import enumeration
from tests.random_problems import paths_of

GRID = np.array(list(itertools.product([-1, -0.5, 0, 0.5, 1], repeat=3)))

# Each set on three disturbances, and the points of the grid in it, which include its corners.
SETS = {
    "budget": (lambda d: mj.Budget(d, 1, 1.5), abs(GRID).sum(axis=1) <= 1.5),
    "simplex": (
        lambda d: [mj.Polytope(-d, 0.5), mj.Polytope(d.sum(), 0)],
        (GRID.min(axis=1) >= -0.5) & (GRID.sum(axis=1) <= 0),
    ),
    "one-sided budget": (
        lambda d: [mj.Budget(d, 1, 2), mj.Box(d, lower=0, upper=3)],
        (GRID.min(axis=1) >= 0) & (GRID.sum(axis=1) <= 2),
    ),
}


def design(sets, **plant):
    chain = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], [0.5, 0.5])
    plant = {"A": {0: 0.9, 1: -0.6}, "Bs": 0.1} | plant
    system = mj.System(B=1, Bd=1, x0=0.5, chain=chain, horizon=3, **plant)
    model = pyo.ConcreteModel()
    model.policy = mj.AffinePolicy(system=system, uncertainty=sets(system.d), memory=1)
    return model, system


def solved(model, name):
    """Return the mode paths of the optimal policy, and rows (1, ζ) that cover the set."""
    assert pyo.SolverFactory("mjls.clarabel").solve(model).solver.outcome == "optimal"
    assert mj.verify(model).ok
    points = GRID[SETS[name][1]]
    return paths_of(model.policy.controller()), np.hstack(
        [np.tile([1, 0], (len(points), 1)), points]
    )


@pytest.mark.parametrize("name", SETS)
def test_linear_bounds_are_exact_on_both_sides_and_linear(name):
    model, plant = design(SETS[name][0])
    model.low, model.high = pyo.Var(), pyo.Var()
    x = plant.x[3]
    model.band = mj.RobustMeanBound(
        policy=model.policy, signal=x, lower=model.low, upper=model.high
    )
    model.effort = mj.RobustMeanBound(policy=model.policy, signal=plant.u, lower=-0.1, upper=0.2)
    model.cost = pyo.Objective(expr=model.high - model.low)
    paths, points = solved(model, name)
    means = points @ enumeration.mean(paths, x)[0]
    assert model.band.exact
    assert (model.low.value, model.high.value) == approx((means.min(), means.max()), abs=1e-6)
    pyo.SolverFactory("appsi_highs").solve(model)
    assert pyo.value(model.cost) == approx(np.ptp(means), abs=1e-6)


@pytest.mark.parametrize("name", SETS)
def test_a_quadratic_bound_is_safe_and_close(name):
    model, plant = design(SETS[name][0])
    model.square = mj.RobustAverageQuadratic(policy=model.policy, form=mj.sum_squares(plant.w))
    model.cost = pyo.Objective(expr=model.square.bound)
    paths, points = solved(model, name)
    worst = ((points @ enumeration.average(paths, plant.w)) * points).sum(axis=1).max()
    found = mj.worst_average(model.policy.controller(), mj.sum_squares(plant.w))
    assert not model.square.exact
    assert worst * (1 - 1e-7) <= pyo.value(model.cost) <= 1.05 * worst
    assert (found.attained, found.certified) == approx((worst, pyo.value(model.cost)), rel=1e-6)


@pytest.mark.parametrize("name", ["budget", "simplex"])
def test_a_covariance_bound_holds_at_every_corner(name):
    model, plant = design(SETS[name][0])
    signal = mj.concatenate([plant.x[3], plant.u[2]])
    model.spread = mj.CovarianceBound(policy=model.policy, signal=signal)
    model.cost = pyo.Objective(expr=model.spread.bound[0, 0] + model.spread.bound[1, 1])
    paths, points = solved(model, name)
    bound = [[model.spread.bound[i, j].value for j in range(2)] for i in range(2)]
    covariances = np.einsum(
        "aibj,ri,rj->rab", enumeration.covariance(paths, signal), points, points
    )
    assert np.linalg.eigvalsh(covariances - bound).max() < 1e-7


@pytest.mark.parametrize("plant", [{}, {"A": 0.9, "drift": {0: 1, 1: -1}}])
def test_a_chance_constraint_holds_on_both_sides(plant):
    model, plant = design(SETS["simplex"][0], **plant)
    model.low, model.high = pyo.Var(), pyo.Var()
    signal = mj.concatenate([plant.x[1:], -2 * plant.x[3]])
    model.band = mj.ChanceConstraint(
        policy=model.policy, signal=signal, lower=model.low, upper=model.high, risk=0.2
    )
    model.cost = pyo.Objective(expr=model.high - model.low)
    paths, points = solved(model, "simplex")
    means = points @ enumeration.mean(paths, signal).T
    variances = np.einsum("aiaj,ri,rj->ra", enumeration.covariance(paths, signal), points, points)
    margins = 2 * np.sqrt(variances.max(axis=0))
    expected = (means.min(axis=0) - margins).min(), (means.max(axis=0) + margins).max()
    assert (model.low.value, model.high.value) == approx(expected, abs=1e-5)
