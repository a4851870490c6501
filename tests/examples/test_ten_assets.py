import numpy as np
import pytest

import pyomo_mjls as mj
from tests.enumeration import mode_paths


def test_the_limits_and_the_mean_hold_over_all_paths(example):
    paths, chances = zip(*mode_paths(example.market, example.MONTHS), strict=True)
    runs = mj.simulate(example.controller, modes=np.array(paths))
    wealth = runs.states.sum(axis=2)
    assert min(runs.states.min(), runs.inputs.min()) > -1e-5
    assert runs.states[:, :, :-1].max() < example.CAP + 1e-5
    assert wealth.min() > example.FLOOR - 1e-5
    assert wealth[:, -1] @ chances == pytest.approx(example.m.wealth(), rel=1e-6)


def test_trading_beats_holding_and_the_worse_chain_costs(example):
    P, growth = example.market.transition, np.array([np.diag(A) for A in example.growth])
    held = example.market.initial[:, None] * example.fund.x0
    for _ in range(example.MONTHS):
        held = P.T @ (growth * held)
    assert max(held.sum(), example.final) < example.m.wealth() == pytest.approx(110.70, abs=0.01)


def test_it_draws_a_picture(example):
    assert example.pictures == ["ten_assets.png"]
