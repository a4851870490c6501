"""Which method bounds which quantity, and which options are refused."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.methods.choose import Quantity, choose
from pyomo_mjls.methods.options import Option

# A letter for each quantity, in their order: one of `FOLDERS`, or a dash if it is refused.
EXPECTED = {None: "EEPEEEVV", Option.DELAY: "SSP---VV", Option.RADIUS: "SSP---VV"}
EXPECTED[Option.FOR_EVER] = "SS--S-I-"
EXPECTED[Option.DISCOUNT] = "-S----I-"
FOLDERS = {"E": "exact", "S": "stagewise", "V": "envelopes", "P": "piecewise", "I": "invariant"}


def policy_with(option):
    chain = mj.MarkovChain([[0.7, 0.3], [0.4, 0.6]], 0, radius=0.1 * (option is Option.RADIUS))
    horizon = math.inf if option in (Option.FOR_EVER, Option.DISCOUNT) else 3
    discount = 0.9 if option is Option.DISCOUNT else None
    plant = mj.System(A=0.5, B=1, Bd=1, chain=chain, horizon=horizon, discount=discount)
    delay = 1 if option is Option.DELAY else None
    sets = mj.Box(plant.d[:], 1 if delay else 0)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=sets, disturbance_delay=delay)
    return m.policy.design.policies


@pytest.mark.parametrize("option", EXPECTED)
def test_design_and_check_come_from_one_method_or_the_option_is_refused(option):
    policy = policy_with(option)
    for quantity, letter in zip(Quantity, EXPECTED[option], strict=True):
        if letter == "-":
            with pytest.raises(ValueError, match=f"it does not take {option.value}"):
                choose(policy, quantity, "it")
        else:
            method = choose(policy, quantity)
            folders = {f.__module__.split(".")[2] for f in (method.expand, method.worst)}
            assert folders == {FOLDERS[letter]}
