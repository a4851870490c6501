"""Budgets, polytopes and sets with different centres, against their definitions."""

import json
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_mjls.problem import Ball, Box, Budget, Ellipsoid, Polytope, System, Uncertainty
from pyomo_mjls.problem.sets.geometry.quadratics import quadratics
from pyomo_mjls.problem.sets.stages import as_one_stage, split_by_step

PLANT = System(A=1, B=1, Bd=[[1, 2]], horizon=2)
d = PLANT.d + 0
ROWS = np.random.default_rng(0).normal(size=(9, 4))
CYCLE = np.eye(3, 4) - np.eye(4)[[1, 2, 0]]


def budget(s, radius, total):
    return [cp.abs(s) <= radius, cp.norm1(s / radius) <= total]


# For each name: the sets on a signal, the same as constraints, and the number of free directions.
SETS = {
    "budget": (lambda s: Budget(s, 2, 1.5), lambda s: budget(s, 2, 1.5), 4),
    "small budget": (lambda s: Budget(s - 1, 2, 0.3), lambda s: budget(s - 1, 2, 0.3), 4),
    "rotated budget": (
        lambda s: Budget(ROWS[:5] @ s, 1, 2),
        lambda s: budget(ROWS[:5] @ s, 1, 2),
        4,
    ),
    "partly spent budget": (
        lambda s: [Budget(s, 1, 2), Box(s[0] - 0.7, 0)],
        lambda s: [*budget(s, 1, 2), s[0] == 0.7],
        3,
    ),
    "one-sided budget": (
        lambda s: [Budget(s, 1, 2.5), Polytope(-s, 0)],
        lambda s: [*budget(s, 1, 2.5), s >= 0],
        4,
    ),
    "face of a budget": (
        lambda s: [Budget(s, 1, 2), Polytope(-s[:3].sum(), -2)],
        lambda s: [s >= 0, s <= 1, cp.sum(s) == 2, s[3] == 0],
        2,
    ),
    "end of a budget": (
        lambda s: [Budget(s, 1, 2.5), Polytope(s[0], -1)],
        lambda s: [*budget(s[1:], 1, 1.5), s[0] == -1],
        3,
    ),
    "simplex": (
        lambda s: [Polytope(-s, 0), Polytope(s.sum(), 3)],
        lambda s: [s >= 0, cp.sum(s) <= 3],
        4,
    ),
    "flat simplex": (
        lambda s: [Polytope(-s, 0), Polytope([s.sum(), -s.sum()], [1, -1])],
        lambda s: [s >= 0, cp.sum(s) == 1],
        3,
    ),
    "point": (lambda s: [Polytope(-s, 0), Polytope(s.sum(), 0)], lambda s: [s == 0], 0),
    "cycle": (
        lambda s: [Polytope(CYCLE @ s, [0.1, 0.2, -0.3]), Ball(s, 1)],
        lambda s: [CYCLE[:2] @ s == [0.1, 0.2], cp.norm(s) <= 1],
        2,
    ),
    "dense polytope": (
        lambda s: [Polytope(ROWS @ s, 1), Polytope(-ROWS.sum(axis=0) @ s, 2)],
        lambda s: [ROWS @ s <= 1, -ROWS.sum(axis=0) @ s <= 2],
        4,
    ),
    "far face": (
        lambda s: [Polytope(-s, 0), Polytope(s.sum(), 1), Polytope(s[0] - s[1], 1e12)],
        lambda s: [s >= 0, cp.sum(s) <= 1],
        4,
    ),
    "small in a large box": (
        lambda s: [Box(s, 1e6), Polytope(-s, 0), Polytope(s.sum(), 1)],
        lambda s: [s >= 0, cp.sum(s) <= 1],
        4,
    ),
    "cut box": (
        lambda s: [Box(s, 1), Polytope(s.sum(), 1)],
        lambda s: [cp.abs(s) <= 1, cp.sum(s) <= 1],
        4,
    ),
    "lens": (
        lambda s: [Ball(s, 1), Ellipsoid(s - 0.6, [1, 2, 3, 4])],
        lambda s: [cp.norm(s) <= 1, cp.norm(cp.multiply(np.sqrt([1, 2, 3, 4]), s - 0.6)) <= 1],
        4,
    ),
    "ball in a corner": (
        lambda s: [Box(s, lower=0, upper=1), Ball(s, 1)],
        lambda s: [s >= 0, cp.norm(s) <= 1],
        4,
    ),
    "touching balls": (
        lambda s: [Ball(s[:2], 1), Ball(s[:2] - [2, 0], 1), Box(s[2:], 1)],
        lambda s: [s[:2] == [1, 0], cp.abs(s[2:]) <= 1],
        2,
    ),
    "tall ellipsoid": (
        lambda s: Ball(ROWS @ s - 0.2, 1),
        lambda s: [cp.norm(ROWS @ s - 0.2) <= 1],
        4,
    ),
}


def of(*sets):
    return Uncertainty.of(PLANT, sets)


@pytest.mark.parametrize("name", SETS)
def test_a_set_is_what_its_definition_says_in_any_units_and_origin(name):
    sets, constraints, size = SETS[name]
    s, c = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(c @ s), constraints(s))
    directions, expected, centres = np.vstack([ROWS[:3], np.eye(4)[:1]]), [], []
    for c.value in directions:
        expected.append(problem.solve(solver="CLARABEL"))

    for units, origin in [(np.ones(4), 0), (10.0 ** np.array([-6, 0, 3, 6]), 0), (np.ones(4), 1e6)]:
        uncertainty = of(sets((d - origin) / units))
        assert uncertainty.size == size
        centres.append((uncertainty.centre[1:] - origin) / units)
        rises, points = uncertainty.region.support(directions / units @ uncertainty.basis[1:])
        assert_allclose(directions @ centres[-1] + rises, expected, atol=2e-7)
        members = np.vstack(
            [uncertainty.at(points), uncertainty.sample(5, np.random.default_rng(0))]
        )
        members_in_units = (members[:, 1:] - origin) / units
        assert_allclose((directions * members_in_units[:4]).sum(axis=1), expected, atol=2e-7)
        for zeta, s.value in zip(members, members_in_units, strict=True):
            assert uncertainty.contains(zeta)
            assert max(np.max(each.violation()) for each in problem.constraints) < 1e-7
        assert not uncertainty.contains(members[0] + np.append(0, 1e-4 * directions[0] * units))
    assert_allclose(centres[1:], [centres[0]] * 2, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in SETS if name != "point"])
def test_what_encloses_a_set_holds_on_its_edge(name):
    uncertainty = of(SETS[name][0](d))
    region = uncertainty.region
    points = region.support(np.random.default_rng(0).normal(size=(20, region.size)))[1]
    low, high = region.extent
    assert (low - 1e-9 <= points).all() and (points <= high + 1e-9).all()
    assert max(np.linalg.norm(points @ L.T, axis=1).max() for L in uncertainty.factors) <= 1 + 1e-9
    e, valid, stages = (
        np.insert(points, 0, 1, axis=1),
        quadratics(region),
        as_one_stage(uncertainty),
    )
    plain = np.diff(valid.balance.indptr) == 0
    assert (valid.weights[plain] @ np.einsum("ri,rj->ijr", e, e).reshape(-1, 20)).min() > -1e-9
    assert (np.einsum("ri,sij,rj->rs", e, stages.pieces[0].weights, e) < stages.limits + 1e-9).all()


@pytest.mark.parametrize("name", SETS)
def test_a_set_survives_json_and_pickle(name):
    uncertainty = of(SETS[name][0](d))
    saved = Uncertainty.from_data(json.loads(json.dumps(uncertainty.to_data())))
    for copy in (saved, pickle.loads(pickle.dumps(uncertainty))):
        assert copy.to_data() == uncertainty.to_data()
        assert_array_equal(*(u.sample(3, np.random.default_rng(0)) for u in (copy, uncertainty)))


@pytest.mark.parametrize(
    ("sets", "centre"),
    [
        ([Budget(d - 3, 1, 2), Ball(d - 3, 1.2)], 3),
        ([Box(d - 3, 1), Polytope(d.sum(), 13)], 3),
        ([Polytope(d, 5), Polytope(-d, -1), Polytope(d, 7), Polytope(d.sum(), 100)], 3),
        ([Box(d, lower=0, upper=4), Box(d, lower=2, upper=9)], 3),
        ([Polytope(-d, 0), Polytope(d.sum(), 15)], 3),
        ([Ball(d - 2, 3), Ball(d - 4, 3)], 3),
        # The analytic centre maximises Σ log d_k + log(1 - Σ d_k²).
        ([Polytope(-d, 0), Ball(d, 1)], 6**-0.5),
    ],
)
def test_the_centre(sets, centre):
    assert_allclose(of(sets).centre, [0, *[centre] * 4], rtol=1e-12)


@pytest.mark.parametrize(
    ("sets", "same"),
    [
        (Budget(d, 2, 4), Box(d, 2)),
        (Budget(d, 2, 0), Box(d, 0)),
        (Budget(d, [0.5, 0], 7), Box(d, [0.5, 0])),
        ([Budget(entry, 2, 0.5) for entry in d], Box(d, 1)),
        (Polytope([d, -d], [3] * 4 + [1] * 4), Box(d - 1, 2)),
    ],
)
def test_a_box_is_a_box_however_it_is_written(sets, same):
    assert of(sets).to_data() == of(same).to_data()


def test_for_ever_a_set_bounds_one_step():
    plant = PLANT.replace(horizon=np.inf)
    sets = [Box(plant.d, [1, 0]), Polytope(plant.d, 0.5), Budget(plant.d[0], 1, 0.8)]
    assert Uncertainty.of(plant, sets).contains([0, -0.8, 0])
    with pytest.raises(ValueError, match="Budget's signal"):
        Budget(plant.d, 1, 1)


def test_a_side_that_is_open_and_does_not_act_is_dropped():
    plant = System(A=1, B=1, Bd=[[1, 0]], horizon=1)
    first, second = plant.d[0]
    sets = [Box(first, 1), Polytope(first - second, 0)]
    assert_allclose(Uncertainty.of(plant, sets).basis.T, [[0, 1, 0]])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: of(Polytope(d, 1)), r"leaves d\[0\]\[0\] unbounded"),
        (lambda: of(Polytope(-d, 0), Polytope(d[:3].sum(), 1)), r"leaves d\[1\]\[1\] unbounded"),
        (lambda: of(Polytope(ROWS[:4] @ d, 1), Polytope(ROWS[:4].sum(0) @ d, 1)), "unbounded"),
        (lambda: of(Polytope(d, 0), Polytope(-d, -1e-9)), "empty: no point lies in the Polytope"),
        (lambda: of(Polytope(-d, 0), Polytope(d.sum(), -1e-9)), "empty"),
        (lambda: of(Polytope(1e6 - d, 0), Polytope(d.sum(), 4e6 - 1e-4)), "empty"),
        (lambda: of(Ball(d, 1), Ball(d - 1.001, 1)), "empty: .* the Ball on d"),
        (lambda: of(Budget(d, 1, 2), Polytope(-d, -0.51)), "empty: .* the Budget on d"),
        (lambda: of(Budget(d, 1, 1), Box(d[:2] - 0.6, 0)), "empty: .* outside the Budget"),
        (lambda: of(Box(d, 1), Polytope(0 * d[0], -1)), "empty"),
        (lambda: Budget(d, 1, -1), "budget must not be negative"),
        (lambda: Budget(d, [1, -1, 1, 1], 1), "radius must not be negative"),
        (lambda: Polytope(d, [1, 2, 3]), "upper"),
        (
            lambda: Uncertainty.from_data(of(Box(d, 1)).to_data() | {"inequalities": []}),
            "bound all",
        ),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize(
    "sets",
    [
        lambda p: [Ball(step, 1) for step in p.d],
        lambda p: [Ball(p.zeta - 1, 2)],
        lambda p: [Budget(p.d, [1, 2], 2.5), Ball(p.z, 1)],
        lambda p: [Box(p.d, lower=0, upper=1), Ball(p.d, 1)],
        lambda p: [Polytope(-p.d, 0), Polytope(p.d.sum(), 2)],
        lambda p: [Polytope(-p.d, 0), *(Polytope(step.sum(), 2) for step in p.d)],
        lambda p: [Box(p.d, 1), Box(p.d.sum(), 2)],
        lambda p: Box(p.d, 0),
    ],
)
def test_the_steps_inequalities_hold_and_bound_each_step(sets):
    plant = PLANT.replace(horizon=3)
    uncertainty = Uncertainty.of(plant, sets(plant))
    stages = split_by_step(uncertainty, plant)
    for xi in uncertainty.region.support(
        np.random.default_rng(0).normal(size=(5, uncertainty.size))
    )[1]:
        sums = np.zeros(len(stages.limits))
        for piece in stages.pieces:
            e = np.append(1, xi[piece.columns])
            sums[piece.inequalities] += piece.weights @ e @ e
            assert (np.linalg.eigvalsh(piece.weights[:, 1:, 1:]).sum(axis=1) > 0).sum() >= (
                len(e) > 1
            )
        assert (sums <= stages.limits + 1e-9).all()
        moves = np.concatenate([piece.basis @ xi[piece.columns] for piece in stages.pieces])
        assert_allclose(uncertainty.centre + moves, uncertainty.at(xi))


@pytest.mark.parametrize(
    ("tie", "name"),
    [
        (Box(PLANT.d[1] - PLANT.d[0], 1), "the Box on d"),
        (Ellipsoid(d, ROWS.T @ ROWS), "the Ellipsoid on d"),
        (Box(d[0] - d[2], 0), r"an equality .* on d\[0\]\[0\], d\[1\]\[0\]"),
    ],
)
def test_a_set_that_ties_steps_together_is_named(tie, name):
    with pytest.raises(ValueError, match=f"each step or a sum over steps, but {name}"):
        split_by_step(of(Box(d, 1), tie), PLANT)
