"""Second moments of a switched linear recursion x' = A_θ x, and its mean-square stability."""

from __future__ import annotations

import functools

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs, gmres

from pyomo_mjls.problem.chain.long_run import occurring_modes
from pyomo_mjls.problem.chain.markov import MarkovChain
from pyomo_mjls.support.linalg import Array

_DENSE = 600
"""The largest order at which the map of second moments is written out as a matrix."""


def second_moment_radius(matrices: Array, chain: MarkovChain) -> float:
    """Return the spectral radius of X_j ← Σ_i P_ij A_i X_i A_i', over the modes that can occur.

    The recursion x' = A_θ x, with A shaped (m, n, n), is mean-square stable if it is below one.
    """
    occurs = occurring_modes(chain)
    return spectral_radius(matrices[occurs], chain.transition[np.ix_(occurs, occurs)])


def least_stable_chain(matrices: Array, chain: MarkovChain) -> MarkovChain:
    """Return a fixed chain within the radius whose `second_moment_radius` is a local maximum.

    It stops just short of a corner, so that the same modes can occur as in the nominal chain.
    """
    occurs = occurring_modes(chain)
    worst = chain.nominal
    A = matrices * np.reshape(occurs, (-1, 1, 1))
    ones = np.broadcast_to(np.eye(A.shape[1]), A.shape)
    radius = second_moment_radius(A, worst)
    while radius > 0:
        # Discounted to the edge of stability, the moments are the map's two leading eigenvectors.
        P = 0.999 * worst.transition / radius
        Y = steady_moments(A, P, ones)
        E = steady_moments(A.swapaxes(1, 2), P.T, ones)
        slopes = np.einsum("iab,jab->ij", A @ Y @ A.swapaxes(1, 2), A.swapaxes(1, 2) @ E @ A)
        corner = 0.9999 * chain.worst_transition(slopes) + 0.0001 * chain.transition
        other = MarkovChain(corner, chain.initial, chain.labels)
        if (larger := second_moment_radius(A, other)) <= radius * (1 + 1e-9):
            break
        worst = other
        radius = larger
    return worst


def moved(A: Array, P: Array, X: Array) -> Array:
    """Return Σ_i P_ij A_i X_i A_i' for each j. X may have further leading axes."""
    return np.einsum("ij,...iab->...jab", P, A @ X @ A.swapaxes(1, 2))


def spectral_radius(A: Array, P: Array) -> float:
    """Return the spectral radius of `moved`."""
    if len(A) == 1:
        return float(P.item() * abs(np.linalg.eigvals(A[0])).max() ** 2)
    if A.size <= _DENSE:
        return float(abs(np.linalg.eigvals(_written_out(A, P))).max())
    # The map keeps X ⪰ 0, so its spectral radius is the eigenvalue of largest real part. The
    # shift keeps ARPACK going where the map is nilpotent.
    start = np.broadcast_to(np.eye(A.shape[1]), A.shape).ravel()
    shifted = eigs(_identity_plus(A, P), 1, which="LR", v0=start, return_eigenvectors=False)
    return max(float(shifted[0].real) - 1, 0.0)


def steady_moments(A: Array, P: Array, source: Array) -> Array:
    """Return the solution of the coupled Lyapunov equations X = source + moved(A, P, X)."""
    if A.size <= _DENSE:
        solve = functools.partial(np.linalg.solve, np.eye(A.size) - _written_out(A, P))
        X = solve(source.ravel()).reshape(A.shape)
        # Large gains make the written-out map ill conditioned, and a refinement wins digits back.
        X += solve((source + moved(A, P, X) - X).ravel()).reshape(A.shape)
    else:
        operator = _identity_plus(A, -P)
        X = gmres(operator, source.ravel(), rtol=1e-12, restart=300, maxiter=10)[0].reshape(A.shape)
    return (X + X.swapaxes(1, 2)) / 2


def _written_out(A: Array, P: Array) -> Array:
    return np.einsum("ij,iac,ibd->jabicd", P, A, A).reshape(A.size, A.size)


def _identity_plus(A: Array, P: Array) -> LinearOperator:
    def apply(flat: Array) -> Array:
        return flat.ravel() + moved(A, P, flat.reshape(A.shape)).ravel()

    return LinearOperator((A.size, A.size), matvec=apply, dtype=float)
