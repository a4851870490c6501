"""A change of variables that keeps one-mode problems sparse.

Each purified output repeats all that went before, so every gain H_t,i touches the response to every
earlier noise, and a solver's factors fill in. Under a better observer L* the purified outputs are
innovations v* = T v, each of which holds only what is new. With one mode

    u = F x̂* + h + K v*      is the same policy as      u = F x̂ + h + H v,    H = K T + F E,

where x̂* - x̂ = E v. T is unit lower triangular, so nothing is lost by stating the specifications
in K and letting that equation define H.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.problem import System, Uncertainty
from pyomo_mjls.problem.baselines.riccati import observer_gains
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.factors import product


def innovation_observer(system: System, uncertainty: Uncertainty, max_size: float) -> Array | None:
    """Return the L* of a system with one mode, or None if no observer makes the problem sparse."""
    seen = system.C != 0
    sees_each_state = (seen.sum(axis=2) == 1).all() and (seen.sum(axis=3) == 1).all()
    if sees_each_state and not (system.Dd.any() or system.Ds.any()):
        return system.A @ np.linalg.inv(system.C)  # v* is then the last step's disturbance
    terms_in_definition = system.n_u * system.n_y**2 * system.horizon**3 / 6
    if terms_in_definition > max_size:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        kalman = observer_gains(system)
    return kalman if np.isfinite(kalman).all() else None


def purified_gains(
    system: System, F: Array, L: Array, better: Array
) -> tuple[sparse.csr_array, Array]:
    """Return H = matrix @ K + offset, with the entries of each listed by time, input and column."""
    N, n_y = system.horizon, system.n_y
    v = np.eye(N * n_y).reshape(N, n_y, -1)
    T, E = np.empty(v.shape), np.zeros((system.n_x, N * n_y))
    blocks, offsets = [], []
    for t in range(N):
        A, C, known = system.A[t, 0], system.C[t, 0], (t + 1) * n_y
        T[t] = v[t] - C @ E
        so_far = sparse.csr_array(T[: t + 1, :, :known].reshape(known, known).T)
        blocks += [so_far] * system.n_u
        offsets.append((F[t, 0] @ E[:, :known]).ravel())
        E = product(-better[t, 0], C, plus=A) @ E + (better[t, 0] - L[t, 0]) @ v[t]
    return sparse.csr_array(sparse.block_diag(blocks)), np.concatenate(offsets)
