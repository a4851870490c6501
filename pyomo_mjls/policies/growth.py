"""Plants that grow so fast that a design loses its digits, or that grow for ever."""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.stability import second_moment_radius
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.support.warnings import warn

GROWTH_LIMIT = 1e3

TRUSTED_GROWTH = 1e10
"""Beyond this, round-off in the cones themselves can move the optimum by 1e-6 and more."""

_MARGINAL = 1e-12
"""An integrator's radius of 1 may come out this much too small."""


class GrowthWarning(UserWarning):
    """The model copy or its error grows so much over the horizon that digits will be lost."""


def largest_growth(policy: PolicyStructure) -> float:
    """Return by how much A + BF, or A - LC where δ is not zero, amplifies over a finite horizon."""
    if policy.information.for_ever:
        return 1.0
    feedback, observer = baseline_loops(policy)
    moving = [feedback] if policy.silent.all() else [feedback, observer]
    return max(_growth(matrices, policy.system.chain) for matrices in moving)


def warn_of_growth(growth: float, horizon: int) -> None:
    """Warn if the growth is much."""
    if growth > GROWTH_LIMIT:
        warn(
            f"The plant grows by a factor of {growth:.0e} over the horizon of {horizon} "
            "steps. The policy must cancel that growth, so digits will be lost. Give AffinePolicy "
            "a stabilising baseline, such as baseline=Baseline.lqg(system, Q=..., R=...).",
            GrowthWarning,
        )


def require_stable(policy: PolicyStructure) -> None:
    """Raise unless the baseline makes the loop mean-square stable under the nominal chain.

    The gains read a finite window of purified outputs, so they can neither mend nor spoil that.
    """
    for name, radius in zip(("A + B F", "A - L C"), spectral_radii(policy), strict=True):
        is_stable = radius < 1 - _MARGINAL
        if not is_stable:
            raise ValueError(
                f"baseline must make the loop mean-square stable when the horizon is infinite, but "
                f"under {name} the second moments have the spectral radius {radius:.6g}, which is "
                "not below 1. Pass a stabilising one, such as baseline=Baseline.lqg(system, Q=..., "
                "R=...), with the policy's mode_delay and observed."
            )


def spectral_radii(policy: PolicyStructure) -> list[float]:
    """Return the spectral radius of the second moments of each of the `baseline_loops`."""
    return [second_moment_radius(A[0], policy.system.chain) for A in baseline_loops(policy)]


def baseline_loops(policy: PolicyStructure) -> tuple[Array, Array]:
    """Return A + B F, which moves x̂, and A - L C, which moves δ."""
    plant = policy.system
    copy = policy.model_copy
    return plant.A + plant.B @ copy.feedback, plant.A - copy.observer @ plant.C


def _growth(A: Array, chain: MarkovChain) -> float:
    """Return the largest root mean square of a diagonal entry of A_t ⋯ A_0.

    Unlike a norm, the diagonal does not depend on the units of the states.
    """
    n = A.shape[-1]
    states = np.arange(n)
    # moments[mode, i] is E[x_t x_t'; θ_t = mode] from the i-th unit vector.
    moments = np.einsum("m,ij,ik->mijk", chain.initial, np.eye(n), np.eye(n))
    largest = 1.0
    for matrices in A[:, :, None]:
        moved = matrices @ moments @ matrices.swapaxes(-1, -2)
        largest = max(largest, moved.sum(axis=0)[states, states, states].max())
        if largest > 1e200:
            break
        moments = np.tensordot(chain.transition, moved, axes=(0, 0))
    return float(np.sqrt(largest))
