"""Cells that lead back to themselves, against value iteration and the running controller."""

import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.control.files.document import checksum
from tests.random_problems import solve

SEASONS = [[[0.7, 0.3], [0.4, 0.6]], [[0.5, 0.5], [0.1, 0.9]]]
NET_INFLOW = np.array([[2, 0], [0, -2]])  # by season and mode
PRICE = np.array([1, 3])


def lake(most_bought=None, squares=0.0, Bd=None, **options):
    """Return the model of a lake of size 4 that buys what it lacks, in two seasons."""
    chain = mj.MarkovChain(SEASONS, "wet", labels=["wet", "dry"])
    plant = mj.System(
        A=1, B=[[1, -1]], Bd=Bd, drift=NET_INFLOW[..., None], x0=2, chain=chain,
        horizon=math.inf, period=2, discount=0.9,
    )  # fmt: skip
    if Bd:
        options |= {"uncertainty": mj.Box(plant.d, 1), "output_memory": 1}
        options |= {"baseline": mj.Baseline(feedback=[[-0.2], [0]], observer=1)}
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, **({"cells": 4} | options))
    m.level = mj.RobustBound(policy=m.policy, signal=plant.x[1:], lower=0, upper=4)
    m.flows = mj.RobustBound(policy=m.policy, signal=plant.u, lower=0, upper=[most_bought, None])
    form = PRICE @ plant.u[:, 0] + squares * mj.sum_squares(plant.u)
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.bill.bound)
    return m, form


def least_cost():
    """Return the optimum by value iteration over the whole levels, on which it is attained."""
    levels = np.arange(5)
    to_go = np.zeros((2, 5))  # by mode and level
    for _ in range(150):
        for t, weight in (1, 0.9**2), (0, 1):
            bought = levels - (levels[:, None] + NET_INFLOW[t][:, None, None])
            ahead = weight * np.array(SEASONS[t]) @ to_go
            to_go = (PRICE[t] * bought.clip(min=0) + ahead[:, None]).min(axis=2)
    return to_go[0, 2]


def test_refinement_encloses_the_optimum_and_the_controller_runs_from_its_file(tmp_path):
    m, form = lake()
    gap = mj.refine(m, gap=0.02, progress=False)
    assert gap.bound - 1e-6 <= least_cost() <= gap.design + 1e-6 <= 1.03 * least_cost()
    assert mj.verify(m).ok and mj.optimality_gap(m).bound <= least_cost() + 1e-6

    m.policy.controller().save(tmp_path / "lake.json")
    controller = mj.Controller.load(tmp_path / "lake.json")
    runs = mj.simulate(controller, runs=3000, seed=0, steps=101)
    assert runs.evaluate(form).mean() == pytest.approx(gap.design, rel=0.03)
    assert runs.states.min() >= -1e-9 and runs.states.max() <= 4 + 1e-9
    run = controller.start()
    stepped = [run.step(y, mode) for y, mode in zip(runs.outputs[0], runs.labels[0], strict=True)]
    assert stepped == pytest.approx(runs.inputs[0])


@pytest.mark.parametrize(
    "options", [{"squares": 0.5}, {"Bd": 0.3}, {"cells": 1}, {"memory": 1}], ids=str
)
def test_a_plain_solve_is_safe_with_other_features(options):
    m, form = lake(**options)
    cost = solve(m)
    check = mj.verify(m)
    runs = mj.simulate(m.policy.controller(), runs=500, seed=0, steps=100, zeta=check[m.bill].zeta)
    assert check.ok and cost >= least_cost()
    assert runs.evaluate(form).mean() == pytest.approx(cost, rel=0.05)
    assert runs.states.min() >= -1e-5 and runs.states.max() <= 4 + 1e-5


def test_an_error_that_adds_up_is_not_certified():
    m, _ = lake(cells=1)
    solve(m)
    for (_, _, _, entry), offset in m.policy.h.items():
        offset.value += 1e-8 * (entry == 0)
    assert not mj.verify(m)[m.level].ok


def test_an_infeasible_model_names_the_run_that_empties_the_lake():
    m, _ = lake(most_bought=0.5)
    results = pyo.SolverFactory("mjls").solve(m, load_solutions=False)
    assert results.solver.termination_condition == "infeasible"
    assert "the mode 'dry' can last for ever" in results.solver.message


def test_cells_for_ever_need_a_discount_and_each_mode_at_once():
    with pytest.raises(ValueError, match="cells needs each mode at once"):
        lake(mode_delay=1, open_loop=True)
    plant = mj.System(A=0.5, B=1, horizon=math.inf)
    with pytest.raises(ValueError, match="cells needs a finite horizon or a discount"):
        pyo.ConcreteModel().policy = mj.AffinePolicy(system=plant, cells=2)


@pytest.mark.parametrize("entry", [-1, 3, 7])
def test_a_table_that_leads_nowhere_is_damaged(entry, tmp_path):
    m, _ = lake(cells=2)
    solve(m)
    m.policy.controller().save(path := tmp_path / "lake.json")
    file = json.loads(path.read_text())
    del file["checksum"]
    file["tables"][1]["values"][0] = entry
    path.write_text(json.dumps(file | {"checksum": checksum(file)}))
    with pytest.raises(ValueError, match="damaged"):
        mj.Controller.load(path)
