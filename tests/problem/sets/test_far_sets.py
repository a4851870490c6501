"""Far sides, huge sets, tiny sets and mixed scales leave an intersection as it is."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj
from pyomo_mjls.problem import Ball, Box, Budget, Polytope, System, Uncertainty
from pyomo_mjls.problem.sets.audit import audit, is_stated_member
from tests.problem.sets.random_sets import random_case

PLANT = System(A=1, B=1, Bd=-1, horizon=4)
d = PLANT.d + 0
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def range_of_the_total(sets):
    uncertainty = Uncertainty.of(PLANT, sets)
    assert audit(PLANT, uncertainty).doubt is None
    total = uncertainty.basis[1:].sum(axis=0)
    fall, rise = uncertainty.region.support(np.array([-total, total]))[0]
    return uncertainty.centre.sum() + np.array([-fall, rise])


@pytest.mark.parametrize("far", [1e8, 1e12, 1e20, 1e300])
@pytest.mark.parametrize(
    ("sets", "ends"),
    [
        (lambda far: [Box(d, lower=0, upper=far), Ball(d, 1.5)], (0, 3)),
        (lambda far: [Box(d, lower=-0.25, upper=far), Ball(ROTATION @ d, 1.5)], (-1, 3)),
        (lambda far: [Box(d, lower=-0.25, upper=far), Box(d, lower=-far, upper=1)], (-1, 4)),
        (lambda far: [Box(d - far, far), Budget(d, 1, 2.5)], (0, 2.5)),
        (lambda far: [Budget(d - far, far, 4), Ball(d, 1.5)], (0, 3)),
        (lambda far: [Polytope(-d, 0), Box(d.sum(), lower=-far, upper=3)], (0, 3)),
        (lambda far: [Ball(d - far / 2, far), Box(d, 1)], (0, 4)),
        (lambda far: [Ball(d - 7, far), Ball(d - 1, 1), Ball(d, 1.5)], (2, 3)),
    ],
)
def test_what_is_far_away_changes_nothing(sets, ends, far):
    assert_allclose(range_of_the_total(sets(far)), ends, atol=1e-6)


@pytest.mark.parametrize("size", [0, 5e-324, 1e-310, 1e-200, 1e200])
@pytest.mark.parametrize(
    ("sets", "ends"),
    [
        (lambda r: Box(d, r), (-4, 4)),
        (lambda r: Box(d, lower=0, upper=r), (0, 4)),
        (lambda r: Budget(d, r, 2), (-2, 2)),
        (lambda r: [Polytope(-d, 0), Polytope(d.sum(), r)], (0, 1)),
        (lambda r: [Box(d, lower=0, upper=1e300), Ball(ROTATION @ d, r)], (0, 2)),
    ],
)
def test_a_set_may_have_any_size(sets, ends, size):
    found = range_of_the_total(sets(size))
    assert_allclose(found, size * np.array(ends), atol=1e-6 * size + 1e-249)


def test_a_narrow_coordinate_survives_an_equality_with_wide_ones():
    uncertainty = Uncertainty.of(
        PLANT, [Box(d, lower=0, upper=[1e-30, 1, 1, 1]), Box(d.sum() - 2, 0)]
    )
    rise = uncertainty.region.support(uncertainty.basis[[1]])[0]
    assert_allclose(uncertainty.centre[1] + rise, 1e-30, rtol=1e-6)


def test_a_shallow_cap_is_not_a_point():
    depth = 1e-9
    uncertainty = Uncertainty.of(PLANT, [Ball(d, 1), Polytope(-d[0], depth - 1)])
    assert_allclose(uncertainty.region.support(uncertainty.basis[[2]])[0], (2 * depth) ** 0.5, 1e-4)


def test_a_near_side_that_an_uncut_far_side_blurs_moves_outwards_and_is_reported():
    with pytest.warns(UserWarning, match="side at -1 but reaches 5e.19"):
        uncertainty = Uncertainty.of(PLANT, Box(d, lower=-1, upper=1e20))
    assert (uncertainty.centre - uncertainty.basis.sum(axis=1))[1:].max() <= -1
    assert "lost in round-off" in audit(PLANT, uncertainty).doubt
    assert range_of_the_total(Box(d, lower=1e-20, upper=1)) == pytest.approx([0, 4])


@pytest.mark.parametrize("seed", [*range(20), 1014])
def test_random_sets_have_the_support_function_of_their_definition(seed):
    case = random_case(seed)
    uncertainty = Uncertainty.of(case.plant, case.sets)
    directions = np.random.default_rng(seed).normal(size=(3, 4))
    basis = uncertainty.basis[1:] / case.units[:, None]
    centre = (uncertainty.centre[1:] - case.origin) / case.units

    rises, points = uncertainty.region.support(directions @ basis)

    assert_allclose(directions @ centre + rises, case.support(directions), atol=1e-6)
    assert all(is_stated_member(case.plant, uncertainty, zeta) for zeta in uncertainty.at(points))
    assert audit(case.plant, uncertainty).doubt is None


@pytest.mark.parametrize("far", [1e8, 1e300])
def test_a_stock_covers_four_losses_that_share_a_ball(far):
    m = pyo.ConcreteModel()
    m.reserve = pyo.Var()
    sets = [mj.Ball(d, 1.5), mj.Box(d, lower=0, upper=far)]
    m.policy = mj.AffinePolicy(system=PLANT, uncertainty=sets, open_loop=True)
    m.idle = mj.RobustMeanBound(policy=m.policy, signal=PLANT.u, lower=0, upper=0)
    m.cover = mj.RobustMeanBound(policy=m.policy, signal=PLANT.x, lower=-m.reserve)
    m.cost = pyo.Objective(expr=m.reserve)

    pyo.SolverFactory("mjls").solve(m)

    assert m.reserve.value == pytest.approx(4 * 1.5 / 2, rel=1e-5)
    assert mj.verify(m).ok


@pytest.mark.parametrize("far", [1e8, 1e300])
def test_for_ever_a_far_side_leaves_the_average_loss_to_the_ball(far):
    plant = mj.System(A=0.5, B=0, Bd=[[1, 1]], horizon=np.inf)
    m = pyo.ConcreteModel()
    m.loss = pyo.Var()
    sets = [mj.Ball(plant.d[0], 1), mj.Box(plant.d, lower=0, upper=far)]
    m.policy = mj.AffinePolicy(system=plant, uncertainty=sets)
    m.average = mj.RobustAverageQuadratic(policy=m.policy, form=plant.x[0].sum(), bound=m.loss)
    m.cost = pyo.Objective(expr=m.loss)

    pyo.SolverFactory("mjls").solve(m)

    assert m.loss.value == pytest.approx(2**0.5 / (1 - 0.5), rel=1e-5)
    assert mj.verify(m).ok
