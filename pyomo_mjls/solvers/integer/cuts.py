"""Cuts: linear inequalities that every feasible point meets, and that stand in for the cones.

The master, the mixed-integer linear relaxation of A x + b ∈ cones, holds only some of the rows and
columns (see `Partition`). It learns of the rest through two kinds of cut.

- `benders_cuts` sums a *block* of rows with the multipliers of a subproblem, which is the problem
  with the integers fixed or relaxed. Blocks share no columns but the master's.
- `ExtendedFormulation` gives tangents to each square in the objective ½‖F x‖² + c'x, and in those
  second-order cones that read only the master's columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Vector
from pyomo_mjls.solvers.integer.partition import Partition

LARGEST_MARGIN = 1e-3
"""A Benders cut is dropped if it must be loosened by this share of |y|'(|A| sizes + |b|).

Its multipliers y are then noise.
"""

STEEPEST_TANGENT = 1e4
"""The slope γ = w / u of a tangent to w² / 2u is capped at this multiple of its expected size.

Near a cone's edge the tangents are steeper than HiGHS can use, and any slope gives a valid cut.
"""


@dataclass(frozen=True, eq=False)
class AffineRows:
    """The functions ``matrix @ x + offset``. As cuts, they are required to be ≥ 0."""

    matrix: sparse.csr_array
    offset: Vector

    def terms(self, sizes: Vector) -> Vector:
        """Return ``|matrix| @ sizes + |offset|``, the size of each row, or one if that is 0."""
        terms = abs(self.matrix) @ sizes + abs(self.offset)
        return np.where(terms > 0, terms, 1.0)


def benders_cuts(
    problem: ConicProblem, partition: Partition, y: Vector, gradient: Vector, sizes: Vector
) -> AffineRows:
    """Return ``y'(A x + b) ≥ 0`` over the rows of each block, in the master's columns alone.

    That holds for any y in the dual cones. If y is a subproblem's multipliers or its certificate of
    infeasibility, the block's own columns cancel, up to the solver's error. What is left of them is
    dropped, and the cut is loosened by a margin: the most that all changes to its coefficients
    amount to for |x| ≤ sizes.

    Parameters
    ----------
    gradient
        What A'y would be if y were exact: the objective's gradient, or zero for a certificate.
    sizes
        The size of each variable.
    """
    y = project(problem.cones, y, dual=True)
    weights = partition.blocks @ sparse.diags_array(y)  # a row for each block, with its part of y
    exact = weights @ problem.A
    # The dual residual in the master's columns could leave the master a ray of descent. So it is
    # shared out among the blocks, in proportion to their terms |y|'|A| in each column.
    terms = abs(weights) @ problem.magnitudes
    totals = terms.sum(axis=0)
    residual = (gradient - problem.A.T @ y) / np.where(totals > 0, totals, np.inf)
    corrected = exact + terms @ sparse.diags_array(residual)
    cuts = corrected @ sparse.diags_array(1.0 * partition.columns)  # zero in the other columns

    margins = abs(cuts - exact) @ sizes
    kept = np.flatnonzero(margins < LARGEST_MARGIN * (abs(weights) @ problem.row_terms(sizes)))
    return AffineRows(sparse.csr_array(cuts)[kept], (weights @ problem.b + margins)[kept])


@dataclass(frozen=True, eq=False)
class ExtendedFormulation:
    """The quadratic objective and the second-order cones in the master's columns, square by square.

    Each is a sum ``Σ w_i² / 2u ≤ v``, with w_i, u and v affine in x. With an epigraph variable p_i
    for each term, that is ``Σ p_i ≤ v`` and ``p_i ≥ γ w_i - γ² u / 2`` for all γ. Few such cuts do
    what takes exponentially many on the whole sum (Vielma, Dunning, Huchette and Lubin, 2017). The
    columns of the p_i follow those of the problem.

    Attributes
    ----------
    w
        A row for each term.
    u, v
        A row for each sum. Sum 0 is the objective's ½‖F x‖², where u is 1 and v is not used.
    sums
        The index of the sum that each term is in.
    slopes, sizes
        The expected size of each term's γ, and of its p_i.
    """

    w: AffineRows
    u: AffineRows
    v: AffineRows
    sums: Indices
    slopes: Vector
    sizes: Vector

    @classmethod
    def of(cls, problem: ConicProblem, partition: Partition, sizes: Vector) -> ExtendedFormulation:
        """Collect the squares, for variables of the given sizes."""
        is_outside = problem.magnitudes @ ~partition.columns > 0  # rows that read other columns
        # For each cone: the rows that give its u and v, and the rows of its w. The objective's w
        # is F x, which takes no rows.
        heads = []
        tails = [np.zeros(0, dtype=np.intp)]
        is_unrotated = []
        for kind, rows in problem.cones.nonlinear():
            tail_start = rows.start + (2 if kind is Cone.ROTATED else 1)
            if kind is not Cone.SEMIDEFINITE and not is_outside[rows].any():
                heads.append((rows.start, tail_start - 1))
                tails.append(np.arange(tail_start, rows.stop))
                is_unrotated.append(kind is Cone.SECOND_ORDER)

        def stacked(
            top: sparse.csr_array, constant: float, rows: Indices, factor: Vector
        ) -> AffineRows:
            """Return the objective's ``top @ x + constant``, then `factor` times those rows."""
            return AffineRows(
                sparse.vstack([top, sparse.diags_array(factor) @ problem.A[rows]], "csr"),
                np.append(np.full(top.shape[0], constant), factor * problem.b[rows]),
            )

        # t ≥ ‖w‖ is the rotated cone with u = v = t / √2.
        factor = np.where(is_unrotated, np.sqrt(0.5), 1.0)
        u_rows, v_rows = np.array(heads, dtype=np.intp).reshape(-1, 2).T
        zero_row = sparse.csr_array((1, len(problem.c)))
        w_rows = np.concatenate(tails)
        w = stacked(problem.F, 0.0, w_rows, np.ones(len(w_rows)))
        u = stacked(zero_row, 1.0, u_rows, factor)
        v = stacked(zero_row, 0.0, v_rows, factor)
        sums = np.repeat(np.arange(len(tails)), [problem.F.shape[0], *map(len, tails[1:])])
        # p_i is about w_i² / u, but in a cone it is at most v. And p_i = γ² u / 2 on a tangent.
        u_sizes = u.terms(sizes)[sums]
        v_sizes = np.where(sums == 0, np.inf, v.terms(sizes)[sums])
        p_sizes = np.minimum(w.terms(sizes) ** 2 / u_sizes, v_sizes)
        return cls(w, u, v, sums, np.sqrt(p_sizes / u_sizes), p_sizes)

    def linear_rows(self) -> AffineRows:
        """Return ``Σ p_i ≤ v`` and ``u ≥ 0`` for each cone."""
        n = len(self.sums)
        # `members` has a one at (sum, term) for each term. Sum 0, the objective's, gives no row.
        members = sparse.csr_array((np.ones(n), (self.sums, np.arange(n))), (len(self.v.offset), n))
        matrix = sparse.block_array([[self.v.matrix[1:], -members[1:]], [self.u.matrix[1:], None]])
        return AffineRows(sparse.csr_array(matrix), np.append(self.v.offset[1:], self.u.offset[1:]))

    def tangents(self, x: Vector) -> tuple[AffineRows, Vector]:
        """Return the cuts that touch each term near x, and the p_i at which they do."""
        w, u, v = (part.matrix @ x + part.offset for part in (self.w, self.u, self.v))
        # A point outside a cone moves onto it, by raising u and v alike until 2 u v = Σ w_i².
        squares = np.bincount(self.sums, w**2, len(u))
        u = np.maximum(u, (u - v) / 2 + np.sqrt((u - v) ** 2 / 4 + squares / 2))
        u[0] = 1.0  # the objective is no cone
        # From here on u has an entry for each term. It is raised further to cap the slope.
        u = np.maximum(u[self.sums], abs(w) / (STEEPEST_TANGENT * self.slopes))
        gamma = w / np.where(u > 0, u, 1.0)

        # p_i + γ² u / 2 - γ w_i ≥ 0
        on_u = sparse.diags_array(gamma**2 / 2)
        on_w = sparse.diags_array(gamma)
        matrix = on_u @ self.u.matrix[self.sums] - on_w @ self.w.matrix
        offset = on_u @ self.u.offset[self.sums] - on_w @ self.w.offset
        cuts = AffineRows(sparse.hstack([matrix, sparse.eye_array(len(w))], "csr"), offset)
        return cuts, gamma * w / 2
