"""Variables that nearly cancel, or that count only when huge, do not cost a solve its verdict."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_mjls.backends.adapters import Clarabel
from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import Cones, ConicProblem, Point
from pyomo_mjls.solvers import integer
from pyomo_mjls.solvers.continuous import acceptance, attempts
from pyomo_mjls.solvers.continuous.outcome import Check
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.settings import Settings


def least_norm(matrix, offset) -> ConicProblem:
    """Minimise t ≥ ‖(matrix v + offset, 1)‖ over x = (t, v), in the rows of a specification."""
    A = sparse.block_diag([np.ones((1, 1)), np.pad(matrix, [(0, 1), (0, 0)])], format="csr")
    A.eliminate_zeros()
    n_rows, n = A.shape
    return ConicProblem(
        A=sparse.csr_array(A),
        b=np.array([0.0, *offset, 1.0]),
        cones=Cones(second_order=(n_rows,)),
        c=np.eye(n)[0],
        F=sparse.csr_array((0, n)),
        constant=0.0,
        prescaled=np.ones(n_rows, bool),
    )


class NeedsZeros(Check):
    """Refuses a point unless these variables are zero, as a running controller's round-off may."""

    def __init__(self, columns):
        self.columns = columns

    def failure(self, x):
        return "a huge gain" if x[self.columns].any() else None


def settings() -> Settings:
    return Settings({Clarabel: {}})


def one_is_needed(spare: int) -> ConicProblem:
    """Any one of v can cancel the offset. The first does so with the least value, 1e20."""
    return least_norm([[1e-20, *[1e-23] * spare]], [-1.0])


@pytest.mark.parametrize("spare", [1, 2, 20])
def test_needless_huge_variables_are_zero_beside_one_that_is_needed(spare):
    outcome = attempts.solve(one_is_needed(spare), settings(), NeedsZeros(slice(2, None)))
    assert outcome.status is Status.OPTIMAL
    assert outcome.point.x == pytest.approx([1, 1e20, *[0] * spare], rel=1e-3)


def test_the_same_holds_for_the_best_choice_of_a_huge_integer():
    problem = least_norm([[1e-20, 1e-23, 0], [0, 0, 1e-30]], [-1.0, -1.0])
    outcome = integer.solve(problem, np.array([3]), settings(), NeedsZeros([2]))
    assert outcome.status is Status.OPTIMAL
    assert outcome.point.x == pytest.approx([1, 1e20, 0, 1e30], rel=1e-3)


def test_a_needed_huge_variable_is_not_given_up_to_pass_the_check():
    """With any of v at zero the cost is at least √2, where 1 can be had."""
    problem = least_norm(1e-20 * np.eye(30), -np.ones(30))
    outcome = attempts.solve(problem, settings(), NeedsZeros([1]))
    assert outcome.status is Status.INACCURATE
    runs = sum("came out huge" in line for line in outcome.log)
    assert runs <= acceptance.MAX_THINNING_RUNS + 2 * attempts.MAX_FAILED_RECOMPUTATIONS


@pytest.mark.parametrize("size", [1.0, 1e-9, 1e-20])
def test_collinear_columns_are_replaced_however_small_the_objective(size):
    scaled = ScaledProblem.from_data(least_norm([[1, 1], [1, 1 + 1e-4]], [1.0, -1.0]))
    assert len(scaled.collinear[0]) == 1
    refined = scaled.refined_at(Point(np.zeros(3), np.zeros(4)), size, magnify=False)
    columns = refined.problem.A.toarray()
    assert np.linalg.cond(columns / np.linalg.norm(columns, axis=0)) < 10
