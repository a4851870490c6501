"""Inequalities that follow from one other inequality, shown without a solver.

The audit checks that the processed set, which designs use, holds the set that the user stated, and
this is its first test. Nearly every inequality of the processed set (a claim) is a multiple of a
stated one (a fact). Each is written as f(x) ≤ slack with f(0) = 0. A fact c·f(x) ≤ t with c > 0
implies the claim f(x) ≤ s if t / c ≤ s. The coefficients that stand for f are

- for a linear inequality, those of x;
- for ‖Ax + a‖₂² ≤ 1, the entries of A'A and 2A'a;
- for ‖Ax + a‖₁ ≤ 1, the rows of (a, A) that read x, in their order.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.sets.definitions import Intervals, Norms
from pyomo_mjls.problem.sets.matrices import Sparse, row_sizes, rows_divided, stacked
from pyomo_mjls.problem.sets.tolerances import AUDIT_ACCURACY, SAME_CENTRE
from pyomo_mjls.support.linalg import Array, Mask


@dataclass(frozen=True, eq=False)
class Sublevels:
    """The inequalities f_i(x) ≤ slack_i. Row i holds the coefficients of f_i.

    Attributes
    ----------
    error
        The round-off in each inequality, as a share of its coefficients and of its slack.
    """

    coefficients: Sparse
    slack: Array
    error: Array

    @classmethod
    def of_faces(cls, rows: Intervals) -> Sublevels:
        """Return one inequality for each finite upper end, and then for each finite lower one."""
        slack = np.append(rows.upper - rows.offset, rows.offset - rows.lower)
        matrix = stacked([rows.matrix, -rows.matrix], rows.matrix.shape[1])
        kept = slack != np.inf
        return cls(matrix[kept], slack[kept], np.zeros(kept.sum()))

    @classmethod
    def of_norms(cls, norms: Norms, round_off: Array) -> Sublevels:
        """Return one inequality for each norm bound, which is a group of rows Ax + a.

        `round_off` is the error in each row's offset. With m columns in (a, A), entry (i, j) of the
        Gram matrix (a, A)'(a, A) of a 2-norm is coefficient i·m + j. Entry j of the r-th row of a
        1-norm comes after all those, as coefficient (m + r)·m + j.
        """
        a = norms.offset / norms.radius
        A = rows_divided(norms.matrix, norms.radius)
        slack = 1 - norms.sums(abs(a) ** norms.order)
        reads = np.diff(A.indptr) > 0
        # The non-zeros of (a, A). Rows that do not read x are left out, since the slack has them.
        terms = sparse.hstack([sparse.csr_array((a * reads)[:, None]), A], format="coo")
        group = norms.group[terms.row]
        width = terms.shape[1]
        squared = norms.order[terms.row] == 2

        # With a copy of the columns for each group, one product gives all Gram matrices. The key of
        # a copy is group · width + column.
        keys, copies = np.unique((group * width + terms.col)[squared], return_inverse=True)
        separated = sparse.csr_array(
            (terms.data[squared], (terms.row[squared], copies)), shape=(len(a), len(keys))
        )
        gram = sparse.coo_array(separated.T @ separated)
        places = keys[gram.row] % width * width + keys[gram.col] % width
        varies = places > 0  # entry (0, 0) is ‖a‖², which is in the slack

        # The position r of each row among the rows of its group that read x.
        before = np.cumsum(reads) - reads
        ranks = before - before[np.searchsorted(norms.group, norms.group)]
        values = np.append(gram.data[varies], terms.data[~squared])
        rows = np.append(keys[gram.row[varies]] // width, group[~squared])
        columns = np.append(
            places[varies], ((width + ranks[terms.row]) * width + terms.col)[~squared]
        )
        # The width only has to exceed every index, and be the same for claims and facts.
        coefficients = sparse.csr_array((values, (rows, columns)), shape=(len(slack), 2**62))
        # An error in a changes the slack, and the coefficients that hold a. In the coefficients, a
        # may also be off by `SAME_CENTRE`, since processing sets so small an offset to zero.
        a_error = round_off / norms.radius
        weights = np.where(norms.order == 2, 2 * row_sizes(A), reads)
        sizes = norms.sums(row_sizes(A) ** norms.order)
        in_coefficients = norms.sums((a_error + SAME_CENTRE) * weights) / sizes
        return cls(coefficients, slack, 2 * norms.sums(a_error) / abs(slack) + 2 * in_coefficients)


def implied(claims: Sublevels, facts: Sublevels) -> Mask:
    """Say of each claim whether one of the facts implies it, to within the audit's accuracy.

    Each claim and each fact is first divided by the 1-norm of its coefficients.
    """
    count = len(claims.slack)
    # Stack the claims on the facts, keeping only the columns that occur.
    indices = np.append(claims.coefficients.indices, facts.coefficients.indices)
    used, columns = np.unique(indices, return_inverse=True)
    data = np.append(claims.coefficients.data, facts.coefficients.data)
    starts = np.append(
        claims.coefficients.indptr[:-1], claims.coefficients.nnz + facts.coefficients.indptr
    )
    both = sparse.csr_array((data, columns, starts), shape=(len(starts) - 1, len(used)))
    sizes = row_sizes(both)
    units = rows_divided(both, np.where(sizes > 0, sizes, 1.0))
    levels = np.append(claims.slack, facts.slack) / sizes
    tolerance = AUDIT_ACCURACY / 10 + np.where(facts.error <= 1, facts.error, 1.0)

    # A row's key is its product with random weights below one. Rows that differ by less than the
    # tolerance in the 1-norm have keys that do too. So sorting the claims by key gives for each
    # fact the range first..last-1 of the claims to compare with it.
    keys = units @ np.random.default_rng(0).random(len(used))
    order = np.argsort(keys[:count])
    first = np.searchsorted(keys[order], keys[count:] - tolerance)
    last = np.searchsorted(keys[order], keys[count:] + tolerance, "right")
    # One entry for each pair to compare. The k-th pair of a fact takes the k-th claim of its range.
    fact = np.repeat(np.arange(len(first)), last - first)
    claim = order[first[fact] + np.arange(len(fact)) - np.searchsorted(fact, fact)]

    alike = row_sizes(units[claim] - units[count + fact]) <= tolerance[fact]
    tighter = levels[count + fact] <= levels[claim] * (1 + tolerance[fact])
    shown = (sizes[:count] == 0) & (claims.slack >= 0)  # f = 0 needs no fact
    shown[claim[alike & tighter]] = True
    return shown
