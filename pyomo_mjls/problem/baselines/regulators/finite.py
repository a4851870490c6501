"""Gains that several modes share, on a finite horizon."""

from __future__ import annotations

import numpy as np

from pyomo_mjls.problem.baselines.regulators.regulator import Regulator
from pyomo_mjls.problem.baselines.stability import moved
from pyomo_mjls.problem.reading.arrays import Array

_PASSES = 12
_PROGRESS = 1e-4


def shared_gains(problem: Regulator, terminal: Array, start: Array | None) -> Array:
    """Return gains (N, m, k, n) near a local minimum of the cost, whose last E is ``terminal``.

    The best shared gain depends on the second moments that the earlier gains leave. So a backward
    pass over the gains alternates with a forward pass over the moments, and each lowers the cost.
    Without gains to ``start`` from, the first pass takes the sources for the moments.
    """
    steps = [problem.at(t) for t in range(len(problem.A))]
    K = problem.zero_gains() + (0 if start is None else start)
    Y = problem.source if start is None else _moments(steps, K)
    before = np.inf
    for _ in range(_PASSES):
        cost = 0.0
        X = None
        for t, step in reversed(list(enumerate(steps))):
            E = terminal if X is None else np.tensordot(step.P, X, axes=1)
            K[t] += step.improvement(K[t], E, Y[t])
            closed = step.closed(K[t])
            X = step.stage_cost(K[t]) + closed.swapaxes(1, 2) @ E @ closed
            cost += np.sum(step.source * X)
        if cost >= (1 - _PROGRESS) * before:
            break
        Y = _moments(steps, K)
        before = cost
    return K


def _moments(steps: list[Regulator], K: Array) -> Array:
    Y = np.array([step.source for step in steps])
    for t, step in enumerate(steps[:-1]):
        Y[t + 1] += moved(step.closed(K[t]), step.P, Y[t])
    return Y
