"""Mean-square stability of a switched linear recursion."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.arrays import Array

_DENSE = 600
"""The largest order at which all eigenvalues are found."""


def second_moment_radius(matrices: Array, chain: MarkovChain) -> float:
    """Return the spectral radius of X_j ← Σ_i P_ij A_i X_i A_i', over the modes that can occur.

    The recursion x' = A_θ x, with A shaped (m, n, n), is mean-square stable if it is below one.
    """
    occurs = chain.reachable(chain.n_modes).any(axis=0)
    A, P = matrices[occurs], chain.transition[np.ix_(occurs, occurs)]

    def moved(moments: Array) -> Array:
        X = A @ moments.reshape(-1, *A.shape) @ A.swapaxes(1, 2)
        return np.einsum("ij,kiab->kjab", P, X).reshape(moments.shape)

    if A.size <= _DENSE:
        return float(abs(np.linalg.eigvals(moved(np.eye(A.size)))).max())
    operator = LinearOperator((A.size, A.size), matvec=moved, dtype=float)
    identities = np.broadcast_to(np.eye(A.shape[1]), A.shape).ravel()
    # The map keeps X ⪰ 0, so its spectral radius is the eigenvalue of largest real part.
    return float(eigs(operator, 1, which="LR", v0=identities, return_eigenvectors=False)[0].real)
