"""The curvature is the derivative of the quantities in their prices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyomo_mjls.riccati import curvature
from pyomo_mjls.riccati.reading import PricedTranslation
from pyomo_mjls.riccati.response import Anchors
from tests.riccati.random_models import random_model


@pytest.mark.parametrize("seed", range(12))
def test_it_equals_central_differences(seed, monkeypatch):
    monkeypatch.setattr(curvature, "_FADED", 0.0)
    translation = PricedTranslation.of(random_model(seed))
    anchors = Anchors.at_regulators([policy.plant for policy in translation.policies], 0.1)
    random = np.random.default_rng(seed)
    cones = translation.problem.cones
    multipliers = cones.is_pivot + 0.1 * random.normal(size=len(cones.is_pivot))
    prices = translation.master(translation.problem).prices(multipliers)

    H = anchors.respond(prices).curvature(lambda: None)
    step = 1e-5 * random.normal(size=len(prices))
    change = anchors.respond(prices - step).quantities - anchors.respond(prices + step).quantities
    assert_allclose(H @ step, change / 2, atol=1e-5 * abs(change).max())
    assert np.linalg.eigvalsh(H)[0] >= -1e-9 * abs(H).max()
