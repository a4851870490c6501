"""A regulator with unit weights, for the directions in which moments leave a gain open.

Moments say nothing of a gain in directions that no noise reaches. There the policy takes this
regulator's, so that round-off and unmodelled errors die out. By duality it also gives the Kalman
filter a stable start.

A *decision* j has a gain u = K_j x, and the second moments Z_j of (x, u). Each *branch* b belongs
to one decision. A step leads to the second moments of the next state,

    Σ'_j = sum over b and q of  weights[j, b] · G_bq Z_(decision of b) G_bq',

where G_b0 = [A B], and each further G_bq is that of a noise which multiplies. A weight is the
probability of branch b, given the next decision j. All is in units of order one. There are n states
and k inputs.

The regulator minimises the sum of the traces of all Z_j, so a rare decision counts as any other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_mjls.problem.chain.stability import Operator, cycle_fixed_point, cycle_radius
from pyomo_mjls.scenario_tree.moments import mixed
from pyomo_mjls.support.linalg import Array, Indices, congruence
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF

_ROUNDS = 64, 192, 768, 3072, 12288
"""The Riccati steps before each test of stability. Near the edge of what is possible it takes many.
"""

_LARGEST_COST = 1e10
"""A larger cost to go is scaled back to this, so that a state beyond control overflows nothing."""


@dataclass(frozen=True, eq=False)
class MomentStep:
    """One step of the second moments.

    Attributes
    ----------
    maps : (branches, 1 + noises, n, n + k) array
        The G_bq.
    decisions : (branches,) array of int
    weights : (next decisions, branches) array
    """

    maps: Array
    decisions: Indices
    weights: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape (next decisions, n, n) of the next second moments."""
        n = self.maps.shape[2]
        return len(self.weights), n, n

    def advance(self, Z: Array) -> Array:
        """Return Σ' from the Z of each decision. Z may have leading axes."""
        by_branch = congruence(self.maps, Z[..., self.decisions, None, :, :]).sum(axis=-3)
        return mixed(self.weights, by_branch)

    def advance_under(self, K: Array, covariances: Array) -> Array:
        """Return Σ' from the Σ of each decision, under the gains K."""
        return self.advance(with_inputs(K, covariances))

    def riccati(self, X: Array) -> tuple[Array, Array]:
        """Return the best gains and their cost to go, given that of the next decisions.

        With H = I + Σ G' X G over the branches of a decision, K = -H_uu⁻¹ H_ux, and the cost to go
        is (I; K)' H (I; K).
        """
        n, width = self.maps.shape[2:]
        X = X / max(X.max() / _LARGEST_COST, 1.0)
        expected = mixed(self.weights.T, X)[:, None]
        H = np.tile(np.eye(width), (self.decisions.max() + 1, 1, 1))
        np.add.at(H, self.decisions, congruence(self.maps.swapaxes(2, 3), expected).sum(axis=1))
        K = -np.linalg.solve(H[:, n:, n:], H[:, n:, :n]).astype(float)
        return K, congruence(_stacked(K).swapaxes(1, 2), H)


def with_inputs(K: Array, covariances: Array) -> Array:
    """Return the covariances of (x, K x), given those of x."""
    return congruence(_stacked(K), covariances)


def finite_gains(steps: Sequence[MomentStep]) -> list[Array]:
    """Return the gains (decisions, k, n) of each of some steps, by a backward Riccati recursion."""
    return _swept(steps, _identities(steps[-1]))[0]


def stabilising_gains(steps: Sequence[MomentStep]) -> tuple[list[Array], bool]:
    """Return gains for a cycle that repeats for ever, and whether they are mean-square stable.

    If they are not, no feedback is likely to be, but that is not proven.
    """
    X = _identities(steps[-1])
    for count in _ROUNDS:
        for _ in range(math.ceil(count / len(steps))):
            gains, X = _swept(steps, X)
        if cycle_radius(_closed_loops(steps, gains), X.shape) < 1 - DATA_ROUND_OFF:
            return gains, True
    return gains, False


def steady_covariances(
    steps: Sequence[MomentStep], gains: Sequence[Array], sources: Sequence[Array]
) -> list[Array]:
    """Return the Σ before each step of a stable cycle, if these covariances are added there."""
    loops = _closed_loops(steps, gains)
    return cycle_fixed_point(loops[-1:] + loops[:-1], sources)


def _closed_loops(steps: Sequence[MomentStep], gains: Sequence[Array]) -> list[Operator]:
    """Return each step's map from Σ to Σ', under its gains."""
    return [partial(step.advance_under, K) for step, K in zip(steps, gains, strict=True)]


def _swept(steps: Sequence[MomentStep], X: Array) -> tuple[list[Array], Array]:
    """Return the best gains of some steps and their cost to go, given the one that follows."""
    gains = []
    for step in reversed(steps):
        K, X = step.riccati(X)
        gains.append(K)
    return gains[::-1], X


def _stacked(K: Array) -> Array:
    """Return (I; K) for each decision."""
    count, _, n = K.shape
    return np.concatenate([np.broadcast_to(np.eye(n), (count, n, n)), K], axis=1)


def _identities(step: MomentStep) -> Array:
    return np.broadcast_to(np.eye(step.shape[1]), step.shape)
