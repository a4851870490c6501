"""On random small problems, what is accepted holds on every path, and what is exact is optimal."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pyomo_mjls as mj
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.methods.envelopes.check.certificates import certify_entries
from tests.methods.envelopes.every_path import cvar, draw

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mjls.LostFeedbackWarning")
seeds, few = (
    st.integers(0, 10**6),
    settings(
        derandomize=True, deadline=None, max_examples=4, database=None, phases=[Phase.generate]
    ),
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


@few
@given(seeds)
def test_no_path_and_no_vertex_breaks_a_limit(seed):
    check_limits(seed)


@few
@given(seeds, st.booleans())
def test_limits_at_full_depth_equal_the_program_over_all_paths(seed, disturbed):
    check_limits(seed, disturbed=disturbed, full_depth=True)


@few
@given(seeds, st.sampled_from([None, 0.05, 0.4]), st.booleans())
def test_no_mean_and_no_cvar_passes_its_bound(seed, risk, disturbed):
    check_cost(seed, risk, disturbed=disturbed)


@few
@given(seeds, st.sampled_from([None, 0.2]))
def test_costs_at_full_depth_equal_the_program_over_the_tree(seed, risk):
    check_cost(seed, risk, disturbed=False, full_depth=True)


def check_certificates(seed):
    problem, rng = draw(seed)
    m, chances = problem.model(), problem.paths()[1]
    for variable in m.policy.design.variables:
        variable.value = rng.normal()
    controller, rows = m.policy.controller(), some_rows(problem.plant, rng)
    when = np.ones(problem.plant.chain.n_modes, bool)
    largest = problem.values(controller, rows).max(axis=(0, 1))
    slack = 1e-6 * (1 + abs(largest).max())
    assert (certify_entries(controller, rows, when, None) >= largest - slack).all()
    found = [case.attained for case in mj.worst_path_entries(controller, rows)]
    assert found == pytest.approx(largest, abs=slack)
    form, risk = some_cost(problem.plant, rng)[0], rng.choice([0.05, 0.5, 1])
    worst = max(cvar(values, chances, risk) for values in problem.values(controller, form))
    case = mj.worst_cvar(controller, form, risk)
    assert case.attained - slack <= worst <= case.certified + slack < np.inf


@few
@given(seeds)
def test_envelopes_enclose_every_path_under_any_gains(seed):
    check_certificates(seed)
