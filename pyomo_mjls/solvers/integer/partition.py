"""Which rows and columns the master holds, and which it knows only through cuts.

The master is the mixed-integer linear relaxation that HiGHS solves. It gets the integers, the
variables of the objective, and the user's own linear rows with their variables. With those
variables fixed, the other rows fall into independent blocks. A small linear block joins the master,
and each of the others gives one Benders cut for each subproblem that is solved.

The rows that `ConicProblem.prescaled` marks come from specifications. The others are the user's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask

MOST_NONZEROS = 20_000
"""A linear block whose specifications' rows have more non-zeros stays out, like a cone."""

MOST_SHARED_COLUMNS = 40
"""The user's rows may bring this many of the specifications' variables into the master.

Cuts in more variables would be dense and slow. If there are more, a user's row that reads one of
them is treated as part of the specifications, as is a big-M bound on a gain. It stays the user's
only if it also reads a variable that is not integer, and in neither objective nor specifications.
"""


@dataclass(frozen=True, eq=False)
class Partition:
    """A problem as a master and some blocks, which share none but the master's columns.

    Attributes
    ----------
    rows, columns
        Masks of the master's. Its rows are linear, and have no entry in another column.
    blocks
        Shape (blocks, rows of the problem), with a one where a row belongs to a block.
    """

    rows: Mask
    columns: Mask
    blocks: sparse.csr_array

    @classmethod
    def of(cls, problem: ConicProblem, integers: Indices) -> Partition:
        """Give the master the user's linear model, and any small linear part that hangs on it."""
        counts = np.diff(problem.A.indptr)  # the variables in each row
        is_linear = np.arange(len(counts)) < problem.cones.linear
        # A mere bound does not make a variable part of the user's linear model.
        is_user_row = is_linear & ~problem.prescaled & (counts > 1)
        columns = problem.c != 0
        columns[integers] = columns[problem.F.indices] = True  # the objective is ½‖F x‖² + c'x
        # |A|' @ rows > 0 marks the columns in some rows, and |A| @ columns > 0 the reverse.
        in_specifications = problem.magnitudes.T @ problem.prescaled > 0
        is_shared = in_specifications & ~columns & (problem.magnitudes.T @ is_user_row > 0)
        if is_shared.sum() > MOST_SHARED_COLUMNS:
            reads_other = problem.magnitudes @ (~columns & ~in_specifications) > 0
            is_user_row &= (problem.magnitudes @ is_shared == 0) | reads_other
        columns |= problem.magnitudes.T @ is_user_row > 0

        # Blocks that are small and linear join the master, with their columns.
        labels = _connected_rows(problem, ~columns)  # the block of each row
        is_large = np.bincount(labels, counts * problem.prescaled) > MOST_NONZEROS
        has_cone = np.bincount(labels, ~is_linear) > 0
        rows = ~(is_large | has_cone)[labels]
        columns |= problem.magnitudes.T @ rows > 0

        outside = np.flatnonzero(~rows)
        distinct, block = np.unique(labels[outside], return_inverse=True)
        blocks = sparse.csr_array(
            (np.ones(len(block)), (block, outside)), (len(distinct), len(rows))
        )
        return cls(rows, columns, blocks)


def _connected_rows(problem: ConicProblem, through: Mask) -> Indices:
    """Label each row with its component, where a shared cone or column of `through` joins rows."""
    n_rows = len(problem.b)
    heads = np.arange(n_rows)
    for _, rows in problem.cones.nonlinear():
        heads[rows] = rows.start
    # The graph's nodes are the rows, then the columns. A row has edges to the first row of its
    # cone, and to its columns.
    cones = sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), heads)), (n_rows, n_rows))
    graph = sparse.hstack([cones, problem.magnitudes[:, np.flatnonzero(through)]], "csr")
    graph.resize((graph.shape[1],) * 2)
    return connected_components(graph, directed=False)[1][:n_rows]
