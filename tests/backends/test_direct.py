"""Conic solves and the completion of squares, below Pyomo."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership, smat, svec
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.support.squares import SumOfSquares


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_largest_eigenvalue_and_its_vector(solver):
    M = np.array([[2.0, 1, 0.5], [1, 3, -1], [0.5, -1, 1]])
    above = Membership(Cone.SEMIDEFINITE, svec(np.eye(3))[:, None], -svec(M))
    positive = Membership(Cone.NONNEGATIVE, np.ones((1, 1)), np.zeros(1))
    answer = solve_conic(ConicProblem.of([1], [above, positive]), solver)
    values, vectors = np.linalg.eigh(M)
    assert answer.x == pytest.approx([values[-1]])
    assert smat(answer.y[1:]) == pytest.approx(np.outer(vectors[:, -1], vectors[:, -1]), abs=1e-6)


@pytest.mark.parametrize("target", [1.0, 1e6, 1e7])
def test_completing_the_square_keeps_a_small_constant(target):
    S = sparse.csr_array([[1.0, 0.0]])
    expanded = SumOfSquares(S, np.zeros(1), np.array([-2 * target, 3]), target**2 + 0.125)
    completed = expanded.shifted(expanded.completing_shift())
    assert (*completed.offset, *completed.slope, completed.constant) == (-target, 0, 3, 0.125)
