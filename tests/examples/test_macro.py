import numpy as np
import pytest


def test_the_volatile_regime_ends_in_the_mid_1980s(example):
    volatile = example.fit.smoothed_marginal_probabilities[:, example.labels.index("volatile")]
    years = example.years.to_numpy()
    assert volatile[(years >= 1970) & (years < 1984)].mean() > 0.9
    assert volatile[(years >= 1985) & (years < 2007)].mean() < 0.25


def test_the_chain_has_the_durations_of_the_fit(example):
    durations = 1 / (1 - example.regimes.transition.diagonal())
    assert durations == pytest.approx(example.fit.expected_durations)


def test_simulation_at_the_worst_shocks_gives_the_bound(example):
    runs = example.runs
    misses = runs.states[:, 1:, :2] - list(example.TARGET.values())
    losses = (misses**2).sum(axis=(1, 2)) + example.MOVE_WEIGHT * (runs.inputs**2).sum(axis=(1, 2))
    error = losses.std() / np.sqrt(len(runs))
    assert losses.mean() == pytest.approx(example.m.cost(), abs=4 * error)
    assert np.linalg.norm(runs.zeta[0]) == pytest.approx(example.SHOCK_RADIUS)


def test_the_rule_is_verified_and_beats_holding_the_rate(example):
    assert example.report.ok
    assert example.m.cost() < example.passive.attained


def test_doubt_in_the_chain_costs_guarantee(example):
    trusting, wary, worst = example.trusting.cost(), example.wary.cost(), example.worst
    assert example.m.cost() <= trusting < worst.attained <= wary < 1.01 * worst.attained
    assert (abs(worst.chain.transition - example.regimes.transition) <= example.radius + 1e-9).all()


def test_it_draws_a_picture(example):
    assert example.pictures == ["macro.png"]
