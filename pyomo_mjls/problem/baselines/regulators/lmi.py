"""Mean-square stabilising gains from a linear matrix inequality (LMI).

This is the fallback of `stationary`, for when its local search finds no gains u = K_i x that
stabilise x⁺ = A_i x + B_i u. There are n states, k inputs and m modes, and P_ij is the probability
of a step from mode i to mode j. The modes in one *group* must share a gain. The slack matrix G
separates the gain from the Lyapunov matrices W_i, which may therefore differ within a group.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership, packing, svec
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.problem.baselines.regulators.regulator import Regulator
from pyomo_mjls.support.linalg import Array

_MOST_VARIABLES = 3000
"""Beyond this the solve takes minutes."""


def lmi_gains(problem: Regulator) -> Array | None:
    """Return the gains K = Z G⁻¹ with the greatest margin ε in, for each mode,

        ⎡ W_i              A_i G + B_i Z           ⎤
        ⎣ (A_i G + B_i Z)'  G + G' - Σ_j P_ji W_j ⎦  ⪰  ε I,        Σ_i tr W_i ≤ 1,

    where each group has its own G and Z. With Y_i = Σ_j P_ji W_j, a positive margin gives
    (A + B K) Y (A + B K)' ≺ W, which is mean-square stability. That is also necessary if each mode
    is a group. The caller checks the gains, so the solver's accuracy does not matter.

    The result is (m, k, n), or None if the LMI is too large or the solver gives no point.
    """
    m, n, k = problem.B.shape
    groups = np.unique(problem.groups, return_inverse=True)[1]  # numbered 0, 1, .. without gaps
    rows, columns, _ = packing(n)  # the indices of the upper triangle
    # The variables x are the upper triangle of each W_i, then (G; Z) of each group, and last ε.
    n_variables = m * len(rows) + (groups.max() + 1) * (n + k) * n + 1
    if n_variables > _MOST_VARIABLES:
        return None

    def unpacked(x: Array) -> tuple[Array, Array, Array]:
        """Return W (m, n, n), G (m, n, n) and Z (m, k, n), by mode."""
        W = np.empty((m, n, n))
        W[:, rows, columns] = W[:, columns, rows] = x[: m * len(rows)].reshape(m, -1)
        G, Z = np.split(x[m * len(rows) : -1].reshape(-1, n + k, n)[groups], [n], axis=1)
        return W, G, Z

    def constraint_values(x: Array) -> Array:
        """Return -Σ_i tr W_i, followed by each mode's block matrix less ε I, as a vector."""
        W, G, Z = unpacked(x)
        AG_BZ = problem.A @ G + problem.B @ Z
        Y = np.tensordot(problem.P.T, W, axes=1)
        blocks = np.block([[W, AG_BZ], [AG_BZ.swapaxes(1, 2), G + G.swapaxes(1, 2) - Y]])
        packed = svec(blocks - x[-1] * np.eye(2 * n))
        return np.append(-np.einsum("ijj->", W), packed)

    # All is linear, so the images of the unit vectors are the columns of the constraints.
    unit_vectors = np.eye(n_variables)
    matrix = sparse.csr_array(np.transpose([constraint_values(unit) for unit in unit_vectors]))
    # A `Membership` is the constraint matrix @ x + offset ∈ cone. The first is 1 - Σ_i tr W_i ≥ 0.
    cones = [Membership(Cone.NONNEGATIVE, matrix[:1], np.ones(1))]
    for mode_rows in np.split(np.arange(1, matrix.shape[0]), m):
        cones.append(Membership(Cone.SEMIDEFINITE, matrix[mode_rows], np.zeros(len(mode_rows))))
    x = solve_conic(ConicProblem.of(-unit_vectors[-1], cones)).x  # minimise -ε
    if x is None or not np.isfinite(x).all():
        return None
    _, G, Z = unpacked(x)
    return Z @ np.linalg.pinv(G)
