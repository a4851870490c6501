"""Reading A_noise and B_noise."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyomo_mjls import MarkovChain, System

CHAIN = MarkovChain([[0.5, 0.5], [0.5, 0.5]], 0, labels=["a", "b"])


@pytest.mark.parametrize("leading", [(), (2,), (3, 1), (3, 2)])
def test_they_are_shaped_like_their_matrices_with_one_more_axis(leading):
    given = np.random.default_rng(0).normal(size=(*leading, 2, 1, 4))
    plant = System(A=np.eye(2), B=[[0], [1]], B_noise=given.tolist(), chain=CHAIN, horizon=3)
    for same in plant, plant.replace(x0=1), pickle.loads(pickle.dumps(plant)):
        assert_array_equal(same.B_noise, np.broadcast_to(given, (3, 2, 2, 1, 4)))
        assert same.A_noise.shape == (3, 2, 2, 2, 4)
        assert same.Bs.shape == (3, 2, 2, 4)


def test_numbers_dicts_and_tables():
    assert System(A=1, A_noise=0.1, horizon=1).A_noise.tolist() == [[[[[0.1]]]]]
    by_mode = System(A=1, A_noise={"b": [0.1, 0.2], "a": 0}, chain=CHAIN, horizon=1)
    assert by_mode.A_noise[0, :, 0, 0].tolist() == [[0, 0], [0.1, 0.2]]
    table = pd.DataFrame([[1, 2], [3, 4]], index=["bonds", "stocks"])
    plant = System(A=1, B=[[1, 1]], B_noise=table, input_names=["stocks", "bonds"], horizon=1)
    assert plant.B_noise[0, 0, 0].tolist() == [[3, 4], [1, 2]]


def test_a_list_of_matrices_may_be_meant_otherwise():
    with pytest.warns(UserWarning, match="list of 2 matrices"):
        System(A=np.eye(2), A_noise=[0.1 * np.eye(2), 0.3 * np.eye(2)], chain=CHAIN, horizon=3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"A_noise": np.eye(2)}, r"one more axis.*\[\.\.\., None\]"),
        ({"A_noise": np.ones((2, 2, 1)), "Bs": np.eye(2)}, "noise term.*share one e"),
        ({"A_noise": np.ones((2, 2, 1)), "B_noise": np.ones((2, 1, 3))}, "share one e"),
        ({"A_noise": np.full((2, 2, 1), np.nan)}, "A_noise"),
        ({"A_noise": {"a": np.ones((2, 2, 1)), "b": np.ones((2, 2, 2))}}, "in every mode"),
    ],
)
def test_what_does_not_fit_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        System(A=np.eye(2), B=[[0], [1]], **data, chain=CHAIN, horizon=3)
