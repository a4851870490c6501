"""Paths of modes and disturbances, as tables and masked arrays hold them."""

import numpy as np
import pandas as pd
import pytest

import pyomo_mjls as mj

pytestmark = pytest.mark.filterwarnings("error")

LINE = mj.MarkovChain([[0.7, 0.3], [0.6, 0.4]], [0.5, 0.5], ["up", "down"])
DAYS = ["30/04/2031", "01/05/2031", "02/05/2031"]
PATHS = [["up", "up", "down"], ["down", "up", "up"], ["down", "down", "up"]]


def idle(horizon):
    plant = mj.System(A=1, B=1, Bd=1, chain=LINE, horizon=horizon)
    law = np.zeros(horizon), np.zeros((horizon, horizon))
    return mj.Controller.from_output_feedback(plant, law, uncertainty=mj.Box(plant.d, 1))


IDLE = idle(3)


@pytest.mark.parametrize("runs", [1, 2, 3])
def test_time_goes_along_the_dates_of_a_table(runs):
    by_run = pd.DataFrame(PATHS[:runs], columns=DAYS)
    for modes in by_run, by_run.T, by_run.to_numpy(), [row for _, row in by_run.iterrows()]:
        assert mj.simulate(IDLE, runs=runs, modes=modes).labels.tolist() == PATHS[:runs]


def test_a_table_may_have_a_run_for_each_date():
    modes = pd.DataFrame(PATHS[:2], DAYS[:2])
    assert mj.simulate(IDLE, modes=modes).labels.tolist() == PATHS[:2]


def test_dates_that_descend_are_warned_of():
    backwards = pd.Series(PATHS[0], DAYS)[::-1]
    for modes in backwards, [backwards], backwards.to_frame():
        with pytest.warns(UserWarning, match="modes is read in row order"):
            mj.simulate(IDLE, runs=1, modes=modes)
    with pytest.warns(UserWarning, match="zeta is read in row order"):
        mj.simulate(IDLE, runs=1, zeta=pd.Series([0, 1, 1, 1], [*DAYS, "29/04/2031"]))


def test_zeta_goes_by_its_labels():
    runs = mj.simulate(idle(1), runs=1, zeta=pd.Series({"d0": 1, "x0": 10}))
    assert runs.states.ravel().tolist() == [10, 11]


def test_a_gap_or_a_boolean_is_no_mode():
    gappy = np.ma.array([0, 1, 0], mask=[0, 1, 0])
    for modes in gappy, [gappy], list(gappy), pd.Series(["up", None, "up"]):
        with pytest.raises(ValueError, match="masked"):
            mj.simulate(IDLE, runs=1, modes=modes)
    for modes in [True, False, True], np.ones((1, 3), bool):
        with pytest.raises(ValueError, match="never a position"):
            mj.simulate(IDLE, runs=1, modes=modes)
    with pytest.raises(ValueError, match="never a position"):
        IDLE.start().step(0, True)
    with pytest.raises(ValueError, match="never a position"):
        IDLE.h(1, (0, True))
