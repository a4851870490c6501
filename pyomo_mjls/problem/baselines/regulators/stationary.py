"""Constant gains from the coupled algebraic Riccati equations, by policy iteration.

This solves a `Regulator` on an infinite horizon, for a fixed feedback or observer. The problem is
to choose u = K_i x for x⁺ = A_i x + B_i u, with m modes i, n states and k inputs. P_ij is the
probability of a step from mode i to mode j, and the modes in one *group* must share a gain.

Policy iteration needs mean-square stabilising gains K to start from, which a continuation in a
discount factor finds. It then alternates between evaluating K, by coupled Lyapunov equations, and
improving K.

If the weights do not see a marginally stable state, the optimal gains do not stabilise it. The
weights are then regularised by adding a multiple of the positive definite `Regulator.padding`, and
`Weights` reports this so that the user can be warned. All problems here are `Regulator.normalised`.
"""

from __future__ import annotations

import enum
import math
from dataclasses import replace

import numpy as np

from pyomo_mjls.problem.baselines.regulators.lmi import lmi_gains
from pyomo_mjls.problem.baselines.regulators.regulator import Regulator
from pyomo_mjls.problem.chain.stability import spectral_radius, steady_moments
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF

_STABILITY_MARGIN = 1e-8
"""A spectral radius this close to one is taken for one."""
_STAGNATION = 1e-7
"""A relative change below this that has stopped shrinking is round-off, and ends the iteration."""
_CONTINUATION_ACCURACY = 1e-3
"""The accuracy for a discounted problem, whose gains are only the start for the next one."""
_MOST_ITERATIONS = 100
"""The limit on the steps of policy iteration, and on those of the continuation."""
_SUBOPTIMALITY = 1e-3
"""Gains K count as `Weights.NEARBY` if J(K) ≤ inf J + _SUBOPTIMALITY · J(K_padded).

J is the cost by the given weights, and K_padded are the best gains for the whole padding.
"""
_PADDING_SHARES = 0.1 ** np.arange(1, 25)
"""The multiples of the padding that are tried, from the largest down."""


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
    problem: Regulator, max_cost_ratio: float = math.inf
) -> tuple[Array, Weights] | None:
    """Return the best mean-square stabilising gains (m, k, n), and which weights they are for.

    The result is None if no stabilising gains are found. If the best gains for the given weights
    leave the loop marginally stable, a little padding is added.

    A finite ``max_cost_ratio`` says that states without a weight matter all the same. The best
    gains for the given weights are then also rejected if, under the fully padded weights, they cost
    more than that many times the optimum. With a finite ratio, gains that are rejected for either
    reason give way to those for the whole padding, and not for a little.
    """
    if (K := _stabilising_gains(problem)) is None:
        return None
    padded = _padded(problem, 1.0)
    K_padded = _policy_iteration(padded, K)
    padded_cost = _cost(padded, K_padded)[0]
    if not math.isfinite(padded_cost):
        return K_padded, Weights.NONE
    K_given = _policy_iteration(problem, K_padded)
    if _is_stable(problem, K_given) and _cost(padded, K_given)[0] / padded_cost <= max_cost_ratio:
        return K_given, Weights.GIVEN
    if math.isfinite(max_cost_ratio):
        return K_padded, Weights.PADDED
    return _reduce_padding(problem, K_padded, _cost(problem, K_given)[0])


def _reduce_padding(problem: Regulator, K: Array, least_cost: float) -> tuple[Array, Weights]:
    """Shrink the padding until the best gains for it cost nearly the infimum ``least_cost``.

    K is the best for the whole padding, and costs are by the given weights. Shrinking it further
    would only bring the loop closer to the edge of stability.
    """
    target = least_cost + _SUBOPTIMALITY * _cost(problem, K)[0]
    for share in _PADDING_SHARES:
        K_trial = _policy_iteration(_padded(problem, share), K)
        if not _is_stable(problem, K_trial):
            break
        K = K_trial
        if _cost(problem, K)[0] <= target:
            return K, Weights.NEARBY
    return K, Weights.PADDED


def _padded(problem: Regulator, share: float) -> Regulator:
    """Return the problem with ``share`` times the padding added to its weight."""
    return replace(problem, weight=problem.weight + share * problem.padding)


def _stabilising_gains(problem: Regulator) -> Array | None:
    """Return some gains that make the loop mean-square stable, or None if none are found.

    Let ρ be the spectral radius of the map of second moments under K. With P discounted to γP, K is
    stabilising for any γ < 1/ρ, and the best gains for that γ allow a larger one. With a gain for
    each mode this continuation finds stabilising gains if there are any. Shared gains can get stuck
    in a local minimum, and then an LMI is tried.
    """
    K = problem.zero_gains()
    discount = 0.0
    for _ in range(_MOST_ITERATIONS):
        radius = spectral_radius(problem.closed_loop(K), problem.P)
        if radius < 1 - _STABILITY_MARGIN:
            return K
        if 1 - discount * radius < _STABILITY_MARGIN:  # γ has caught up with 1/ρ: stuck
            break
        discount += 0.8 * (1 / radius - discount)  # most of the way to 1/ρ
        discounted = replace(problem, P=discount * problem.P, weight=problem.padding)
        K = _policy_iteration(discounted, K, accuracy=_CONTINUATION_ACCURACY)
    found = lmi_gains(problem)
    return found if found is not None and _is_stable(problem, found) else None


def _is_stable(problem: Regulator, K: Array) -> bool:
    """Say whether the closed loop is mean-square stable, with a margin."""
    return spectral_radius(problem.closed_loop(K), problem.P) < 1 - _STABILITY_MARGIN


def _policy_iteration(problem: Regulator, K: Array, accuracy: float = FACTOR_ROUND_OFF) -> Array:
    """Improve stabilising gains until the cost matrices E change by less than ``accuracy``.

    The change is relative. With a gain for each mode this is Newton's method for the Riccati
    equations. Shared gains may overshoot, and then the step is halved until the cost does not rise.
    If the cost of K cannot be computed, K is returned as it is.
    """
    cost, E, Y = _cost(problem, K)
    previous_progress = math.inf
    are_shared = len(set(problem.groups)) < len(K)
    for _ in range(_MOST_ITERATIONS if math.isfinite(cost) else 0):
        change = problem.policy_improvement(K, E, Y)
        # Newton's steps never raise the cost, and its round-off should not stop them. So without
        # shared gains any finite cost passes, which means any stable loop.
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
        cost, E, Y = trial
        if progress <= accuracy or previous_progress <= progress <= _STAGNATION:
            break
        previous_progress = progress
    return K


def _cost(problem: Regulator, K: Array) -> tuple[float, Array, Array]:
    """Evaluate the gains K: return the cost Σ_i tr(Q_i Y_i), E and the second moments Y.

    x'E_i x is the cost to go from the next state x, averaged over the modes that follow i. With
    F = A + B K, Q the stage cost and W the noise covariance, Y and E solve

        Y_j = W_j + Σ_i P_ij F_i Y_i F_i'        E_i = Σ_j P_ij (Q_j + F_j' E_j F_j).

    If the loop is unstable the cost is infinite, and the other two are placeholders.
    """
    closed_loop = problem.closed_loop(K)
    stage = problem.stage_cost(K)
    try:
        Y = steady_moments(closed_loop, problem.P, problem.noise_covariance)
        np.linalg.cholesky(Y)  # raises unless Y ≻ 0, which holds exactly if the loop is stable
        next_stage = np.tensordot(problem.P, stage, axes=1)
        E = steady_moments(closed_loop.swapaxes(1, 2), problem.P.T, next_stage)
    except np.linalg.LinAlgError:
        return math.inf, closed_loop, closed_loop
    return max(float(np.sum(stage * Y)), 0.0), E, Y
