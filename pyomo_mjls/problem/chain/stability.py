"""Second moments of a switched linear recursion x₊ = A_θ x, and its mean-square stability.

The mode θ follows a Markov chain with P_ij = Pr(θ₊ = j | θ = i), the transpose of the paper's P.
A is (m, n, n). One step maps the second moments by mode, X_i = E[x x' 1{θ = i}], by the operator

    T(X)_j = Σ_i P_ij A_i X_i A_i'.

The recursion is mean-square stable if and only if the spectral radius ρ(T) is below one. On an
infinite horizon, this test serves to design and check a *baseline*, the fixed feedback and observer
to which a policy adds its own gains.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs, gmres

from pyomo_mjls.problem.chain.long_run import occurring_modes
from pyomo_mjls.problem.chain.markov import MarkovChain
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import SAME_VALUE

_LARGEST_DENSE_ORDER = 600
"""The largest order m n² at which T is formed as a matrix. Beyond it, Krylov methods serve."""
_GMRES_ACCURACY = 1e-12
"""The relative residual at which GMRES stops: near to what a direct solve gives."""
_NOMINAL_SHARE = 1e-4
"""The share of the nominal P in each trial of `least_stable_chain`, so that no step is lost."""


def second_moment_radius(matrices: Array, chain: MarkovChain) -> float:
    """Return ρ(T) for the matrices A (m, n, n), over the modes that can occur in the chain."""
    occurs = occurring_modes(chain)
    return spectral_radius(matrices[occurs], chain.transition[np.ix_(occurs, occurs)])


def least_stable_chain(matrices: Array, chain: MarkovChain) -> MarkovChain:
    """Return a fixed chain, among those that ``chain.radius`` admits, at a local maximum of ρ(T).

    The admitted matrices lie within ``chain.radius`` of P, entry by entry, and form a polytope.
    Each step linearises ρ in P, and goes to the vertex that maximises this, if that raises ρ.
    With Y and X the leading eigenvectors of T and of its adjoint, the slopes are

        ∂ρ/∂P_ij ∝ ⟨A_i Y_i A_i', X_j⟩.
    """
    occurs = occurring_modes(chain)
    worst = chain.nominal
    A = matrices * np.reshape(occurs, (-1, 1, 1))  # zero in the modes that cannot occur
    identities = np.broadcast_to(np.eye(A.shape[1]), A.shape)
    rho = second_moment_radius(A, worst)
    while rho > 0:
        # One step of inverse iteration: with T scaled to the edge of stability, (I - T)⁻¹ magnifies
        # the leading eigenvector a thousandfold. The second solve gives E_i = Σ_j P_ij X_j, for the
        # adjoint's eigenvector X, which is A_j' E_j A_j.
        P = 0.999 * worst.transition / rho
        Y = steady_moments(A, P, identities)
        E = steady_moments(A.swapaxes(1, 2), P.T, identities)
        slopes = np.einsum("iab,jab->ij", A @ Y @ A.swapaxes(1, 2), A.swapaxes(1, 2) @ E @ A)
        vertex = chain.worst_transition(slopes)
        near_vertex = (1 - _NOMINAL_SHARE) * vertex + _NOMINAL_SHARE * chain.transition
        other = MarkovChain(near_vertex, chain.initial, chain.labels)
        if (larger := second_moment_radius(A, other)) <= rho * (1 + SAME_VALUE):
            break
        worst = other
        rho = larger
    return worst


def propagate_moments(A: Array, P: Array, X: Array) -> Array:
    """Return T(X). X may have further leading axes."""
    return np.einsum("ij,...iab->...jab", P, A @ X @ A.swapaxes(1, 2))


def spectral_radius(A: Array, P: Array) -> float:
    """Return ρ(T), over all the modes. The rows of P need not sum to one."""
    if len(A) == 1:
        return float(P.item() * abs(np.linalg.eigvals(A[0])).max() ** 2)
    if A.size <= _LARGEST_DENSE_ORDER:
        return float(abs(np.linalg.eigvals(_as_matrix(A, P))).max())
    # T keeps X ⪰ 0, so its spectral radius is the eigenvalue of largest real part. The
    # shift by I keeps ARPACK going where T is nilpotent.
    start = np.broadcast_to(np.eye(A.shape[1]), A.shape).ravel()
    shifted = eigs(_identity_plus(A, P), 1, which="LR", v0=start, return_eigenvectors=False)
    return max(float(shifted[0].real) - 1, 0.0)


def steady_moments(A: Array, P: Array, source: Array) -> Array:
    """Return the solution of the coupled Lyapunov equations X = source + T(X)."""
    if A.size <= _LARGEST_DENSE_ORDER:
        matrix = np.eye(A.size) - _as_matrix(A, P)
        X = np.asarray(np.linalg.solve(matrix, source.ravel()), float).reshape(A.shape)
        # Large gains make it ill conditioned, and a step of iterative refinement wins digits back.
        X += np.linalg.solve(matrix, (source + propagate_moments(A, P, X) - X).ravel()).reshape(
            A.shape
        )
    else:
        flat, _ = gmres(
            _identity_plus(A, -P), source.ravel(), rtol=_GMRES_ACCURACY, restart=300, maxiter=10
        )
        X = flat.reshape(A.shape)
    return (X + X.swapaxes(1, 2)) / 2


def _as_matrix(A: Array, P: Array) -> Array:
    """Return T as a matrix of order m n², which acts on ``X.ravel()``."""
    return np.einsum("ij,iac,ibd->jabicd", P, A, A).reshape(A.size, A.size)


def _identity_plus(A: Array, P: Array) -> LinearOperator:
    """Return I + T as an operator on ``X.ravel()``, without forming its matrix."""
    return LinearOperator(
        (A.size, A.size),
        matvec=lambda flat: flat.ravel() + propagate_moments(A, P, flat.reshape(A.shape)).ravel(),
        dtype=float,
    )
