"""The two loops that the baseline closes, and that no other gain can change.

The controller runs a *model copy* of the plant, with state x̂. The *baseline* is the fixed part of a
policy: a feedback F, which moves x̂ by A + B F, and an observer gain L, which moves the copy's error
δ = x - x̂ by A - L C. δ sets the purified outputs v. The policy's own gains only add a finite sum of
v to the input. So these two loops decide stability over an infinite horizon, and the second gives
the means of δ and v.

There are m modes. A time axis has a *stage* for each of the N steps, or one for all times if the
horizon is infinite. `centre` is the centre of the set of ζ, the uncertain x_0 and disturbances d.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mjls.problem.chain.long_run import steady_means
from pyomo_mjls.problem.chain.stability import second_moment_radius
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF


def baseline_loops(copy: ModelCopy) -> tuple[Array, Array]:
    """Return A + B F and A - L C, each shaped (stages, m, n_x, n_x)."""
    plant = copy.system
    return plant.A + plant.B @ copy.feedback, plant.A - copy.observer @ plant.C


def repeating_loops(copy: ModelCopy) -> list[Array]:
    """Return the `baseline_loops`, each (m, n_x, n_x), or none if the horizon is finite."""
    return [A[0] for A in baseline_loops(copy)] if copy.system.layout.timeline.is_endless else []


def spectral_radius(copy: ModelCopy) -> float | None:
    """Return the factor by which second moments shrink in each step of the slower loop.

    It is None if the horizon is finite.
    """
    chain = copy.system.chain
    radii = [second_moment_radius(A, chain) for A in repeating_loops(copy)]
    return float(np.max(radii)) if radii else None


def require_stable(copy: ModelCopy) -> None:
    """Raise unless the `repeating_loops` are mean-square stable.

    Only the chain's nominal transition matrix is tested, even if that is uncertain.
    """
    for name, A in zip(("A + B F", "A - L C"), repeating_loops(copy), strict=False):
        radius = second_moment_radius(A, copy.system.chain)
        is_stable = radius < 1 - DATA_ROUND_OFF  # an integrator's radius may come out just below 1
        if not is_stable:
            raise ValueError(
                f"baseline must make the loop mean-square stable when the horizon is infinite, but "
                f"under {name} the second moments have the spectral radius {radius:.6g}, which is "
                "not below 1. Pass a stabilising one, such as baseline=Baseline.lqg(system, Q=..., "
                "R=...), with the policy's mode_delay and observed."
            )


def error_means(copy: ModelCopy, centre: Array) -> tuple[Array, Array]:
    """Return the means of δ_0..δ_N and of v_0..v_{N-1} when ζ is the centre.

    With an infinite horizon N is 1, and the means are those of the long run.
    """
    plant = copy.system
    chain = plant.chain
    errors = copy.errors(centre)
    # With d at its centre and no noise, (v_t, δ_{t+1}) = b + M δ_t, by time and mode. Below,
    # chances[i] is P(θ_t = i), and q[i] is E[δ_t; θ_t = i] = E[δ_t | θ_t = i] chances[i].
    maps = errors.matrix()
    b = maps[..., 0]
    M = maps[..., 1 : 1 + plant.n_x]
    if plant.layout.timeline.is_endless:
        chances = chain.long_run
        q = steady_means(chain, M[0, :, plant.n_y :], b[0, :, plant.n_y :])
    else:
        chances = chain.initial
        q = np.outer(chances, errors.mismatch.start)  # the mean of δ_0
    delta = [q.sum(axis=0)]
    v = []
    for t in range(len(M)):
        by_mode = np.einsum("mij,mj->mi", M[t], q) + chances[:, None] * b[t]
        v.append(by_mode[:, : plant.n_y].sum(axis=0))
        q = chain.at(t).T @ by_mode[:, plant.n_y :]  # at(t)[i, j] leads from mode i to j
        chances = chances @ chain.at(t)
        delta.append(q.sum(axis=0))
    return np.array(delta), np.array(v)


def with_earlier_outputs(copy: ModelCopy, centre: Array) -> ModelCopy:
    """Return the copy with the long-run mean of v in the place of each v_i before time 0.

    Only with an infinite horizon do the first inputs read such v_i. The gains were made for outputs
    around that mean, and a zero could be far from it.
    """
    if not copy.system.layout.timeline.is_endless:
        return copy
    return replace(copy, earlier=error_means(copy, centre)[1][0])
