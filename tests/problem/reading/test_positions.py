"""What may stand for a mode, a time or an entry: a fixed Param may, a boolean or a gap may not."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.problem.policies.information import Information

P = [[0.6, 0.4], [0.3, 0.7]]
VALVE = mj.MarkovChain(P, [0.5, 0.5], ["open", "stuck"])
PLANT = mj.System(A=np.eye(2), B=[1, 0], chain=VALVE, horizon=4, state_names=["a", "b"])
GAPPY = np.ma.array([0, 1, 1, 0], mask=[0, 0, 1, 0])

m = pyo.ConcreteModel()
m.one = pyo.Param(initialize=1)
m.ever = pyo.Param(initialize=math.inf)
m.mode = pyo.Param(initialize="stuck", within=pyo.Any)
m.knob = pyo.Param(initialize=1, mutable=True)
m.record = pyo.Param([3, 1, 2, 4], initialize={1: "b", 2: "a", 3: "a", 4: "b"}, within=pyo.Any)

USES = [
    lambda k: VALVE.index(k),
    lambda k: VALVE.starting_from(k).initial.tolist(),
    lambda k: Information.read(PLANT).report(k),
    lambda k: Information.read(PLANT, observed=[1, 5]).report(k),
    lambda k: PLANT.x[k].entry_labels(),
    lambda k: PLANT.x[k:].entry_labels(),
    lambda k: PLANT.x[:k].entry_labels(),
    lambda k: PLANT.x[[0, k]].entry_labels(),
    lambda k: PLANT.x[2][k].entry_labels(),
    lambda k: PLANT.x[2][k:].entry_labels(),
    lambda k: PLANT.x[2, [0, k]].entry_labels(),
    lambda k: PLANT.replace(horizon=math.inf).x[k:].entry_labels(),
]


@pytest.mark.parametrize("use", USES)
def test_a_fixed_param_serves_as_its_value(use):
    assert use(m.one) == use(1)


@pytest.mark.parametrize("use", USES[:-1])
def test_a_mutable_param_is_refused_with_the_remedy(use):
    with pytest.raises(TypeError, match=r"value\(\.\.\.\)"):
        use(m.knob)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("given", [True, np.True_, np.ma.masked], ids=["bool", "numpy", "masked"])
def test_a_boolean_or_a_masked_entry_is_no_position(use, given):
    if given is np.ma.masked and use is USES[-1]:
        given = np.nan
    with pytest.raises((TypeError, ValueError, IndexError)):
        use(given)


def test_params_hold_labels_horizons_and_records():
    assert VALVE.starting_from(m.mode).initial.tolist() == [0, 1]
    assert PLANT.replace(horizon=m.ever).horizon == math.inf
    assert Information.read(PLANT, mode_delay=m.ever).is_blind
    assert mj.MarkovChain.from_sequence(m.record).transition.tolist() == [[0.5, 0.5], [1, 0]]


@pytest.mark.parametrize("labels", [(True, False), (1, 0), ("True", "False")])
def test_a_boolean_is_a_label_of_modes_that_are_true_and_false(labels):
    plant = mj.System(A=1, B={False: 7, True: 3}, chain=mj.MarkovChain(P, True, labels), horizon=1)
    assert plant.B.ravel().tolist() == [3, 7]
    assert Information.read(plant).report(False) == 1


def test_booleans_match_no_other_modes():
    with pytest.raises(ValueError, match="never a position"):
        mj.MarkovChain(np.eye(3), True)
    for by_flag in {False: 1, True: 2}, pd.Series({False: 1, True: 2}):
        with pytest.raises(ValueError, match="drift"):
            mj.System(A=1, drift=by_flag, chain=VALVE, horizon=3)


def test_a_mask_of_entries_goes_by_its_labels():
    for mask in [False, True], pd.Series({"b": True, "a": False}):
        assert PLANT.x[1][mask].names == ("b",)


@pytest.mark.parametrize("record", [GAPPY, list(GAPPY), GAPPY.astype(str)])
def test_a_gap_in_a_record_is_no_mode(record):
    with pytest.raises(ValueError, match="missing value at time 2"):
        mj.MarkovChain.from_sequence(record)


def test_a_gap_is_no_label():
    with pytest.raises(ValueError, match="must not be missing"):
        mj.MarkovChain(P, 0, GAPPY[1:3])
    with pytest.raises(ValueError, match="a label as each mode's report"):
        Information.read(PLANT, observed=GAPPY[1:3])
    for gap in None, np.nan:
        with pytest.raises(ValueError, match="missing or masked entry is no mode"):
            mj.MarkovChain(P, 0, ["None", "nan"]).index(gap)
