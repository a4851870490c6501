"""Cells meet the rest of the package, on a reservoir whose optimum is known."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj
from pyomo_mjls.policies.guides import Guide
from tests import reservoir
from tests.reservoir import CAPACITY, DEMAND, INFLOW, PRICE, START, lake, model, solved

LABELS = np.array(["wet", "dry"])


def run_by_hand(controller, path, losses):
    """Return the levels, the inputs and the cost on one path, from the plant's own equations."""
    run, levels, inputs = controller.start(), [START], []
    for t, mode in enumerate(path):
        late = t - controller.mode_delay
        inputs.append(run.step(levels[-1], LABELS[path[late]] if late >= 0 else None))
        levels.append(levels[-1] + INFLOW[mode] - inputs[-1].sum() - losses[t])
    return np.array(levels), np.array(inputs), PRICE[path] @ (DEMAND - np.array(inputs)[:, 0])


@pytest.mark.filterwarnings("ignore::pyomo_mjls.LostFeedbackWarning")
@pytest.mark.parametrize("keywords", [{}, {"mode_delay": 1}, {"memory": 1}, {"purify": "inputs"}])
@pytest.mark.parametrize("loss", [0, 0.25])
def test_a_saved_controller_keeps_every_limit_and_costs_what_was_promised(tmp_path, keywords, loss):
    plant = lake(Bd=-1)
    m = model(plant, cells=3, uncertainty=mj.Box(plant.d, loss), **keywords)
    m.bill.deactivate()
    calm = mj.Box(plant.d, 0)
    m.calm = mj.RobustAverageQuadratic(
        policy=m.policy, form=reservoir.bill(plant), uncertainty=calm
    )
    m.cost.set_value(m.calm.bound)
    solved(m).policy.controller().save(tmp_path / "lake.json")
    controller = mj.Controller.load(tmp_path / "lake.json")

    paths, chances = reservoir.every_path()
    costs = [run_by_hand(controller, path, np.zeros(6))[2] for path in paths]
    assert chances @ costs == pytest.approx(m.cost(), 1e-6)
    ends = np.random.default_rng(0).choice([-loss, loss], paths.shape)
    for path, losses in zip(paths, ends, strict=True):
        levels, inputs, _ = run_by_hand(controller, path, losses)
        assert min(levels.min(), inputs.min()) >= -1e-6
        assert max(levels.max() - CAPACITY, inputs[:, 0].max() - DEMAND) <= 1e-6
    assert mj.verify(m).ok


def test_with_a_cell_for_each_path_the_design_is_exact_and_optimal():
    m = solved(model(cells=32))
    assert m.cost() == pytest.approx(reservoir.optimum(), 1e-6)
    assert m.storage.exact
    assert not solved(model(cells=3)).storage.exact


def test_a_run_tells_its_cell_by_which_the_offsets_are_found():
    m = solved(model(cells=3))
    controller = m.policy.controller()
    run, level = controller.start(), START
    for t, mode in enumerate([1, 1, 0, 1, 0, 0]):
        offset = controller.h(t, LABELS[mode], cell=run.cell)
        assert_allclose([v.value for v in m.policy.offset(t, LABELS[mode], run.cell)], offset)
        assert_allclose(u := run.step(level, LABELS[mode]), offset)
        level += INFLOW[mode] - u.sum()
    with pytest.raises(ValueError, match=r"cell must be one .* such as \[0, 1, 2\], but is None"):
        controller.h(4, "wet")


def test_output_feedback_and_moments_follow_the_cells():
    plant = lake(Bd=-1)
    controller = solved(
        model(plant, cells=3, uncertainty=mj.Box(plant.d, 0.25))
    ).policy.controller()
    paths, chances = reservoir.every_path()
    runs = mj.simulate(controller, modes=paths)
    assert_allclose(controller.moments().state_means[-1], chances @ runs.states[:, -1], atol=1e-9)
    law = controller.output_feedback(paths[21])
    assert_allclose(law.g + law.G @ runs.outputs[21].ravel(), runs.inputs[21].ravel(), atol=1e-9)


@pytest.mark.parametrize("solver", ["appsi_highs", "mjls.clarabel"])
def test_other_solvers_agree_and_can_refine(solver):
    assert solved(model(cells=3), solver).cost() == pytest.approx(
        solved(model(cells=3)).cost(), 1e-5
    )
    m = model(cells=2)
    gap = mj.refine(m, gap=0.02, solver=solver, progress=False)
    assert gap.stopped == "gap"
    assert gap.bound - 1e-5 <= reservoir.optimum() <= m.cost() + 1e-5
    assert mj.verify(m).ok


def test_a_changed_param_is_followed():
    m = solved(model(cells=32))
    m.capacity = 8
    assert solved(m).cost() == pytest.approx(reservoir.optimum(capacity=8), 1e-6)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_a_refined_model_keeps_its_cells(copy):
    m = model(cells=2)
    gap = mj.refine(m, gap=0.1, progress=False)
    before, twin = reservoir.values(m), copy(m)
    assert solved(twin).cost() == pytest.approx(gap.design, 1e-6)
    assert mj.refine(twin, gap=0, progress=False).design == pytest.approx(reservoir.optimum(), 1e-6)
    assert reservoir.values(m) == before


def test_a_receding_horizon_plans_from_each_state():
    loop = mj.RecedingHorizon(lake(5), lambda plant: model(plant, cells=3))
    level = START
    for mode in [1, 1, 0, 0, 0, 1]:
        step = loop.step(level, LABELS[mode])
        assert step.solved
        assert step.controller.cells == 3
        level += INFLOW[mode] - step.u.sum()
        assert -1e-6 <= level <= CAPACITY + 1e-6


def test_conflicts_are_found():
    m = model(cells=3)
    m.full = mj.RobustBound(policy=m.policy, signal=m.policy.system.x[2], lower=START + 3)
    results = pyo.SolverFactory("mjls").solve(m)
    assert results.solver.outcome == "infeasible"
    assert "refine" in results.solver.message
    assert "full" in str(mj.find_conflicts(m))


def test_verify_notices_a_spoilt_offset():
    m = solved(model(cells=3))
    m.policy.offset(3, "dry", cell=1)[1].value += CAPACITY + 1
    assert not mj.verify(m).ok


def test_moments_and_chances_go_beside_cells():
    plant = lake(4, Bs=0.3)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, cells=2)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1], bound=1)
    m.target = mj.RobustMeanQuadratic(
        policy=m.policy, form=mj.sum_squares(plant.x[-1] - 5), bound=1
    )
    m.low = mj.ChanceConstraint(policy=m.policy, signal=plant.x[2], lower=3, risk=0.1)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u))
    m.cost = pyo.Objective(expr=m.effort.bound)
    runs = mj.simulate(solved(m).policy.controller(), runs=40_000, seed=0)
    assert (runs.states[:, -1].mean(), runs.states[:, -1].var()) == pytest.approx((6, 1), 0.03)
    assert (runs.states[:, 2] < 3).mean() <= 0.1
    assert (runs.inputs**2).sum(axis=(1, 2)).mean() == pytest.approx(m.cost(), 0.02)
    assert mj.verify(m).ok


@pytest.mark.parametrize(
    ("horizon", "keywords", "error", "words"),
    [
        (6, {"cells": 0}, ValueError, "cells must be .*1.* such as 20"),
        (6, {"cells": 2.5}, (TypeError, ValueError), r"cells must be .*2\.5"),
        (6, {"cells": True}, TypeError, "cells must be"),
        (6, {"cells": 3, "depth": 1}, ValueError, "depth must be left out beside cells"),
        (60, {"cells": 10**9}, mj.ModelTooLargeError, r"the cells \(now 1000000000\)"),
        (math.inf, {"cells": 3}, ValueError, "cells needs a finite horizon"),
    ],
)
def test_what_cannot_work_is_refused_by_name(horizon, keywords, error, words):
    m = pyo.ConcreteModel()
    with pytest.raises(error, match=words):
        m.policy = mj.AffinePolicy(system=lake(horizon, A=0.5), **keywords)


@pytest.mark.parametrize("mode_delay", [0, 1])
def test_split_cells_lie_within_the_earlier_ones_and_lose_nothing(mode_delay):
    m = solved(model(cells=3, mode_delay=mode_delay))
    earlier, cost = m.policy.design.policies, m.cost()
    guide = Guide.without_inputs(earlier, float)
    m.policy.refold(7, replace(guide, to_split=earlier.folding))
    paths = reservoir.every_path()[0]
    old, new = (
        policies.folding.cells_along(earlier.information, paths)[:, -1]
        for policies in (earlier, m.policy.design.policies)
    )
    assert len(set(zip(old, new, strict=True))) == len(set(new)) == 7
    assert solved(m).cost() <= cost + 1e-6
