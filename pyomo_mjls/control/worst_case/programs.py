"""The two small conic programs of the analysis, handed straight to Clarabel and SCS.

Nothing that comes back is trusted. Callers turn multipliers into bounds, and points into members
of the set, by computations of their own, so a solver that stops early costs only tightness.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

import clarabel
import numpy as np
import scs
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array

logger = logging.getLogger(__name__)

_TOLERANCE = 1e-10

# A step of Clarabel costs the sixth power of the order of the matrix inequality, and one of SCS
# the third, but SCS may stall. Between these orders Clarabel takes over when it does.
_SMALL, _LARGE = 36, 64


def maximise_linear(factors: Sequence[Array], directions: Array) -> tuple[Array, Array]:
    """Maximise c'ξ subject to ‖L_i ξ‖ ≤ 1, for each row c of `directions`.

    Returns
    -------
    points : (count, n) array
    multipliers : (count, rows of all factors) array
        The stacked y_i, for which Σ L_i' y_i = c and Σ ‖y_i‖ is the maximum.
    """
    n = directions.shape[1]
    A = sparse.csc_matrix(np.vstack([np.vstack([np.zeros(n), L]) for L in factors]))
    b = np.concatenate([np.eye(1, 1 + len(L))[0] for L in factors])
    cones = [clarabel.SecondOrderConeT(1 + len(L)) for L in factors]
    solutions = [_clarabel(-c, A, b, cones) for c in directions]
    points, duals = map(np.array, zip(*solutions, strict=True))
    return points, duals[:, b == 0]


def solve_s_lemma(factors: Sequence[Array], matrix: Array, k: int) -> tuple[Array, Array]:
    """Minimise t subject to e₀e₀' ⊗ tI + Σ diag(-1, L_i'L_i) ⊗ Λ_i ⪰ matrix and Λ_i ⪰ 0.

    Returns
    -------
    multipliers : (len(factors), k, k) array
        The Λ_i.
    moments : array shaped like `matrix`
        The dual matrix, which stands for the outer product of (1, ξ) ⊗ a at the worst case.
    """
    order = len(matrix)
    if order > _SMALL:
        program = _SLemma(factors, matrix, k, by_rows=False)
        # A limit on iterations, unlike one on time, gives the same answer on a busy machine.
        iterations = 2000 if order <= _LARGE else int(np.clip(2e8 / order**2, 500, 20_000))
        x, y, solved = _scs(program.c, program.A, program.b, program.orders, iterations)
        if solved or order > _LARGE:
            return program.read(x, y)
    program = _SLemma(factors, matrix, k, by_rows=True)
    cones = [clarabel.PSDTriangleConeT(size) for size in program.orders]
    return program.read(*_clarabel(program.c, program.A, program.b, cones))


class _SLemma:
    """The program as: minimise c'x with b - Ax in semidefinite cones, for x = (t, Λ_1, Λ_2, ..)."""

    def __init__(self, factors: Sequence[Array], matrix: Array, k: int, *, by_rows: bool) -> None:
        order = len(matrix)
        self.orders = [k] * len(factors) + [order]
        self._pack = _packing(order, by_rows=by_rows)
        self._units = _packing(k, by_rows=by_rows).toarray().reshape(-1, k, k)
        terms = [sparse.diags((np.arange(order) < k).astype(float))]
        for L in factors:
            constraint = sparse.block_diag([-sparse.eye(1), sparse.csr_matrix(L.T @ L)])
            terms += [sparse.kron(constraint, unit, format="coo") for unit in self._units]
        columns = sparse.vstack([term.reshape(1, order**2) for term in terms]).T
        n = len(terms)
        self.A = -sparse.vstack([sparse.eye(n - 1, n, 1), self._pack @ columns], format="csc")
        self.b = np.concatenate([np.zeros(n - 1), -(self._pack @ matrix.ravel())])
        self.c = np.eye(1, n)[0]

    def read(self, x: Array, y: Array) -> tuple[Array, Array]:
        multipliers = np.tensordot(x[1:].reshape(-1, len(self._units)), self._units, axes=1)
        return multipliers, (self._pack.T @ y[len(x) - 1 :]).reshape(self.orders[-1], -1)


def _packing(order: int, *, by_rows: bool) -> sparse.csr_matrix:
    """Return the isometry from a flattened symmetric matrix to its scaled lower triangle."""
    i, j = np.tril_indices(order) if by_rows else np.triu_indices(order)
    weights = np.where(i == j, 0.5, np.sqrt(0.5))
    places = np.tile(np.arange(len(i)), 2), np.concatenate([i * order + j, j * order + i])
    return sparse.csr_matrix((np.tile(weights, 2), places), shape=(len(i), order**2))


def _clarabel(c: Array, A: sparse.csc_matrix, b: Array, cones: list) -> tuple[Array, Array]:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.max_iter = 50
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    # The completed dual of a decomposed cone is too inexact to round.
    settings.chordal_decomposition_enable = False
    P = sparse.csc_matrix((len(c), len(c)))
    solution = clarabel.DefaultSolver(P, c, A, b, cones, settings).solve()
    logger.debug("Clarabel: %s after %d iterations", solution.status, solution.iterations)
    return _finite(solution.x), _finite(solution.z)


def _scs(
    c: Array, A: sparse.csc_matrix, b: Array, orders: list[int], iterations: int
) -> tuple[Array, Array, bool]:
    solution = scs.solve(
        {"A": A, "b": b, "c": c},
        {"s": orders},
        eps_abs=_TOLERANCE,
        eps_rel=_TOLERANCE,
        max_iters=iterations,
        verbose=False,
    )
    info = solution["info"]
    logger.debug("SCS: %s after %d iterations", info["status"], info["iter"])
    return _finite(solution["x"]), _finite(solution["y"]), info["status_val"] == scs.SOLVED


def _finite(values: Sequence[float]) -> Array:
    """Replace what a failed solve leaves behind by zeros, which still give a valid bound."""
    vector = np.asarray(values, dtype=float)
    return vector if np.isfinite(vector).all() else np.zeros_like(vector)
