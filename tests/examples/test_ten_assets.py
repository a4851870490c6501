import numpy as np
import pytest

import pyomo_mjls as mj
from tests.enumeration import mode_paths


def test_the_limits_and_the_mean_hold_over_all_paths(example):
    paths, chances = zip(*mode_paths(example.market, example.MONTHS), strict=True)
    runs = mj.simulate(example.controller, modes=np.array(paths))
    wealth = runs.states.sum(axis=2)
    assert min(runs.states.min(), runs.inputs.min()) > -1e-6
    assert runs.states[:, :, :-1].max() < example.CAP + 1e-6
    assert wealth.min() > example.FLOOR - 1e-6
    assert wealth[:, -1] @ chances == pytest.approx(example.after.wealth(), rel=1e-7)


def test_seeing_the_regime_late_costs_wealth(example):
    assert 100 < example.after.wealth() < example.before.wealth()


def test_it_draws_a_picture(example):
    assert example.pictures == ["ten_assets.png"]
