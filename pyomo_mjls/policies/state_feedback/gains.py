"""The gains that attain some solved moments.

For each *decision*, the latest mode that the controller knows, the design gives the means (μ, ū)
and the covariance Z = [[Σ, U'], [U, Y]] of the estimate z and the input. The policy

    u = ū + U Σ⁻¹ (z - μ)

has those means, and covariances that are at most Z. But Σ is often singular, as when x_0 is known,
and a solver meets the recursion of the Z only within its tolerance. U Σ⁻¹ would then be arbitrary,
and might be unstable.

So the positive part of (the Σ that the recursion requires - the solved Σ), plus a trace on every
state, is taken as noise for the stabilising regulator K₀. With Σ₀ the covariance that this leaves
under K₀, the sums Σ + Σ₀ and U + K₀ Σ₀ meet the recursion strictly, which proves their gain stable.
It is K₀ where Σ is zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_mjls.policies.state_feedback.estimated import EstimatedPlant
from pyomo_mjls.policies.state_feedback.regulator import with_inputs
from pyomo_mjls.policies.state_feedback.unknowns import Unknowns
from pyomo_mjls.scenario_tree.moments import mixed, propagate, spread
from pyomo_mjls.support.linalg import Array, congruence, gram, positive_part, psd_inverses
from pyomo_mjls.support.tolerances import CANCELLED, EPSILON


class Gains(NamedTuple):
    """The h (decisions, n_u) and the K (decisions, n_u, n_z) of each stage, for u = h + K z."""

    offsets: list[Array]
    feedback: list[Array]


def solved_gains(plant: EstimatedPlant, unknowns: Unknowns, values: Array) -> Gains:
    """Return the gains that attain these values of the unknowns."""
    if not np.isfinite(values).all():
        raise ValueError("the policy's moments must be finite, but one of their Vars is not.")
    values = np.append(0.0, values)  # the number 0 stands for no variable
    means = [_means(plant, unknowns, values, t) for t in range(len(plant.steps))]
    sources = [_source(plant, unknowns, values, means, t) for t in range(len(plant.steps))]
    solved = [
        congruence(T / plant.units[:, None], values[X])
        for T, X in zip(unknowns.bases, unknowns.covariances, strict=True)
    ]
    # A solver may leave Σ too large where that costs nothing, with an arbitrary gain there. The
    # covariances that those gains really have show in which directions no noise arrives.
    gains = regulated_where_open(plant, _completed(plant, solved, sources), sources)

    z_units, u_units = np.split(plant.units, [plant.n_z])
    gains = [u_units[:, None] * K / z_units for K in gains]
    n_x = plant.feedback.system.n_x
    offsets = [
        mean[:, n_x:] - (K[..., :n_x] @ mean[:, :n_x, None])[..., 0]
        for mean, K in zip(means, gains, strict=True)
    ]
    return Gains(offsets, gains)


def regulated_where_open(
    plant: EstimatedPlant, gains: Sequence[Array], sources: Sequence[Array]
) -> list[Array]:
    """Return some K, but the regulator's in the directions that none of the `sources` reaches."""
    attained = list(map(with_inputs, gains, covariances_under(plant, gains, sources)))
    return _completed(plant, attained, sources)


def _means(plant: EstimatedPlant, unknowns: Unknowns, values: Array, t: int) -> Array:
    """Return the mean of (x_t, u_t) by decision. A transient one takes that of the long run."""
    step = plant.feedback.steps[t]
    ways = plant.feedback.ways_in[t]
    states = ways.by_decision @ values[unknowns.arriving(ways)]
    means = np.hstack([states, values[unknowns.inputs[t]]])
    chances = step.decision_chances
    return np.where(chances[:, None] > 0, means, chances @ means)


def _source(
    plant: EstimatedPlant, unknowns: Unknowns, values: Array, means: Sequence[Array], t: int
) -> Array:
    """Return the part of Σ_t that no gain K changes.

    That is the update by the output, the spread between the means that arrive, and the noise that
    multiplies the earlier means.
    """
    source = plant.update(t)
    ways = plant.feedback.ways_in[t]
    if (before := ways.before) is not None:
        n_x = plant.feedback.system.n_x
        earlier = plant.steps[before]
        arriving = values[unknowns.arriving(ways)] / plant.x_units
        G, b = plant.noise_maps(before)
        multiplied = (G @ means[before][earlier.decisions, None, :, None])[..., 0] + b
        source[:, :n_x, :n_x] += spread(ways.by_decision, arriving)
        source[:, :n_x, :n_x] += mixed(earlier.weights, gram(multiplied.swapaxes(1, 2)))
    return source


def covariances_under(
    plant: EstimatedPlant, gains: Sequence[Array], sources: Sequence[Array]
) -> list[Array]:
    """Return the Σ of each stage under some gains, if these covariances enter it."""

    def linear(t: int, earlier: Array) -> Array:
        # At the start of a cycle, t - 1 = -1 indexes its last stage.
        return plant.steps[t - 1].advance_under(gains[t - 1], earlier)

    return propagate(plant.feedback.timeline, linear, sources)


def _completed(
    plant: EstimatedPlant, covariances: Sequence[Array], sources: Sequence[Array]
) -> list[Array]:
    """Return K = (U + K₀ Σ₀)(Σ + Σ₀)⁻¹ for each stage, from the Z in `covariances`."""
    n = plant.n_z
    covariances = [positive_part(Z) for Z in covariances]
    lacking = []
    for t, (Z, needed) in enumerate(zip(covariances, sources, strict=True)):
        if (before := plant.feedback.timeline.before(t)) is not None:
            needed = needed + plant.steps[before].advance(covariances[before])
        trace_of_noise = (CANCELLED * abs(Z[:, :n, :n]) + EPSILON) * np.eye(n)
        lacking.append(positive_part(needed - Z[:, :n, :n]) + trace_of_noise)

    regulator, _ = plant.regulator
    gains = []
    for Z, K, added in zip(
        covariances, regulator, covariances_under(plant, regulator, lacking), strict=True
    ):
        inverses = psd_inverses(Z[:, :n, :n] + added)
        gains.append(K + (Z[:, n:, :n] - K @ Z[:, :n, :n]) @ inverses)
    return gains
