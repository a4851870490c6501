import numpy as np
import pytest
from scipy import linalg, stats

from tests import enumeration


@pytest.fixture(scope="module")
def path(example):
    (only,) = enumeration.enumerate_paths(example.plant, example.controller.gains, memory=0)
    return only


def extremes(example, known):
    """Return the means in calm air, and how far a wind in the ball can move them."""
    wind = known[:, 1 + example.plant.n_x :]
    return known[:, 0], example.WIND_RADIUS * np.linalg.norm(wind, axis=1)


def test_the_plant_is_the_sampled_aircraft(example):
    plant = example.plant
    step = linalg.expm(np.block([[example.A, example.B], [np.zeros((2, 6))]]))[:4]
    assert plant.A[0, 0] @ example.T == pytest.approx(example.T @ step[:, :4])
    assert plant.B[0, 0] == pytest.approx(example.T @ step[:, 4:])
    assert plant.C[0, 0] @ example.T == pytest.approx(example.C)


def test_the_final_covariance_touches_its_bound(example, path):
    _, noise = path.read(example.final)
    ratios = linalg.eigvalsh(noise @ noise.T, example.FINAL_COVARIANCE)
    assert ratios.max() == pytest.approx(1, abs=1e-4)


def test_the_final_mean_touches_its_bound(example, path):
    mean, shift = extremes(example, path.read(example.final)[0])
    assert (abs(mean) + shift).max() == pytest.approx(example.FINAL_OFFSET, abs=1e-4)


def test_the_risk_is_used_up(example, path):
    known, noise = path.read(example.climb)
    mean, shift = extremes(example, known)
    risks = stats.norm.sf(example.MAX_CLIMB, mean + shift, np.linalg.norm(noise, axis=1))
    assert risks.max() == pytest.approx(example.RISK, abs=1e-4)
    assert example.too_steep == pytest.approx(example.RISK, abs=0.006)


def test_every_specification_is_exact_and_verified(example):
    assert example.report.ok
    assert all(verdict.exact for verdict in example.report)


def test_it_draws_a_picture(example):
    assert example.pictures == ["boeing.png"]
