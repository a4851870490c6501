"""An ellipsoid whose weight is a number or a vector never writes the matrix out."""

import numpy as np
import pytest
from scipy.stats import chi2

import pyomo_mjls as mj
from pyomo_mjls.problem import Uncertainty
from tests.growth import peak_bytes


@pytest.mark.parametrize(
    "ellipsoid",
    [lambda d: mj.Ellipsoid(d, 4), lambda d: mj.Ellipsoid.from_covariance(d, 4, 0.9)],
    ids=["weight", "covariance"],
)
def test_memory_is_linear_in_the_horizon(ellipsoid):
    plant = mj.System(A=1, B=1, Bd=1, horizon=2000)
    assert peak_bytes(lambda: ellipsoid(plant.d)) < 1000 * plant.horizon


def test_a_zero_variance_is_a_known_entry():
    plant = mj.System(A=1, B=1, Bd=1, horizon=3)
    found = Uncertainty.of(plant, mj.Ellipsoid.from_covariance(plant.d, [4, 0, 9], 0.9))
    supports, _ = found.region.support(found.basis[1:])
    assert supports == pytest.approx(np.sqrt(chi2.ppf(0.9, 2)) * np.array([2, 0, 3]))
