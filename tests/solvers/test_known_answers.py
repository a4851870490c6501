"""Every solver, in both flavours, on problems whose answers are known."""

import pyomo.environ as pyo
import pytest

from tests.solvers.problems import FLAVOURS, INFEASIBLE, SOLVABLE, UNBOUNDED, build, variables_of

TOLERANCES = {"mjls": 1e-6, "mjls.clarabel": 1e-6, "mjls.scs": 1e-5, "mjls.cvxpy:CVXOPT": 1e-5}

pytestmark = pytest.mark.parametrize("flavour", FLAVOURS)


@pytest.fixture(params=TOLERANCES)
def name(request):
    if "cvxpy" in request.param:
        pytest.importorskip("cvxpy")
        pytest.importorskip("cvxopt")
    return request.param


@pytest.mark.parametrize("problem", SOLVABLE)
def test_optimum(problem, name, flavour):
    model, optimum = build(problem, flavour)
    results = pyo.SolverFactory(name).solve(model)
    assert pyo.check_optimal_termination(results), results.solver.attempts
    expected = pytest.approx(optimum, rel=TOLERANCES[name], abs=1e-8)
    assert pyo.value(model.cost) == expected
    assert results.problem.upper_bound == expected


@pytest.mark.parametrize("problem", INFEASIBLE + UNBOUNDED)
def test_no_optimum(problem, name, flavour):
    model, _ = build(problem, flavour)
    results = pyo.SolverFactory(name).solve(model)
    expected = "infeasible" if problem in INFEASIBLE else "unbounded"
    assert results.solver.termination_condition == expected, results.solver.attempts
    assert not pyo.check_optimal_termination(results)
    assert len(results.solution) == 0
    assert all(variable.value is None for variable in variables_of(model))
