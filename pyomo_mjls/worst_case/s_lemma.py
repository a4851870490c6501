"""The S-lemma's bound on the largest (e ⊗ a)' W (e ⊗ a), for e = (1, p) and unit vectors a.

Nothing that a solver returns is trusted. Its multipliers are turned into a bound by a computation
of our own, so a solver that stops early costs only tightness.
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
    """Minimise t subject to e₀e₀' ⊗ tI - Σ M_j ⊗ Λ_j ⪰ W and Λ_j ⪰ 0.

    The M_j are the region's quadratic inequalities, as in the design.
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
        valid = self._valid
        T = self._whitening
        flat = _positive_parts(multipliers).reshape(-1, k * k)
        added = (valid.weights.T @ flat).reshape(width, width, k, k).swapaxes(1, 2)
        lagrangian = self.W + added.reshape(self.W.shape)
        unbalanced = _positive_parts((valid.balance.T @ flat).reshape(-1, k, k))
        lagrangian[:k, :k] += unbalanced.sum(axis=0)
        return over_ball(T.T @ lagrangian @ T, k, len(self.region.factors.sizes))[0]

    def problem(self, W: Array) -> ConicProblem:
        """Return the program over t and the packed Λ_j, for this or a nearby W."""
        valid = self._valid
        size = len(self._units)
        count = valid.weights.shape[0]
        sums = sparse.vstack([sparse.eye_array(count), -valid.balance.T])
        small = sparse.kron(sums, sparse.eye_array(size))
        small = sparse.hstack([sparse.csr_array((small.shape[0], 1)), small], format="csr")
        if self.k == 1:
            cones = [Membership(Cone.NONNEGATIVE, small, np.zeros(small.shape[0]))]
        else:
            parts = (small[top : top + size] for top in range(0, small.shape[0], size))
            cones = [Membership(Cone.SEMIDEFINITE, part, np.zeros(size)) for part in parts]
        cones.append(Membership(Cone.SEMIDEFINITE, self._inequality, -svec(W)))
        return ConicProblem.of(np.eye(1, 1 + count * size)[0], cones)

    def read(self, answer: Answer) -> tuple[float, Array]:
        """Return the bound that a solver's answer certifies, and its dual matrix.

        That matrix stands for the outer product of (1, p) ⊗ a at the worst case.
        """
        if answer.x is None or answer.y is None:
            return self.certify(
                np.zeros((self._valid.weights.shape[0], self.k, self.k))
            ), 0 * self.W
        multipliers = np.tensordot(answer.x[1:].reshape(-1, len(self._units)), self._units, axes=1)
        return self.certify(multipliers), smat(answer.y[-self._inequality.shape[0] :])

    @property
    def pattern(self) -> Mask:
        """Which entries of the matrix inequality hold a variable."""
        return smat(np.diff(self._inequality.indptr).astype(float)) > 0

    @cached_property
    def _valid(self) -> Quadratics:
        return quadratics(self.region, self.k)

    @cached_property
    def _whitening(self) -> Array:
        """The T for which the region lies in ‖q‖² ≤ the number of its factors, with p = T q."""
        R = np.linalg.qr(self.region.factors.matrix.toarray(), mode="r")
        return np.kron(linalg.block_diag(1.0, np.linalg.inv(R)), np.eye(self.k))

    @cached_property
    def _units(self) -> Array:
        """The k×k matrix that each packed entry stands for."""
        return np.array([smat(unit) for unit in np.eye(self.k * (self.k + 1) // 2)])

    @cached_property
    def _inequality(self) -> Sparse:
        """The left side of the matrix inequality, packed."""
        k = self.k
        order = len(self.W)
        units = self._units
        terms = self._valid.weights.tocoo()
        (s, a, b) = np.nonzero(units)
        (i, j) = np.divmod(terms.col, 1 + self.region.size)
        places = np.add.outer(i * k, a).astype(np.intp) * order + np.add.outer(j * k, b)
        columns = np.add.outer(terms.row * len(units), s)
        flat = sparse.csr_array(
            (np.outer(terms.data, units[s, a, b]).ravel(), (places.ravel(), columns.ravel())),
            shape=(order**2, terms.shape[0] * len(units)),
        )
        rows, columns, weights = packing(order)
        corner = sparse.csr_array(((rows == columns) & (rows < k))[:, None], dtype=float)
        packed = flat[rows * order + columns].multiply(weights[:, None])
        return sparse.hstack([corner, -packed], format="csr")


def _positive_parts(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)
