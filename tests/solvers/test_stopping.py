"""Ending a solve early: by a gap, a limit or Ctrl-C. And starting from the last one."""

import os
import signal
import threading

import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from benchmarks import problems as designs
from pyomo_mjls.backends.adapters import Clarabel, Scs
from tests.solvers import problems
from tests.solvers.problems import build


@pytest.fixture
def optimum():
    return 1.72715  # with all paths written out


@pytest.fixture
def short_bursts(monkeypatch):
    monkeypatch.setattr("pyomo_mjls.backends.adapters.scs.RUN_LENGTH", 25)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_gap_loads_the_bound_that_the_policy_truly_meets(sense, optimum, short_bursts):
    m = designs.long_horizon(3)
    m.cost.set_value(int(sense) * m.effort.bound)
    m.cost.sense = sense
    results = pyo.SolverFactory("mjls.scs").solve(m, gap=0.05)
    assert pyo.check_optimal_termination(results)
    assert results.solver.objective_error > 1e-4
    assert results.problem.lower_bound <= int(sense) * optimum <= results.problem.upper_bound
    assert results.problem.upper_bound - results.problem.lower_bound <= 0.05 * optimum
    assert m.effort.bound() == pytest.approx(mj.verify(m)[m.effort].certified, rel=1e-6)
    assert m.cost() == pytest.approx(results.solver.objective_value)


def test_a_gap_does_not_excuse_a_constraint(short_bursts):
    m = designs.long_horizon(3)
    plant = m.policy.system
    m.gentle = mj.RobustMeanBound(policy=m.policy, signal=plant.u, lower=-0.2, upper=0.2)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls.scs").solve(m, gap=0.05))
    assert mj.verify(m).ok


def test_a_warm_start_serves_another_model_of_the_same_shape(optimum):
    solver = pyo.SolverFactory("mjls.scs")
    cold = solver.solve(designs.long_horizon(3), warmstart=True).solver
    warm = solver.solve(designs.long_horizon(3), warmstart=True).solver
    assert warm.iterations <= cold.iterations / 3
    assert warm.objective_value == pytest.approx(optimum, rel=3e-5)
    model, other = build(problems.every_cone)
    assert solver.solve(model, warmstart=True).solver.objective_value == pytest.approx(other)


@pytest.mark.parametrize(
    ("name", "option", "limit"),
    [
        ("mjls.scs", "max_iters", 60),
        ("mjls.clarabel", "max_iter", 4),
        ("mjls.cvxpy:CLARABEL", "max_iter", 4),
        ("mjls.cvxpy:SCS", "max_iters", 5),
        ("mjls.cvxpy:CVXOPT", "max_iters", 2),
    ],
)
def test_a_limit_on_iterations_holds_over_all_runs(name, option, limit, short_bursts):
    if "cvxpy" in name:
        pytest.importorskip("cvxpy")
        pytest.importorskip("cvxopt")
    report = pyo.SolverFactory(name).solve(designs.long_horizon(2), options={option: limit}).solver
    assert (report.outcome, report.iterations) == ("iteration limit", limit)


@pytest.mark.parametrize(("timelimit", "option"), [(50, 1000), (1000, 50), (50, 0)])
def test_the_shorter_limit_on_time_holds_over_all_runs(timelimit, option, monkeypatch):
    given, honest = [], Scs.solve
    monkeypatch.setattr(Scs, "solve", lambda self, t: given.append(t) or honest(self, t))
    model, _ = build(problems.zero_optimum)
    options = {"time_limit_secs": option}
    pyo.SolverFactory("mjls.scs").solve(model, timelimit=timelimit, options=options)
    assert 50 > given[0] > given[-1] > 0


@pytest.mark.skipif(not hasattr(signal, "sigtimedwait"), reason="SCS keeps the signal to itself")
@pytest.mark.parametrize(
    ("adapter", "options"),
    [
        (Scs, {"eps_abs": 0, "eps_rel": 0}),
        (Clarabel, {"max_step_fraction": 1e-3, "max_iter": 100_000}),
    ],
)
def test_ctrl_c_ends_a_run_and_leaves_the_model(adapter, options, monkeypatch):
    timer, honest = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)), adapter.solve

    def solve(self, seconds):
        if timer.ident is None:
            timer.start()
        return honest(self, seconds)

    monkeypatch.setattr(adapter, "solve", solve)
    model = designs.long_horizon(2)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pyo.SolverFactory(f"mjls.{adapter.name}").solve(model, options=options)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert model.effort.bound.value is None
    assert pyo.check_optimal_termination(
        pyo.SolverFactory(f"mjls.{adapter.name}").solve(build(problems.every_cone)[0])
    )
