"""On random small problems, what cells accept holds on every path and at every vertex."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_mjls as mj
from tests.methods.every_path import Problem, cvar, draw
from tests.methods.path_checks import (
    TOLERANCE,
    check_cost,
    check_limits,
    few,
    seeds,
    solve,
    some_cost,
    some_rows,
)

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mjls.LostFeedbackWarning")
cells = st.integers(1, 3)


@few
@given(seeds, cells, st.booleans())
def test_no_path_and_no_vertex_breaks_a_limit(seed, cells, disturbed):
    check_limits(seed, cells=cells, disturbed=disturbed)


@few
@given(seeds, cells, st.sampled_from([None, 0.2]), st.booleans())
def test_no_mean_and_no_cvar_passes_its_bound(seed, cells, risk, disturbed):
    check_cost(seed, risk, cells=cells, disturbed=disturbed)


@pytest.mark.parametrize("seed", [3, 4])  # in the second, the controller is told nothing
def test_with_a_cell_for_each_path_the_limits_are_exact(seed):
    check_limits(seed, cells=True, full_depth=True, disturbed=False)


def smooth_cost(plant, rng, squares):
    """Return a form without maxima, with a term that counts in one mode only."""
    others = [0] * (plant.chain.n_modes - 1)
    form = rng.normal(size=plant.w.size) @ plant.w + mj.by_mode(1, [plant.x[2].sum() + 1, *others])
    return form + mj.sum_squares(plant.w) if squares else form


def chains_within(chain, rng):
    """Yield a chain's nominal one, and others on the edge of its radius."""
    yield chain.nominal
    for _ in range(0 if chain.is_certain else 6):
        transition = chain.worst_transition(rng.normal(size=chain.transition.shape))
        yield mj.MarkovChain(transition, chain.initial)


def worst_by_enumeration(problem, controller, form, risk, rng):
    """Return the largest CVaR of a form, or its mean if risk is 1, over vertices and chains."""
    paths, values = problem.paths()[0], problem.values(controller, form)
    worst = -np.inf
    for chain in chains_within(problem.plant.chain, rng):
        chances = chain.initial[paths[:, 0]] * chain.transition[paths[:, :-1], paths[:, 1:]].prod(1)
        worst = max(worst, *(cvar(row, chances, risk) for row in values))
    return worst


def check_smooth_mean(seed, cells, squares, radius):
    problem, rng = draw(seed, cells=cells, radius=radius, disturbed=seed % 3 > 0)
    m, form = problem.model(), smooth_cost(problem.plant, rng, squares)
    m.inputs = mj.RobustBound(policy=m.policy, signal=problem.plant.u, lower=-3, upper=3)
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.bill.bound)
    worst = worst_by_enumeration(problem, solve(m), form, 1, rng)
    assert worst <= m.cost() + TOLERANCE * (1 + abs(worst))
    if m.bill.exact:
        assert worst == pytest.approx(m.cost(), TOLERANCE, TOLERANCE)


@few
@given(seeds, cells, st.booleans(), st.sampled_from([0, 0.05]))
def test_linear_and_quadratic_means_hold_for_every_chain(seed, cells, squares, radius):
    check_smooth_mean(seed, cells, squares, radius)


def check_certificates(seed, cells, radius):
    problem, rng = draw(seed, cells=cells, radius=radius)
    m = problem.model()
    for variable in m.policy.design.variables:
        variable.value = rng.normal()
    controller, rows = m.policy.controller(), some_rows(problem.plant, rng)
    largest = problem.values(controller, rows).max(axis=(0, 1))
    slack = 1e-6 * (1 + abs(largest).max())
    for case, value in zip(mj.worst_path_entries(controller, rows), largest, strict=True):
        assert case.attained - slack <= value <= case.certified + slack < np.inf

    form, risk = some_cost(problem.plant, rng)[0], rng.choice([0.05, 0.5, 1])
    worst = worst_by_enumeration(problem, controller, form, risk, rng)
    case = mj.worst_cvar(controller, form, risk)
    assert worst <= case.certified + slack < np.inf
    assert radius or case.attained - slack <= worst


@few
@given(seeds, cells, st.sampled_from([0, 0.05]))
def test_the_certificates_enclose_every_path_under_any_gains(seed, cells, radius):
    check_certificates(seed, cells, radius)


def with_noise(problem, rng):
    """Return a problem whose last state is noisy, and whose set holds only its centre."""
    Bs = 0.3 * rng.normal(size=(problem.plant.chain.n_modes, problem.plant.n_x, 1))
    plant = problem.plant.replace(Bs=Bs[None], Ds=None)
    return Problem(plant, problem.keywords | {"uncertainty": mj.Box(plant.d, 0)}, problem.vertices)


def check_noise(seed, cells, risk):
    problem, rng = draw(seed, cells=cells, disturbed=False)
    problem = with_noise(problem, rng)
    m, form = problem.model(), some_cost(problem.plant, rng)[0]
    if risk == 1:
        m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    else:
        m.bill = mj.RobustCVaR(policy=m.policy, form=form, risk=risk)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(problem.plant.u))
    m.cost = pyo.Objective(expr=m.bill.bound + 0.1 * m.effort.bound)
    runs = mj.simulate(solve(m), runs=20_000, seed=0)
    tail = np.sort(runs.evaluate(form))[-round(risk * len(runs)) :]
    assert tail.mean() <= m.bill.bound.value + 5 * tail.std() / len(tail) ** 0.5 + TOLERANCE
    efforts = (runs.inputs**2).sum(axis=(1, 2))
    error = 5 * efforts.std() / len(runs) ** 0.5 + TOLERANCE
    assert efforts.mean() == pytest.approx(m.effort.bound.value, abs=error)


@few
@given(seeds, cells, st.sampled_from([1, 0.2]))
def test_under_noise_the_runs_stay_within_the_bounds(seed, cells, risk):
    check_noise(seed, cells, risk)
