"""Regulator gains that several modes share, on a finite horizon.

With a gain for each mode, one backward Riccati recursion is optimal. If modes that cannot be told
apart must share a gain, the problem is not convex, and block coordinate descent finds a local
minimum. The symbols are those of `Regulator`: u = K x is the feedback, x'X x the cost to go, E the
expectation of X over the next mode, and Y the state's second moments by mode. There are N times, m
modes, n states and k inputs. P_ij is the probability of a step from mode i to mode j. The cost is
Σ_t Σ_i tr(W_{t,i} X_{t,i}), as if noise of the covariance W entered the state at each step.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.problem.baselines.regulators.regulator import Regulator
from pyomo_mjls.problem.chain.stability import propagate_moments
from pyomo_mjls.support.linalg import Array

_MOST_PASSES = 12
"""The limit on backward passes. A baseline's gains need only be near a minimum."""
_LEAST_DECREASE = 1e-4
"""The descent stops when a pass lowers the cost by less than this share."""


def shared_gains(problem: Regulator, terminal: Array, start: Array | None) -> Array:
    """Return gains (N, m, k, n) near a local minimum of the cost, whose last E is ``terminal``.

    The best shared gain depends on the second moments that the earlier gains leave. So a backward
    pass over the gains alternates with a forward pass over the moments, and each lowers the cost.
    Without gains to ``start`` from, the first pass takes the noise covariance for the moments.
    """
    steps = [problem.at(t) for t in range(len(problem.A))]
    K = problem.zero_gains() + (0 if start is None else start)  # repeats a constant start over time
    Y = problem.noise_covariance if start is None else _second_moments(steps, K)
    previous_cost = np.inf
    for _ in range(_MOST_PASSES):
        cost = 0.0
        X = None
        for t, step in reversed(list(enumerate(steps))):
            E = terminal if X is None else np.tensordot(step.P, X, axes=1)
            K[t] += step.policy_improvement(K[t], E, Y[t])
            closed_loop = step.closed_loop(K[t])
            X = step.stage_cost(K[t]) + closed_loop.swapaxes(1, 2) @ E @ closed_loop
            cost += np.sum(step.noise_covariance * X)
        if cost >= (1 - _LEAST_DECREASE) * previous_cost:
            break
        Y = _second_moments(steps, K)
        previous_cost = cost
    return K


def _second_moments(steps: list[Regulator], K: Array) -> Array:
    """Return Y (N, m, n, n) under the gains K, with W the noise covariance, Y_0 = W_0 and

    Y_{t+1,j} = W_{t+1,j} + Σ_i P_ij (A + B K)_{t,i} Y_{t,i} (A + B K)_{t,i}'.
    """
    Y = np.array([step.noise_covariance for step in steps])
    for t, step in enumerate(steps[:-1]):
        Y[t + 1] += propagate_moments(step.closed_loop(K[t]), step.P, Y[t])
    return Y
