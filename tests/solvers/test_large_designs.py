"""The presolve and the weights that large designs get, tried on small ones with known answers."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from benchmarks import problems, regressions, stagewise
from pyomo_mjls.backends.adapters import clarabel, epigraphs, scs
from pyomo_mjls.solvers import tolerances

SOLVERS = ["mjls.clarabel", "mjls.scs"]


@pytest.fixture(autouse=True)
def every_design_counts_as_large(monkeypatch):
    monkeypatch.setattr(epigraphs, "LEAST_NONZEROS", 0)
    monkeypatch.setattr(scs, "SMALL_PROBLEM", 0)
    monkeypatch.setattr(scs, "LEAST_BALANCED", 0)


def steering():
    """Steer x from 0 to a mean of 3 in four steps: u = 3/4, at the cost 9/4 and the price 3/2."""
    plant = mj.System(A=1, B=1, Bs=1, horizon=4)
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.policy = mj.AffinePolicy(system=plant)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u))
    m.arrival = mj.RobustMeanBound(policy=m.policy, signal=plant.x[-1], lower=3)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[2:4], bound=9 * np.eye(2))
    m.cost = pyo.Objective(expr=2 * m.effort.bound)
    return m


@pytest.mark.parametrize("solver", SOLVERS)
def test_values_and_prices_are_those_of_the_stated_model(solver):
    m = steering()
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert m.effort.bound.value == pytest.approx(9 / 4, rel=1e-5)
    assert abs(m.effort.shadow_price) == pytest.approx(2, rel=1e-4)
    assert np.sum(m.arrival.shadow_price) == pytest.approx(2 * 3 / 2, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_certificates_hold_in_the_stated_model(solver):
    m = steering()
    m.rating = mj.RobustMeanBound(policy=m.policy, signal=m.policy.system.u, upper=0.5)
    assert pyo.SolverFactory(solver).solve(m).solver.outcome == "infeasible"
    m = steering()
    m.gain = pyo.Var(bounds=(0, None))
    m.cost.set_value(m.effort.bound - m.gain)
    assert pyo.SolverFactory(solver).solve(m).solver.outcome == "unbounded"


def test_weights_settle_specifications_of_very_different_sizes():
    expected = pyo.SolverFactory("mjls.clarabel").solve(problems.portfolio(2, 3)).solver
    found = pyo.SolverFactory("mjls.scs").solve(problems.portfolio(2, 3)).solver
    assert (expected.outcome, found.outcome) == ("optimal", "optimal")
    assert found.objective_value == pytest.approx(expected.objective_value, rel=3e-5)


def test_a_rescaling_does_not_undo_the_weights():
    found = pyo.SolverFactory("mjls.scs").solve(
        problems.portfolio(2, 10), options={"max_iters": 800}
    )
    assert not any("rescaling" in line for line in found.solver.attempts)


def test_a_gap_ends_such_a_solve_early():
    solver = pyo.SolverFactory("mjls.scs")
    found = solver.solve(problems.portfolio(2, 10), gap=0.05, options={"max_iters": 800}).solver
    assert found.outcome == "optimal"


@pytest.mark.parametrize(("reduced", "is_enough"), [(1e-5, True), (1e-15, False)])
def test_a_slow_run_is_repeated_only_if_it_misses_the_reduced_accuracy(
    monkeypatch, reduced, is_enough
):
    expected = pyo.SolverFactory("mjls.clarabel").solve(stagewise.regulator(10, 1)).solver
    monkeypatch.setattr(clarabel, "LEAST_SLOW", 0)
    monkeypatch.setattr(tolerances, "_FULL_ACCURACY", tolerances.Accuracy(1e-16, 1e-5))
    monkeypatch.setattr(tolerances, "_REDUCED_ACCURACY", tolerances.Accuracy(reduced, 1e-5))
    solver = pyo.SolverFactory("mjls.clarabel")
    found = solver.solve(stagewise.regulator(10, 1), options={"max_iter": 60}).solver
    assert (found.outcome == "optimal") == (len(found.attempts) == 1) == is_enough
    assert found.objective_value == pytest.approx(expected.objective_value, rel=1e-5)


def test_a_warm_start_passes_through_both():
    solver = pyo.SolverFactory("mjls.scs")
    cold = solver.solve(problems.long_horizon(4)).solver
    warm = solver.solve(problems.long_horizon(4), warmstart=True).solver
    assert warm.objective_value == pytest.approx(cold.objective_value, rel=2e-5)
    assert warm.iterations < cold.iterations / 2


def test_the_comparison_with_recorded_counts_flags_only_what_got_worse():
    recorded = {"status": "optimal", "optimum": 1.0, "variables": 100, "iterations": 10, "LMIs": 5}
    found = {"status": "failed", "optimum": 0.99, "variables": 110, "iterations": 12, "LMIs": 4}
    rows = regressions.compare({"job": recorded}, {"job": found})
    worse = [row["figure"] for row in rows if row["verdict"] != "ok"]
    assert worse == ["status", "optimum", "variables"]
