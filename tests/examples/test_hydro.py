import runpy

import pytest

import pyomo_mjls as mj


def test_the_runs_of_five_months_keep_the_limits_and_have_the_promised_costs(script, tmp_path):
    example = runpy.run_path(str(script))
    m, gap, runs, bills = example["main"](tmp_path, months=5)
    assert -1e-3 <= runs.states.min() < runs.states.max() <= example["CAPACITY"] + 1e-3
    assert -1e-3 <= runs.inputs.min() < runs.inputs[..., 0].max() <= example["DEMAND"] + 1e-3
    assert gap.relative <= 0.1
    assert bills.mean() == pytest.approx(m.mean.bound.value, rel=0.05, abs=1e-3)
    assert bills[-1000:].mean() <= 1.05 * m.tail.bound.value
    assert gap.bound <= 1.05 * (bills.mean() + bills[-1000:].mean()) / 2
    assert (tmp_path / "hydro.png").exists()


def test_a_year_without_the_tail_comes_near_dynamic_programming(script):
    optimum = 90.42  # on a grid, good to 0.1%
    m, _ = runpy.run_path(str(script))["build"](12)
    m.tail.deactivate()
    m.cost.set_value(m.mean.bound)
    gap = mj.refine(m, gap=0.1, progress=False)
    assert 0.9 * optimum <= gap.bound <= optimum <= gap.design <= 1.1 * optimum
