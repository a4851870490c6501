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

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Point, Vector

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
        self._head = stated.cones.pivots[0]  # for the rows r of a rotated cone, its row p
        self._rounds = _rounds(stated)
        self._prices = np.zeros(len(stated.b))
        self._is_free = np.ones(len(stated.c), bool)
        for gone in self._rounds:
            self._prices[gone.rows] = gone.prices
            self._is_free[gone.columns] = False
        is_gone = self._prices[self._head] > 0
        # The rows r of the cones that go, and the constant q of each one's cone.
        self._squared = np.flatnonzero(is_gone & ~stated.cones.is_pivot)
        self._divisors = stated.b[stated.cones.pivots[1][self._squared]]
        is_gone[1:] |= (is_gone & stated.cones.is_pivot & ~stated.is_linear)[:-1]  # q follows p
        self._is_gone = is_gone
        self.problem, self._rows = self._reduced()

    def _reduced(self) -> tuple[ConicProblem, Indices]:
        """Return the problem in the variables that are left, and the numbers of its rows."""
        stated = self.stated
        if not self._rounds:
            return stated, np.arange(len(stated.b))
        # μ ‖r‖² / 2q is ½‖F x + g‖².
        roots = np.sqrt(self._prices[self._head[self._squared]] / self._divisors)
        F = sparse.diags_array(roots) @ stated.A[self._squared]
        g = roots * stated.b[self._squared]
        c = stated.c - stated.A.T @ self._prices + F.T @ g
        kept, rows = stated.restricted(~self._is_gone)
        problem = replace(
            kept,
            A=kept.A[:, self._is_free],
            c=c[self._is_free],
            F=sparse.vstack([stated.F, F], format="csr")[:, self._is_free],
            constant=stated.constant - self._prices @ stated.b + g @ g / 2,
        )
        return problem, rows

    def reduce(self, point: Point) -> Point:
        """Return a point of the stated problem in the reduced one."""
        return Point(point.x[self._is_free], point.y[self._rows])

    def restore(self, point: Point) -> Point:
        """Return the point of the stated problem at which all that was removed is tight."""
        stated = self.stated
        x = np.zeros(len(stated.c))
        x[self._is_free] = point.x
        r = stated.values(x)[self._squared]
        heads = self._head[self._squared]
        least = np.bincount(heads, r**2 / (2 * self._divisors), len(stated.b))
        for gone in reversed(self._rounds):
            others = stated.A[gone.rows] @ x + stated.b[gone.rows]
            x[gone.columns] = (least[gone.rows] - others) / gone.coefficients

        # The multipliers of a cone (p, q, r) are μ (1, ‖r‖² / 2q², -r / q).
        y = self._prices.copy()
        y[self._rows] = point.y
        y[self._squared] = -self._prices[heads] * r / self._divisors
        y[heads + 1] = self._prices[heads] * least[heads] / self._divisors
        return Point(x, y)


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
    return rounds


def _can_be_tight(problem: ConicProblem) -> Mask:
    """Mark the inequalities, and the first rows of rotated cones whose second is a constant."""
    marked = problem.is_inequality
    lengths = np.diff(problem.A.indptr).astype(float)
    for kind, rows in problem.cones.batches:
        if kind is Cone.ROTATED:
            q = rows[:, 1]
            r = lengths[rows[:, 2:]]
            is_sparse = (r**2).sum(axis=1) <= MOST_FILL * r.sum(axis=1)
            marked[rows[:, 0]] = (lengths[q] == 0) & (problem.b[q] > 0) & is_sparse
    return marked
