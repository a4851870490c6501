import numpy as np
import pytest

import pyomo_mjls as mj
from tests.enumeration import mode_paths


@pytest.fixture(scope="module")
def arguments():
    return ["5"]


def test_the_limits_and_the_mean_hold_over_all_paths(example):
    paths, chances = zip(*mode_paths(example.market, example.MONTHS), strict=True)
    runs = mj.simulate(example.controller, modes=np.array(paths))
    wealth = runs.states.sum(axis=2)
    assert min(runs.states.min(), runs.inputs.min()) > -1e-5
    assert runs.states[:, :, :-1].max() < example.CAP + 1e-5
    assert wealth.min() > example.FLOOR - 1e-5
    assert wealth[:, -1] @ chances > example.m.wealth()
    gloomy = [chance for _, chance in mode_paths(example.gloomy, example.MONTHS)]
    assert 0 <= wealth[:, -1] @ gloomy - example.m.wealth() + 1e-4 < 0.3


def test_trading_beats_holding_on_the_worse_chain(example):
    P, growth = example.gloomy.transition, np.array([np.diag(A) for A in example.growth])
    held = example.market.initial[:, None] * example.fund.x0
    for _ in range(example.MONTHS):
        held = P.T @ (growth * held)
    assert held.sum() < example.m.wealth()


def test_it_draws_a_picture(example):
    assert example.pictures == ["ten_assets.png"]
