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

FEW_VARIABLES = 1.2
"""A cone should go first if it reads at most so many variables for each of its rows."""

LEAST_SHARE = 0.5
"""Links are written only if such cones have this share of all the dense entries in H."""


def upper_quadratic(problem: ConicProblem) -> sparse.csc_matrix:
    """Return the upper triangle of P = F'F, which is how solvers take it."""
    return sparse.csc_matrix(sparse.triu(problem.F.T @ problem.F))


def quadratic_with_links(problem: ConicProblem) -> sparse.csc_matrix:
    """Return `upper_quadratic`, with a zero for each link, where links pay."""
    P = upper_quadratic(problem).tocoo()
    sizes = np.array(problem.cones.semidefinite, np.intp)
    # One row for each semidefinite cone, with an entry for each variable that it reads.
    entries = problem.A[len(problem.b) - sizes.sum() :].tocoo()
    owners = np.repeat(np.arange(len(sizes)), sizes)[entries.row]
    shape = len(sizes), len(problem.c)
    reads = sparse.csr_array((np.ones(len(owners), bool), (owners, entries.col)), shape)
    goes_first = np.diff(reads.indptr) <= FEW_VARIABLES * sizes
    if (sizes[goes_first] ** 2).sum() <= LEAST_SHARE * (sizes**2).sum():
        return sparse.csc_matrix(P)
    reads = reads[np.flatnonzero(goes_first)]
    links = sparse.triu(reads.T @ reads, format="coo")
    # A sum of sparse matrices would drop the zeros.
    places = np.append(P.row, links.row), np.append(P.col, links.col)
    return sparse.csc_matrix((np.append(P.data, np.zeros(links.nnz)), places), P.shape)
