"""What `refine` reports, and the state in which it leaves a model."""

import logging
import math
from types import SimpleNamespace

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from pyomo_mjls.workflows.gap import refinement
from tests import reservoir
from tests.reservoir import lake, model, optimum, solved


def assert_holds_the_design(m, gap):
    assert m.cost() == pytest.approx(gap.design)
    assert mj.verify(m).ok
    assert solved(m).cost() == pytest.approx(gap.design, 1e-6)


def test_rounds_close_in_on_the_optimum_and_are_shown(capsys):
    m = model(lake(10), cells=2)
    first = solved(m.clone()).cost()
    gap = mj.refine(m, gap=0.03)
    assert gap.bound - 1e-6 <= optimum(10) <= gap.design + 1e-6 < first
    assert (gap.stopped, gap.relative <= 0.03) == ("gap", True)
    assert list(gap.rounds["design"]) == sorted(gap.rounds["design"], reverse=True)
    assert list(gap.rounds["bound"]) == pytest.approx(sorted(gap.rounds["bound"]))
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == len(gap.rounds) > 1
    assert lines[0].startswith("Round 1: 2 cells, design ")
    assert_holds_the_design(m, gap)

    design, bound = mj.plots.gap_by_round(gap).lines
    assert list(design.get_ydata()) == list(gap.rounds["design"])
    assert list(bound.get_ydata()) == list(gap.rounds["bound"])


def test_a_log_at_info_takes_the_lines(caplog, capsys):
    with caplog.at_level(logging.INFO, "pyomo_mjls"):
        gap = mj.refine(model(cells=2), gap=0.5)
    assert caplog.text.count("cells, design") == len(gap.rounds)
    assert "Round" not in capsys.readouterr().err


def test_a_second_call_keeps_the_design_of_the_first():
    m = model(lake(8), cells=2)
    first = mj.refine(m, gap=0.01, progress=False)
    assert mj.refine(m, gap=0.5, progress=False).design <= first.design + 1e-6


def before_third_design(monkeypatch, action):
    """Act once the cells have been folded for the third design."""
    solve, calls = refinement._Refinement._solve, []

    def counting(self):
        calls.append(self)
        if len(calls) == 3:
            action()
        return solve(self)

    monkeypatch.setattr(refinement._Refinement, "_solve", counting)


def test_after_an_interrupt_the_best_design_stays(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    before_third_design(monkeypatch, interrupt)
    m = model(lake(10), cells=2)
    gap = mj.refine(m, gap=0, progress=False)
    assert (gap.stopped, len(gap.rounds)) == ("interrupted", 2)
    assert_holds_the_design(m, gap)


def test_at_the_time_limit_the_best_design_stays(monkeypatch):
    clock, real = SimpleNamespace(skipped=0), refinement.time.monotonic
    monkeypatch.setattr(
        refinement, "time", SimpleNamespace(monotonic=lambda: real() + clock.skipped)
    )
    before_third_design(monkeypatch, lambda: setattr(clock, "skipped", 2000))
    m = model(lake(10), cells=2)
    gap = mj.refine(m, gap=0, timelimit=1000, progress=False)
    assert (gap.stopped, len(gap.rounds)) == ("time limit", 3)
    assert_holds_the_design(m, gap)


def test_at_the_largest_size_the_best_design_stays():
    m = model(lake(12), cells=2, max_size=4000)
    gap = mj.refine(m, gap=0, progress=False)
    assert gap.stopped == "too large"
    assert_holds_the_design(m, gap)


def test_without_time_the_model_stays_as_it_was(caplog):
    m = model(cells=2)
    before = reservoir.values(m)
    gap = mj.refine(m, timelimit=0, progress=False)
    assert (gap.stopped, gap.design, gap.relative) == ("time limit", math.inf, math.inf)
    assert reservoir.values(m) == before
    assert "loaded no design" in caplog.text


def test_infeasibility_is_proved_for_every_policy():
    m = model(cells=2)
    m.full = mj.RobustBound(policy=m.policy, signal=m.policy.system.x[2], lower=9)
    before = reservoir.values(m)
    gap = mj.refine(m, progress=False)
    assert (gap.stopped, gap.bound) == ("infeasible", math.inf)
    assert str(gap).startswith("No policy is feasible.")
    assert reservoir.values(m) == before


def test_a_model_that_only_the_disturbance_makes_infeasible_gets_a_hint():
    plant = lake(3, Bd=-1)
    gap = mj.refine(model(plant, cells=2, uncertainty=mj.Box(plant.d, 4)), progress=False)
    assert (gap.stopped, gap.design) == ("no gain", math.inf)
    assert "may be infeasible" in str(gap)


def test_a_policy_in_place_of_its_model_is_refused():
    m = model(cells=2)
    with pytest.raises(TypeError, match="Pass its model"):
        mj.refine(m.policy)


def test_an_unbounded_model_is_called_so():
    m = model(cells=2)
    m.cost.sense = pyo.maximize
    assert mj.refine(m, progress=False).stopped == "unbounded"


def test_a_kernel_model_is_refined():
    plant, k = lake(), pmo.block()
    k.policy = mjk.AffinePolicy(system=plant, cells=2)
    k.storage = mjk.RobustBound(policy=k.policy, signal=plant.x[1:], lower=0, upper=12)
    k.flows = mjk.RobustBound(policy=k.policy, signal=plant.u, lower=0, upper=[5, None])
    k.bill = mjk.RobustAverageQuadratic(policy=k.policy, form=reservoir.bill(plant))
    k.cost = pmo.objective(k.bill.bound)
    gap = mj.refine(k, gap=1e-6, progress=False)
    assert (gap.bound, gap.design) == pytest.approx((optimum(), optimum()), 1e-5)
    assert_holds_the_design(k, gap)
    assert mj.optimality_gap(k).relative < 1e-5


def test_a_specification_that_is_switched_on_later_has_the_new_cells():
    m = model(cells=2)
    m.reserve = mj.RobustBound(policy=m.policy, signal=m.policy.system.x[-1], lower=4)
    m.reserve.deactivate()
    mj.refine(m, gap=0.02, progress=False)
    m.reserve.activate()
    runs = mj.simulate(solved(m).policy.controller(), modes=reservoir.every_path()[0])
    assert runs.states[:, -1].min() == pytest.approx(4)


@pytest.mark.parametrize(
    "use",
    [
        lambda m, h: h.fix(1),
        lambda m, h: h.setub(4),
        lambda m, h: m.add_component("own", pyo.Constraint(expr=h <= 4)),
        lambda m, h: m.cost.set_value(m.bill.bound + h),
    ],
)
def test_offsets_that_the_model_uses_are_not_replaced(use):
    m = model(cells=2)
    use(m, m.policy.offset(0, "wet")[0])
    with pytest.raises(ValueError, match=r"policy\.h\[0,0,0,0\] must be free"):
        mj.refine(m)


@pytest.mark.parametrize(
    ("cells", "arguments", "words"),
    [
        (None, {}, "a policy with cells"),
        (2, {"gap": -1}, "gap must not be negative"),
        (2, {"timelimit": -1}, "timelimit"),
        (2, {"solver": "no_such_solver"}, "no_such_solver"),
    ],
)
def test_bad_arguments_are_refused(cells, arguments, words):
    with pytest.raises(ValueError, match=words):
        mj.refine(model(cells=cells), **arguments)
