import numpy as np
import pytest

import pyomo_mjls as mj
from benchmarks.integer_problems import enumerated


def test_the_policy_uses_four_heaters_and_has_its_cost_and_covariance(example):
    runs = mj.simulate(example.controller, runs=20_000, seed=0)
    assert np.flatnonzero(abs(runs.inputs).max(axis=(0, 1))).tolist() == example.fitted
    assert len(example.fitted) == 4
    costs = (runs.states[:, 1:] ** 2).sum(axis=(1, 2)) + 0.5 * (runs.inputs**2).sum(axis=(1, 2))
    assert costs.mean() == pytest.approx(example.m.cost(), rel=0.03)
    assert np.linalg.eigvalsh(np.cov(runs.states[:, -1].T)).max() <= 1.05 * example.DEVIATION**2


def test_moving_a_heater_costs_more(example):
    m, (first, second, *others) = example.m.clone(), example.fitted
    moved = [
        [h in (first, place, *others) for h in m.heaters] for place in (second - 1, second + 1)
    ]
    assert (enumerated(m, list(m.fitted.values()), np.array(moved, int)) or np.inf) > m.cost()


def test_it_draws_a_picture(example):
    assert example.pictures == ["actuators.png"]
