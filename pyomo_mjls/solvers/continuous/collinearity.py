"""Finding columns that nearly cancel, such as the gains on outputs that nearly repeat each other.

Along a direction w with ‖A w‖ = 1 and ‖w‖ = 1e5, the optimum may lie at 1e5 although every row is
of order one. No diagonal scaling shows that. A solver stalls on the way there, with residuals that
are too small to see, unless w itself is one of its coordinates.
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


def weak_directions(problem: ConicProblem) -> tuple[Indices, sparse.csc_array]:
    """Return the collinear columns, and for each a direction w that can take its place.

    Let M be (A; F) with columns of norm one, and M'M = L D L'. Then √D_j is the distance of column
    j from the span of those before it, and M L'⁻¹ e_j is what is left of it. Each w is such a
    L'⁻¹ e_j, in the problem's variables and with ‖(A; F) w‖ = 1.
    """
    n = len(problem.c)
    matrix = sparse.vstack([problem.A, problem.F], format="csr")
    none = np.zeros(0, np.intp), sparse.csc_array((n, 0))
    if n > MAX_COLUMNS or (np.diff(matrix.indptr) ** 2.0).sum() > MAX_PRODUCTS:
        return none

    norms = np.sqrt((matrix**2).sum(axis=0))
    units = 1 / np.where(norms > 0, norms, 1.0)
    M = matrix @ sparse.diags_array(units)
    gram = sparse.csc_matrix(M.T @ M + (DEPENDENT / 10) ** 2 * sparse.eye_array(n))
    try:
        factors = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # round-off has left a pivot of exactly zero
        return none
    pivots = factors.U.diagonal()
    weak = np.flatnonzero((pivots > DEPENDENT**2) & (pivots < COLLINEAR**2))
    if not len(weak) or (factors.perm_r != factors.perm_c).any():
        return none

    # (L D L')⁻¹ L D e_j = L'⁻¹ e_j, which SuperLU gives in the order of the problem's columns.
    columns = np.argsort(factors.perm_c)[weak]
    w = factors.solve(factors.L[:, weak].toarray()[factors.perm_c] * pivots[weak])
    # Entries below the distance itself change little of what is left, and would fill the rows in.
    w[abs(w) < np.sqrt(pivots[weak])] = 0.0
    w[factors.perm_c[:, None] > weak] = 0.0
    w[columns, np.arange(len(weak))] = 1.0
    left = np.linalg.norm(M @ w, axis=0)
    kept = (left > DEPENDENT) & (left < 10 * COLLINEAR)
    return columns[kept], sparse.csc_array(units[:, None] * w[:, kept] / left[kept])
