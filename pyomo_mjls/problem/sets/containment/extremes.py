"""Upper bounds on linear functions over a stated set, by a conic solver.

The audit falls back on these where no single stated inequality implies one of the processed set.
It passes the stated set as a `Definition` in the processed coordinates x, in which the set should
have a size of about 1 around zero. A bound is the solver's dual value plus an allowance for its
dual residual. The maximiser is a candidate for a member that the processed set leaves out.

The stated set is the intersection that the user wrote, and the processed set is the centred and
scaled form of it that designs use. A face is a linear inequality, and a group is the rows of one
norm bound ‖Ax + a‖ ≤ 1.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.standard_form import Cones, ConicProblem
from pyomo_mjls.problem.sets.containment.multiples import Sublevels
from pyomo_mjls.problem.sets.definitions import Definition
from pyomo_mjls.problem.sets.matrices import (
    Sparse,
    components,
    max_by_label,
    row_sizes,
    rows_divided,
    selection,
    stacked,
)
from pyomo_mjls.problem.sets.tolerances import AUDIT_ACCURACY
from pyomo_mjls.support.linalg import Array, Indices

_SEARCH_RADIUS = 1e3
"""The search is confined to the box |x_j| ≤ this.

If a convex set that holds zero has points outside a region of size 1, some of them are in this box.
"""

_SOLVER_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12),
    "static_regularization_constant": 1e-10,
    "max_threads": 1,
}
"""Clarabel's settings. Its residuals go into each bound, so they must be far below 1e-6."""


@dataclass(frozen=True, eq=False)
class Extremes:
    """A set as ``matrix @ (x, u) + offset`` in second-order cones, within the search box.

    The first row of a cone is at least the norm of the others, so a cone of one row says that it is
    not negative. The auxiliary variables u bound the absolute values in the 1-norms.

    Attributes
    ----------
    cone
        The cone of each row. Those of one row come first.
    blocks
        The block of each column. No cone reads two blocks, so one solve maximises a function over
        each of them.
    """

    matrix: Sparse
    offset: Array
    cone: Indices
    blocks: Indices

    @classmethod
    def of(cls, stated: Definition, joins: Sparse) -> Extremes:
        """Return the cones of a set.

        `joins` has a column for each entry of x, and may have no rows. The columns in each of its
        rows are put in one block, so that a function with those coefficients gets a bound of its
        own.
        """
        norms = stated.norms
        n = joins.shape[1]
        A = rows_divided(norms.matrix, norms.radius)
        a = norms.offset / norms.radius
        # A bound that holds all over the search box would only upset the solver.
        highest = norms.sums((abs(a) + _SEARCH_RADIUS * row_sizes(A)) ** norms.order)
        can_bind = ~(highest <= 1) & (norms.sums(row_sizes(A)) > 0)
        in_1_norm = can_bind[norms.group] & (norms.order == 1)
        in_2_norm = can_bind[norms.group] & (norms.order == 2)
        faces = Sublevels.of_faces(stated.intervals)
        sizes = row_sizes(faces.coefficients)
        # Likewise, keep only the faces that cut the search box.
        near = ~(_SEARCH_RADIUS * sizes <= faces.slack) & (sizes > 0)

        # The linear rows: the faces, the search box, and u ≥ |Ax + a| with Σ u ≤ 1 for each 1-norm.
        u = sparse.eye_array(in_1_norm.sum())
        x = sparse.eye_array(n)
        groups, group = np.unique(norms.group[in_1_norm], return_inverse=True)
        linear = sparse.block_array(
            [
                [-rows_divided(faces.coefficients[near], sizes[near]), None],
                [x, None],
                [-x, None],
                [A[in_1_norm], u],
                [-A[in_1_norm], u],
                [None, -selection(group, len(groups)).T],
            ],
            format="csr",
        )
        box = np.full(2 * n, _SEARCH_RADIUS)
        used = np.bincount(group, abs(a[in_1_norm])).astype(float)
        totals = used + _clipped_slack(1 - used)  # 1, or ‖a‖₁ if that is just above 1
        limits = [faces.slack[near] / sizes[near], box, a[in_1_norm], -a[in_1_norm], totals]

        balls, ball_offset, ball = _ball_cones(A[in_2_norm], a[in_2_norm], norms.group[in_2_norm])
        balls.resize((len(ball), linear.shape[1]))
        offset = np.concatenate([*limits, ball_offset])
        cone = np.append(np.arange(linear.shape[0]), linear.shape[0] + ball)

        matrix = stacked([linear, balls], linear.shape[1])
        joins = joins.copy()  # `resize` works in place, and adds zero columns for u
        joins.resize((joins.shape[0], matrix.shape[1]))
        # Each cone, and then each row of `joins`, is a group that links the columns that it reads.
        links = np.append(cone, cone[-1] + 1 + np.arange(joins.shape[0]))
        blocks = components(stacked([matrix, joins], matrix.shape[1]), links)
        return cls(matrix, offset, cone, blocks)

    def maximise(self, c: Array) -> tuple[Array, Array]:
        """Return an upper bound on each block's share of c'x, and a maximiser.

        For multipliers y in the cones, c'x ≤ y'offset + r'x, with the dual residual
        r = c + matrix'y. The bound takes Σ |r_j| max(|x_j|, 1), at the maximiser, for the term r'x.
        A failed solve gives NaN.
        """
        count = self.blocks.max() + 1
        sizes = np.bincount(self.cone)
        padded = np.pad(c, (0, self.matrix.shape[1] - len(c)))
        # The rows go in as linear ones, and the problem is then given their true cones.
        rows = Membership(Cone.NONNEGATIVE, self.matrix, self.offset)
        cones = Cones(
            nonnegative=int(np.sum(sizes == 1)), second_order=(*sizes[sizes > 1].tolist(),)
        )
        problem = dataclasses.replace(ConicProblem.of(-padded, [rows]), cones=cones)
        answer = solve_conic(problem, **_SOLVER_SETTINGS)
        if answer.x is None or answer.y is None or not self._is_feasible(answer.x):
            return np.full(count, np.nan), np.full(len(c), np.nan)

        # Raise the first entry of each cone of y until it lies in that cone.
        y = answer.y.copy()
        heads = np.cumsum(sizes) - sizes
        y[heads] = 0.0
        y[heads] = np.maximum(answer.y[heads], np.sqrt(np.bincount(self.cone, y**2)))
        terms = self.matrix.tocoo()
        # The block of each cone. All its columns have the same one, which the maximum picks out.
        block = max_by_label(self.blocks[terms.col], self.cone[terms.row], len(sizes)).astype(
            np.intp
        )
        residual = abs(padded + self.matrix.T @ y) * np.maximum(abs(answer.x), 1.0)
        bounds = np.bincount(block[self.cone], y * self.offset, count).astype(float)
        bounds += np.bincount(self.blocks, residual, count)
        return bounds, answer.x[: len(c)]

    def _is_feasible(self, x: Array) -> bool:
        """Say whether a solver's point is in the cones.

        If it is not, the set may be empty, and a bound over an empty set would prove nothing.
        """
        values = self.matrix @ x + self.offset
        is_head = np.diff(self.cone, prepend=-1) > 0
        tails = np.sqrt(np.bincount(self.cone, np.where(is_head, 0.0, values) ** 2))
        return bool(np.all(tails - values[is_head] <= AUDIT_ACCURACY))


def _clipped_slack(slack: Array) -> Array:
    """Round up to zero the slacks that are just negative, since round-off can empty a flat set."""
    return np.where(slack >= -AUDIT_ACCURACY, slack.clip(min=0), slack)


def _ball_cones(A: Sparse, a: Array, group: Indices) -> tuple[Sparse, Array, Indices]:
    """Return ‖Ax + a‖ ≤ 1 in each group as the matrix, the offset and the cone of each row.

    It is written ‖Ax‖² ≤ s·t, for s·t = 1 - ‖a‖² - 2a'Ax and a constant s that keeps t near 1. That
    is the cone ‖(t - 1, 2Ax / √s)‖ ≤ t + 1. So a ball that is far larger than the search box loses
    no digits of its boundary.
    """
    groups, group = np.unique(group, return_inverse=True)
    group_sums = sparse.csr_array(selection(group, len(groups)).T)
    slack = _clipped_slack(1 - group_sums @ a**2)
    slopes = sparse.csr_array(-2 * group_sums @ sparse.diags_array(a) @ A)
    s = abs(slack) + row_sizes(slopes) + group_sums @ row_sizes(A) ** 2
    t = rows_divided(slopes, s)
    matrix = stacked([t, t, rows_divided(A, np.sqrt(s)[group] / 2)], A.shape[1])
    offset = np.concatenate([slack / s + 1, slack / s - 1, np.zeros(len(a))])
    cone = np.concatenate([np.arange(len(groups)), np.arange(len(groups)), group])
    order = np.argsort(cone, kind="stable")
    return matrix[order], offset[order], cone[order]
