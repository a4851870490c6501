"""verify trusts neither the gains' description of the controller nor the design's set."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.methods.envelopes.check.batch import PathBatch
from pyomo_mjls.problem.sets import uncertainty
from pyomo_mjls.specifications import quadratic

CHAIN = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], [0.5, 0.5], labels=["good", "worn"])

# With no input, x stays within ±0.5 and each of these holds with little room.
SPECIFICATIONS = {
    "RobustBound": lambda x: {"signal": x, "lower": -0.6, "upper": 0.6},
    "RobustCVaR": lambda x: {"form": x.sum(), "risk": 0.2, "bound": 0.6},
    "RobustAverageQuadratic": lambda x: {"form": mj.sum_squares(x), "bound": 0.3},
    "maxima": lambda x: {"form": mj.sum_abs(x), "bound": 0.6},
    "RobustMeanQuadratic": lambda x: {"form": mj.sum_squares(x), "bound": 0.3},
    "RobustMeanBound": lambda x: {"signal": x, "lower": -0.6, "upper": 0.6},
    "ChanceConstraint": lambda x: {"signal": x, "upper": 0.8, "risk": 0.4},
    "CovarianceBound": lambda x: {"signal": x, "bound": 0.3},
}
FOR_EVER = ["RobustAverageQuadratic", "RobustMeanBound", "CovarianceBound"]


def idle_model(kind, horizon, radius=0.2, **options):
    """Return a model whose gains are all zero, with one specification on the last state."""
    drift = {"good": 0.05, "worn": -0.05}
    plant = mj.System(A=0.5, B=1, Bd=1, drift=drift, chain=CHAIN, horizon=horizon)
    m = pyo.ConcreteModel()
    is_settled = (kind, horizon) == ("RobustMeanBound", math.inf)  # a long-run mean takes no d
    sets = mj.Box(plant.d, 0 if is_settled else radius)
    m.policy = mj.AffinePolicy(system=plant, uncertainty=sets, open_loop=True, **options)
    m.policy.h.fix(0)
    component = getattr(mj, kind, mj.RobustAverageQuadratic)
    last = plant.x[0 if horizon == math.inf else horizon]
    m.spec = component(policy=m.policy, **SPECIFICATIONS[kind](last))
    return m


def spoil_inputs(monkeypatch, change):
    """Add ``change(t, mode)`` to each input of every running controller."""
    step = mj.Run.step

    def spoiled(run, y, mode=None):
        added = change(run.time, mode)
        return step(run, y, mode) + added

    monkeypatch.setattr(mj.Run, "step", spoiled)


def status(m):
    return mj.verify(m)[m.spec].status


@pytest.mark.parametrize("kind", SPECIFICATIONS)
def test_a_fault_in_the_running_controller_breaks_each_kind(kind, monkeypatch):
    m = idle_model(kind, horizon=3)
    assert status(m) == "holds"
    spoil_inputs(monkeypatch, lambda t, mode: 5 * (mode == "worn"))
    # With several modes, Cantelli's condition can fail while the risk is still met.
    assert status(m) == ("NOT PROVEN" if kind == "ChanceConstraint" else "VIOLATED")


def test_the_report_says_why_a_risk_is_not_proven():
    m = idle_model("ChanceConstraint", horizon=3, radius=1)
    assert "spec is not proven: what fails is only a sufficient condition" in str(mj.verify(m))


@pytest.mark.parametrize(
    ("kind", "horizon"),
    [*((kind, 12) for kind in SPECIFICATIONS), *((kind, math.inf) for kind in FOR_EVER)],
)
def test_a_slight_fault_at_one_time_and_mode_costs_the_proof(kind, horizon, monkeypatch):
    m = idle_model(kind, horizon)
    assert status(m) == "holds"
    spoil_inputs(monkeypatch, lambda t, mode: 1e-3 * ((t, mode) == (7, "worn")))
    assert status(m) == "NOT PROVEN"
    assert "spec has no certificate. At time 7 the running controller's u0" in str(mj.verify(m))


def test_a_limit_is_replayed_on_its_worst_path_however_long(monkeypatch):
    m = idle_model("RobustBound", horizon=20)
    spoil_inputs(monkeypatch, lambda t, mode: 1.0)
    verdict = mj.verify(m)[m.spec]
    assert verdict.status == "VIOLATED"
    assert verdict.attained == pytest.approx((1 + 0.2 + 0.05) / (1 - 0.5), rel=1e-5)


@pytest.mark.parametrize("kind", ["RobustBound", "RobustCVaR"])
def test_a_fault_in_the_analysis_of_paths_is_corrected(kind, monkeypatch):
    m = idle_model(kind, horizon=3, radius=0.4)
    truth = mj.verify(m)[m.spec].attained
    values = PathBatch.values
    monkeypatch.setattr(PathBatch, "values", lambda *arguments: 0.5 * values(*arguments))
    assert status(m) == "VIOLATED"
    assert abs(mj.verify(m)[m.spec].attained) == pytest.approx(abs(truth))


@pytest.mark.parametrize("kind", ["RobustBound", "RobustCVaR"])
def test_a_solve_runs_the_controller_against_limits_and_tails(kind, monkeypatch):
    m = idle_model(kind, horizon=3)
    spoil_inputs(monkeypatch, lambda t, mode: 5.0 * (mode == "good") - 5.0 * (mode == "worn"))
    assert pyo.SolverFactory("mjls").solve(m).solver.outcome == "inaccurate"


def rescale_reduced_sets(monkeypatch, factor):
    reduce = uncertainty.reduce

    def spoiled(*arguments):
        centre, basis, region = reduce(*arguments)
        return centre, factor * basis, region

    monkeypatch.setattr(uncertainty, "reduce", spoiled)


@pytest.mark.parametrize("kind", SPECIFICATIONS)
def test_a_design_for_too_small_a_set_is_not_proven(kind, monkeypatch):
    rescale_reduced_sets(monkeypatch, 0.1)
    m = idle_model(kind, horizon=3, radius=2)
    is_refuted = kind not in ("ChanceConstraint", "CovarianceBound")
    assert status(m) == ("VIOLATED" if is_refuted else "NOT PROVEN")
    assert pyo.SolverFactory("mjls").solve(m).solver.outcome != "optimal"


def test_a_point_outside_the_stated_set_refutes_nothing(monkeypatch):
    rescale_reduced_sets(monkeypatch, 10)
    assert status(idle_model("RobustBound", horizon=3)) == "NOT PROVEN"


def test_a_check_that_fails_is_reported_and_the_others_go_on(monkeypatch):
    def fail(*arguments, **keywords):
        raise RuntimeError("Factor is exactly singular")

    m = idle_model("RobustAverageQuadratic", horizon=3)
    m.other = mj.RobustBound(policy=m.policy, signal=m.policy.system.x, upper=1)
    monkeypatch.setattr(quadratic, "worst_average", fail)
    report = mj.verify(m)
    assert (report[m.spec].status, report[m.other].status) == ("NOT PROVEN", "holds")
    assert "The check stopped with RuntimeError: Factor is exactly singular" in str(report)
    results = pyo.SolverFactory("mjls").solve(m)
    assert results.solver.outcome == "inaccurate" and "singular" in results.solver.message


@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("field", ["certified", "attained"])
def test_a_figure_that_is_not_finite_decides_nothing(field, number):
    m = idle_model("RobustAverageQuadratic", horizon=2)
    verdict = mj.verify(m)[m.spec]
    (finding,) = verdict.findings
    spoiled = replace(finding, **{"certified": 1.0, "attained": 0.0, field: number})
    assert replace(verdict, findings=(finding, spoiled)).status == "NOT PROVEN"


@pytest.mark.parametrize("kind", SPECIFICATIONS)
@pytest.mark.parametrize("gain", [math.nan, math.inf, 1e308])
def test_gains_that_are_not_finite_or_overflow_pass_nothing(kind, gain):
    m = idle_model(kind, horizon=3)
    for (_, mode, _), offset in m.policy.h.items():
        offset.set_value(gain * (1 if mode else 0.9), skip_validation=True)
    report = mj.verify(m)
    assert not report.ok
    assert "spec" in str(report)


@pytest.mark.parametrize("component", [mj.RobustBound, mj.RobustMeanBound])
def test_a_limit_of_nan_is_not_taken_for_an_open_end(component):
    m = idle_model("RobustBound", horizon=2)
    m.top = pyo.Param(initialize=5.0, mutable=True, within=pyo.Any)
    m.cap = component(policy=m.policy, signal=m.policy.system.x, lower=-5, upper=m.top)
    m.top = math.nan
    assert mj.verify(m)[m.cap].status == "NOT PROVEN"


@pytest.mark.parametrize("size", [1.0, 1e-30, 1e-110])
@pytest.mark.parametrize(("bound", "expected"), [(0.51, "holds"), (0.49, "VIOLATED")])
@pytest.mark.parametrize("component", [mj.RobustBound, mj.RobustMeanBound])
def test_tiny_data_is_judged_like_any_other(size, bound, expected, component):
    plant, m = mj.System(A=0.5, B=1, x0=size, horizon=2), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.policy.h.fix(0)
    m.spec = component(policy=m.policy, signal=plant.x[1:], upper=bound * size)
    assert status(m) == expected
    assert mj.verify(m)[m.spec].attained == pytest.approx(0.5 * size, rel=1e-9, abs=0)


@pytest.mark.parametrize("size", [1e-160, 1e-300, 5e-324])
@pytest.mark.parametrize("kind", SPECIFICATIONS)
def test_a_design_for_data_that_underflows_is_verified(kind, size):
    plant, m = mj.System(A=[0.5, 0.9], B=1, x0=size, chain=CHAIN, horizon=2), pyo.ConcreteModel()
    m.policy, m.top = mj.AffinePolicy(system=plant), pyo.Var()
    keywords = SPECIFICATIONS[kind](plant.x[2])
    keywords |= {end: m.top for end in ("bound", "upper") if end in keywords}
    keywords |= {"lower": -m.top} if "lower" in keywords else {}
    m.spec = getattr(mj, kind, mj.RobustAverageQuadratic)(policy=m.policy, **keywords)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_abs(plant.u))
    m.cost = pyo.Objective(expr=m.top + 10 * m.effort.bound)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert abs(m.cost()) < 1e-100
    assert mj.verify(m).ok


def test_an_unstable_controller_in_a_stable_loop_is_not_doubted():
    plant = mj.System(
        A=[[1.5, 1], [0, 2]], B=[0, 1], C=[[1, 0]], Bs=np.eye(2), Ds=[[0.1, 0]], horizon=math.inf
    )
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, baseline=mj.Baseline.lqg(plant))
    m.spec = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.x[0]))
    m.cost = pyo.Objective(expr=m.spec.bound)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert status(m) == "holds"
