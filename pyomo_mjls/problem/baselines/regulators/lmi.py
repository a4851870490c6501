"""Stabilising gains from a linear matrix inequality."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership, packing
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.problem.baselines.regulators.regulator import Regulator
from pyomo_mjls.problem.reading.arrays import Array

_MOST_VARIABLES = 3000
"""Beyond this the solve takes minutes."""


def lmi_gains(problem: Regulator) -> Array | None:
    """Return the gains K = Z G⁻¹ with the greatest margin ε in, for each mode,

        ⎡ W_i              A_i G + B_i Z           ⎤
        ⎣ (A_i G + B_i Z)'  G + G' - Σ_j P_ji W_j ⎦  ⪰  ε I,        Σ_i tr W_i ≤ 1,

    where each group has its own G and Z. With Y_i = Σ_j P_ji W_j, a positive margin gives
    (A + B K) Y (A + B K)' ≺ W, which is mean-square stability. That is also necessary if each mode
    is a group. The caller checks the gains, so the solver's accuracy does not matter.
    """
    m, n, k = problem.B.shape
    groups = np.unique(problem.groups, return_inverse=True)[1]
    rows, columns, _ = packing(n)
    count = m * len(rows) + (groups.max() + 1) * (n + k) * n + 1
    if count > _MOST_VARIABLES:
        return None

    def unpacked(x: Array) -> tuple[Array, Array, Array]:
        W = np.empty((m, n, n))
        W[:, rows, columns] = W[:, columns, rows] = x[: m * len(rows)].reshape(m, -1)
        G, Z = np.split(x[m * len(rows) : -1].reshape(-1, n + k, n)[groups], [n], axis=1)
        return W, G, Z

    def sides(x: Array) -> Array:
        W, G, Z = unpacked(x)
        moved = problem.A @ G + problem.B @ Z
        Y = np.tensordot(problem.P.T, W, axes=1)
        blocks = np.block([[W, moved], [moved.swapaxes(1, 2), G + G.swapaxes(1, 2) - Y]])
        i, j, weights = packing(2 * n)
        packed = (blocks - x[-1] * np.eye(2 * n))[:, i, j] * weights
        return np.append(-np.einsum("ijj->", W), packed)

    # All is linear, so the images of the unit vectors are the columns of the constraints.
    units = np.eye(count)
    matrix = sparse.csr_array(np.transpose([sides(unit) for unit in units]))
    cones = [Membership(Cone.NONNEGATIVE, matrix[:1], np.ones(1))]
    for own in np.split(np.arange(1, matrix.shape[0]), m):
        cones.append(Membership(Cone.SEMIDEFINITE, matrix[own], np.zeros(len(own))))
    x = solve_conic(ConicProblem.of(-units[-1], cones)).x
    if x is None or not np.isfinite(x).all():
        return None
    _, G, Z = unpacked(x)
    return Z @ np.linalg.pinv(G)
