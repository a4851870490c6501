"""The S-lemma's bound on the largest (e ⊗ a)' W (e ⊗ a), for e = (1, p) and unit vectors a.

Nothing that a solver returns is trusted. Its multipliers are turned into a bound by a computation
of our own, so a solver that stops early costs only tightness.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pyomo_mjls.backends.cones import Cone, Membership, packing, smat, svec
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.control.worst_case.relaxation import relax_over_balls
from pyomo_mjls.control.worst_case.trust_region import over_ball
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.geometry.quadratics import quadratics
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import Quadratics

_CONVERGED, _TIGHT = 1e-10, 1e-7
_SMALL, _LARGE = 36, 64


def relax(region: Region, W: Array, k: int) -> tuple[float, Array]:
    """Return the bound, and the second moments of (1, p) ⊗ a that go with it."""
    lemma, bound, gap = SLemma(region, W, k), np.inf, np.inf
    if region.is_product_of_balls:
        acceptable = _TIGHT * k**2  # each entry that the worst case ignores adds round-off
        for multipliers, R in relax_over_balls(region, W, k):
            bound = min(bound, lemma.certify(multipliers))
            # R is feasible for the relaxation, so no multipliers give less than its value.
            last_gap, gap = gap, (bound - np.vdot(R, W @ R)) / max(bound, 1.0)
            if gap <= _CONVERGED or last_gap / 2 <= gap <= acceptable:
                break
        if gap <= acceptable:
            return bound, R @ R.T
    multipliers, moments = lemma.solve()
    return min(bound, lemma.certify(multipliers)), moments


@dataclass(frozen=True, eq=False)
class SLemma:
    """Minimise t subject to e₀e₀' ⊗ tI - Σ M_j ⊗ Λ_j ⪰ W and Λ_j ⪰ 0.

    The M_j are the region's quadratic inequalities, as in the design.
    """

    region: Region
    W: Array
    k: int

    @cached_property
    def valid(self) -> Quadratics:
        return quadratics(self.region, self.k)

    @cached_property
    def _whitening(self) -> Array:
        """The T for which the region lies in ‖q‖² ≤ the number of its factors, with p = T q."""
        R = np.linalg.qr(self.region.factors.matrix.toarray(), mode="r")
        return np.kron(linalg.block_diag(1.0, np.linalg.inv(R)), np.eye(self.k))

    def certify(self, multipliers: Array) -> float:
        """Turn any multipliers (J, k, k), however inexact, into an upper bound.

        For Λ_j ⪰ 0, adding Σ (e'M_j e + balance_j u) a'Λ_j a can only raise the function on the
        region. Each u is at most 1, and one eigendecomposition bounds the rest over a ball.
        """
        k, width, valid = self.k, 1 + self.region.size, self.valid
        flat = _positive_parts(multipliers).reshape(-1, k * k)
        added = (valid.weights.T @ flat).reshape(width, width, k, k).swapaxes(1, 2)
        lagrangian = self.W + added.reshape(self.W.shape)
        lagrangian[:k, :k] += _positive_parts((valid.balance.T @ flat).reshape(-1, k, k)).sum(
            axis=0
        )
        T = self._whitening
        return over_ball(T.T @ lagrangian @ T, k, len(self.region.factors.sizes))[0]

    def problem(self) -> ConicProblem:
        k, valid, order = self.k, self.valid, len(self.W)
        count, size = valid.weights.shape[0], k * (k + 1) // 2
        units = np.array([smat(unit) for unit in np.eye(size)])
        terms, (s, a, b) = valid.weights.tocoo(), np.nonzero(units)
        i, j = np.divmod(terms.col.astype(np.intp), 1 + self.region.size)
        places = ((i[:, None] * k + a) * order + j[:, None] * k + b).ravel()
        columns = (terms.row[:, None] * size + s).ravel()
        values = np.outer(terms.data, units[s, a, b]).ravel()
        flat = sparse.csr_array((values, (places, columns)), (order**2, count * size))
        rows, cols, weights = packing(order)
        corner = svec(np.diag(np.arange(order) < k).astype(float))
        big = sparse.hstack(
            [
                sparse.csr_array(corner[:, None]),
                -flat[rows * order + cols].multiply(weights[:, None]),
            ],
            format="csr",
        )
        small = sparse.kron(
            sparse.vstack([sparse.eye_array(count), -valid.balance.T]), sparse.eye_array(size)
        )
        small = sparse.hstack([sparse.csr_array((small.shape[0], 1)), small], format="csr")
        if k == 1:
            parts = [Membership(Cone.NONNEGATIVE, small, np.zeros(small.shape[0]))]
        else:
            parts = [
                Membership(Cone.SEMIDEFINITE, small[r : r + size], np.zeros(size))
                for r in range(0, small.shape[0], size)
            ]
        return ConicProblem.of(
            np.eye(1, 1 + count * size)[0],
            [*parts, Membership(Cone.SEMIDEFINITE, big, -svec(self.W))],
        )

    def read(self, answer):
        k, order = self.k, len(self.W)
        size = k * (k + 1) // 2
        if answer.x is None or answer.y is None:
            return np.zeros((self.valid.weights.shape[0], k, k)), np.zeros_like(self.W)
        units = np.array([smat(unit) for unit in np.eye(size)])
        return np.tensordot(answer.x[1:].reshape(-1, size), units, axes=1), smat(
            answer.y[-order * (order + 1) // 2 :]
        )

    def solve(self) -> tuple[Array, Array]:
        """Return the Λ_j, and the dual matrix."""
        problem, order = self.problem(), len(self.W)
        if order > _SMALL:
            iterations = 2000 if order <= _LARGE else int(np.clip(2e8 / order**2, 500, 20_000))
            answer = solve_conic(problem, "scs", eps_abs=1e-10, eps_rel=1e-10, max_iters=iterations)
            if answer.claim.name == "OPTIMAL" or order > _LARGE:
                return self.read(answer)
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
        return self.read(
            solve_conic(
                problem,
                chordal_decomposition_enable=False,
                max_threads=1,
                static_regularization_constant=1e-8,
                **settings,
            )
        )


def _positive_parts(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)
