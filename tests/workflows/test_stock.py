"""The workflows' limits on Pyomo's own solvers: they hold, or are refused, and leave no trace."""

import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import OptSolver

import pyomo_mjls as mj
from pyomo_mjls.workflows.solving import SolverCall
from tests.stock_solvers import stock_solver

# Each has an option that ends the hard problem in the end, with another status than a time limit.
BACKSTOPS = {
    "highs": {"mip_max_nodes": 10**5},
    "gurobi": {"NodeLimit": 10**6},
    "cplex": {"mip_limits_nodes": 10**6},
    "xpress": {"maxnode": 10**6},
    "scip": {"limits/nodes": 10**5},
}
INTERFACES = [
    "appsi_highs",
    "highs",
    "gurobi",
    "gurobi_direct",
    "gurobi_persistent",
    "appsi_gurobi",
    "gurobi_persistent_v2",
    "cplex_direct",
    "cplex_persistent",
    "xpress_direct_v2",
    "scip_direct",
]


def halves(rows):
    """Choose items that come nearest to half of each row's weight. Six rows take hours."""
    weights = np.random.default_rng(1).integers(0, 100, (rows, 10 * rows - 10)).tolist()
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(len(weights[0])), domain=pyo.Binary)
    m.short = pyo.Var(range(rows), domain=pyo.NonNegativeReals)
    m.half = pyo.ConstraintList()
    for short, row in zip(m.short.values(), weights, strict=True):
        m.half.add(sum(w * m.take[j] for j, w in enumerate(row)) + short == sum(row) // 2)
    m.cost = pyo.Objective(expr=pyo.quicksum(m.short.values()))
    return m


def study(rows, **keywords):
    (row,) = mj.run_study(halves, {"rows": [rows]}, progress=False, **keywords)
    return row


@pytest.mark.parametrize("name", INTERFACES)
def test_a_study_stops_at_its_time_limit(name):
    stock_solver(name)
    (backstop,) = (options for family, options in BACKSTOPS.items() if family in name)
    assert study(6, solver=name, options=backstop, timelimit=0.02)["status"] == "maxTimeLimit"
    assert study(2, solver=name, timelimit=600)["status"] == "optimal"


@pytest.mark.parametrize(("timelimit", "own"), [(0.02, 600), (600, 0.02), (0, 600)])
def test_the_shorter_of_two_limits_holds(timelimit, own):
    stock_solver("appsi_highs")
    options = {"time_limit": own, **BACKSTOPS["highs"]}
    row = study(6, solver="appsi_highs", options=options, timelimit=timelimit)
    assert row["status"] == "maxTimeLimit"


@pytest.mark.parametrize(
    ("name", "option", "seconds"),
    [
        ("gurobi_direct", "TimeLimit", 1.5),
        ("cplex_direct", "timelimit", 1.5),
        ("xpress_direct", "timelimit", 1.5),
        ("mosek_direct", "dparam.optimizer_max_time", 1.5),
        ("glpk", "tmlim", 2),
    ],
)
def test_an_interface_gets_the_limit_as_its_solvers_option(name, option, seconds, monkeypatch):
    calls = []

    def solve(model, **keywords):
        calls.append(keywords)
        raise subprocess.TimeoutExpired("solver", seconds)

    solver = pyo.SolverFactory(name)
    if not isinstance(solver, OptSolver):
        pytest.skip(f"{name} cannot be made here.")
    monkeypatch.setattr(solver, "solve", solve)
    assert SolverCall(timelimit=1.5).run(halves(2), solver).status == "maxTimeLimit"
    assert [call["options"] for call in calls] == [{option: seconds}]


def store(plant):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.full = mj.RobustBound(policy=m.policy, signal=plant.x[1], lower=5)
    m.pump = mj.RobustBound(policy=m.policy, signal=plant.u, upper=1)
    m.cost = pyo.Objective(expr=0)
    return m


PLANT = mj.System(A=1, B=1, x0=1, horizon=1)


@pytest.mark.parametrize("name", INTERFACES[:-2])
def test_a_search_for_conflicts_leaves_the_users_solver_as_it_was(name):
    solver = stock_solver(name)
    (backstop,) = (options for family, options in BACKSTOPS.items() if family in name)
    solver.options.update(backstop)
    conflicts = mj.find_conflicts(store(PLANT), solver)
    assert [conflict.alone for conflict in conflicts] == pytest.approx([-3, 3])
    assert dict(solver.options) == backstop
    assert getattr(getattr(solver, "config", None), "time_limit", None) is None


def test_a_limit_that_would_be_ignored_is_refused_by_name():
    stock_solver("appsi_highs")
    assert "gap is for" in study(2, solver="appsi_highs", gap=0.1)["error"]
    assert "timelimit must be None" in study(2, solver="multistart", timelimit=1)["error"]
    with pytest.raises(ValueError, match="gap is for"):
        mj.RecedingHorizon(PLANT, store, solver="appsi_highs", gap=0.1)
    with pytest.raises(ValueError, match="timelimit must be None"):
        mj.refine(store(PLANT), solver="multistart", timelimit=1)
