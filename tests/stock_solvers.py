"""Pyomo's own solvers for the tests, which skip where one is not installed."""

import warnings

import pyomo.environ as pyo
import pytest

PACKAGES = {
    "highs": "highspy",
    "gurobi": "gurobipy",
    "cplex": "cplex",
    "xpress": "xpress",
    "scip": "pyscipopt",
}


def stock_solver(name):
    """Return a new solver of this name, or skip the test."""
    for family, package in PACKAGES.items():
        if family in name:
            pytest.importorskip(package)
    if name not in pyo.SolverFactory:
        pytest.skip(f"This Pyomo has no {name}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some announce the edition of their licence
        solver = pyo.SolverFactory(name)
        if not solver.available(exception_flag=False):
            pytest.skip(f"{name} is not available.")
    return solver
