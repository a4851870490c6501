import numpy as np
from numpy.testing import assert_allclose

import pyomo_mjls as mj


def test_the_car_stays_in_lane_through_the_fault(example):
    assert abs(example.offsets).max() < example.ROOM / 4
    assert_allclose(example.angles, example.drive.inputs[0], atol=1e-12)


def test_the_bound_covers_a_steady_wind_and_is_not_far_above_it(example):
    runs = mj.simulate(example.controller, 400, 1, [0, 0, 0, 0, example.WIND], steps=400)
    offsets, angles = runs.states[:, 100:-1, 0], runs.inputs[:, 100:, 0]
    average = np.mean(offsets**2 + example.STEERING_WEIGHT * angles**2)
    assert 0.3 * example.m.cost() < average < example.m.cost()


def test_it_draws_a_picture(example):
    assert example.pictures == ["lane_keeping.png"]
