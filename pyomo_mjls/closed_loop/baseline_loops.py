"""The two loops that the baseline closes, and that no other gain can change.

The controller runs a *model copy* of the plant, with state x̂. The *baseline* is the fixed part of a
policy: a feedback F, which moves x̂ by A + B F, and an observer gain L, which moves the copy's error
δ = x - x̂ by A - L C. δ sets the purified outputs v. The policy's own gains only add a finite sum of
v to the input. So these two loops decide stability over an infinite horizon, and the second gives
the means of δ and v.

There are m modes. A time axis has a *stage* for each of the N steps, or of a cycle if the horizon
is infinite. `centre` is the centre of the set of ζ, the uncertain x_0 and disturbances d.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.long_run import steady_means
from pyomo_mjls.problem.chain.stability import second_moment_radius
from pyomo_mjls.problem.chain.variants import over_cycle
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF


def baseline_loops(copy: ModelCopy) -> tuple[Array, Array]:
    """Return A + B F and A - L C, each shaped (stages, m, n_x, n_x)."""
    plant = copy.system
    return plant.A + plant.B @ copy.feedback, plant.A - copy.observer @ plant.C


class RepeatingLoop(NamedTuple):
    """One of the two loops on an infinite horizon, as a recursion that is the same at all times.

    The modes of its `chain` are the pairs of a stage and a mode, and `matrices` has one for each.
    """

    name: str
    matrices: Array
    chain: MarkovChain

    @property
    def radius(self) -> float:
        """The factor by which second moments shrink in each step, under the nominal chain."""
        return second_moment_radius(self.matrices, self.chain)


def repeating_loops(copy: ModelCopy) -> list[RepeatingLoop]:
    """Return the `baseline_loops` times the root of any discount. A finite horizon has none."""
    plant = copy.system
    if not plant.layout.timeline.is_endless:
        return []
    chain = over_cycle(plant.chain, plant.period)
    fading = math.sqrt(plant.discount or 1.0)
    return [
        RepeatingLoop(name, fading * A.reshape(-1, plant.n_x, plant.n_x), chain)
        for name, A in zip(("A + B F", "A - L C"), baseline_loops(copy), strict=True)
    ]


def spectral_radius(copy: ModelCopy) -> float | None:
    """Return the larger radius of the `baseline_loops`, or None if the horizon is finite."""
    discount = copy.system.discount or 1.0  # which the repeating loops hold
    return max((loop.radius / discount for loop in repeating_loops(copy)), default=None)


def require_stable(copy: ModelCopy) -> None:
    """Raise unless the `repeating_loops` are mean-square stable.

    Only the chain's nominal transition matrix is tested, even if that is uncertain.
    """
    moments = "second moments" if copy.system.discount is None else "discounted second moments"
    for loop in repeating_loops(copy):
        radius = loop.radius
        is_stable = radius < 1 - DATA_ROUND_OFF  # an integrator's radius may come out just below 1
        if not is_stable:
            raise ValueError(
                f"baseline must make the loop mean-square stable when the horizon is infinite, but "
                f"under {loop.name} the {moments} have the spectral radius {radius:.6g}, which is "
                "not below 1. Pass a stabilising one, such as baseline=Baseline.lqg(system, Q=..., "
                "R=...), with the policy's mode_delay and observed."
            )


def error_means(copy: ModelCopy, centre: Array) -> tuple[Array, Array]:
    """Return the means of δ_0..δ_N and of v_0..v_{N-1} when ζ is the centre.

    With an infinite horizon N is the period. The means are then those of a cycle in the long run,
    or with a discount those of the first.
    """
    plant = copy.system
    chain = plant.chain
    errors = copy.errors(centre)
    # With d at its centre and no noise, (v_t, δ_{t+1}) = b + M δ_t, by time and mode. Below,
    # chances[i] is P(θ_t = i), and q[i] is E[δ_t; θ_t = i] = E[δ_t | θ_t = i] chances[i].
    maps = errors.matrix()
    b = maps[..., 0]
    M = maps[..., 1 : 1 + plant.n_x]
    if plant.layout.timeline.forgets_start:
        pairs = over_cycle(chain, plant.period)
        q = steady_means(pairs, *(np.concatenate(part[:, :, plant.n_y :]) for part in (M, b)))
        # The first m pairs are those of stage 0, which has its share of all the steps.
        chances = plant.period * pairs.long_run[: chain.n_modes]
        q = plant.period * q[: chain.n_modes]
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
    """Return the copy with the mean of v over a cycle in the place of each v_i before time 0.

    Only with an infinite horizon do the first inputs read such v_i. The gains were made for outputs
    around that mean, and a zero could be far from it.
    """
    if not copy.system.layout.timeline.is_endless:
        return copy
    return replace(copy, earlier=error_means(copy, centre)[1].mean(axis=0))
