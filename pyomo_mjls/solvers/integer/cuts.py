"""Linear inequalities that every feasible point meets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Vector
from pyomo_mjls.solvers.integer.partition import Partition

LARGEST_MARGIN = 1e-3
"""Multipliers whose error is a larger share of their terms are noise, and give no cut."""

STEEPEST_TANGENT = 1e4
"""Near a cone's edge the tangents are steeper than HiGHS can use. Any slope is valid."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The inequalities ``matrix @ x + offset ≥ 0``."""

    matrix: sparse.csr_array
    offset: Vector

    def terms(self, sizes: Vector) -> Vector:
        """Return the size of what is summed in each row, or one if nothing is."""
        terms = abs(self.matrix) @ sizes + abs(self.offset)
        return np.where(terms > 0, terms, 1.0)


def benders_cuts(
    problem: ConicProblem, partition: Partition, y: Vector, slope: Vector, sizes: Vector
) -> Rows:
    """Return ``y'(A x + b) ≥ 0`` over the rows of each block, in the master's columns alone.

    That holds for any y in the dual cones. For a subproblem's multipliers or its certificate, the
    block's own columns cancel. The cut is loosened by all that their remainder can amount to.

    Parameters
    ----------
    slope
        What A'y would be if y were exact.
    sizes
        Of the variables, for the remainder.
    """
    y = project(problem.cones, y, dual=True)
    weights = partition.blocks @ sparse.diags_array(y)
    matrix = weights @ problem.A
    forces = abs(weights) @ problem.magnitudes
    # The blocks also take up the error in the master's columns, or it could leave a free ray.
    totals = forces.sum(axis=0)
    error = (slope - problem.A.T @ y) / np.where(totals > 0, totals, np.inf)
    cuts = (matrix + forces @ sparse.diags_array(error)) @ sparse.diags_array(
        1.0 * partition.columns
    )

    margins = abs(cuts - matrix) @ sizes
    kept = np.flatnonzero(margins < LARGEST_MARGIN * (abs(weights) @ problem.row_terms(sizes)))
    return Rows(sparse.csr_array(cuts)[kept], (weights @ problem.b + margins)[kept])


@dataclass(frozen=True, eq=False)
class Squares:
    """The quadratic objective and the second-order cones that lie in the master's columns.

    Each says ``Σ w_i² / 2u ≤ v``. With a variable p_i for each term, that is ``Σ p_i ≤ v`` and
    ``p_i ≥ γ w_i - γ² u / 2`` for all γ. Few such cuts do what takes exponentially many on the
    whole sum (Vielma, Dunning, Huchette and Lubin, 2017). The p_i follow the problem's columns.

    Attributes
    ----------
    w
        A row for each term.
    u, v
        A row for each sum. The first is the objective's, where u is 1 and v is not used.
    sums
        The sum that each term is in.
    slopes, sizes
        The size of each term's γ and p_i.
    """

    w: Rows
    u: Rows
    v: Rows
    sums: Indices
    slopes: Vector
    sizes: Vector

    @classmethod
    def of(cls, problem: ConicProblem, partition: Partition, sizes: Vector) -> Squares:
        """Collect the squares, for variables of the given sizes."""
        is_hidden = problem.magnitudes @ ~partition.columns > 0
        heads = []
        tails = [np.zeros(0, dtype=np.intp)]
        is_plain = []
        for kind, rows in problem.cones.nonlinear():
            first = rows.start + 1 + (kind is Cone.ROTATED)
            if kind is not Cone.SEMIDEFINITE and not is_hidden[rows].any():
                heads.append((rows.start, first - 1))
                tails.append(np.arange(first, rows.stop))
                is_plain.append(kind is Cone.SECOND_ORDER)

        def stacked(top: sparse.csr_array, constant: float, rows: Indices, factor: Vector) -> Rows:
            matrix = sparse.vstack([top, sparse.diags_array(factor) @ problem.A[rows]], "csr")
            return Rows(
                matrix, np.append(np.full(top.shape[0], constant), factor * problem.b[rows])
            )

        # t ≥ ‖w‖ is the rotated cone with u = v = t / √2.
        factor = np.where(is_plain, np.sqrt(0.5), 1.0)
        firsts, seconds = np.array(heads, dtype=np.intp).reshape(-1, 2).T
        nothing = sparse.csr_array((1, len(problem.c)))
        rest = np.concatenate(tails)
        w = stacked(problem.F, 0.0, rest, np.ones(len(rest)))
        u = stacked(nothing, 1.0, firsts, factor)
        v = stacked(nothing, 0.0, seconds, factor)
        sums = np.repeat(np.arange(len(tails)), [problem.F.shape[0], *map(len, tails[1:])])
        of_w = w.terms(sizes)
        of_u = u.terms(sizes)[sums]
        of_v = v.terms(sizes)[sums]
        of_p = np.minimum(of_w**2 / of_u, np.where(sums == 0, np.inf, of_v))
        return cls(w, u, v, sums, np.sqrt(of_p / of_u), of_p)

    def totals(self) -> Rows:
        """Return ``Σ p_i ≤ v`` and ``u ≥ 0`` for each cone."""
        n = len(self.sums)
        shape = (len(self.v.offset), len(self.sums))
        members = sparse.csr_array((np.ones(n), (self.sums, np.arange(n))), shape)
        matrix = sparse.block_array([[self.v.matrix[1:], -members[1:]], [self.u.matrix[1:], None]])
        return Rows(sparse.csr_array(matrix), np.append(self.v.offset[1:], self.u.offset[1:]))

    def tangents(self, x: Vector) -> tuple[Rows, Vector]:
        """Return the cuts that touch each term near x, and the p_i at which they do."""
        w, u, v = (part.matrix @ x + part.offset for part in (self.w, self.u, self.v))
        # A point outside a cone moves onto it, by raising u and v alike.
        squares = np.bincount(self.sums, w**2, len(u))
        u = np.maximum(u, (u - v) / 2 + np.sqrt((u - v) ** 2 / 4 + squares / 2))
        u[0] = 1.0
        u = np.maximum(u[self.sums], abs(w) / (STEEPEST_TANGENT * self.slopes))
        gamma = w / np.where(u > 0, u, 1.0)

        on_u = sparse.diags_array(gamma**2 / 2)
        on_w = sparse.diags_array(gamma)
        matrix = on_u @ self.u.matrix[self.sums] - on_w @ self.w.matrix
        offset = on_u @ self.u.offset[self.sums] - on_w @ self.w.offset
        return Rows(sparse.hstack([matrix, sparse.eye_array(len(w))], "csr"), offset), gamma * w / 2
