"""Scaling, and the check that stands between a solver's claim and the word optimal."""

from dataclasses import replace

import clarabel
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy

from pyomo_mjls.backends.adapters import Answer, Clarabel
from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.reading.translation import translate
from tests.solvers import problems
from tests.solvers.problems import Builder, build, lmi, member, unit

TOLERANCES = {"mjls.clarabel": 2e-6, "mjls.scs": 3e-5}
both_solvers = pytest.mark.parametrize("name", TOLERANCES)


def regression(b, kind, residual, units=(1, 1, 1, 1)):
    """Least squares under a cone, scaled as if the optimum, residual², were one."""
    gain_unit, level_unit, row_unit, cost_unit = units
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(5, 3)))[0]
    design = basis[:, :2] @ rng.normal(size=(2, 2))
    target = design @ rng.normal(size=2) + residual * basis[:, 2]
    if kind is Cone.ROTATED:
        matrix = np.zeros((7, 3))
        matrix[0, 2], matrix[2:, :2] = level_unit, gain_unit * design
        cone = member(kind, matrix, np.r_[0, 0.5, -target])
    else:
        first, second, offset = (
            sum(entry * unit(6, 0, i + 1) for i, entry in enumerate(column))
            for column in (*(gain_unit * design.T), -target)
        )
        cone = lmi(np.diag([0, 1, 1, 1, 1, 1]) + offset, first, second, level_unit * unit(6, 0, 0))
    *_, level = variables = b.vars(["x", "y", "level"])
    bound = b.var("bound")
    b.attach("spec", variables, cone)
    b.require("limit", row_unit * level_unit * level <= row_unit * bound / cost_unit)
    b.minimise(bound)
    return cost_unit * residual**2


def assert_solves(name, model, optimum):
    results = pyo.SolverFactory(name).solve(model)
    assert pyo.check_optimal_termination(results), results.solver.attempts
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=TOLERANCES[name], abs=0)


@pytest.mark.parametrize("keep_prescaled", [True, False])
def test_the_solver_sees_the_same_problem_in_any_units(keep_prescaled):
    def scaled(units):
        b = Builder()
        regression(b, Cone.SEMIDEFINITE, 1, units)
        problem = translate(b.model).problem
        problem = replace(problem, prescaled=np.arange(len(problem.b)) >= problem.cones.linear)
        problem = ScaledProblem.from_data(problem, keep_prescaled=keep_prescaled).problem
        return np.r_[problem.A.toarray().ravel(), problem.b, problem.c]

    assert scaled((1e-8, 1e7, 1e-5, 1e8)) == pytest.approx(scaled((1, 1, 1, 1)), rel=1e-5)


@both_solvers
@pytest.mark.parametrize("kind", [Cone.SEMIDEFINITE, Cone.ROTATED])
@pytest.mark.parametrize("residual", [1e-4, 3e-3, 1, 3e2, 1e5])
def test_an_optimum_far_from_its_expected_size(residual, kind, name):
    b = Builder()
    assert_solves(name, b.model, regression(b, kind, residual, (1e6, 1e-8, 1e4, 1e-7)))


@both_solvers
@pytest.mark.parametrize("kind", [Cone.SEMIDEFINITE, Cone.ROTATED])
@pytest.mark.parametrize("residual", [3e-3, 1, 3e2])
@pytest.mark.parametrize(("factor", "expected"), [(0.98, "infeasible"), (1.02, "optimal")])
def test_a_bound_near_the_optimum(factor, expected, residual, kind, name):
    b = Builder()
    optimum = regression(b, kind, residual)
    b.model.bound.fix(factor * optimum)
    results = pyo.SolverFactory(name).solve(b.model)
    if results.solver.outcome in ("failed", "inaccurate") and scipy.__version__.startswith("1.12."):
        pytest.xfail("On the LAPACK of this SciPy, Clarabel stalls and no verdict is given.")
    assert results.solver.termination_condition == expected, results.solver.attempts


@both_solvers
@pytest.mark.parametrize("seed", range(4))
def test_a_plain_linear_programme_in_wild_units(seed, name):
    # The optimum is built from a complementary pair.
    rng = np.random.default_rng(seed)
    A, x, y = rng.normal(size=(8, 4)), rng.normal(size=4), np.r_[rng.uniform(1, 2, 4), [0] * 4]
    rows, columns = 10 ** rng.uniform(-8, 8, 8), 10 ** rng.uniform(-8, 8, 4)
    b = Builder()
    z = [float(c) * b.var(f"z{j}", -1e9 / c, 1e9 / c) for j, c in enumerate(columns)]
    for i, lower in enumerate(A @ x - (y == 0)):
        b.require(f"row{i}", np.dot(rows[i] * A[i], z) >= rows[i] * lower)
    b.minimise(1e-7 * np.dot(y @ A, z))
    assert_solves(name, b.model, 1e-7 * y @ A @ x)


@pytest.mark.parametrize(
    "lie",
    [
        lambda answer: replace(answer, x=answer.x + 1),
        lambda answer: replace(answer, x=answer.x - 1),
        lambda answer: replace(answer, x=answer.x * 2, y=answer.y * 0),
        lambda answer: replace(answer, claim=Status.INFEASIBLE),
        lambda answer: replace(answer, claim=Status.UNBOUNDED, x=-answer.x),
        lambda answer: Answer(Status.OPTIMAL, "Solved"),
    ],
)
def test_a_false_claim_is_caught_and_the_other_solver_tried(lie, monkeypatch):
    honest = Clarabel.solve
    monkeypatch.setattr(Clarabel, "solve", lambda self, seconds: lie(honest(self, seconds)))
    model, optimum = build(problems.largest_eigenvalue)
    outcome = pyo.SolverFactory("mjls.clarabel").solve(model).solver.outcome
    # Solving again about the point can undo an error of the solver.
    assert outcome in ("inaccurate", "failed") or model.t.value == pytest.approx(optimum)
    assert pyo.check_optimal_termination(pyo.SolverFactory("mjls").solve(model))
    assert model.t.value == pytest.approx(optimum, rel=2e-5)


def test_a_panic_in_clarabel_is_a_failure(monkeypatch):
    def panic(*arguments):
        raise type("PanicException", (BaseException,), {})("Eigval error")

    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    results = pyo.SolverFactory("mjls.clarabel").solve(build(problems.every_cone)[0])
    assert results.solver.termination_condition == "solverFailure"
    assert "Eigval error" in results.solver.message


def test_a_point_that_has_run_away_is_not_feasible(monkeypatch):
    runaway = Answer(Status.OPTIMAL, "Solved", 1, np.full(2, 1e11), np.zeros(2))
    monkeypatch.setattr(Clarabel, "solve", lambda self, seconds: runaway)
    b = Builder()
    x, y = b.vars("xy")
    b.require("apart", x - y >= 1)
    b.require("together", x - y <= 0)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("mjls.clarabel").solve(b.model))
