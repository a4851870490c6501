"""Finding columns that nearly cancel, such as the gains on outputs that nearly repeat each other.

Along a direction w with ‖A w‖ = 1 and ‖w‖ = 1e5, the optimum may lie at 1e5 although every row is
of order one. No diagonal scaling shows that. A solver stalls on the way there, with residuals that
are too small to see, unless w itself is one of its coordinates.

So `optimality` counts the dual residual along each such w in the objective's error, and a rescaling
makes w a coordinate. A and F are the matrices of the constraints and of the objective's squares.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_mjls.backends.standard_form import ConicProblem, Indices

COLLINEAR = 1e-2
"""A column of norm one is collinear with others if it lies this near to their span."""

DEPENDENT = 3e-7
"""A column that lies nearer is taken to be in the span. The Gram matrix resolves no more."""

MAX_PRODUCTS = 1e6
"""The search is not made if forming the Gram matrix takes more multiplications."""

MAX_COLUMNS = 5000
"""Nor is it made for more columns, whose factor could be dense."""


def gram_products(matrix: sparse.csr_array) -> float:
    """Return the multiplications that form M'M: the sum over M's rows of (non-zeros)²."""
    return (np.diff(matrix.indptr) ** 2.0).sum()


def near_null_directions(problem: ConicProblem) -> tuple[Indices, sparse.csc_array]:
    """Return the k collinear columns, and as (n, k) the directions w that can take their places.

    Let M be (A; F) with columns of norm one, and M'M = L D L'. Then √D_j is the distance of column
    j from the span of those before it, and M L'⁻¹ e_j is its part orthogonal to them. Each w is
    such a L'⁻¹ e_j, in the problem's variables and with ‖(A; F) w‖ = 1.
    """
    n = len(problem.c)
    matrix = sparse.vstack([problem.A, problem.F], format="csr")
    none = np.zeros(0, np.intp), sparse.csc_array((n, 0))
    if n > MAX_COLUMNS or gram_products(matrix) > MAX_PRODUCTS:
        return none

    norms = np.sqrt((matrix**2).sum(axis=0))
    units = 1 / np.where(norms > 0, norms, 1.0)
    M = matrix @ sparse.diags_array(units)
    # The shift keeps the pivots of dependent columns positive. SuperLU, held to diagonal pivots,
    # then gives L and U = D L'.
    gram = sparse.csc_matrix(M.T @ M + (DEPENDENT / 10) ** 2 * sparse.eye_array(n))
    try:
        factors = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # round-off has left a pivot of exactly zero
        return none
    # The factors are in SuperLU's own order, in which column j has the place perm_c[j].
    pivots = factors.U.diagonal()
    small = np.flatnonzero((pivots > DEPENDENT**2) & (pivots < COLLINEAR**2))
    if not len(small) or (factors.perm_r != factors.perm_c).any():
        return none

    # (L D L')⁻¹ L D e_j = L'⁻¹ e_j, which SuperLU gives in the order of the problem's columns.
    columns = np.argsort(factors.perm_c)[small]
    w = factors.solve(factors.L[:, small].toarray()[factors.perm_c] * pivots[small])
    # Entries below the distance itself change M w little, and would fill the rows in.
    w[abs(w) < np.sqrt(pivots[small])] = 0.0
    # L'⁻¹ is unit upper triangular, which the solve has kept only to round-off.
    w[factors.perm_c[:, None] > small] = 0.0
    w[columns, np.arange(len(small))] = 1.0
    distances = np.linalg.norm(M @ w, axis=0)
    kept = (distances > DEPENDENT) & (distances < 10 * COLLINEAR)
    return columns[kept], sparse.csc_array(units[:, None] * w[:, kept] / distances[kept])
