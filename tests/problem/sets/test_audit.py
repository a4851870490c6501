"""The audit accepts each correct reduction, and catches faults that are planted in one."""

import copy
import dataclasses
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_mjls as mj
from pyomo_mjls.problem import Ball, Box, Budget, Ellipsoid, Polytope, System, Uncertainty
from pyomo_mjls.problem.sets.audit import audit, is_stated_member
from pyomo_mjls.problem.sets.geometry.region import Region
from tests.problem.sets.test_intersections import PLANT, ROWS, SETS, d

KINDS = {name: sets for name, (sets, _, _) in SETS.items()} | {
    "box": lambda s: Box(s, lower=[0, -1, 2, 3], upper=3),
    "tangent": lambda s: [Ball(s, 1), Polytope(-ROWS[0] @ s, -np.linalg.norm(ROWS[0]))],
    "spent ball": lambda s: [Ball(s, 1), Box(s[:2] - [0.6, 0.8], 0)],
    "chord": lambda s: [Ball(s, 1), Box(ROWS[:3] @ s - 0.1, 0)],
    "singular covariance": lambda s: Ellipsoid.from_covariance(s, ROWS[:2].T @ ROWS[:2], 0.9),
}
POINTS = {"point", "tangent", "spent ball"}


def shrunk(uncertainty):
    return uncertainty.unchecked_copy(sparse_basis=0.9999 * uncertainty.sparse_basis)


def shifted(uncertainty):
    return uncertainty.unchecked_copy(centre=uncertainty.centre + 1e-3 * uncertainty.basis[:, 0])


def without_a_direction(uncertainty):
    families = uncertainty.region.families
    cut = [dataclasses.replace(family, matrix=family.matrix[:, 1:]) for family in families]
    region = Region.of(uncertainty.size - 1, (part.take(~part.is_constant) for part in cut))
    return uncertainty.unchecked_copy(sparse_basis=uncertainty.sparse_basis[:, 1:], region=region)


def with_tighter_inequalities(uncertainty):
    families = uncertainty.region.families
    tighter = [dataclasses.replace(family, matrix=1.001 * family.matrix) for family in families]
    return uncertainty.unchecked_copy(region=Region.of(uncertainty.size, tighter))


@pytest.mark.parametrize("name", KINDS)
def test_a_correct_reduction_is_not_doubted_in_any_units(name):
    for units, origin in [(1, 0), (10.0 ** np.array([-6, 0, 3, 6]), 0), (1, 1e6)]:
        found = audit(PLANT, Uncertainty.of(PLANT, KINDS[name]((d - origin) / units)))
        assert found.doubt is None
        assert found.missed.shape == (0, PLANT.n_zeta)


@pytest.mark.parametrize("name", [name for name in KINDS if name not in POINTS])
def test_a_planted_fault_is_shown_by_members_that_it_leaves_out(name):
    correct = Uncertainty.of(PLANT, KINDS[name](d))
    for fault in (shrunk, shifted, without_a_direction, with_tighter_inequalities):
        faulty = fault(correct)
        found = audit(PLANT, faulty)
        assert found.doubt and len(found.missed), fault
        for zeta in found.missed:
            assert correct.contains(zeta, 1e-5)
            assert not Uncertainty(faulty.centre, faulty.sparse_basis, faulty.region).contains(zeta)


def test_a_cap_that_was_taken_for_one_point_is_caught():
    stated = Uncertainty.of(PLANT, [Box(d, lower=0, upper=1e8), Ball(d, 1.5)]).stated
    point = Uncertainty.of(PLANT, Box(d - 0.5, 0)).unchecked_copy(stated=stated)
    missed = audit(PLANT, point).missed
    assert missed.sum(axis=1).max() > 2.8  # of 3, where the point has 2
    assert missed.min() > -1e-8
    assert np.linalg.norm(missed, axis=1).max() < 1.5 + 1e-8


def test_a_point_outside_the_stated_set_covers_nothing():
    stated = Uncertainty.of(PLANT, Box(d, 1)).stated
    assert audit(PLANT, Uncertainty.of(PLANT, Box(d - 1e9, 0)).unchecked_copy(stated=stated)).doubt


def test_a_larger_set_covers_the_stated_one():
    uncertainty = Uncertainty.of(PLANT, [Ball(d, 1), Box(d, 0.8), Budget(d, 1, 1.5)])
    larger = uncertainty.unchecked_copy(sparse_basis=2 * uncertainty.sparse_basis)
    assert audit(PLANT, larger).doubt is None


def test_a_direction_may_be_left_out_only_if_it_does_not_act():
    plant = System(A=1, B=1, Bd=[[1, 1, 0]], horizon=1)
    step = plant.d[0]
    uncertainty = Uncertainty.of(plant, [Box(step[:2].sum(), 1), Polytope(step[0] + step[2], -5)])
    assert uncertainty.size == 1
    assert audit(plant, uncertainty).doubt is None
    assert audit(plant, shrunk(uncertainty)).doubt
    assert audit(System(A=1, B=1, Bd=[[1, 2, 0]], horizon=1), uncertainty).doubt


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_number_that_is_not_finite_is_doubted(bad):
    uncertainty = Uncertainty.of(PLANT, Box(d, 1))
    basis = sparse.csr_array(np.where(uncertainty.basis, bad, 0))
    assert audit(PLANT, uncertainty.unchecked_copy(sparse_basis=basis)).doubt
    assert not is_stated_member(PLANT, uncertainty, np.array([0, bad, 0, 0, 0]))


@pytest.mark.parametrize(
    ("zeta", "is_member"),
    [
        ([0, 0.6, 0.8, 0, 0], True),
        ([0, 0.6, 0.8001, 0, 0], False),  # the ball
        ([0, 0.5, 0.5, 0.5, 0.001], False),  # the budget
        ([0, -1e-6, 0, 0, 0], False),  # the near side of the box
        ([0, 0, 0, 0, 0.2001], False),  # the face
        ([1e-9, 0, 0, 0, 0], False),  # no set touches z
    ],
)
def test_membership_follows_the_definitions(zeta, is_member):
    sets = [Ball(d, 1), Budget(d, 1, 1.5), Box(d, lower=0, upper=1e20), Polytope(d[3], 0.2)]
    assert is_stated_member(PLANT, Uncertainty.of(PLANT, sets), np.array(zeta)) == is_member


def test_a_saved_set_is_its_own_statement():
    saved = Uncertainty.from_data(Uncertainty.of(PLANT, Ball(d, 1)).to_data())
    assert audit(PLANT, saved).doubt is None
    assert is_stated_member(PLANT, saved, np.array([0, 1, 0, 0, 0]))
    assert not is_stated_member(PLANT, saved, np.array([0, 1, 0.1, 0, 0]))


@pytest.mark.parametrize(
    "twin", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_the_stated_sets_survive_copies(twin):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=PLANT, uncertainty=Ball(d, 1))
    for variable in m.component_data_objects(pyo.Var):
        variable.value = 0
    controller = twin(m).policy.controller()
    for uncertainty in (controller.uncertainty, controller.over(Box(d, 2)).uncertainty):
        assert audit(controller.system, uncertainty).doubt is None
        assert audit(controller.system, shrunk(uncertainty)).doubt


def test_common_sets_need_no_solver_over_a_long_horizon(monkeypatch):
    plant = PLANT.replace(horizon=1000)
    sets = [Box(plant.d, lower=-1, upper=2), Budget(plant.d, 3, 5), Ball(plant.d, 4)]
    uncertainty = Uncertainty.of(plant, sets)
    monkeypatch.setattr("pyomo_mjls.problem.sets.containment.extremes.solve_conic", pytest.fail)
    assert audit(plant, uncertainty).doubt is None
