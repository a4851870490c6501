"""A number that is not finite decides no verdict, wherever in an answer it stands."""

import itertools
from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy import sparse

from pyomo_mjls.backends.adapters import Adapter, Answer, Clarabel
from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem, Point
from pyomo_mjls.solvers.continuous import attempts
from pyomo_mjls.solvers.continuous.certificates import certificate
from pyomo_mjls.solvers.continuous.feasibility import projected
from pyomo_mjls.solvers.continuous.optimality import residuals
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.support.linalg import zero_if_cancelled

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NOT_FINITE = [np.nan, np.inf, -np.inf]


def at_least_one(cone):
    """Minimise x subject to x ≥ 1, stated in a cone."""
    slopes, offset = {
        Cone.NONNEGATIVE: ([1], [-1]),
        Cone.SECOND_ORDER: ([1, 0], [0, 1]),
        Cone.ROTATED: ([1, 0, 0], [0, 0.5, 1]),
        Cone.SEMIDEFINITE: ([1, 0, 0], [0, np.sqrt(2), 1]),
    }[cone]
    matrix = sparse.csr_array(np.array(slopes, float)[:, None])
    return ConicProblem.of(np.ones(1), [Membership(cone, matrix, np.array(offset, float))])


def answering(claim, number):
    """Return a solver that makes one claim, with the same number in every entry."""

    class Broken(Adapter):
        name = "scs"

        @classmethod
        def accepts(cls, option):
            return False

        def solve(self, seconds):
            x, y = (np.full(len(like), number) for like in (self.problem.c, self.problem.b))
            return Answer(claim, "broken", 1, x, y)

    return Broken


cones = pytest.mark.parametrize("cone", list(Cone)[1:])


@cones
def test_no_claim_stands_on_such_an_answer(cone):
    claims = Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.INACCURATE
    for claim, number in itertools.product(claims, [*NOT_FINITE, 1e300, -1e300]):
        outcome = attempts.solve(at_least_one(cone), Settings({answering(claim, number): {}}))
        assert outcome.status is Status.FAILED
        assert outcome.lower_bound == -np.inf


@cones
def test_the_next_solver_takes_over(cone, monkeypatch):
    solvers = [(answering(Status.INFEASIBLE, np.nan), {}), (Clarabel, {})]
    monkeypatch.setattr(Settings, "plan", lambda *_: solvers)
    outcome = attempts.solve(at_least_one(cone), Settings())
    assert outcome.status is Status.OPTIMAL
    assert outcome.point.x == pytest.approx([1])


@cones
@pytest.mark.parametrize("number", NOT_FINITE)
def test_each_check_fails_on_its_own(cone, number):
    problem = at_least_one(cone)
    scaled = ScaledProblem.from_data(problem)
    ones = np.ones(len(problem.b))
    spoilt = np.append(ones[:-1], number)
    with np.errstate(all="ignore"):
        assert np.isnan(project(problem.cones, spoilt)).all()
        assert certificate(scaled, spoilt) is None
        assert projected(problem, np.array([number]), np.ones(1), ones) is None
        for point in Point(np.array([number]), ones), Point(np.ones(1), spoilt):
            found = residuals(scaled, point)
            assert found.primal == found.dual == found.objective == np.inf
            assert not np.isnan(astuple(found)).any()


@pytest.mark.parametrize("number", [np.nan, np.inf, 0.0])
def test_a_scale_that_overflowed_is_not_used(number, monkeypatch):
    from_data = ScaledProblem.from_data

    def spoilt(problem, **keywords):
        return replace(from_data(problem, **keywords), columns=np.array([number]))

    monkeypatch.setattr(ScaledProblem, "from_data", spoilt)
    outcome = attempts.solve(at_least_one(Cone.NONNEGATIVE).without_objective(), Settings())
    assert outcome.status is Status.FAILED


def test_an_overflow_is_not_taken_for_a_cancellation():
    assert zero_if_cancelled(np.array([np.inf, 1.0]), np.full(2, np.inf)).tolist() == [np.inf, 1.0]
