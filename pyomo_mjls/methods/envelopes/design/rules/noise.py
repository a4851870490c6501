"""Which entries of the trajectory the noise reaches, and its deviation there.

The noise is the random part of x_0 and the white e_t. On each mode path its effect has mean 0, and
is affine in the gains. Unless the system has a `Noise` it is normal there, and so over all paths a
mixture of centred normals. The envelopes (the bounds on the state) leave it out, and the bounds on
maxima and on the CVaR add a term in its root mean square. A `Readout` is a list of linear functions
of the trajectory, its *rows*.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.coordinates import TreeCoordinates
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.envelopes.design.rules.tails import Family
from pyomo_mjls.methods.exact.design.backward import backward_sweep
from pyomo_mjls.methods.exact.design.mean import mean_sweep
from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.problem.chain.variants import occurring_by_stage
from pyomo_mjls.support.linalg import Mask


def noisy_columns(policy: Any) -> Mask:
    """Say of each column of the trajectory whether noise reaches it, under some gains of a policy.

    This runs the closed loop on sparsity patterns, so it does not see terms that cancel. Besides x
    and u, that loop has the controller's estimate x̂, with the feedback F and the observer gain L,
    the error δ = x - x̂, and the purified outputs v, which the gains read.
    """
    plant = policy.system
    copy = policy.model_copy
    matrices = (plant.A, plant.B, plant.C, plant.Bs, plant.Ds, copy.feedback, copy.observer)
    timeline = policy.timeline
    occurs = occurring_by_stage(plant.chain, timeline)
    x = delta = plant.x0_cov.any(axis=0)
    estimate = np.zeros(plant.n_x, bool)
    v = np.zeros((timeline.n_stages, plant.n_y), bool)
    states = np.zeros((timeline.n_stages + 1, plant.n_x), bool)
    inputs = np.zeros((timeline.n_stages, plant.n_u), bool)
    states[0] = x
    # A cycle repeats until the noise can have passed through δ, x̂ and x, one entry at a time.
    for t in timeline.unrolled(3 * plant.n_x + 2):
        A, B, C, Bs, Ds, F, L = (M[t, occurs[t]].any(axis=0) for M in matrices)
        v[t] |= (C @ delta | Ds.any(axis=1)) & ~policy.zero_outputs[t]
        # `free` marks the entries of [h, H] that may be non-zero, and `by_lag` picks H's v_i.
        u = F @ estimate | policy.free(t)[:, 1:] @ policy.by_lag(v, t).ravel()
        x = A @ x | B @ u | Bs.any(axis=1)
        delta = A @ delta | L @ v[t] | Bs.any(axis=1)
        estimate = A @ estimate | B @ u | L @ v[t]
        states[timeline.stage(t + 1)] |= x
        inputs[t] |= u
    stages = [timeline.stage(t) for t in range(plant.layout.horizon + 1)]
    return np.concatenate([*states[stages], *inputs[stages[:-1]]])


class NoiseResponse:
    """The closed loop of a policy with nothing in it but the noise. The chain must be known.

    Attributes
    ----------
    policy : PolicyClass or Controller
    """

    def __init__(self, policy: Any) -> None:
        plant = policy.system
        self.policy = policy
        if not plant.chain.is_certain:
            raise ValueError(
                "form holds a maximum or a tail that noise reaches, which needs a chain without a "
                "radius. Use chain.nominal, or state the noise as a disturbance d in a Box."
            )
        # The controller's copy of the plant gets the true start and drift, and ζ is fixed at zero.
        # So nothing but the noise reaches the purified outputs.
        origin = np.zeros(plant.n_zeta)
        copy = policy.stated_copy.taking_all(plant, origin)
        nothing = Uncertainty(origin, np.zeros((plant.n_zeta, 0)), ())
        # All gains count as free, so that the loop keeps each purified output that one could read.
        free = [np.ones_like(policy.free(t)) for t in range(plant.horizon)]
        self._coordinates = TreeCoordinates(copy, nothing, policy.tree, free)

    def family(self, readout: Readout) -> Family:
        """Return what is known of the law of the noise in some rows."""
        if self.policy.system.noise is not None:
            return Family.ANY
        return Family.NORMAL if self.policy.tree.is_single_path(readout.steps) else Family.MIXTURE

    def deviations(self, program: Program, readout: Readout) -> Affine:
        """Return a column that is at least the root mean square of the noise in each row."""
        if self.policy.tree.is_single_path(readout.steps):
            # On a single path, each row is its row of `noise` times a vector of white noise.
            return program.norms(mean_sweep(self._loop(readout), program).noise)
        rows = [readout] if len(readout) == 1 else [readout[[k]] for k in range(len(readout))]
        # A backward recursion gives each mean square as a sum of squares, whose root is a norm.
        squares = (backward_sweep(self._loop(row), program) for row in rows)
        return vstack([program.norms(vstack([s.rows, s.noise]).T) for s in squares])

    def _loop(self, readout: Readout) -> TreeLoop:
        """Return the loop of some rows, without the offsets h and without all known numbers."""

        def without_offset(t: int, window: tuple[int, ...], cell: int) -> Affine:
            """Return the gains [h, H] for a time and the recent modes, with h set to zero."""
            band = self.policy.affine_band(t, window, cell)
            return band.terms(band.columns > 0)

        return TreeLoop(
            self._coordinates, readout, without_offset, lambda known: Affine.zeros(len(known), 1)
        )
