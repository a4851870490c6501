"""Which rows the mixed-integer master holds, and which it knows only through cuts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask

MOST_NONZEROS = 20_000
"""A larger linear part of the specifications stays out of the master, like a cone."""

MOST_LINKS = 40
"""Cuts in more of the specifications' variables would be dense and slow. The user's rows on
those, such as big-M bounds on gains, then count as part of the specifications."""


@dataclass(frozen=True, eq=False)
class Partition:
    """A problem as a master and some blocks, which share none but the master's columns.

    Attributes
    ----------
    rows, columns
        The master's. Its rows are linear, and have no entry in another column.
    blocks
        A row for each block, with a one for each of the problem's rows that is in it.
    """

    rows: Mask
    columns: Mask
    blocks: sparse.csr_array

    @classmethod
    def of(cls, problem: ConicProblem, integers: Indices) -> Partition:
        """Give the master the user's linear model, and any small linear part that hangs on it."""
        counts = np.diff(problem.A.indptr)
        is_linear = np.arange(len(counts)) < problem.cones.linear
        # A mere bound does not make a variable part of the user's linear model.
        is_own = is_linear & ~problem.prescaled & (counts > 1)
        columns = problem.c != 0
        columns[integers] = columns[problem.F.indices] = True
        is_lifted = problem.magnitudes.T @ problem.prescaled > 0
        links = is_lifted & ~columns & (problem.magnitudes.T @ is_own > 0)
        if links.sum() > MOST_LINKS:
            is_free = ~columns & ~is_lifted
            is_own &= (problem.magnitudes @ links == 0) | (problem.magnitudes @ is_free > 0)
        columns |= problem.magnitudes.T @ is_own > 0

        labels = _components(problem, ~columns)
        is_large = np.bincount(labels, counts * problem.prescaled) > MOST_NONZEROS
        has_cone = np.bincount(labels, ~is_linear) > 0
        rows = ~(is_large | has_cone)[labels]
        columns |= problem.magnitudes.T @ rows > 0

        outside = np.flatnonzero(~rows)
        distinct, block = np.unique(labels[outside], return_inverse=True)
        shape = len(distinct), len(rows)
        return cls(rows, columns, sparse.csr_array((np.ones(len(block)), (block, outside)), shape))


def _components(problem: ConicProblem, through: Mask) -> Indices:
    """Label the rows alike that share a cone, or are connected through the given columns."""
    n_rows = len(problem.b)
    heads = np.arange(n_rows)
    for _, rows in problem.cones.nonlinear():
        heads[rows] = rows.start
    cones = sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), heads)), (n_rows, n_rows))
    graph = sparse.hstack([cones, problem.magnitudes[:, np.flatnonzero(through)]], "csr")
    graph.resize((graph.shape[1],) * 2)
    return connected_components(graph, directed=False)[1][:n_rows]
