"""Where to put the origin of a problem whose variables are expected to lie far from zero.

A plant that rests at a million, or needs an input of a million to stay there, leaves such constants
in the specifications' rows, although those are of order one at the solution. A solver then takes
the problem for infeasible, or crawls. Least squares finds the point at which the constants cancel.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_mjls.backends.standard_form import ConicProblem, Vector
from pyomo_mjls.support.linalg import as_unit

_FAR = 1e4
"""The origin moves if the largest constant is above this, and becomes so many times smaller."""

_MOST_NONZEROS = 3e5
_MOST_PRODUCTS = 1e8
"""Beyond these, in A and in forming A'A, the factorisation could take as long as the solve."""

_DAMPING = 1e-8
"""It settles the directions that no row reads, and a second step removes its bias from the rest."""


def cancelling_point(scaled: ConicProblem) -> Vector | None:
    """Return a least-squares solution of A z + b = 0, if it cancels the specifications' constants.

    The rows are the specifications', the equalities, and the inequalities that fail at zero.
    """
    largest = abs(scaled.b[scaled.prescaled]).max(initial=0.0)
    if not largest > _FAR or scaled.A.nnz > _MOST_NONZEROS:
        return None
    if (np.diff(scaled.A.indptr) ** 2.0).sum() > _MOST_PRODUCTS:
        return None
    numbers = np.arange(len(scaled.b))
    is_pressing = (numbers < scaled.cones.zero) | ((numbers < scaled.cones.linear) & (scaled.b < 0))
    rows = np.flatnonzero(scaled.prescaled | is_pressing)
    # The user's rows were scaled down by their constants, and would count for nothing.
    peaks = scaled.magnitudes[rows].max(axis=1).toarray().ravel()
    weights = np.where(scaled.prescaled[rows], 1.0, 1 / as_unit(peaks))
    A = sparse.diags_array(weights) @ scaled.A[rows]
    b = weights * scaled.b[rows]

    damped = splu(sparse.csc_matrix(A.T @ A + _DAMPING * sparse.eye_array(A.shape[1])))
    z = np.zeros(A.shape[1])
    for _ in range(2):
        z -= damped.solve(A.T @ (A @ z + b))
    left = abs(scaled.values(z)[scaled.prescaled]).max()
    return z if _FAR * left <= largest else None
