"""Budgets of uncertainty: a box in which only so many entries can be at their ends at once."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.definitions import LEAST, Condition, Norms
from pyomo_mjls.problem.sets.kinds.base import (
    ROUND_OFF,
    TERMS_IN_A_PRODUCT,
    Cones,
    EmptySetError,
    Equalities,
    NormBounds,
    Quadratics,
    Rows,
)
from pyomo_mjls.problem.sets.kinds.ellipsoids import ON_THE_EDGE, Ellipsoids
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.problem.sets.kinds.stated import UncertaintySet, divisible
from pyomo_mjls.problem.sets.matrices import Mask, Sparse, outer_products, pairs, selection

_SOLVED = 1e-6  # how far from a face a solver may leave a point that lies on it


class Budget(UncertaintySet):
    """The set |signal_k| ≤ radius_k for each entry k, with Σ |signal_k| / radius_k ≤ budget.

    Parameters
    ----------
    signal : Signal of k entries
        A signal of z and d. Write ``plant.d - centre`` for a set that is not centred at zero.
    radius : float or (k,) array_like
        Zero says that an entry is known to be zero. For all of ``plant.d``, it may also be
        (n_d,) for every step alike, or (N, n_d).
    budget : float
        How many entries can be at their ends at once. It need not be whole. Zero leaves only the
        centre, and k or more leaves the whole box.

    Examples
    --------
    >>> from pyomo_mjls.problem import System, Uncertainty
    >>> plant = System(A=1, B=1, Bd=1, horizon=3)
    >>> errors = Uncertainty.of(plant, Budget(plant.d, radius=2, budget=1.5))
    >>> errors.contains([0, 2, -1, 0]), errors.contains([0, 2, -1, 0.1])
    (True, False)
    """

    def __init__(self, signal: Any, radius: Any, budget: float) -> None:
        super().__init__(signal)
        radii = self._entrywise("radius", radius, signed=False)
        budget = self._size("budget", budget)
        wide = (radii > 0) & (budget > 0)
        if budget < 1:  # no entry can reach its end, so the set is a smaller one of budget 1
            radii = radii * budget
            budget = 1.0
        radii = wide * divisible(np.maximum(radii, LEAST), self.signal.offset)
        self._define_between(self.signal, -radii, radii)
        with np.errstate(over="ignore"):
            totals = budget * radii[wide]
        self.conditions.append(
            Norms.one(self.signal.matrix[wide], self.signal.offset[wide], totals, order=1)
        )
        budgets = np.full(len(radii), budget)
        self._add_within(self._rows(Budgets, self.signal, together=True, budget=budgets), radii)


@dataclass(frozen=True, eq=False)
class Budgets(NormBounds, saved_as="budgets"):
    """‖w‖∞ ≤ 1 and ‖w‖₁ ≤ Γ in each group, where each row repeats the `budget` Γ of its group."""

    budget: Array

    def conditions(self) -> list[Condition]:
        sums = Norms(self.matrix, self.offset, self.budget, np.ones_like(self.group), self.group)
        return [*self.cast(Ellipsoids).conditions(), sums]

    def norms(self, w: Array) -> Array:
        largest = np.maximum.reduceat(abs(w), self.starts, axis=-1)
        return np.maximum(largest, self.sums(abs(w) / self.budget))

    def maximiser(self, y: Array) -> Array:
        """Spend the budget on the largest |y_k| first."""
        order = np.lexsort((-abs(y), np.broadcast_to(self.group, y.shape)))
        ranks = np.argsort(order) - self.starts[self.group]
        return np.sign(y) * np.clip(self.budget - ranks, 0, 1)

    def ellipsoids(self) -> list[Rows]:
        """The box, and the ball through the corners."""
        radii = np.sqrt(self.budget // 1 + (self.budget % 1) ** 2)
        return [self.cast(Ellipsoids), self.cast(Ellipsoids, apart=False).scaled(1 / radii)]

    def cones(self) -> Cones:
        """|w| ≤ u ≤ 1 and Σ u ≤ Γ."""
        eye = sparse.eye_array(len(self))
        ones = sparse.csr_array(np.ones((len(self), 1)))
        budgets = sparse.csr_array(self.budget[self.starts, None])
        return Cones.linear(
            [None, -eye, eye],
            [None, eye, eye],
            [ones, None, -eye],
            [budgets, None, -self._members.T],
        )

    def support_cones(self) -> tuple[Sparse, Cones]:
        """The least Σ p + Γ t with |y| ≤ p + t and p, t ≥ 0."""
        eye = sparse.eye_array(len(self))
        members = self._members
        budgets = sparse.diags_array(self.budget[self.starts])
        value = sparse.hstack([sparse.csr_array(members.T.shape), members.T, budgets], format="csr")
        return value, Cones.linear(
            [-eye, eye, members],
            [eye, eye, members],
            [None, eye, None],
            [None, None, sparse.eye_array(len(self.sizes))],
        )

    @property
    def _members(self) -> Sparse:
        return selection(self.group, len(self.sizes))

    def faces(self) -> Sparse:
        return self.cast(Ellipsoids).faces()

    def products(self, most: float) -> list[Quadratics]:
        """State all 2^k faces and their products at once, in u = |w| and U = uu'.

        The faces are ±w ≤ u ≤ 1 and Σ u ≤ Γ. Times u_k they give ±w_j w_k ≤ U_jk ≤ u_k and
        Σ_j U_jk ≤ Γ u_k. Those are left out for a group in which they would be too many.
        """
        w = self.affine
        n = len(self)
        width = self.affine.shape[1]
        one = selection(np.zeros(n, np.intp), width)
        linear = outer_products(w, one)
        constant = outer_products(one, one)
        eye = sparse.eye_array(n, format="csr")
        members = self._members
        shares = sparse.csr_array(members.T.multiply(1 / self.budget))

        terms = self.sums(np.diff(w.indptr))
        small = ((2 * self.sizes**2 <= most) & (terms**2 <= TERMS_IN_A_PRODUCT * most))[self.group]
        j, k = (np.flatnonzero(small)[side] for side in pairs(self.group[small]))
        cross = outer_products(w[j], w[k])
        squares = outer_products(w[small], w[small])
        U = sparse.eye_array(len(j))
        to_j = selection(j, n)
        to_k = selection(k, n)
        per_budget = sparse.diags_array(1 / self.budget[small])
        matrix = sparse.block_array(
            [
                [-linear, eye, None],
                [linear, eye, None],
                [constant, -eye, None],
                [constant[self.starts], -shares, None],
                [-cross, None, U],
                [cross, None, U],
                [None, to_j, -U],
                [None, to_k, -U],
                [-squares, eye[small], None],
                [-per_budget @ squares, eye[small], -per_budget @ (to_j + to_k)[:, small].T],
            ],
            format="csr",
        )
        return [Quadratics(matrix[:, : width**2], matrix[:, width**2 :])]

    def simplified(self) -> list[Rows]:
        """Known entries use up some of the budget, and a budget that cannot bind leaves a box."""
        free = ~self.is_constant
        known = abs(self.offset) * ~free
        left = self.budget - self.sums(known)[self.group]
        if (broken := (known > 1 + ON_THE_EDGE) | (left < -ON_THE_EDGE * self.budget)).any():
            raise EmptySetError(f"the known values lie outside {self.source[broken.argmax()]}")
        spent = left <= ROUND_OFF * self.budget
        radii = np.where(spent, 1.0, left.clip(max=1))
        rest = dataclasses.replace(self, budget=left / radii).scaled(1 / radii)
        binds = rest.budget < self.sums(free)[self.group]
        return [
            rest.take(free & ~spent & binds),
            rest.take(free & ~spent & ~binds).cast(Ellipsoids),
            rest.take(free & spent).cast(Equalities),
        ]

    def face(self, w: Array, touching: Mask) -> list[Rows]:
        """Entries at an end stay there. With the budget spent, the others keep their signs."""
        edge = touching[self.group]
        signed = self.scaled(np.where(w < 0, -1.0, 1.0))
        spent = edge & (self.sums(abs(w))[self.group] >= self.budget - _SOLVED)
        below_one = dataclasses.replace(signed, offset=signed.offset - 1)
        adding = self._members.T
        groups = np.unique(self.group[spent])
        totals = Equalities(
            sparse.csr_array(adding @ signed.matrix),
            adding @ signed.offset - self.budget[self.starts],
            self.group[self.starts],
            self.source[self.starts],
        )
        return [
            self.take(~spent),
            below_one.take(edge & (abs(w) >= 1 - _SOLVED)).cast(Equalities),
            self.take(spent & (abs(w) <= _SOLVED)).cast(Equalities),
            totals.take(groups),
            below_one.take(spent).cast(Halfspaces),
            signed.scaled(-np.ones(len(self))).take(spent).cast(Halfspaces),
        ]
