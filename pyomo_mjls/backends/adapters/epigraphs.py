"""Presolve: moving into the objective what only an epigraph variable ties to it.

A design bounds each cost by a variable, and then minimises that variable. Let t have the cost c_t,
and appear in a single row, p = a t + (other terms), with the *price* μ = c_t / a > 0. If that row
is an inequality p ≥ 0, or the head of a rotated cone 2 p q ≥ ‖r‖² with a constant q, it is tight at
every optimum. So t and its row or cone can go:

    c_t t  =  μ (‖r‖² / 2q - the other terms),        with no r for an inequality.

The other terms may now be epigraph variables in turn. A solver so gets a quadratic objective in the
place of cones, and no row that sums over the whole horizon. It needs fewer and cheaper iterations.
`restore` maps its answer back, so that every check reads the problem as it was stated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Answer, Status
from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Point, Vector

LEAST_NONZEROS = 5000
"""A problem with fewer is quick as it stands, and stays so: F'F would square its condition."""

MAX_ROUNDS = 6
"""Each round reads all of A. A design nests its epigraph variables at most this deep."""

MOST_FILL = 50
"""A cone stays if its part of F'F could have more than this many entries for each of its own."""


@dataclass(frozen=True, eq=False)
class _Round:
    """Epigraph variables that go at once, each with its row p, its coefficient a and its price."""

    columns: Indices
    rows: Indices
    coefficients: Vector
    prices: Vector


class WithoutEpigraphs:
    """A `problem` with the same optimum as the `stated` one, but without its epigraph variables."""

    def __init__(self, stated: ConicProblem) -> None:
        self.stated = stated
        self._rounds = _rounds(stated) if stated.A.nnz >= LEAST_NONZEROS else []
        self._prices = np.zeros(len(stated.b))
        self._is_free = np.ones(len(stated.c), bool)
        for gone in self._rounds:
            self._prices[gone.rows] = gone.prices
            self._is_free[gone.columns] = False
        # The rows r of the cones that go. Their pivots are the rows p and q of their cone.
        first, second = stated.cones.pivots
        is_gone = self._prices[first] > 0
        self._squared = np.flatnonzero(is_gone & ~stated.cones.is_pivot)
        self._heads = first[self._squared]
        self._divisors = stated.b[second[self._squared]]
        is_gone[second[self._squared]] = True
        self.problem, self._rows = self._reduced(is_gone)

    def _reduced(self, is_gone: Mask) -> tuple[ConicProblem, Indices]:
        """Return the problem in the variables that are left, and the numbers of its rows."""
        stated = self.stated
        if not self._rounds:
            return stated, np.arange(len(stated.b))
        # μ ‖r‖² / 2q is ½‖F x + g‖².
        roots = np.sqrt(self._prices[self._heads] / self._divisors)
        F = sparse.diags_array(roots) @ stated.A[self._squared]
        g = roots * stated.b[self._squared]
        c = stated.c - stated.A.T @ self._prices + F.T @ g
        kept, rows = stated.restricted(~is_gone)
        problem = replace(
            kept,
            A=kept.A[:, self._is_free],
            c=c[self._is_free],
            F=sparse.vstack([stated.F, F], format="csr")[:, self._is_free],
            constant=float(stated.constant - self._prices @ stated.b + g @ g / 2),
        )
        return problem, rows

    def reduce(self, point: Point) -> Point:
        """Return a point of the stated problem in the reduced one."""
        return Point(point.x[self._is_free], point.y[self._rows])

    def restore(self, answer: Answer) -> Answer:
        """Return an answer to the reduced problem as one to the stated problem."""
        if not self._rounds:
            return answer
        stated = self.stated
        # A ray and a certificate of infeasibility are homogeneous: they read no b and no price.
        is_point = answer.claim not in (Status.INFEASIBLE, Status.UNBOUNDED)
        b = stated.b * is_point
        prices = self._prices * is_point
        x = np.zeros(len(stated.c))
        x[self._is_free] = np.nan if answer.x is None else answer.x
        r = (stated.A[self._squared] @ x + b[self._squared]) * is_point
        least = np.bincount(self._heads, r**2 / (2 * self._divisors), len(b))  # the tight p
        for gone in reversed(self._rounds):
            others = stated.A[gone.rows] @ x + b[gone.rows]
            x[gone.columns] = (least[gone.rows] - others) / gone.coefficients

        y = prices.copy()
        y[self._rows] = np.nan if answer.y is None else answer.y
        if is_point:  # the multipliers of a cone (p, q, r) are μ (1, ‖r‖² / 2q², -r / q)
            y[self._heads + 1] = prices[self._heads] * least[self._heads] / self._divisors
            y[self._squared] = -prices[self._heads] * r / self._divisors
        return replace(answer, x=x, y=y)


def _rounds(problem: ConicProblem) -> list[_Round]:
    """Find the epigraph variables, those that the objective itself reads first."""
    entries = problem.A.tocoo()
    can_go = _can_be_tight(problem)
    is_live = np.ones(len(problem.b), bool)
    is_squared = np.bincount(problem.F.indices, minlength=len(problem.c)) > 0
    c = problem.c
    rounds: list[_Round] = []
    for _ in range(MAX_ROUNDS):
        live = is_live[entries.row]
        is_alone = (np.bincount(entries.col[live], minlength=len(c)) == 1) & ~is_squared
        is_epigraph = is_alone[entries.col] & (c[entries.col] * entries.data > 0)
        found = np.flatnonzero(live & can_go[entries.row] & is_epigraph)
        rows, first = np.unique(entries.row[found], return_index=True)  # one variable for each row
        if not len(rows):
            break
        columns = entries.col[found[first]]
        coefficients = entries.data[found[first]]
        prices = c[columns] / coefficients
        rounds.append(_Round(columns, rows, coefficients, prices))
        c = c - problem.A[rows].T @ prices
        is_live[rows] = False  # the rows r stay live, since the objective goes on reading them
    is_anything_left = is_live[: problem.cones.linear].any() or len(problem.cones.semidefinite)
    return rounds if is_anything_left else []  # solvers reject a problem without rows


def _can_be_tight(problem: ConicProblem) -> Mask:
    """Mark the inequalities, and the first rows of rotated cones whose second is a constant."""
    marked = problem.is_inequality
    lengths = np.diff(problem.A.indptr).astype(float)
    for kind, rows in problem.cones.batches:
        if kind is Cone.ROTATED:
            q = rows[:, 1]
            r = lengths[rows[:, 2:]]
            is_sparse = (r**2).sum(axis=1) <= MOST_FILL * r.sum(axis=1)
            marked[rows[:, 0]] = (lengths[q] == 0) & (problem.b[q] > 0) & is_sparse & (r.size > 0)
    return marked
