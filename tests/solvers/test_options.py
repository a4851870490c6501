"""Where the user's options go, and what is said of those that go nowhere."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError

import pyomo_mjls as mj
from pyomo_mjls.backends import highs
from pyomo_mjls.backends.adapters import Clarabel, Cvxpy, Mosek, Scs, behind_cvxpy
from tests.solvers import problems
from tests.solvers.mosek_stand_in import clarabel_in_place_of_optimize
from tests.solvers.problems import build

pytestmark = pytest.mark.filterwarnings("error:'mjls")


@pytest.fixture
def runs(monkeypatch):
    """The options of each run of HiGHS, and whether it had integers."""
    seen, honest = [], highs.run

    def run(program, options, *rest):
        seen.append({**options, "integers": program.is_integer.any()})
        return honest(program, options, *rest)

    monkeypatch.setattr(highs, "run", run)
    return seen


def knapsack():
    """Return a model of 12 binaries, and its optimum by enumeration."""
    weights, noise = np.random.default_rng(1).integers(20, 60, (2, 12))
    values = weights + noise / 10
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(12), domain=pyo.Binary)
    m.fits = pyo.Constraint(expr=sum(int(weights[i]) * m.take[i] for i in m.take) <= 201)
    m.cost = pyo.Objective(expr=-sum(float(values[i]) * m.take[i] for i in m.take))
    every = (np.arange(2**12)[:, None] >> np.arange(12)) & 1
    return m, -(every @ values)[every @ weights <= 201].max()


@pytest.mark.parametrize(
    ("given", "passed"),
    [
        ({"presolve": False}, {"presolve": "off"}),
        ({"presolve": True, "disp": False}, {"presolve": "on", "output_flag": False}),
        ({"maxiter": 50}, {"simplex_iteration_limit": 50, "ipm_iteration_limit": 50}),
        ({"solver": "ipm", "random_seed": 3.0}, {"solver": "ipm", "random_seed": 3}),
    ],
)
def test_highs_takes_its_own_spelling_and_scipys(given, passed, runs):
    model, optimum = build(problems.linear_programme)
    pyo.SolverFactory("mjls:highs").solve(model, options=given)
    assert runs[0].items() >= passed.items()
    assert model.cost() == pytest.approx(optimum)


@pytest.mark.parametrize(
    "options",
    [{"presolve": "of"}, {"threads": 1.5}, {"objective_bound": 3}, {"mip_rel_gap": -1}],
)
def test_a_bad_setting_for_highs_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pyo.SolverFactory("mjls").solve(knapsack()[0], options=options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mjls", {"mip_rel_gap": 0.2}),
        ("mjls.clarabel", {"mip_rel_gap": 0.2}),
        ("mjls", {"mip_abs_gap": 45}),
        ("mjls", {"MSK_DPAR_MIO_TOL_REL_GAP": 0.2}),
        ("mjls.cvxpy:GUROBI", {"mipgap": 0.2}),
    ],
)
def test_a_solvers_gap_is_that_of_the_search(name, options, runs):
    solver = pyo.SolverFactory(name)
    if not solver.available():
        pytest.skip("it is not installed")
    model, optimum = knapsack()
    bounds = solver.solve(model, options=options).problem
    master = next(run for run in runs if run["integers"])
    assert master["mip_abs_gap" if "mip_abs_gap" in options else "mip_rel_gap"] > 0.05
    assert bounds.lower_bound - 1e-6 <= optimum <= model.cost() + 1e-9 <= 0.8 * optimum


def test_only_options_that_keep_the_bound_valid_reach_the_master(runs):
    model, optimum = knapsack()
    options = {"random_seed": 7, "solver": "simplex", "dual_feasibility_tolerance": 1e-6}
    pyo.SolverFactory("mjls").solve(model, options=options)
    master = next(run for run in runs if run["integers"])
    assert master.keys() & options.keys() == {"random_seed"}
    assert model.cost() == pytest.approx(optimum)
    with pytest.raises(ValueError, match="mip_feasibility_tolerance"):
        pyo.SolverFactory("mjls").solve(model, options={"mip_feasibility_tolerance": 0.1})


@pytest.mark.parametrize(
    ("name", "problem", "option"),
    [
        ("mjls:clarabel", problems.every_cone, "eps_rel"),
        ("mjls", problems.every_cone, "primal_feasibility_tolerance"),
        ("mjls", problems.linear_programme, "mip_rel_gap"),
        ("mjls:highs", problems.linear_programme, "tol_feas"),
    ],
)
def test_an_option_that_no_solver_used_is_warned_of(name, problem, option):
    model, optimum = build(problem)
    with pytest.warns(UserWarning, match=option):
        pyo.SolverFactory(name).solve(model, options={option: 1e-8})
    assert model.cost() == pytest.approx(optimum)


def test_the_rounds_of_the_sweeps_share_a_limit_on_iterations(monkeypatch):
    walk = mj.System(A=1, B=1, Bs=1, x0=3, horizon=4)
    m = pyo.ConcreteModel()
    m.policy = mj.StateFeedbackPolicy(system=walk)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(walk.u))
    m.cap = mj.CovarianceBound(policy=m.policy, signal=walk.x[-1], bound=2)
    m.cost = pyo.Objective(expr=m.effort.bound)
    answers, honest = [], Clarabel.solve
    monkeypatch.setattr(Clarabel, "solve", lambda *a: answers.append(honest(*a)) or answers[-1])
    report = pyo.SolverFactory("mjls.riccati:clarabel").solve(m, options={"max_iter": 25}).solver
    assert report.outcome == "iteration limit"
    assert len(answers) > 1
    assert sum(answer.iterations for answer in answers) == 25


def test_mosek_takes_enums_and_names(monkeypatch):
    mosek = pytest.importorskip("mosek")
    monkeypatch.setattr(Mosek, "available", lambda: True)
    model, optimum = build(problems.every_cone)
    options = {
        mosek.iparam.intpnt_solve_form: mosek.solveform.dual,
        mosek.dparam.optimizer_max_time: -1,
        "iparam.num_threads": 3,
        "MSK_IPAR_PRESOLVE_USE": "MSK_PRESOLVE_MODE_OFF",
    }
    names = "intpnt_solve_form", "num_threads", "presolve_use"
    seen = []
    with clarabel_in_place_of_optimize(), monkeypatch.context() as patch:
        stand_in = mosek.Task.optimize

        def optimize(task):
            seen.extend(task.getintparam(getattr(mosek.iparam, name)) for name in names)
            return stand_in(task)

        patch.setattr(mosek.Task, "optimize", optimize)
        pyo.SolverFactory("mjls:mosek").solve(model, options=options)
    assert seen[:3] == [mosek.solveform.dual, 3, mosek.presolvemode.off]
    assert model.cost() == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "missing"), [("mjls:mosek", "licence"), ("mjls.cvxpy:NO_SUCH", "cvxpy")]
)
def test_a_solver_that_cannot_run_says_so(name, missing, monkeypatch):
    monkeypatch.setattr(Mosek, "available", lambda: False)
    solver = pyo.SolverFactory(name)
    model, _ = build(problems.parabola)
    assert not solver.available()
    assert not solver.license_is_valid()
    with pytest.raises(ApplicationError, match=missing):
        solver.solve(model)
    assert mj.compare_solvers(model, [name, "mjls"])["status"] == ["unavailable", "optimal"]


def test_mosek_behind_cvxpy_needs_its_licence_too():
    pytest.importorskip("cvxpy")
    assert pyo.SolverFactory("mjls.cvxpy:MOSEK").available() == Mosek.available()


def test_a_solver_that_raises_costs_the_comparison_only_its_own_row(monkeypatch):
    monkeypatch.setattr(Scs, "solve", lambda *_: 1 / 0)
    table = mj.compare_solvers(build(problems.parabola)[0], ["mjls.scs", "mjls.clarabel"])
    assert table["status"] == ["failed", "optimal"]


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("GUROBI", "TimeLimit"),
        ("CPLEX", "timelimit"),
        ("XPRESS", "timelimit"),
        ("SCIP", "limits/time"),
    ],
)
def test_each_run_behind_cvxpy_gets_the_time_that_is_left(name, option, monkeypatch):
    if not (kind := behind_cvxpy(name)).available():
        pytest.skip("it is not installed")
    given, honest = [], kind.call

    def call(self, interface, data, is_verbose, keywords):
        given.append(keywords.get(kind.group, keywords)[option])
        return honest(self, interface, data, is_verbose, keywords)

    monkeypatch.setattr(kind, "call", call)
    model, _ = build(problems.infeasible_with_a_ray)
    pyo.SolverFactory(f"mjls.cvxpy:{name}").solve(model, timelimit=1000, options={option: 500})
    assert 500 > given[0] > given[-1] > 0


def test_cvxopt_is_stopped_within_a_run(monkeypatch):
    if not (kind := behind_cvxpy("CVXOPT")).available():
        pytest.skip("it is not installed")
    honest = kind.keywords
    monkeypatch.setattr(kind, "keywords", lambda self, own, _: honest(self, own, -math.inf))
    report = pyo.SolverFactory("mjls.cvxpy:CVXOPT").solve(build(problems.parabola)[0]).solver
    assert "the time ran out" in report.attempts[0]


def test_a_solver_without_a_clock_is_warned_of(monkeypatch):
    pytest.importorskip("cvxpy")
    monkeypatch.setattr(behind_cvxpy("CLARABEL"), "clock", Cvxpy.clock)
    with pytest.warns(UserWarning, match="timelimit: CLARABEL"):
        pyo.SolverFactory("mjls.cvxpy").solve(build(problems.parabola)[0], timelimit=100)
