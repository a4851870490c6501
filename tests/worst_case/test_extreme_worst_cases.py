"""Worst cases of any size are bounded, and a number that is not finite certifies nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyomo_mjls.problem import Ball, Box, Budget, Polytope, System, Uncertainty
from pyomo_mjls.worst_case.quadratic import maximise
from pyomo_mjls.worst_case.result import WorstCase

PLANT = System(A=1, B=1, Bd=1, horizon=4)
d = PLANT.d


@pytest.mark.parametrize("size", [0, 1e-315, 1e-200, 1e200])
@pytest.mark.parametrize(
    ("sets", "total"),
    [(Ball(d, 1), 2), (Box(d, 1), 4), (Budget(d, 1, 1), 1), ([Ball(d, 1), Polytope(d[0], 0.9)], 2)],
)
def test_the_largest_total_and_its_square_at_any_size(sets, total, size):
    uncertainty = Uncertainty.of(PLANT, sets)
    slope = uncertainty.basis.sum(axis=0)
    assert_allclose(uncertainty.region.support(size * slope[None])[0], size * total, rtol=1e-5)
    square = size * np.outer(np.append(0, slope), np.append(0, slope))
    bound = maximise(uncertainty.region, square, 1, quick=False).bound
    assert_allclose(bound, size * total**2, rtol=1e-5)


@pytest.mark.parametrize(("certified", "attained"), [(np.nan, 1), (-np.inf, 1), (1, np.nan)])
def test_a_failed_computation_certifies_nothing(certified, attained):
    assert WorstCase(certified, attained, np.zeros(1), 1.0).certified == np.inf
