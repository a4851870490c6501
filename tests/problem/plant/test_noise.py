"""Reading a noise's law, and what a system makes of it."""

import math
import pickle

import numpy as np
import pytest

import pyomo_mjls as mj

ROWS = np.array([[1.0, 4.0], [3.0, 5.0], [2.0, 9.0], [6.0, 2.0]])
CHAIN = mj.MarkovChain.independent([0.5, 0.5], labels=["a", "b"])


def plant_with(noise, **changes):
    arguments = {"A": np.eye(2), "B": np.eye(2), "Bs": np.eye(2), "horizon": 3}
    return mj.System(**arguments | changes, noise=noise)


def named(noise):
    def step(t, mode, now):
        return {"level": now.level + now.gate + now.rain - 2 * now.leak}

    return mj.System.from_equations(
        step, {"level": 0}, ["gate"], noises=["rain", "leak"], noise=noise, horizon=3
    )


def test_moments_are_those_of_the_law():
    samples = mj.Noise.from_samples(ROWS.tolist())
    assert samples.mean[0] == pytest.approx([3, 5])
    assert samples.covariance[0] == pytest.approx(np.cov(ROWS.T, bias=True))
    uniform = plant_with(mj.Noise.uniform(1, [4, 1])).noise
    assert uniform.mean[0] == pytest.approx([2.5, 1])
    assert uniform.covariance[0] == pytest.approx(np.diag([0.75, 0]))
    assert plant_with(mj.Noise.uniform(0, 2)).noise.mean.tolist() == [[1, 1]]


def test_round_off_gives_no_constant_a_variance_and_no_centred_noise_a_mean():
    noise = mj.Noise.from_samples([[0.1, 0.1], [0.1, 0.2], [0.1, -0.3]])
    assert noise.mean.tolist() == [[0.1, 0]]
    assert not noise.covariance[0, 0].any()


def test_a_system_keeps_its_arguments_as_they_were_given():
    plant = plant_with(mj.Noise.from_samples(ROWS), drift=[1, 2])
    standard = plant.standardised
    assert standard.drift[0, 0] == pytest.approx([4, 7])
    for same in plant, plant.replace(horizon=5), standard.replace(), standard.stated:
        same = pickle.loads(pickle.dumps(same))
        assert np.array_equal(same.Bs[0, 0], np.eye(2))
        assert same.drift[0, 0].tolist() == [1, 2]
        assert np.array_equal(same.noise.samples[0], ROWS)
    assert plant.replace(noise=None).noise is None


def test_labels_are_matched_to_the_names_of_the_noises():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(ROWS[:, ::-1], columns=["leak", "rain"], index=list("abcd"))
    by_name = table.to_dict("list")
    by_time = [table, table[["rain", "leak"]], table]
    for samples in table, by_name, table.to_dict("records"), by_time:
        noise = mj.Noise.from_samples(samples)
        labelled = pandas.DataFrame(np.eye(2), columns=["rain", "leak"])
        for plant in named(noise), named(None).replace(noise=noise), plant_with(noise, Bs=labelled):
            assert (plant.replace(x0=1).noise.samples == ROWS).all()
    ends = mj.Noise.uniform({"leak": 0, "rain": 2}, pandas.Series({"rain": 4, "leak": 1}))
    assert named(ends).noise.mean.tolist() == [[3, 0.5]]
    assert mj.Noise.from_samples(table["rain"]).mean.tolist() == [[3]]
    with pytest.raises(ValueError, match=r"labels of the system's noise terms, \['rain', 'leak'\]"):
        named(mj.Noise.from_samples(table.rename(columns={"leak": "seep"})))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mj.Noise.from_samples([]), "at least one row"),
        (lambda: mj.Noise.from_samples([1, math.nan]), "samples"),
        (lambda: mj.Noise.from_samples(np.ones((2, 2, 2, 2))), r"shape \(2, 2, 2, 2\)"),
        (lambda: mj.Noise.from_samples({"a": [1, 2], "b": [1]}), "columns of one length"),
        (lambda: mj.Noise.uniform(2, 1), "lower must be at most upper"),
        (lambda: mj.Noise.uniform(0, math.inf), "upper"),
        (lambda: mj.Noise.uniform([0, 0], [1, 1, 1]), "do not fit"),
        (lambda: plant_with(mj.Noise.from_samples([1, 2])), "system's 2 noise term"),
        (lambda: plant_with(mj.Noise.from_samples([ROWS] * 2)), "system's 3 steps"),
        (lambda: plant_with(mj.Noise.uniform(0, 1), Bs=None), "no noise terms"),
        (lambda: plant_with(mj.Noise.uniform(0, {"a": 1, "b": 2}), chain=CHAIN), "in all modes"),
        (lambda: plant_with(ROWS), "noise must be a Noise"),
    ],
)
def test_bad_input_is_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_range_by_date_goes_by_time():
    pandas = pytest.importorskip("pandas")
    most = pandas.Series([2, 4, 6], pandas.date_range("2025-01-06", periods=3))
    assert named(mj.Noise.uniform(0, most)).noise.mean.tolist() == [[1, 1], [2, 2], [3, 3]]
