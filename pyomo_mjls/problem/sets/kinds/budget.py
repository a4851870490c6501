"""Budgets of uncertainty: a box in which only so many entries can be at their ends at once.

Users state a `Budget`. `Budgets` implements the interface in `base.py` for it: rows
w = matrix @ x + offset, in groups that each have ‖w‖∞ ≤ 1 and ‖w‖₁ ≤ Γ. A group of k rows has
over 2^k faces, so its cones and inequalities are written with auxiliary variables u ≥ |w|.
x is not the state: it is the uncertainty ζ = (z, d), or coordinates for it. `base.py` says what
each method returns, and the docstrings here give the formula for a budget.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.sets.definitions import Condition, Norms
from pyomo_mjls.problem.sets.kinds.base import (
    TERMS_IN_A_PRODUCT,
    ConeRows,
    EmptySetError,
    Equalities,
    GroupedRows,
    NormBounds,
    Quadratics,
)
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.problem.sets.kinds.stated import UncertaintySet, safe_radii
from pyomo_mjls.problem.sets.matrices import Sparse, outer_products, pairs, selection
from pyomo_mjls.problem.sets.tolerances import ACTIVE_TOLERANCE, BOUNDARY_TOLERANCE, SMALLEST_WIDTH
from pyomo_mjls.support.linalg import Array, Mask
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF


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
        radii = self._read_entrywise("radius", radius, signed=False)
        budget = self._read_nonnegative("budget", budget)
        varies = (radii > 0) & (budget > 0)
        if budget < 1:  # no entry can reach its end, so the set is a smaller one of budget 1
            radii = radii * budget
            budget = 1.0
        # Zero where an entry cannot vary, and elsewhere large enough to divide by.
        radii = varies * safe_radii(np.maximum(radii, SMALLEST_WIDTH), self.signal.offset)
        # The set is kept twice: as plain `conditions` for the audit, and as rows for designs.
        self._add_intervals(self.signal, -radii, radii)
        with np.errstate(over="ignore"):  # an infinite total is a bound that never binds
            totals = budget * radii[varies]
        self.conditions.append(
            Norms.one(self.signal.matrix[varies], self.signal.offset[varies], totals, order=1)
        )
        budgets = np.full(len(radii), budget)
        self._add_normalised(self._rows(Budgets, self.signal, together=True, budget=budgets), radii)


@dataclass(frozen=True, eq=False)
class Budgets(NormBounds, saved_as="budgets"):
    """‖w‖∞ ≤ 1 and ‖w‖₁ ≤ Γ in each group, where each row repeats the `budget` Γ of its group."""

    budget: Array

    def conditions(self) -> list[Condition]:
        sums = Norms(self.matrix, self.offset, self.budget, np.ones_like(self.group), self.group)
        # The cast puts each row in a ball of its own, |w_k| ≤ 1, which gives the box.
        return [*self.cast(Ellipsoids).conditions(), sums]

    def norms(self, w: Array) -> Array:
        """max(‖w‖∞, ‖w‖₁ / Γ)."""
        largest = np.maximum.reduceat(abs(w), self.starts, axis=-1)
        return np.maximum(largest, self.sums(abs(w) / self.budget))

    def maximiser(self, y: Array) -> Array:
        """Maximise y'w by spending the budget on the largest |y_k| first."""
        order = np.lexsort((-abs(y), np.broadcast_to(self.group, y.shape)))
        # The rank of each |y_k| within its group, where the largest has rank 0.
        ranks = np.argsort(order) - self.starts[self.group]
        return np.sign(y) * np.clip(self.budget - ranks, 0, 1)

    def ellipsoids(self) -> list[GroupedRows]:
        """The box, and the ball through the vertices: ‖w‖² ≤ ⌊Γ⌋ + (Γ - ⌊Γ⌋)²."""
        radii = np.sqrt(self.budget // 1 + (self.budget % 1) ** 2)
        return [self.cast(Ellipsoids), self.cast(Ellipsoids, keep_groups=True).scaled(1 / radii)]

    def cones(self) -> ConeRows:
        """|w| ≤ u ≤ 1 and Σ u ≤ Γ, as rows over (1, w, u) that must not be negative."""
        eye = sparse.eye_array(len(self))
        ones = sparse.csr_array(np.ones((len(self), 1)))
        budgets = sparse.csr_array(self.budget[self.starts, None])
        return ConeRows.linear(
            [None, -eye, eye],
            [None, eye, eye],
            [ones, None, -eye],
            [budgets, None, -self._membership.T],
        )

    def support_cones(self) -> tuple[Sparse, ConeRows]:
        """By duality, max y'w is the least Σ p + Γ t with |y| ≤ p + t and p, t ≥ 0.

        The columns are (y, p, t), with a p for each row and a t for each group.
        """
        eye = sparse.eye_array(len(self))
        membership = self._membership
        budgets = sparse.diags_array(self.budget[self.starts])
        value = sparse.hstack(
            [sparse.csr_array(membership.T.shape), membership.T, budgets], format="csr"
        )
        return value, ConeRows.linear(
            [-eye, eye, membership],
            [eye, eye, membership],
            [None, eye, None],
            [None, None, sparse.eye_array(len(self.sizes))],
        )

    @property
    def _membership(self) -> Sparse:
        """The (rows, groups) matrix with a one where a row is in a group."""
        return selection(self.group, len(self.sizes))

    def faces(self) -> Sparse:
        """The faces of the box alone. `products` accounts for those of ‖w‖₁ ≤ Γ."""
        return self.cast(Ellipsoids).faces()

    def products(self, most: float) -> list[Quadratics]:
        """State all 2^k faces and their products at once, in u = |w| and U = uu'.

        The faces are ±w ≤ u ≤ 1 and Σ u ≤ Γ. Times u_k they give ±w_j w_k ≤ U_jk ≤ u_k and
        Σ_j U_jk ≤ Γ u_k. These products are left out for a group that would have more than about
        `most` of them.
        """
        w = self.affine
        n = len(self)
        width = w.shape[1]
        # Rows over e = (1, x) that equal 1. `outer_products` multiplies two such affine rows, and
        # returns the flattened M of the product e'Me.
        one = selection(np.zeros(n, np.intp), width)
        linear = outer_products(w, one)
        constant = outer_products(one, one)
        eye = sparse.eye_array(n, format="csr")
        shares = sparse.csr_array(self._membership.T.multiply(1 / self.budget))

        terms = self.sums(np.diff(w.indptr))
        small = ((2 * self.sizes**2 <= most) & (terms**2 <= TERMS_IN_A_PRODUCT * most))[self.group]
        # All pairs of rows j < k within each group that is small enough.
        j, k = (np.flatnonzero(small)[side] for side in pairs(self.group[small]))
        cross = outer_products(w[j], w[k])
        squares = outer_products(w[small], w[small])
        U = sparse.eye_array(len(j))
        u_j = selection(j, n)
        u_k = selection(k, n)
        per_budget = sparse.diags_array(1 / self.budget[small])
        # The columns are those of ee' for e = (1, x), of u, and of U_jk for j < k. U_kk is w_k².
        matrix = sparse.block_array(
            [
                [-linear, eye, None],  # ±w ≤ u
                [linear, eye, None],
                [constant, -eye, None],  # u ≤ 1
                [constant[self.starts], -shares, None],  # Σ u ≤ Γ
                [-cross, None, U],  # ±w_j w_k ≤ U_jk
                [cross, None, U],
                [None, u_j, -U],  # U_jk ≤ u_j, u_k
                [None, u_k, -U],
                [-squares, eye[small], None],  # U_kk ≤ u_k, and below Σ_j U_jk ≤ Γ u_k
                [-per_budget @ squares, eye[small], -per_budget @ (u_j + u_k)[:, small].T],
            ],
            format="csr",
        )
        return [Quadratics(matrix[:, : width**2], matrix[:, width**2 :])]

    def simplified(self) -> list[GroupedRows]:
        """Constant rows use up some of the budget, and a budget that cannot bind leaves a box.

        If they use up all of it, the other rows become equalities w = 0.
        """
        free = ~self.is_constant
        known = abs(self.offset) * ~free
        remaining = self.budget - self.sums(known)[self.group]
        if (
            violated := (known > 1 + BOUNDARY_TOLERANCE)
            | (remaining < -BOUNDARY_TOLERANCE * self.budget)
        ).any():
            raise EmptySetError(f"the known values lie outside {self.source[violated.argmax()]}")
        exhausted = remaining <= FACTOR_ROUND_OFF * self.budget
        # With less than 1 left no entry can reach its end, so the radii shrink until Γ is 1.
        radii = np.where(exhausted, 1.0, remaining.clip(max=1))
        rest = dataclasses.replace(self, budget=remaining / radii).scaled(1 / radii)
        binds = rest.budget < self.sums(free)[self.group]
        return [
            rest.take(free & ~exhausted & binds),
            rest.take(free & ~exhausted & ~binds).cast(Ellipsoids),
            rest.take(free & exhausted).cast(Equalities),
        ]

    def face(self, w: Array, active: Mask) -> list[GroupedRows]:
        """Return the smallest face that holds the point w, in the groups that are `active`.

        On that face, entries with |w_k| = 1 keep their value. If Σ |w| = Γ, the sum stays at Γ,
        entries at zero stay there, and the others keep their signs.
        """
        on_boundary = active[self.group]
        absolute = self.scaled(np.where(w < 0, -1.0, 1.0))  # the rows |w|, with the signs of this w
        exhausted = on_boundary & (self.sums(abs(w))[self.group] >= self.budget - ACTIVE_TOLERANCE)
        below_one = dataclasses.replace(absolute, offset=absolute.offset - 1)
        group_sums = self._membership.T
        totals = Equalities(
            sparse.csr_array(group_sums @ absolute.matrix),
            group_sums @ absolute.offset - self.budget[self.starts],
            self.group[self.starts],
            self.source[self.starts],
        )
        return [
            self.take(~exhausted),
            below_one.take(on_boundary & (abs(w) >= 1 - ACTIVE_TOLERANCE)).cast(Equalities),
            self.take(exhausted & (abs(w) <= ACTIVE_TOLERANCE)).cast(Equalities),
            totals.take(np.unique(self.group[exhausted])),
            # With the signs fixed, 0 ≤ |w_k| ≤ 1 is linear.
            below_one.take(exhausted).cast(Halfspaces),
            absolute.scaled(-np.ones(len(self))).take(exhausted).cast(Halfspaces),
        ]
