"""Where to put the origin of a problem whose variables are expected to lie far from zero.

The rows A z + b of the specifications are *prescaled*: of order one at the solution. But a plant
that rests at a million, or needs an input of a million to stay there, leaves constants of that size
in b. A solver then takes the problem for infeasible, or crawls. Least squares finds the z at which
they cancel, and `ScaledProblem.near_solution` moves the origin there before the first run.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_mjls.backends.standard_form import ConicProblem, Vector
from pyomo_mjls.solvers.continuous.collinearity import gram_products
from pyomo_mjls.solvers.continuous.equilibration import row_peaks
from pyomo_mjls.support.linalg import as_unit

_FAR = 1e4
"""The origin moves if max |b| > this and max |A z + b| ≤ max |b| / this, in prescaled rows."""

_MAX_NONZEROS = 3e5
"""With more in A, factorising A'A could take as long as the solve, and the origin stays."""

_MAX_PRODUCTS = 1e8
"""The same for the multiplications that form A'A."""

_REGULARISATION = 1e-8
"""Added to the diagonal of A'A, which is singular if some direction changes no row."""


def cancelling_point(scaled: ConicProblem) -> Vector | None:
    """Return a least-squares solution of A z + b = 0, if it cancels the specifications' constants.

    It is fitted to the specifications' rows, the equalities, and the inequalities that fail at
    zero. The result is None if the constants are small, if they do not cancel, or if A is large.
    """
    largest = abs(scaled.b[scaled.prescaled]).max(initial=0.0)
    if (
        not largest > _FAR
        or scaled.A.nnz > _MAX_NONZEROS
        or gram_products(scaled.A) > _MAX_PRODUCTS
    ):
        return None
    fails_at_zero = scaled.is_inequality & (scaled.b < 0)
    rows = np.flatnonzero(scaled.prescaled | scaled.is_equality | fails_at_zero)
    # The user's rows were scaled down by their constants, and would count for nothing. So each is
    # divided by its largest coefficient.
    weights = np.where(scaled.prescaled, 1.0, 1 / as_unit(row_peaks(scaled.magnitudes)))[rows]
    A = sparse.diags_array(weights) @ scaled.A[rows]
    b = weights * scaled.b[rows]

    try:
        factors = splu(sparse.csc_matrix(A.T @ A + _REGULARISATION * sparse.eye_array(A.shape[1])))
    except RuntimeError:  # beside huge entries, round-off has left a pivot of exactly zero
        return None
    z = np.zeros(A.shape[1])
    for _ in range(2):  # a step of iterative refinement removes the bias of the regularisation
        z -= factors.solve(A.T @ (A @ z + b))
    remaining = abs(scaled.values(z)[scaled.prescaled]).max()
    return z if _FAR * remaining <= largest else None
