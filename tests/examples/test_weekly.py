import runpy

import pytest

import pyomo_mjls as mj

PUBLISHED = 119.167  # by SDDP.jl


def test_the_cost_is_near_the_published_one_and_the_limits_hold_for_long(script, tmp_path):
    m, gap, costs = runpy.run_path(str(script))["main"](tmp_path)
    assert costs.mean() == pytest.approx(gap.design, rel=0.05)
    assert gap.bound - 1e-3 <= PUBLISHED <= gap.design + 1e-3 <= 1.01 * PUBLISHED
    assert mj.verify(m).ok
    runs = mj.simulate(m.policy.controller(), runs=5, seed=1, steps=5000)
    assert runs.states.min() >= 5 - 1e-9 and runs.states.max() <= 15 + 1e-9
    assert runs.inputs.min() >= -1e-9
    assert (tmp_path / "weekly.png").exists()
