"""One table of tests for every solver. Those that cannot be run here are skipped."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_mjls as mj
from pyomo_mjls.backends.adapters import Cvxpy, behind_cvxpy
from pyomo_mjls.backends.adapters.cvxpy.program import Program
from tests.solvers import problems
from tests.solvers.problems import build

LINEAR, QUADRATIC, SECOND_ORDER, SEMIDEFINITE = range(4)


@dataclass(frozen=True)
class Solver:
    """What a solver takes, a word of its log, and its options for time and for iterations."""

    name: str
    takes: int
    word: str | None
    no_time_limit: dict = field(default_factory=dict)
    iterations: tuple[str, ...] = ()


SOLVERS = [
    Solver("mjls", SEMIDEFINITE, "HiGHS", {"time_limit": math.inf}, ("maxiter",)),
    Solver("mjls.riccati", SEMIDEFINITE, "HiGHS", {"time_limit_secs": 0}, ("max_iter",)),
    Solver("mjls.clarabel", SEMIDEFINITE, "Clarabel", {"time_limit": math.inf}, ("max_iter",)),
    Solver("mjls.scs", SEMIDEFINITE, "SCS v", {"time_limit_secs": 0}, ("max_iters",)),
    Solver("mjls:highs", LINEAR, "HiGHS", {"time_limit": math.inf}, ("simplex_iteration_limit",)),
    Solver(
        "mjls:mosek",
        SEMIDEFINITE,
        "Optimizer",
        {"MSK_DPAR_OPTIMIZER_MAX_TIME": -1},
        ("MSK_IPAR_INTPNT_MAX_ITERATIONS",),
    ),
    Solver("mjls.cvxpy", SEMIDEFINITE, "Clarabel", {"time_limit": math.inf}, ("max_iter",)),
    Solver("mjls.cvxpy:SCS", SEMIDEFINITE, "SCS v", {"time_limit_secs": 0}, ("max_iters",)),
    Solver("mjls.cvxpy:CVXOPT", SEMIDEFINITE, "pcost", {}, ("maxiters",)),
    Solver(
        "mjls.cvxpy:GUROBI",
        SECOND_ORDER,
        "Gurobi Optimizer",
        {"timelimit": 1e100},
        ("IterationLimit", "BarIterLimit"),
    ),
    Solver(
        "mjls.cvxpy:CPLEX",
        SECOND_ORDER,
        "CPXPARAM",
        {"cplex_params": {"timelimit": 1e75}},
        ("simplex.limits.iterations", "barrier.limits.iteration"),
    ),
    Solver(
        "mjls.cvxpy:XPRESS", SECOND_ORDER, "FICO", {"MAXTIME": 0}, ("LPITERLIMIT", "BARITERLIMIT")
    ),
    Solver(
        "mjls.cvxpy:SCIP",
        SECOND_ORDER,
        "SCIP Status",
        {"scip_params": {"limits/time": 1e20, "lp/iterlim": -1}},
        ("lp/iterlim",),
    ),
    Solver("mjls.cvxpy:HIGHS", QUADRATIC, "HiGHS", {"time_limit": math.inf}, ("maxiter",)),
    Solver("mjls.cvxpy:OSQP", QUADRATIC, "OSQP v", {"time_limit": 0}, ("max_iter",)),
    Solver("mjls.cvxpy:GLPK", LINEAR, None, {"tm_lim": 2**31 - 1}, ("it_lim",)),
    Solver("mjls.cvxpy:SCIPY", LINEAR, None, {"time_limit": math.inf}, ("maxiter",)),
]


@pytest.fixture(params=SOLVERS, ids=lambda solver: solver.name)
def solver(request):
    name = request.param.name
    behind = name.partition(":")[2] or "CLARABEL"
    if "cvxpy" in name and behind not in Cvxpy.installed_solvers():
        pytest.skip("it is not installed")
    if behind in ("mosek", "GUROBI", "CPLEX", "XPRESS") and not pyo.SolverFactory(name).available():
        pytest.skip("it has no licence")
    return request.param


def solve(solver, model, **keywords):
    return pyo.SolverFactory(solver.name).solve(model, **keywords).solver


def packing():
    """Return a dense linear program, which takes every solver some iterations, and its optimum."""
    A = np.random.default_rng(0).uniform(0, 1, (8, 8))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, None))
    m.rows = pyo.Constraint(range(8), rule=lambda m, i: sum(A[i, j] * m.x[j] for j in m.x) <= 1)
    m.cost = pyo.Objective(expr=-sum(A.mean(axis=0)[j] * m.x[j] for j in m.x))
    return m, linprog(-A.mean(axis=0), A, np.ones(8)).fun


def peak_under_a_ball():
    """x₁ = 1 + u₀ + d₀ with u₀ ≥ -0.8 reaches 1.2, and the next step can stay within that."""
    plant = mj.System(A=1, B=1, Bd=1, x0=1, horizon=2)
    m = pyo.ConcreteModel()
    m.peak = pyo.Var()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Ball(plant.d, 1))
    m.states = mj.RobustBound(policy=m.policy, signal=plant.x[1:], lower=-m.peak, upper=m.peak)
    m.inputs = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-0.8, upper=0.8)
    m.cost = pyo.Objective(expr=m.peak)
    return m, 1.2


def projection_on_a_disc():
    """The point of the unit disc nearest to (3, 4) is 4 away."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 4) ** 2)
    return m, 16


@pytest.mark.parametrize(
    ("make", "needs", "named"),
    [
        (lambda: build(problems.least_squares), QUADRATIC, "quadratic objective"),
        (peak_under_a_ball, SECOND_ORDER, "second-order"),
        (projection_on_a_disc, SECOND_ORDER, "second-order"),
        (lambda: build(problems.correlation_range, "kernel"), SEMIDEFINITE, "semidefinite"),
    ],
)
def test_cones_are_solved_or_refused_by_name(solver, make, needs, named):
    model, optimum = make()
    if solver.name == "mjls.riccati" and make is peak_under_a_ball:
        needs, named = math.inf, "AffinePolicy"
    if needs > solver.takes:
        with pytest.raises(mj.UnsupportedModelError, match=named):
            solve(solver, model)
    else:
        assert solve(solver, model).outcome == "optimal"
        assert pyo.value(model.cost) == pytest.approx(optimum, rel=1e-5)


def test_duals(solver):
    model, _ = build(problems.linear_programme)
    expected = 2
    if solver.takes >= SECOND_ORDER:  # the optimum is (5 - √bound)², whose slope is -4
        model, expected = projection_on_a_disc()[0], -4
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(solver, model)
    row = model.labour if expected == 2 else model.disc
    assert model.dual[row] == pytest.approx(expected, rel=1e-3)


def test_verdicts_without_an_optimum(solver):
    assert solve(solver, build(problems.infeasible_with_a_ray)[0]).outcome == "infeasible"
    assert solve(solver, build(problems.unconstrained)[0]).outcome == "unbounded"


@pytest.mark.filterwarnings("error:'mjls")
def test_limits(solver):
    model, optimum = packing()
    assert solve(solver, model, timelimit=0).outcome == "time limit"
    few = 0 if solver.name.endswith("SCIP") else 1  # it goes on when one of its LPs is stopped
    report = solve(solver, model, options=dict.fromkeys(solver.iterations, few))
    assert report.outcome == "iteration limit"
    assert model.x[0].value is None
    options = dict.fromkeys(solver.iterations, math.inf) | solver.no_time_limit
    report = solve(solver, model, options=options, timelimit=1000, gap=1e-6)
    assert (report.outcome, model.cost()) == ("optimal", pytest.approx(optimum, rel=1e-5))


def test_the_log_goes_where_it_is_asked_to(solver, tmp_path, capfd):
    model, _ = packing()
    log = tmp_path / "log"
    capfd.readouterr()
    if solver.name.endswith("HIGHS") and not behind_cvxpy("HIGHS").can_log_to_file():
        pytest.skip("this CVXPY is too old")
    if solver.word is None:
        with pytest.warns(UserWarning, match="logfile"):
            solve(solver, model, logfile=log)
    else:
        solve(solver, model, logfile=log)
        assert solver.word in log.read_text()
    assert capfd.readouterr().out == ""
    assert "objective error" in log.read_text()
    if solver.word is not None:
        solve(solver, model, logfile=log, tee=True)
        assert capfd.readouterr().out == log.read_text()


def test_an_unknown_option_is_refused_by_name(solver):
    with pytest.raises(ValueError, match="no_such_option"):
        solve(solver, packing()[0], options={"no_such_option": 1})


@pytest.mark.parametrize("make", [peak_under_a_ball, projection_on_a_disc])
def test_a_solver_without_duals_is_believed_only_if_it_is_right(make, monkeypatch):
    pytest.importorskip("cvxpy")
    monkeypatch.setattr(Program, "multipliers", lambda *_: None)
    model, optimum = make()
    report = pyo.SolverFactory("mjls.cvxpy").solve(model, load_solutions=False).solver
    assert (report.outcome, report.objective_value) == ("optimal", pytest.approx(optimum, rel=1e-5))

    honest = Cvxpy._run

    def any_feasible_point(self, problem, deadline):
        is_asked_for = problem is self.problem
        return honest(self, problem.without_objective() if is_asked_for else problem, deadline)

    monkeypatch.setattr(Cvxpy, "_run", any_feasible_point)
    assert pyo.SolverFactory("mjls.cvxpy").solve(model).solver.outcome != "optimal"


def test_duals_come_from_clarabel_if_the_solver_cannot_find_them(monkeypatch):
    pytest.importorskip("cvxpy")
    honest = Cvxpy._run

    def primal_only(self, problem, deadline):
        answer = honest(self, problem, deadline)
        return replace(answer, x=answer.x if problem is self.problem else None, y=None)

    monkeypatch.setattr(Cvxpy, "_run", primal_only)
    model, optimum = peak_under_a_ball()
    report = pyo.SolverFactory("mjls.cvxpy:SCS").solve(model).solver
    assert "duals by Clarabel" in report.attempts[0]
    assert model.cost() == pytest.approx(optimum, rel=1e-5)
