"""Checks of a random design: it holds on every path, and where it is exact it is optimal."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st

import pyomo_mjls as mj
from pyomo_mjls.closed_loop.readout import Readout
from tests.methods.every_path import cvar, draw

seeds = st.integers(0, 10**6)
few = settings(
    derandomize=True, deadline=None, max_examples=4, database=None, phases=[Phase.generate]
)
TOLERANCE = 2e-5


def solve(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert mj.verify(m).ok, mj.verify(m)
    return m.policy.controller()


def some_rows(plant, rng):
    x, u = plant.x, plant.u
    return mj.concatenate(
        [x[1:], u[1:] - u[:-1], x[-1] - x[1], rng.normal(size=plant.w.size) @ plant.w]
    )


def add_limits(m, problem, rng):
    """Keep some rows within a width that is to be minimised, and the inputs within ±3."""
    plant = problem.plant
    rows, when = some_rows(plant, rng), [None, 0][rng.integers(2)]
    m.width = pyo.Var(bounds=(0, None))
    m.inputs = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-3, upper=3)
    m.rows = mj.RobustBound(
        policy=m.policy, signal=rows, lower=-m.width, upper=2 * m.width, when=when
    )
    counts = problem.paths()[0][:, Readout.of(rows).last] == 0
    return rows, counts | (when is None)


def some_cost(plant, rng):
    """Return a form, and its terms as (time and mode or None, the options of some maxima)."""
    x, u, t = plant.x, plant.u, int(rng.integers(plant.horizon))
    terms = [
        (None, [2 * x[1:], -x[1:] - 0.5]),
        (None, [u[1:] - u[:-1], u[:-1] - u[1:]]),
        (None, [x[1][:1], x[-1][:1], 0 * x[0][:1] + 0.3]),
        (None, [rng.normal(size=(1, plant.w.size)) @ plant.w * 0.3] * 2),
        ((t, 0), [x[t + 1] + x[t], -3 * x[t] + 1]),
    ]
    others = [0] * (plant.chain.n_modes - 1)
    forms = [
        mj.by_mode(at[0], [mj.sum_max(*o), *others]) if at else mj.sum_max(*o) for at, o in terms
    ]
    return sum(forms), terms


def cost_in_cvxpy(problem, values, terms):
    paths, count, cost = problem.paths()[0], len(problem.vertices), 0
    for at, options in terms:
        counts = np.tile(paths[:, at[0]] == at[1] if at else np.ones(len(paths)), count)
        cost += cp.multiply(counts * 1.0, cp.sum(cp.maximum(*map(values, options)), axis=1))
    return cp.reshape(cost, (count, len(paths)), order="C")


def check_limits(seed, **options):
    problem, rng = draw(seed, **options)
    m = problem.model()
    rows, counts = add_limits(m, problem, rng)
    m.cost = pyo.Objective(expr=m.width)
    controller = solve(m)
    found, width = problem.values(controller, rows), m.width.value
    assert abs(problem.values(controller, problem.plant.u)).max() <= 3 + TOLERANCE
    assert (np.maximum(found / 2, -found) * counts).max() <= width + TOLERANCE * (1 + width)
    if options.get("full_depth"):
        assert m.rows.exact
    if m.rows.exact and m.inputs.exact:
        values, least = problem.in_cvxpy(m), cp.Variable(nonneg=True)
        bounded = cp.multiply(np.tile(counts, (len(problem.vertices), 1)), values(rows))
        limits = [cp.abs(values(problem.plant.u)) <= 3, -least <= bounded, bounded <= 2 * least]
        assert width == pytest.approx(
            cp.Problem(cp.Minimize(least), limits).solve("HIGHS"), TOLERANCE, TOLERANCE
        )


def check_cost(seed, risk, **options):
    problem, rng = draw(seed, **options)
    m, chances = problem.model(), problem.paths()[1]
    form, terms = some_cost(problem.plant, rng)
    m.inputs = mj.RobustBound(policy=m.policy, signal=problem.plant.u, lower=-3, upper=3)
    if risk is None:
        m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    else:
        m.bill = mj.RobustCVaR(policy=m.policy, form=form, risk=risk)
    m.cost = pyo.Objective(expr=m.bill.bound)
    found, bound = problem.values(solve(m), form), m.cost()
    worst = max(cvar(values, chances, risk or 1) for values in found)
    assert worst <= bound + TOLERANCE * (1 + abs(bound))
    row = mj.verify(m)[m.bill]
    assert row.attained - TOLERANCE <= worst <= row.certified + TOLERANCE * (1 + abs(bound))
    if options == {"disturbed": False, "full_depth": True}:
        assert m.bill.exact
    if m.bill.exact and m.inputs.exact:
        values = problem.in_cvxpy(m)
        cost, tau = cost_in_cvxpy(problem, values, terms), cp.Variable((len(found), 1))
        tails = tau[:, 0] + cp.pos(cost - tau) @ chances / (risk or 1)
        reference = cp.Problem(cp.Minimize(cp.max(tails)), [cp.abs(values(problem.plant.u)) <= 3])
        assert bound == pytest.approx(reference.solve("HIGHS"), TOLERANCE, TOLERANCE)
