"""What is done to a problem on its way to a solver changes no optimum and no multiplier."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

from pyomo_mjls.backends.adapters import epigraphs
from pyomo_mjls.backends.adapters.epigraphs import WithoutEpigraphs
from pyomo_mjls.backends.balancing import Balance, Iterate
from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.ordering import links, upper_quadratic
from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem
from tests.random_problems import quickly, seeds

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


@pytest.fixture(autouse=True, scope="module")
def presolve_at_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(epigraphs, "LEAST_NONZEROS", 0)
        yield


def nested_costs(rng, capped=False):
    """Minimise a bound on a sum of two bounds on squares of x, over (x, t_1, t_2, bound)."""
    x, t, bound = np.split(np.eye(6), [3, 5])

    def member(cone, rows, offset):
        return Membership(cone, sparse.csr_array(np.vstack(rows)), np.array(offset, float))

    def above_squares(head):
        rows = [rng.uniform(0.5, 2) * head + rng.standard_normal(3) @ x, 0 * head]
        offset = [rng.standard_normal(), rng.uniform(0.5, 2), *rng.standard_normal(4)]
        return member(Cone.ROTATED, [*rows, rng.standard_normal((4, 3)) @ x], offset)

    parts = [
        member(Cone.ZERO, [x[0] + x[1]], [-1]),
        member(Cone.NONNEGATIVE, [3 * bound[0] - t[0] - 2 * t[1], x[2]], [0.5, -1]),
        member(Cone.SEMIDEFINITE, [x[0], x[1], x[2]], [2, 0, 0]),
        above_squares(t[0]),
        above_squares(t[1]),
    ]
    if capped:
        parts.append(member(Cone.NONNEGATIVE, [-t[0]], [1e3]))
    return ConicProblem.of(2 * bound[0], parts)


@quickly(20)
@given(seeds)
@pytest.mark.parametrize(("capped", "n_left"), [(False, 3), (True, 4)])
def test_a_restored_optimum_meets_the_conditions_of_the_stated_problem(capped, n_left, seed):
    stated = nested_costs(np.random.default_rng(seed), capped)
    presolved = WithoutEpigraphs(stated)
    assert len(presolved.problem.c) == n_left
    found = solve_conic(presolved.problem, **TIGHT)
    point = presolved.restore(found)
    s = stated.values(point.x)
    assert s == pytest.approx(project(stated.cones, s), abs=1e-6)
    assert point.y == pytest.approx(project(stated.cones, point.y, dual=True), abs=1e-6)
    assert stated.A.T @ point.y == pytest.approx(stated.c, abs=1e-6)
    assert point.y @ s == pytest.approx(0, abs=1e-6)
    assert presolved.problem.objective(found.x) == pytest.approx(stated.objective(point.x))


def test_a_variable_whose_cost_leads_away_from_its_row_stays():
    stated = nested_costs(np.random.default_rng(0))
    unbounded = replace(stated, c=-stated.c)
    assert WithoutEpigraphs(unbounded).problem is unbounded


@quickly(10)
@given(seeds)
def test_weights_change_no_optimum(seed):
    rng = np.random.default_rng(seed)
    stated = WithoutEpigraphs(nested_costs(rng, capped=True)).problem
    y, s = rng.standard_normal((2, len(stated.b))) * 10 ** rng.uniform(-1, 1, (2, len(stated.b)))
    balance = Balance(stated).refitted(Iterate(np.zeros(len(stated.c)), y, s))
    found = solve_conic(balance.problem, **TIGHT)
    at = balance.unweighted(Iterate(found.x, found.y, balance.problem.values(found.x)))
    expected = solve_conic(stated, **TIGHT)
    assert stated.objective(at.x) == pytest.approx(stated.objective(expected.x), abs=1e-6)
    assert stated.A.T @ at.y == pytest.approx(stated.gradient(at.x), abs=1e-5)
    assert at.s == pytest.approx(stated.values(at.x))


@pytest.mark.parametrize(("n_cones", "n_entries"), [(2, 1), (5, 3 + 5 * 3)])
def test_links_join_the_variables_of_cones_that_share_some_and_change_no_number(n_cones, n_entries):
    x = sparse.eye_array(2 + n_cones, format="csr")
    cones = [Membership(Cone.SEMIDEFINITE, x[[0, 1, 2 + k]], np.ones(3)) for k in range(n_cones)]
    problem = replace(ConicProblem.of(np.ones(2 + n_cones), cones), F=3 * x[[0]])
    P = upper_quadratic(problem, links(problem))
    assert P.nnz == n_entries
    assert (P.toarray() == np.diag(9 * np.eye(2 + n_cones)[0])).all()
