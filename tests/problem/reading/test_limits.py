"""Absurd counts are refused before memory or time is spent on them."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_mjls as mj
from pyomo_mjls.control.arguments import require_run_size
from tests.growth import calls, peak_bytes

COIN = mj.MarkovChain.independent([0.5, 0.5])
DIE = mj.MarkovChain.independent(np.full(50, 0.02))
SEASONS = mj.MarkovChain.independent(np.full((6000, 2), 0.5))
IDENTITY = sparse.eye_array(10**5, format="csr")
LAGS = "memory", "mode_delay", "output_memory", "depth", "disturbance_delay"


def design(horizon, **keywords):
    plant = mj.System(A=[0.4, 0.8], B=1, Bs=1, chain=COIN, horizon=horizon)
    model = pyo.ConcreteModel()
    model.policy = mj.AffinePolicy(system=plant, **keywords)
    return model


@pytest.mark.parametrize(
    ("absurd", "message"),
    [
        (lambda: design(10**6 + 1), "horizon must be at most 1,000,000"),
        (lambda: design(10**400), "horizon must be at most"),
        (lambda: design(10**6), "the policy is too large"),
        *((lambda lag=lag: design(math.inf, **{lag: 10**8}), f"{lag} must be at") for lag in LAGS),
        (lambda: mj.System(A=1, horizon=math.inf, period=10**9), "period must be at most"),
        (lambda: mj.System(A=1, chain=DIE, horizon=math.inf, period=365), "period times"),
        (lambda: DIE * DIE, "modes in a product of chains must be at most 2,000, but is 2,500"),
        (lambda: DIE * SEASONS, "probabilities in a product of chains"),
        (lambda: mj.MarkovChain(IDENTITY, 0), "modes in transition"),
        (lambda: mj.MarkovChain(np.broadcast_to(0.5, (10**9, 2, 2)), 0), "probabilities in"),
        (lambda: mj.MarkovChain(1, 0, range(10**9)), "modes in labels"),
        (lambda: mj.MarkovChain.independent(np.broadcast_to(1e-6, 10**6)), "modes in chances"),
        (lambda: mj.MarkovChain.from_sequence(np.arange(2100) / 7), "measurements"),
        (lambda: COIN.distributions(10**10), "horizon must be at most"),
        (lambda: require_run_size(10**6, 10**4), "runs times steps"),
    ],
)
def test_the_refusal_comes_first(absurd, message):
    def refused():
        with pytest.raises(mj.ModelTooLargeError, match=message):
            absurd()

    assert calls(refused) < 10**5
    assert peak_bytes(refused) < 10**6


def test_a_finite_horizon_caps_a_long_memory_or_delay_itself():
    assert len(design(3, memory=10**9).policy.h) == len(design(3, memory=2).policy.h)
    assert len(design(3, mode_delay=10**9, output_memory=0).policy.h) == 3
