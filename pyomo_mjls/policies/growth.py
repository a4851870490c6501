"""Plants that grow so fast that a design loses its digits.

A policy is u = F x̂ + gains on the purified outputs, where x̂ is a model copy with the observer
gain L, and F and L are its *baseline*. The cones hold products of A + BF, which moves the state,
and of A - LC, which moves the copy's error δ = x - x̂. If those are unstable, the gains must cancel
huge terms. `PolicyClass` measures that growth here, warns of it, and distrusts the optimum if it is
extreme.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.baseline_loops import baseline_loops
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

GROWTH_LIMIT = 1e3
"""Beyond this, cancelling the growth costs enough of a solver's digits to warn of."""

TRUSTED_GROWTH = 1e10
"""Beyond this, round-off in the cones themselves can move the optimum by 1e-6 and more."""

TRUSTED_ACCUMULATION = 5e6
"""A state feedback's long-run variances may be so many times those of one step. Beyond about twice
this, they lie outside the range that a certificate of infeasibility covers."""

_NEAR_OVERFLOW = 1e200
"""The recursion stops at a mean square of this size, before it overflows."""


class GrowthWarning(UserWarning):
    """The model copy or its error grows so much over the horizon that digits will be lost."""


def largest_growth(policy: PolicyStructure) -> float:
    """Return the larger growth of A + BF and A - LC over the horizon.

    A - LC does not count if every purified output is always zero. On an infinite horizon, where
    both must be stable, no step counts and the result is 1.
    """
    feedback, observer = baseline_loops(policy.model_copy)
    loops = [feedback] if policy.zero_outputs.all() else [feedback, observer]
    return max(_growth(matrices[policy.timeline.once], policy.system.chain) for matrices in loops)


def warn_of_growth(growth: float, horizon: int) -> None:
    """Warn if the growth passes `GROWTH_LIMIT`."""
    if growth > GROWTH_LIMIT:
        warn(
            f"The plant grows by a factor of {growth:.0e} over the horizon of {horizon} "
            "steps. The policy must cancel that growth, so digits will be lost. Give AffinePolicy "
            "a stabilising baseline, such as baseline=Baseline.lqg(system, Q=..., R=...).",
            GrowthWarning,
        )


def _growth(A: Array, chain: MarkovChain) -> float:
    """Return the largest root mean square of a diagonal entry of any A_t ⋯ A_0, and at least 1.

    `A` is (times, modes, n, n). Unlike a norm, the diagonal does not depend on the units of the
    states.
    """
    n = A.shape[-1]
    states = np.arange(n)
    # moments[mode, i] is E[x_t x_t'; θ_t = mode] from the i-th unit vector.
    moments = np.einsum("m,ij,ik->mijk", chain.initial, np.eye(n), np.eye(n))
    largest = 1.0
    for t, matrices in enumerate(A[:, :, None]):
        moved = matrices @ moments @ matrices.swapaxes(-1, -2)
        # The mean square of entry i of the state that began as the i-th unit vector.
        largest = max(largest, moved.sum(axis=0)[states, states, states].max())
        if largest > _NEAR_OVERFLOW:
            break
        moments = np.tensordot(chain.at(t), moved, axes=(0, 0))
    return float(np.sqrt(largest))
