"""A trajectory under a policy with cells, as the sum of a nominal part and a response.

The policy is u = F x̂ + h[cell] + H[window] v, where v = y - ŷ are the purified outputs, and x̂ is
the state of the controller's model copy. On each mode path the closed loop is linear, so it splits:

* The *nominal* part has all known terms, the centre (z_c, d_c) of the uncertainty set, and h:

      u_t = F x_t + h_t[cell],    x_0 = x0 + z_c,    x_{t+1} = A x_t + B u_t + drift + Bd d_c,t.

* The *response* has the rest: the uncertainty around its centre, the noise, and H.

Only the first depends on the cells. The second is that of a policy without cells, and so is bounded
by the methods that serve any other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mjls.problem import MarkovChain, System
from pyomo_mjls.problem.policies.errors import Offsets
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.support.linalg import Array


def added_by(system: System, zeta: Array) -> tuple[Array, Array]:
    """Return what ζ = (z, d) adds to x_0 (n_x,), and to x_{t+1} by time and mode (N, m, n_x)."""
    z, d = np.split(zeta, [system.n_x])
    return z, np.einsum("tmij,tj->tmi", system.Bd, d.reshape(len(system.Bd), system.n_d))


def response_copy(copy: ModelCopy, centre: Array, single_path: bool) -> ModelCopy:
    """Return the model copy of the response, whose purified outputs are those of `copy`.

    Its plant's known terms only take off the centre of the set. With `single_path`, its chain stays
    in the first mode.
    """
    plant = copy.system
    z, disturbance = added_by(plant, centre)
    chain = plant.chain
    if single_path:
        stays = np.eye(chain.n_modes)
        chain = MarkovChain(stays, stays[0], labels=chain.labels)
    plant = plant.unchecked_copy(x0=-z, drift=-disturbance, chain=chain)
    # This copy takes all that its plant does. Leaving out the old mismatch puts that back into v.
    extra = Offsets(*(-part for part in copy.mismatch(centre)))
    return replace(copy.taking_all(plant, centre), extra=extra)


def responds_alike(copy: ModelCopy, centre: Array) -> bool:
    """Say whether the modes change nothing in the response, apart from the gains H."""
    plant = copy.system
    _, *mismatch = copy.mismatch(centre)
    matrices = (plant.A, plant.B, plant.C, plant.Bd, plant.Dd, plant.Bs, plant.Ds)
    return all(
        (by_mode == by_mode[:, :1]).all()
        for by_mode in (*matrices, copy.feedback, copy.observer, *mismatch)
    )
