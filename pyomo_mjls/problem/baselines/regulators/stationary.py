"""Constant gains from the coupled algebraic Riccati equations, by policy iteration."""

from __future__ import annotations

import enum
import math
from dataclasses import replace

import numpy as np

from pyomo_mjls.problem.baselines.regulators.lmi import lmi_gains
from pyomo_mjls.problem.baselines.regulators.regulator import Regulator
from pyomo_mjls.problem.baselines.stability import spectral_radius, steady_moments
from pyomo_mjls.problem.reading.arrays import Array

_MARGIN = 1e-8
"""A spectral radius this close to one is taken for one."""
_NOISE = 1e-7
"""Progress this small that no longer shrinks is round-off."""
_ROUNDS = 100
_NEAR = 1e-3
"""What a little padding may add to the cost, as a share of the cost under the whole padding."""
_PADDING_SHARES = 0.1 ** np.arange(1, 25)


class Weights(enum.Enum):
    """The weights for which some gains are the best."""

    GIVEN = enum.auto()
    NEARBY = enum.auto()
    """The given ones, plus so little padding that the cost by the given ones hardly rises."""
    PADDED = enum.auto()
    """The given ones, plus up to the whole of `Regulator.padding`."""
    NONE = enum.auto()
    """The gains only stabilise: the loop is too ill conditioned for its cost to be computed."""


def stationary_gains(
    problem: Regulator, tolerance: float = math.inf
) -> tuple[Array, Weights] | None:
    """Return the best mean-square stabilising gains of a normalised problem, if any are found.

    Weights that overlook a state on the edge of stability leave it there, so that no stabilising
    gains are the best. They are then padded, but only a little.

    A finite ``tolerance`` says that the overlooked states matter all the same. The whole padding
    then serves, and also if by the padded weights the best gains are that many times worse.
    """
    if (K := stabilising_gains(problem)) is None:
        return None
    padded = _padded(problem, 1.0)
    cautious = _descend(padded, K)
    cautious_cost = _cost(padded, cautious)[0]
    if not math.isfinite(cautious_cost):
        return cautious, Weights.NONE
    best = _descend(problem, cautious)
    if _is_stable(problem, best) and _cost(padded, best)[0] / cautious_cost <= tolerance:
        return best, Weights.GIVEN
    if math.isfinite(tolerance):
        return cautious, Weights.PADDED
    return _nearly_best(problem, cautious, _cost(problem, best)[0])


def _nearly_best(problem: Regulator, K: Array, least_cost: float) -> tuple[Array, Weights]:
    """Shrink the padding for which K is the best, until the cost is near its infimum.

    Less padding than that would only bring the loop closer to the edge of stability.
    """
    enough = least_cost + _NEAR * _cost(problem, K)[0]
    for share in _PADDING_SHARES:
        lighter = _descend(_padded(problem, share), K)
        if not _is_stable(problem, lighter):
            break
        K = lighter
        if _cost(problem, K)[0] <= enough:
            return K, Weights.NEARBY
    return K, Weights.PADDED


def _padded(problem: Regulator, share: float) -> Regulator:
    return replace(problem, weight=problem.weight + share * problem.padding)


def stabilising_gains(problem: Regulator) -> Array | None:
    """Return some gains that make a normalised problem mean-square stable, if any are found.

    Any gains are stable under enough discount, and the best ones for that discount allow a lesser
    one. With a gain for each mode this finds stabilising gains if there are any. Shared gains can
    get stuck in a local minimum, and then an LMI has a try.
    """
    K = problem.zero_gains()
    discount = 0.0
    for _ in range(_ROUNDS):
        radius = spectral_radius(problem.closed(K), problem.P)
        if radius < 1 - _MARGIN:
            return K
        if 1 - discount * radius < _MARGIN:
            break
        discount += 0.8 * (1 / radius - discount)
        discounted = replace(problem, P=discount * problem.P, weight=problem.padding)
        K = _descend(discounted, K, accuracy=1e-3)
    found = lmi_gains(problem)
    return found if found is not None and _is_stable(problem, found) else None


def _is_stable(problem: Regulator, K: Array) -> bool:
    return spectral_radius(problem.closed(K), problem.P) < 1 - _MARGIN


def _descend(problem: Regulator, K: Array, accuracy: float = 1e-13) -> Array:
    """Improve stabilising gains until the cost stops falling.

    With a gain for each mode this is Newton's method for the Riccati equations. Shared gains may
    overshoot, and then take a shorter step.
    """
    (cost, E, Y) = _cost(problem, K)
    before = math.inf
    are_shared = len(set(problem.groups)) < len(K)
    for _ in range(_ROUNDS if math.isfinite(cost) else 0):
        change = problem.improvement(K, E, Y)
        # Newton's steps never raise the cost, and its round-off should not stop them.
        ceiling = cost * (1 + accuracy) if are_shared else np.finfo(float).max
        for step in 0.5 ** np.arange(20):
            if (trial := _cost(problem, K + step * change))[0] <= ceiling:
                break
        else:
            break
        # Each mode is judged by itself, since a rare one hardly shows in the cost.
        sizes = abs(E).max(axis=(1, 2), keepdims=True)
        progress = (abs(trial[1] - E) / np.where(sizes > 0, sizes, 1)).max()
        K = K + step * change
        (cost, E, Y) = trial
        if progress <= accuracy or before <= progress <= _NOISE:
            break
        before = progress
    return K


def _cost(problem: Regulator, K: Array) -> tuple[float, Array, Array]:
    """Return the cost, which is infinite if the loop is unstable, with E and the moments Y."""
    closed = problem.closed(K)
    P = problem.P
    stage = problem.stage_cost(K)
    try:
        Y = steady_moments(closed, P, problem.source)
        np.linalg.cholesky(Y)  # they are positive definite exactly if the loop is stable
        E = steady_moments(closed.swapaxes(1, 2), P.T, np.tensordot(P, stage, axes=1))
    except np.linalg.LinAlgError:
        return math.inf, closed, closed
    return max(float(np.sum(stage * Y)), 0.0), E, Y
