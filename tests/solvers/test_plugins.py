"""The plugins' keywords, options and results."""

import pickle
from dataclasses import replace

import pyomo.environ as pyo
import pytest

from pyomo_mjls.backends.standard_form import Cones
from pyomo_mjls.solvers import compare_solvers, settings
from pyomo_mjls.solvers.reading.translation import translate
from tests.solvers import problems
from tests.solvers.problems import FLAVOURS, Builder, build, variables_of

NAMES = ["mjls", "mjls.clarabel", "mjls.scs"]


@pytest.mark.parametrize("name", NAMES)
def test_the_usual_interface(name, capfd, tmp_path):
    model, _ = build(problems.every_cone)
    with pyo.SolverFactory(name) as solver:
        assert solver.available()
        assert len(solver.version()) == 3
        results = solver.solve(model, symbolic_solver_labels=True, keepfiles=False)
        assert capfd.readouterr().out == ""
        solver.solve(model, tee=True)
        assert "iter" in capfd.readouterr().out
        solver.solve(model, logfile=tmp_path / "log")
        assert "iter" in (tmp_path / "log").read_text()
    assert results.solver.iterations > 0
    assert results.problem.largest_semidefinite_order == 3
    assert "optimal" in str(pickle.loads(pickle.dumps(results)))
    results.write(filename=str(tmp_path / "results.json"), format="json")


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_loading_later(flavour):
    b = Builder(flavour)
    optimum, dual, cost = problems.linear_programme(b), b.suffix("dual"), b.suffix("rc")
    results = pyo.SolverFactory("mjls").solve(b.model, load_solutions=False)
    assert b.model.x.value is None
    if b.kernel:
        b.model.load_solution(results.solution(0))
    else:
        b.model.solutions.load_from(results)
    assert pyo.value(b.model.cost) == pytest.approx(optimum)
    assert (dual[b.model.labour], cost[b.model.x]) == pytest.approx((2, 1))


@pytest.mark.parametrize(
    ("name", "options"),
    [("mjls.clarabel", {"max_iter": 2}), ("mjls.scs", {"max_iters": 2})],
)
def test_an_iteration_limit_loads_nothing_and_does_not_leak(name, options):
    model, _ = build(problems.every_cone)
    model.x.value = 42
    solver = pyo.SolverFactory(name)
    results = solver.solve(model, options=options)
    assert results.solver.termination_condition == "maxIterations"
    assert results.solver.iterations == 2
    assert model.x.value == 42
    assert pyo.check_optimal_termination(solver.solve(model))
    solver.options.update(options)
    assert solver.solve(model).solver.termination_condition == "maxIterations"


@pytest.mark.parametrize("name", NAMES)
def test_a_time_limit_loads_nothing_and_does_not_leak(name):
    model, _ = build(problems.every_cone)
    solver = pyo.SolverFactory(name)
    assert solver.solve(model, timelimit=0).solver.termination_condition == "maxTimeLimit"
    assert model.x.value is None
    assert pyo.check_optimal_termination(solver.solve(model))


def test_a_loose_answer_is_inaccurate_and_can_be_loaded_deliberately():
    model, optimum = build(problems.every_cone)
    loose = {"tol_gap_abs": 1e-3, "tol_gap_rel": 1e-3, "tol_feas": 1e-3}
    results = pyo.SolverFactory("mjls.clarabel").solve(model, options=loose)
    assert results.solver.outcome == "inaccurate"
    assert not pyo.check_optimal_termination(results)
    assert model.x.value is None
    model.solutions.load_from(results)
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=1e-2)


@pytest.mark.parametrize(
    ("name", "keywords", "error", "message"),
    [
        ("mjls", {"options": {"max_itr": 1}}, ValueError, "max_itr"),
        ("mjls.scs", {"options": {"max_iter": 1}}, ValueError, "max_iter"),
        ("mjls.scs", {"options": {"eps_abs": -1.0}}, ValueError, "eps_abs"),
        ("mjls.clarabel", {"options": {"max_iter": "few"}}, ValueError, "max_iter"),
        ("mjls", {"options": {"eps_relative": 1}}, ValueError, "eps_relative"),
        ("mjls", {"options": {"MSK_NONSENSE": 1}}, ValueError, "MSK_NONSENSE"),
        ("mjls", {"gap": -0.1}, ValueError, "gap"),
        ("mjls", {"solver": "other"}, ValueError, "other"),
        ("mjls", {"timelimit": "1h"}, ValueError, "timelimit"),
        ("mjls", {"eps_abs": 1e-3}, TypeError, "eps_abs"),
    ],
)
def test_bad_arguments(name, keywords, error, message):
    with pytest.raises(error, match=message):
        pyo.SolverFactory(name).solve(build(problems.every_cone)[0], **keywords)


def test_a_stored_solution_loads_into_another_model():
    first, second = Builder(), Builder()
    optimum, _ = map(problems.linear_programme, (first, second))
    _, dual = first.suffix("dual"), second.suffix("dual")
    results = pyo.SolverFactory("mjls").solve(first.model)
    first.model.solutions.store_to(results)
    second.model.solutions.load_from(results)
    assert (second.model.cost(), dual[second.model.labour]) == pytest.approx((optimum, 2))


@pytest.mark.parametrize(
    ("count", "order", "has_chain", "first"),
    [
        (1000, 19, True, "clarabel"),
        (2000, 19, True, "scs"),
        (29, 70, True, "scs"),
        (167, 55, False, "scs"),
    ],
)
def test_a_chain_of_small_cones_goes_to_clarabel_while_memory_allows(
    count, order, has_chain, first
):
    cones = Cones(semidefinite=(order * (order + 1) // 2,) * count)
    problem = replace(translate(build(problems.every_cone)[0]).problem, cones=cones)
    assert settings.Settings(has_chain=has_chain).plan(problem)[0][0].name == first


def test_large_cones_go_to_scs(monkeypatch):
    monkeypatch.setattr(settings, "CLARABEL_FIRST_WORK", 10)
    monkeypatch.setattr(settings.Mosek, "available", lambda: False)
    model, _ = build(problems.every_cone)
    assert pyo.SolverFactory("mjls").solve(model).solver.backend == "scs"
    assert pyo.SolverFactory("mjls", solver="clarabel").solve(model).solver.backend == "clarabel"


def test_comparison():
    model, optimum = build(problems.every_cone)
    table = compare_solvers(model)
    assert {"mjls.clarabel", "mjls.scs"} <= set(table["solver"])
    for row in table:
        assert row["status"] == "optimal"
        assert row["value"] == pytest.approx(optimum, rel=2e-5)
    assert all(variable.value is None for variable in variables_of(model))
    assert len(str(table).splitlines()) == len(table) + 1
    pytest.importorskip("pandas")
    assert list(table.to_pandas()["status"]) == table["status"]


def test_comparison_without_an_optimum():
    pytest.importorskip("cvxpy")
    model, _ = build(problems.bound_just_too_low)
    table = compare_solvers(model, ["mjls.scs", "mjls.cvxpy:SCIPY"])
    assert table["status"] == ["infeasible", "unsupported"]
    assert table["value"] == [None, None]
    with pytest.raises(ValueError, match="glpk"):
        compare_solvers(model, ["glpk"])
