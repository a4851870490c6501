"""A change of variables that keeps a design sparse.

The controller runs a model copy x̂ with the observer gain L, and its purified outputs v are the
outputs less those of the copy. Each v_i carries the effect of all earlier noise, so every gain
H_t,i touches the response to every earlier noise, and a solver's sparse factorisation fills in.
Under a better observer L* the purified outputs are innovations v* = T v, each of which holds only
what is new. If A, C and L are the same in all modes,

    u = F x̂* + h + K v*      is the same policy as      u = F x̂ + h + H v,    H = K T + F E,

where x̂* is the copy under L*, and x̂* - x̂ = E v. T is unit lower triangular, so nothing is lost
by stating the specifications in K and letting that equation define H.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.policies.substitutions.substitution import Substitution, feedback_by_window
from pyomo_mjls.problem import System
from pyomo_mjls.problem.baselines.riccati import measures_the_state, observer_gains
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.scenario_tree import Window
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array


def innovations(policy: PolicyStructure, max_size: float) -> Substitution | None:
    """Return the change of variables, or None if it does not apply or would change nothing.

    Every gain on every output so far must be free, since H = K T + F E fills all of them.
    """
    copy = policy.stated_copy
    plant = policy.system
    if not plant.n_u or any((M[:, :1] != M).any() for M in (plant.A, plant.C, copy.observer)):
        return None
    better = _observer(plant, max_size)
    feedback = feedback_by_window(policy)  # None if modes that share their gains differ in F
    if better is None or feedback is None or np.array_equal(better, copy.observer):
        return None
    return _substitution(copy, better, feedback, first=0 if policy.cells is None else 1)


def _observer(system: System, max_size: float) -> Array | None:
    """Return L*, or None if no observer makes the problem sparse."""
    if measures_the_state(system):
        return system.A @ np.linalg.inv(system.C)  # v* is then the last step's disturbance
    # Otherwise it is the Kalman gain, for one mode. T is dense, so H = K T has this many terms.
    terms_in_definition = system.n_u * system.n_y**2 * system.horizon**3 / 6
    if system.chain.n_modes > 1 or terms_in_definition > max_size:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        kalman = observer_gains(system)
    return kalman if np.isfinite(kalman).all() else None


def _substitution(
    copy: ModelCopy, better: Array, feedback: list[dict[Window, Array]], first: int
) -> Substitution:
    """Return H = K T + F E, with the gains listed by time, window, input and column.

    A window is the recent modes on which the gains switch. `better` is L*, and `feedback` has F by
    time and window. The columns begin with `first`, which is 1 if the windows have no h.
    With v_t = J_t v, v*_t = T_t v and E_0 = 0,

        T_t = J_t - C E_t,        E_{t+1} = (A - L* C) E_t + (L* - L) J_t.
    """
    system = copy.system
    N = system.horizon
    n_y = system.n_y
    # All are matrices over (1, v_0..v_{N-1}). v[t] is J_t.
    v = np.eye(N * n_y, 1 + N * n_y, 1).reshape(N, n_y, -1)
    T = np.eye(1 + N * n_y)
    E = np.zeros((system.n_x, 1 + N * n_y))
    blocks = []
    offsets = []
    for t in range(N):
        C = system.C[t, 0]
        width = 1 + (t + 1) * n_y
        T[width - n_y : width] -= C @ E
        # One block for each window and input: a row of H is that row of K times T.
        blocks += [sparse.csr_array(T[first:width, first:width].T)] * (
            system.n_u * len(feedback[t])
        )
        offsets += [(F @ E[:, first:width]).ravel() for F in feedback[t].values()]
        E = (
            product(-better[t, 0], C, plus=system.A[t, 0]) @ E
            + (better[t, 0] - copy.observer[t, 0]) @ v[t]
        )
    return Substitution(
        replace(copy, observer=better),
        sparse.csr_array(sparse.block_diag(blocks)),
        np.concatenate(offsets),
    )
