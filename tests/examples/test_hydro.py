import runpy

import pytest


def test_the_runs_of_five_months_keep_the_limits_and_have_the_promised_costs(script, tmp_path):
    example = runpy.run_path(str(script))
    m, runs, bills = example["main"](tmp_path, months=5)
    assert -1e-3 <= runs.states.min() < runs.states.max() <= example["CAPACITY"] + 1e-3
    assert -1e-3 <= runs.inputs.min() < runs.inputs[..., 0].max() <= example["DEMAND"] + 1e-3
    assert m.tail.exact
    assert bills.mean() == pytest.approx(m.mean.bound.value, rel=0.05, abs=1e-3)
    assert bills[-1000:].mean() == pytest.approx(m.tail.bound.value, rel=0.05, abs=1e-3)
    assert (tmp_path / "hydro.png").exists()
