"""Inequalities that follow from one other inequality, without a solver.

Each is written as f(x) ≤ slack with f(0) = 0. If another has a multiple of the same f, and no more
slack in proportion, then it implies the first. The coefficients that stand for f are

- for a face, those of x;
- for ‖Ax + a‖₂² ≤ 1, the entries of A'A and 2A'a;
- for ‖Ax + a‖₁ ≤ 1, the rows of (a, A) that read x, in their order.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.containment.coordinates import ACCURACY
from pyomo_mjls.problem.sets.definitions import Intervals, Norms
from pyomo_mjls.problem.sets.matrices import Mask, Sparse, row_sizes, rows_divided, stacked

_SAME_CENTRE = 1e-9  # the share of its radius by which a norm bound's centre may move


@dataclass(frozen=True, eq=False)
class Sublevels:
    """The inequalities f_i(x) ≤ slack_i. Row i holds the coefficients of f_i.

    Attributes
    ----------
    error
        The round-off in each one, as a share of its coefficients and of its slack.
    """

    coefficients: Sparse
    slack: Array
    error: Array

    @classmethod
    def of_faces(cls, rows: Intervals) -> Sublevels:
        """Return the finite upper ends, and then the finite lower ones."""
        slack = np.append(rows.upper - rows.offset, rows.offset - rows.lower)
        matrix = stacked([rows.matrix, -rows.matrix], rows.matrix.shape[1])
        kept = slack != np.inf
        return cls(matrix[kept], slack[kept], np.zeros(kept.sum()))

    @classmethod
    def of_norms(cls, norms: Norms, noise: Array) -> Sublevels:
        """Return one for each group. `noise` is the round-off in the offsets."""
        a = norms.offset / norms.radius
        A = rows_divided(norms.matrix, norms.radius)
        slack = 1 - norms.sums(abs(a) ** norms.order)
        reads = np.diff(A.indptr) > 0
        terms = sparse.hstack([sparse.csr_array((a * reads)[:, None]), A], format="coo")
        group = norms.group[terms.row]
        width = terms.shape[1]
        squared = norms.order[terms.row] == 2

        # With a copy of the columns for each group, one product gives all Gram matrices.
        keys, copies = np.unique((group * width + terms.col)[squared], return_inverse=True)
        apart = sparse.csr_array(
            (terms.data[squared], (terms.row[squared], copies)), shape=(len(a), len(keys))
        )
        gram = sparse.coo_array(apart.T @ apart)
        places = keys[gram.row] % width * width + keys[gram.col] % width
        varies = places > 0

        before = np.cumsum(reads) - reads
        ranks = before - before[np.searchsorted(norms.group, norms.group)]
        values = np.append(gram.data[varies], terms.data[~squared])
        rows = np.append(keys[gram.row[varies]] // width, group[~squared])
        columns = np.append(
            places[varies], ((width + ranks[terms.row]) * width + terms.col)[~squared]
        )
        coefficients = sparse.csr_array((values, (rows, columns)), shape=(len(slack), 2**62))
        # An error in a changes the slack, and the coefficients that hold a.
        blur = noise / norms.radius
        weights = np.where(norms.order == 2, 2 * row_sizes(A), reads)
        sizes = norms.sums(row_sizes(A) ** norms.order)
        in_coefficients = norms.sums((blur + _SAME_CENTRE) * weights) / sizes
        return cls(coefficients, slack, 2 * norms.sums(blur) / abs(slack) + 2 * in_coefficients)


def implied(claims: Sublevels, facts: Sublevels) -> Mask:
    """Say of each claim whether one of the facts implies it."""
    count = len(claims.slack)
    indices = np.append(claims.coefficients.indices, facts.coefficients.indices)
    used, columns = np.unique(indices, return_inverse=True)
    data = np.append(claims.coefficients.data, facts.coefficients.data)
    starts = np.append(
        claims.coefficients.indptr[:-1], claims.coefficients.nnz + facts.coefficients.indptr
    )
    both = sparse.csr_array((data, columns, starts), shape=(len(starts) - 1, len(used)))
    sizes = row_sizes(both)
    units = rows_divided(both, np.where(sizes > 0, sizes, 1.0))
    reach = np.append(claims.slack, facts.slack) / sizes
    tolerance = ACCURACY / 10 + np.where(facts.error <= 1, facts.error, 1.0)

    # Equal rows have equal products with any vector, so sorting those finds the pairs to compare.
    keys = units @ np.random.default_rng(0).random(len(used))
    order = np.argsort(keys[:count])
    first = np.searchsorted(keys[order], keys[count:] - tolerance)
    last = np.searchsorted(keys[order], keys[count:] + tolerance, "right")
    fact = np.repeat(np.arange(len(first)), last - first)
    claim = order[first[fact] + np.arange(len(fact)) - np.searchsorted(fact, fact)]

    alike = row_sizes(units[claim] - units[count + fact]) <= tolerance[fact]
    tighter = reach[count + fact] <= reach[claim] * (1 + tolerance[fact])
    shown = (sizes[:count] == 0) & (claims.slack >= 0)
    shown[claim[alike & tighter]] = True
    return shown
