"""Steering the order in which an interior-point solver factorises many small cones.

Each iteration factorises [[P, A'], [A, -H]], where H has a dense block for each semidefinite cone.
The order is that of minimum degree. A variable that stands in a few rows of two cones has a low
degree, so it goes first and joins the cones' blocks. Along a tree of cones, such joins grow into
huge dense blocks.

Where a cone reads few variables, its own block should go first. That links those variables to each
other. So these links are written into P beforehand, as explicit zeros. They change no number, but
the variables then have the higher degree.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.standard_form import ConicProblem

FEW_VARIABLES = 2.0
"""Links pay only if the cones read at most so many variables for each of their rows."""

MANY_READERS = 4
"""They pay only if, of all pairs of a cone and a variable that it reads, over a quarter have a
variable that so many cones read. Otherwise the cones form a thin chain, whose joins stay small."""


def upper_quadratic(
    problem: ConicProblem, zeros: sparse.coo_array | None = None
) -> sparse.csc_matrix:
    """Return the upper triangle of P = F'F, with a zero stored in the places of any `zeros`."""
    P = sparse.triu(problem.F.T @ problem.F, format="coo")
    if zeros is None:
        return sparse.csc_matrix(P)
    # A sum of sparse matrices would drop the zeros.
    places = np.append(P.row, zeros.row), np.append(P.col, zeros.col)
    return sparse.csc_matrix((np.append(P.data, np.zeros(zeros.nnz)), places), P.shape)


def links(problem: ConicProblem) -> sparse.coo_array | None:
    """Return the pairs of variables that share a cone, as an upper triangle, if linking pays."""
    sizes = np.array(problem.cones.semidefinite, np.intp)
    # One row for each semidefinite cone, with an entry for each variable that it reads.
    entries = problem.A[len(problem.b) - sizes.sum() :].tocoo()
    owners = np.repeat(np.arange(len(sizes)), sizes)[entries.row]
    shape = len(sizes), len(problem.c)
    reads = sparse.csr_array((np.ones(len(owners), bool), (owners, entries.col)), shape)
    per_row = np.diff(reads.indptr) / sizes
    readers = np.bincount(reads.indices)[reads.indices]
    is_wide = 4 * np.count_nonzero(readers >= MANY_READERS) > len(readers)
    if not is_wide or np.average(per_row, weights=sizes**2) > FEW_VARIABLES:
        return None
    reads = reads[np.flatnonzero(per_row <= 2 * FEW_VARIABLES)]  # not a cone that sums many others
    return sparse.triu(reads.T @ reads, format="coo")
