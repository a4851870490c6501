import pytest


@pytest.mark.parametrize("name", ["short", "long"])
def test_the_costs_are_the_published_ones(example, name):
    costs = [m.cost() for m in getattr(example, name)]
    assert costs == pytest.approx([8.858430, 23.954007, 7.899659], rel=1e-5)


def test_the_average_cost_for_ever_is_the_one_that_they_imply(example):
    assert example.endless.cost() == pytest.approx(example.implied, rel=1e-5)


def test_it_draws_a_picture(example):
    assert example.pictures == ["samuelson.png"]
