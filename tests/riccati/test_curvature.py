"""The curvature is the derivative of the quantities in their prices."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj
from pyomo_mjls.riccati import curvature
from pyomo_mjls.riccati.reading import PricedTranslation
from pyomo_mjls.riccati.response import Anchors
from tests.methods.moments.cycles import cycle_energy, cyclic_plant
from tests.riccati.random_models import random_model


def cyclic_model(seed):
    """Return a model with a period, two costs, and Vars in its start and drift."""
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(2))
    discount = 0.8 if seed % 2 else None
    plant = cyclic_plant(seed, period=3, discount=discount, x0=[m.y[0], 1], drift=[1, m.y[1]])
    m.policy = mj.StateFeedbackPolicy(system=plant, mode_delay=seed // 2 % 2)
    m.cost = mj.RobustAverageQuadratic(policy=m.policy, form=cycle_energy(plant))
    form = mj.sum_squares(plant.x[2] - 1) + plant.u[0][0]
    m.other = mj.RobustAverageQuadratic(policy=m.policy, form=form, bound=100)
    m.objective = pyo.Objective(expr=m.cost.bound)
    return m


@pytest.mark.parametrize("seed", range(16))
def test_it_equals_central_differences(seed, monkeypatch):
    monkeypatch.setattr(curvature, "_FADED", 0.0)
    translation = PricedTranslation.of(random_model(seed) if seed < 12 else cyclic_model(seed))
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
