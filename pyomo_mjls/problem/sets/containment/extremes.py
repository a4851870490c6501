"""The largest values of linear functions on a `Definition`, by a conic solver."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.standard_form import Cones, ConicProblem
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.containment.multiples import Sublevels
from pyomo_mjls.problem.sets.definitions import Definition
from pyomo_mjls.problem.sets.matrices import (
    Sparse,
    components,
    largest,
    row_sizes,
    rows_divided,
    selection,
    stacked,
)
from pyomo_mjls.support.linalg import Indices

_WINDOW = 1e3
"""The search keeps to |x_j| ≤ this. A convex set that leaves a region of size 1 does so nearby."""

_FEASIBLE = 1e-6

_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12),
    "static_regularization_constant": 1e-10,
    "max_threads": 1,
}


@dataclass(frozen=True, eq=False)
class Extremes:
    """A set as ``matrix @ (x, u) + offset`` in second-order cones, of which one row means ≥ 0.

    Attributes
    ----------
    cone
        The cone of each row. Those of one row come first.
    blocks
        A label for each column. No cone joins two blocks, so one solve serves them all.
    """

    matrix: Sparse
    offset: Array
    cone: Indices
    blocks: Indices

    @classmethod
    def of(cls, stated: Definition, joins: Sparse) -> Extremes:
        """Return the cones of a set. The columns in a row of `joins` get one label."""
        norms = stated.norms
        n = joins.shape[1]
        A = rows_divided(norms.matrix, norms.radius)
        a = norms.offset / norms.radius
        # A bound that holds all over the window would only upset the solver.
        highest = norms.sums((abs(a) + _WINDOW * row_sizes(A)) ** norms.order)
        matters = ~(highest <= 1) & (norms.sums(row_sizes(A)) > 0)
        summed = matters[norms.group] & (norms.order == 1)
        curved = matters[norms.group] & (norms.order == 2)
        faces = Sublevels.of_faces(stated.intervals)
        sizes = row_sizes(faces.coefficients)
        near = ~(_WINDOW * sizes <= faces.slack) & (sizes > 0)

        # The sums of absolute values take u ≥ |w|.
        u = sparse.eye_array(summed.sum())
        x = sparse.eye_array(n)
        groups, group = np.unique(norms.group[summed], return_inverse=True)
        linear = sparse.block_array(
            [
                [-rows_divided(faces.coefficients[near], sizes[near]), None],
                [x, None],
                [-x, None],
                [A[summed], u],
                [-A[summed], u],
                [None, -selection(group, len(groups)).T],
            ],
            format="csr",
        )
        window = np.full(2 * n, _WINDOW)
        used = np.bincount(group, abs(a[summed])).astype(float)
        totals = used + _forgiven(1 - used)
        limits = [faces.slack[near] / sizes[near], window, a[summed], -a[summed], totals]

        balls, heights, ball = _balls(A[curved], a[curved], norms.group[curved])
        balls.resize((len(ball), linear.shape[1]))
        offset = np.concatenate([*limits, heights])
        cone = np.append(np.arange(linear.shape[0]), linear.shape[0] + ball)

        matrix = stacked([linear, balls], linear.shape[1])
        joins = joins.copy()
        joins.resize((joins.shape[0], matrix.shape[1]))
        links = np.append(cone, cone[-1] + 1 + np.arange(joins.shape[0]))
        blocks = components(stacked([matrix, joins], matrix.shape[1]), links)
        return cls(matrix, offset, cone, blocks)

    def maximise(self, c: Array) -> tuple[Array, Array]:
        """Return an upper bound on each block's share of c'x, and a maximiser.

        For y in the cones, c'x ≤ y'offset + (c + matrix'y)'x. A failed solve gives NaN.
        """
        count = self.blocks.max() + 1
        sizes = np.bincount(self.cone)
        padded = np.pad(c, (0, self.matrix.shape[1] - len(c)))
        rows = Membership(Cone.NONNEGATIVE, self.matrix, self.offset)
        cones = Cones(
            nonnegative=int(np.sum(sizes == 1)), second_order=(*sizes[sizes > 1].tolist(),)
        )
        problem = dataclasses.replace(ConicProblem.of(-padded, [rows]), cones=cones)
        answer = solve_conic(problem, **_SETTINGS)
        if answer.x is None or answer.y is None or not self._holds(answer.x):
            return np.full(count, np.nan), np.full(len(c), np.nan)

        y = answer.y.copy()
        heads = np.cumsum(sizes) - sizes
        y[heads] = 0.0
        y[heads] = np.maximum(answer.y[heads], np.sqrt(np.bincount(self.cone, y**2)))
        terms = self.matrix.tocoo()
        block = largest(self.blocks[terms.col], self.cone[terms.row], len(sizes)).astype(np.intp)
        residual = abs(padded + self.matrix.T @ y) * np.maximum(abs(answer.x), 1.0)
        bounds = np.bincount(block[self.cone], y * self.offset, count).astype(float)
        bounds += np.bincount(self.blocks, residual, count)
        return bounds, answer.x[: len(c)]

    def _holds(self, x: Array) -> bool:
        """Say whether a solver's point is in the cones. Over an empty window any bound is true."""
        values = self.matrix @ x + self.offset
        is_head = np.diff(self.cone, prepend=-1) > 0
        tails = np.sqrt(np.bincount(self.cone, np.where(is_head, 0.0, values) ** 2))
        return bool(np.all(tails - values[is_head] <= _FEASIBLE))


def _forgiven(slack: Array) -> Array:
    """Widen the norm bounds that zero just misses, since round-off can empty a flat set."""
    return np.where(slack >= -_FEASIBLE, slack.clip(min=0), slack)


def _balls(A: Sparse, a: Array, group: Indices) -> tuple[Sparse, Array, Indices]:
    """Return ‖Ax + a‖ ≤ 1 in each group as the matrix, the offset and the cone of each row.

    It is written ‖Ax‖² ≤ s·t, for s·t = 1 - ‖a‖² - 2a'Ax and a size s that keeps t near 1. So a
    ball that is far larger than the window loses no digits of its edge.
    """
    groups, group = np.unique(group, return_inverse=True)
    adding = sparse.csr_array(selection(group, len(groups)).T)
    slack = _forgiven(1 - adding @ a**2)
    slopes = sparse.csr_array(-2 * adding @ sparse.diags_array(a) @ A)
    s = abs(slack) + row_sizes(slopes) + adding @ row_sizes(A) ** 2
    t = rows_divided(slopes, s)
    matrix = stacked([t, t, rows_divided(A, np.sqrt(s)[group] / 2)], A.shape[1])
    offset = np.concatenate([slack / s + 1, slack / s - 1, np.zeros(len(a))])
    cone = np.concatenate([np.arange(len(groups)), np.arange(len(groups)), group])
    order = np.argsort(cone, kind="stable")
    return matrix[order], offset[order], cone[order]
