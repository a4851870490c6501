"""Systems and signals over very many steps, and for ever."""

import copy
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyomo_mjls.problem import Box, MarkovChain, System, Uncertainty, concatenate, sum_squares
from tests.growth import peak_bytes

LINK = MarkovChain([[0.9, 0.1], [0.5, 0.5]], "up", labels=["up", "down"])
DATA = {"A": np.eye(2), "B": {"up": [0, 1], "down": 0}, "Bd": np.eye(2), "chain": LINK}
ENDLESS = System(**DATA, horizon=math.inf, disturbance_names=["wind", "slope"])
x, u, d = ENDLESS.x, ENDLESS.u, ENDLESS.d


def test_what_repeats_is_stored_once():
    def build():
        system = System(**DATA, drift=[1, 2], horizon=10**6).replace(x0=[1, 0])
        twin = pickle.loads(pickle.dumps(copy.deepcopy(system).with_values(float)))
        assert_array_equal(twin.B[-1], [[[0], [1]], [[0], [0]]])

    assert peak_bytes(build) < 10**6


def test_a_step_of_a_long_signal_costs_no_more_than_one_of_a_short_one():
    system = System(**DATA, horizon=10**5)
    changes = system.x[1:] - system.x[:-1]
    assert peak_bytes(lambda: (system.x[777] - 1, system.x[5:9, 0], changes[3])) < 10**5


def test_an_endless_system_has_one_time():
    assert (ENDLESS.horizon, ENDLESS.B.shape, ENDLESS.n_zeta) == (math.inf, (1, 2, 2, 1), 4)
    assert_array_equal(ENDLESS.replace(horizon=3).replace(horizon=np.inf).B, ENDLESS.B)
    labels = concatenate([x[1] - x[0], u[:2]]).entry_labels()
    assert [label.time for label in labels] == [1, 1, 0, 1]


@pytest.mark.parametrize("wind", [d[0]["wind"], d[3, "wind"], d[:, "wind"], (2 * d)[0] / 2])
def test_a_set_on_any_step_bounds_the_one_disturbance(wind):
    uncertainty = Uncertainty.of(ENDLESS, [Box(wind - 1, 2), Box(d[0, "slope"], 0)])
    assert uncertainty.contains([0, 0, 2.9, 0])
    assert not uncertainty.contains([0, 0, -1.1, 0])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: x[-1], "no last step"),
        (lambda: x[:-1], "no last step"),
        (lambda: u[32], "times 0 to 31"),
        (lambda: x[1::2], "has no end"),
        (lambda: x[1:].sum(), "all the steps"),
        (lambda: ENDLESS.w, "w takes in all the steps"),
        (lambda: sum_squares(x - 1), "sum_squares takes in all the steps"),
        (lambda: u[:, 0].sum(), "all the steps"),
        (lambda: list(u), "loop"),
        (lambda: x - x[0][0], "all the steps"),
        (lambda: d[1] - d[0], "two steps of d"),
        (lambda: d[:2], "two steps of d"),
        (lambda: ENDLESS.replace(drift=np.ones((3, 1, 2))), "nothing may vary with time"),
        (lambda: ENDLESS.replace(horizon=-math.inf), "horizon must be finite"),
    ],
)
def test_what_has_no_meaning_for_ever_is_refused(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
