"""The S-lemma's bound on the largest (e ⊗ a)' W (e ⊗ a), for e = (1, p) with p in a region.

Here a ranges over the unit vectors of length k, and W is symmetric of order k · len(e). The region,
which is the uncertainty set, is known through J inequalities e'M_j e + (balance u)_j ≥ 0. They hold
at each of its points for some auxiliary u with entries in [0, 1], whose coefficients are the matrix
`balance`. An ellipsoid 1 - p'Qp ≥ 0 needs no u. Each inequality gets a multiplier Λ_j of order k.

`relaxation.py` chooses the solver. Nothing that a solver returns is trusted. Its multipliers are
turned into a bound by a computation of our own, so a solver that stops early costs only tightness.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pyomo_mjls.backends.adapters import Answer
from pyomo_mjls.backends.cones import Cone, Membership, packing, smat, svec
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.problem.sets.geometry.quadratics import quadratics
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import Quadratics
from pyomo_mjls.problem.sets.matrices import Sparse
from pyomo_mjls.support.linalg import Array, Mask
from pyomo_mjls.worst_case.trust_region import over_ball


@dataclass(frozen=True, eq=False)
class SLemma:
    """Minimise t subject to e₀e₀' ⊗ tI - Σ M_j ⊗ Λ_j ⪰ W, Λ_j ⪰ 0 and Σ_j balance_ji Λ_j ⪯ 0.

    e₀ is the first unit vector. The M_j are the same as in the design. A symmetric matrix is
    "packed" as the vector of its triangle, by `svec`.
    """

    region: Region
    W: Array
    k: int

    def certify(self, multipliers: Array) -> float:
        """Turn any multipliers (J, k, k), however inexact, into an upper bound.

        For Λ_j ⪰ 0, adding Σ (e'M_j e + balance_j u) a'Λ_j a can only raise the function on the
        region. Each u is at most 1, and one eigendecomposition bounds the rest over a ball.
        """
        k = self.k
        width = 1 + self.region.size
        flat = _positive_parts(multipliers).reshape(-1, k * k)
        # Σ M_j ⊗ Λ_j.
        added = (self._quadratics.weights.T @ flat).reshape(width, width, k, k).swapaxes(1, 2)
        lagrangian = self.W + added.reshape(self.W.shape)
        # The terms in u add at most the positive part of Σ_j balance_ji Λ_j, for each u_i.
        unbalanced = _positive_parts((self._quadratics.balance.T @ flat).reshape(-1, k, k))
        lagrangian[:k, :k] += unbalanced.sum(axis=0)
        lagrangian = self._whitening.T @ lagrangian @ self._whitening
        return over_ball(lagrangian, k, len(self.region.factors.sizes))[0]

    def problem(self, W: Array) -> ConicProblem:
        """Return the program over t and the packed Λ_j, for this or a nearby W."""
        size = len(self._basis)
        count = self._quadratics.weights.shape[0]
        # The rows of the small cones: each Λ_j, and then each -Σ_j balance_ji Λ_j.
        sums = sparse.vstack([sparse.eye_array(count), -self._quadratics.balance.T])
        small = sparse.kron(sums, sparse.eye_array(size))
        small = sparse.hstack([sparse.csr_array((small.shape[0], 1)), small], format="csr")
        if self.k == 1:
            cones = [Membership(Cone.NONNEGATIVE, small, np.zeros(small.shape[0]))]
        else:
            parts = (small[top : top + size] for top in range(0, small.shape[0], size))
            cones = [Membership(Cone.SEMIDEFINITE, part, np.zeros(size)) for part in parts]
        cones.append(Membership(Cone.SEMIDEFINITE, self._inequality, -svec(W)))
        return ConicProblem.of(np.eye(1, 1 + count * size)[0], cones)  # the cost is t

    def read(self, answer: Answer) -> tuple[float, Array]:
        """Return the bound that a solver's answer certifies, and its dual matrix.

        That matrix stands for the outer product of (1, p) ⊗ a at the worst case. If the solver
        gave no answer, the bound is that of zero multipliers, and the matrix is zero.
        """
        if answer.x is None or answer.y is None:
            zeros = np.zeros((self._quadratics.weights.shape[0], self.k, self.k))
            return self.certify(zeros), 0 * self.W
        multipliers = np.tensordot(answer.x[1:].reshape(-1, len(self._basis)), self._basis, axes=1)
        return self.certify(multipliers), smat(answer.y[-self._inequality.shape[0] :])

    @property
    def pattern(self) -> Mask:
        """Which entries of the matrix inequality hold a variable."""
        return smat(np.diff(self._inequality.indptr).astype(float)) > 0

    @cached_property
    def _quadratics(self) -> Quadratics:
        """The M_j, flattened into the rows of `weights`, and `balance`."""
        return quadratics(self.region, self.k)

    @cached_property
    def _whitening(self) -> Array:
        """diag(1, T) ⊗ I, where p = T q puts the region in a ball ‖q‖² ≤ s.

        The region's `factors` are s ellipsoids ‖L_i p‖ ≤ 1 around it, and ‖q‖² = Σ ‖L_i p‖².
        """
        R = np.linalg.qr(self.region.factors.matrix.toarray(), mode="r")
        return np.kron(linalg.block_diag(1.0, np.linalg.inv(R)), np.eye(self.k))

    @cached_property
    def _basis(self) -> Array:
        """The k×k matrix that each packed entry stands for."""
        return np.array([smat(unit) for unit in np.eye(self.k * (self.k + 1) // 2)])

    @cached_property
    def _inequality(self) -> Sparse:
        """The matrix that maps (t, packed Λ_j) to the packed left side of the matrix inequality."""
        order = len(self.W)
        terms = self._quadratics.weights.tocoo()
        # Entry (i, j) of an M times entry (a, b) of basis matrix s lands at (ik + a, jk + b).
        s, a, b = np.nonzero(self._basis)
        i, j = np.divmod(terms.col, 1 + self.region.size)
        places = np.add.outer(i * self.k, a).astype(np.intp) * order + np.add.outer(j * self.k, b)
        columns = np.add.outer(terms.row * len(self._basis), s)
        flat = sparse.csr_array(
            (np.outer(terms.data, self._basis[s, a, b]).ravel(), (places.ravel(), columns.ravel())),
            shape=(order**2, terms.shape[0] * len(self._basis)),
        )
        rows, columns, weights = packing(order)
        # The column of t, which is e₀e₀' ⊗ I.
        corner = sparse.csr_array(((rows == columns) & (rows < self.k))[:, None], dtype=float)
        packed = flat[rows * order + columns].multiply(weights[:, None])
        return sparse.hstack([corner, -packed], format="csr")


def _positive_parts(matrices: Array) -> Array:
    """Project each of a stack of symmetric matrices onto the semidefinite cone."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)
