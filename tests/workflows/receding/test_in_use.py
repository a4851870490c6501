"""A receding horizon whose inputs are clipped, whose packets are lost, or whose chain varies."""

import numpy as np
import pytest

import pyomo_mjls as mj
from tests.methods.moments.problems import regulator, riccati_cost

P = np.array([[[0.9, 0.1], [0.5, 0.5]], [[0.2, 0.8], [0, 1]], [[0.6, 0.4], [1, 0]]])
VALVE = {"A": [[[1.2]], [[0.3]]], "B": [[[1]], [[0.5]]], "horizon": 3}


def affine(plant, **keywords):
    return regulator(plant, policy=mj.AffinePolicy, **keywords)


def test_the_last_policy_goes_on_from_the_applied_input():
    def build(plant):
        m = affine(plant, baseline=mj.Baseline(-0.5))
        m.fence = mj.RobustMeanBound(policy=m.policy, signal=plant.x[0], upper=10)
        return m

    loop = mj.RecedingHorizon(mj.System(A=1, B=1, horizon=3), build)
    with pytest.raises(ValueError, match="applied must be None at the first step"):
        loop.step([8], applied=[0])
    loop.step([9])
    first = loop.step([8], applied=[-1])
    assert first.solved
    fallback = loop.step([12], applied=[4])
    assert fallback.age == 1
    # The copy is at 12 as the plant is, so that v is zero.
    assert fallback.u == pytest.approx(-0.5 * 12 + first.controller.h(1))


def test_a_build_keeps_its_own_parameter_named_applied():
    given = []
    plant = mj.System(A=1, B=1, horizon=2)
    loop = mj.RecedingHorizon(plant, lambda plant, applied: given.append(applied) or affine(plant))
    loop.step([1], applied=None), loop.step([1], applied="half")
    assert given == [None, "half"]


def test_a_lost_output_may_be_left_out():
    chain = mj.MarkovChain(P[0], 0, labels=["sent", "lost"])
    sensor = {"C": {"sent": 1, "lost": 0}, "Ds": 0.1, "x0_cov": 1}
    loop = mj.RecedingHorizon(mj.System(A=1, B=1, chain=chain, horizon=1, **sensor), affine)
    for y in None, [np.nan]:
        assert loop.step([4], "lost", y=y).u == pytest.approx([-2], abs=1e-5)
    with pytest.raises(ValueError, match="The mode 'sent' measures it"):
        loop.step([4], "sent", y=[np.nan])


def test_a_chain_that_varies_is_refused_and_its_remedy_moves_on_with_time():
    with pytest.raises(ValueError, match="its chain varies"):
        mj.RecedingHorizon(mj.System(**VALVE, chain=mj.MarkovChain(P[:2], 0)), affine)

    def build(plant, t, **keywords):
        chain = mj.MarkovChain(P[t : t + 2], plant.chain.initial)
        return affine(plant.replace(chain=chain), memory=2, **keywords)

    plant = mj.System(**VALVE, chain=mj.MarkovChain(P[0], 0))
    loop = mj.RecedingHorizon(plant, build)
    for t, mode in enumerate([0, 1]):
        ahead = plant.replace(chain=mj.MarkovChain(P[t : t + 2], mode), x0=3)
        assert loop.step([3], mode, t=t).objective == pytest.approx(riccati_cost(ahead), rel=1e-5)
    with pytest.raises(ValueError, match="build must keep a constant chain"):
        mj.RecedingHorizon(plant, build).step([3], t=0, mode_delay=1)
