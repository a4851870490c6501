import runpy

import numpy as np
import pytest

import pyomo_mjls as mj


def test_the_cost_is_the_published_one_and_no_run_takes_more_than_flows_in(script, tmp_path):
    example = runpy.run_path(str(script))
    m, runs, bill = example["main"](tmp_path)
    assert m.cost() == pytest.approx(8072.917, abs=0.01)
    assert runs.evaluate(bill).mean() == pytest.approx(m.cost(), rel=0.05)
    inflows = np.array([example["INFLOW"][mode] for mode in runs.system.chain.labels])
    assert (runs.inputs[..., 0] <= inflows[runs.modes] + 1e-4).all()
    assert mj.verify(m).ok
    assert (tmp_path / "climate.png").exists()
