"""A sweep holds no more at its peak than the order of what it returns."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.growth import peak_bytes

CHAIN = mj.MarkovChain([[0.6, 0.4], [0.2, 0.8]], [1, 0])


@pytest.mark.parametrize("delay", [None, 2], ids=["exact", "stagewise"])
def test_a_mean_bound_on_every_step_peaks_at_quadratic_memory(delay):
    def peak(horizon):
        plant = mj.System(A={0: 0.5, 1: 0.7}, B=1, Bd=1, chain=CHAIN, horizon=horizon)
        m = pyo.ConcreteModel()
        m.policy = mj.AffinePolicy(
            system=plant, uncertainty=mj.Box(plant.d, 1), output_memory=2, disturbance_delay=delay
        )
        bound = mj.RobustMeanBound(policy=m.policy, signal=plant.x[1:], upper=np.arange(horizon))
        return peak_bytes(lambda: m.add_component("ceiling", bound))

    assert peak(40) < 4 * peak(20)
