"""Pyomo's own MOSEK interface, and the adapter behind "mjls"."""

import pyomo.environ as pyo
import pytest

from pyomo_mjls.backends.adapters import Mosek
from tests.solvers import problems
from tests.solvers.mosek_stand_in import (
    clarabel_in_place_of_optimize,
    mosek_has_licence,
    solve_through_mosek_task,
)
from tests.solvers.problems import FLAVOURS, build

CONIC = [problems.correlation_range, problems.pentagon_capacity, problems.every_cone]


@pytest.mark.parametrize("flavour", FLAVOURS)
@pytest.mark.parametrize("problem", CONIC)
def test_stock_interface_builds_the_right_task(problem, flavour):
    model, optimum = build(problem, flavour)
    solve_through_mosek_task(model)
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("problem", [*CONIC, problems.concave_objective])
def test_adapter_builds_the_right_task(problem, monkeypatch):
    monkeypatch.setattr(Mosek, "available", lambda: True)
    model, optimum = build(problem)
    with clarabel_in_place_of_optimize():
        results = pyo.SolverFactory("mjls").solve(model)
    assert results.solver.backend == "mosek"
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=1e-6)


def test_a_lost_licence_falls_back(monkeypatch):
    mosek = pytest.importorskip("mosek")

    def refuse(task):
        raise mosek.Error(mosek.rescode.err_license_expired, "The licence has expired.")

    monkeypatch.setattr(Mosek, "available", lambda: True)
    monkeypatch.setattr(mosek.Task, "optimize", refuse)
    model, optimum = build(problems.every_cone)
    assert pyo.SolverFactory("mjls").solve(model).solver.backend == "clarabel"
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.skipif(not mosek_has_licence(), reason="needs a MOSEK licence")
@pytest.mark.parametrize("name", ["mosek", "mjls:mosek"])
@pytest.mark.parametrize("flavour", FLAVOURS)
@pytest.mark.parametrize("problem", CONIC)
def test_real_solve(problem, flavour, name):
    model, optimum = build(problem, flavour)
    assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(model))
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=1e-6)
