"""The relaxation behind the S-lemma over a product of balls, by ascent on a thin factor.

The relaxation maximises tr(R'WR), where RR' stands for the second moments of (1, p) ⊗ a. Over
balls it is feasible to take the rows of R for the constant, and for each ball side by side, as

    R_i = S U_i,    with ‖S‖_F = 1 and the k rows of U_i orthonormal,

and the best U_i for a given gradient is its polar factor. For k = 1 that makes each R_i a unit
vector. Ascent does not care how unequal the balls' influence is, which is what stalls SCS when
old disturbances fade.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.matrices import first_columns
from pyomo_mjls.support.linalg import Array

_CHECKPOINTS = [50 * 2**doublings for doublings in range(9)]

# The multipliers divide by S. A floor on its singular values loosens the bound by about its square.
_FLOOR = 5e-5


def relax_over_balls(region: Region, W: Array, k: int) -> Iterator[tuple[int, Array, Array]]:
    """Yield the steps so far, ever better multipliers (balls, k, k), and a feasible factor R."""
    balls = _Balls(region, k)
    # Some solution has a rank r with r (r + 1) / 2 at most the number of constraints. It is usually
    # far lower, and the caller sees a gap if the cap is too low.
    rank = min(math.isqrt((region.count + 1) * k * (k + 1)) + 1, 16 + 2 * k)
    # Constant on the feasible set, this term makes the function convex in S.
    convexity = -np.linalg.eigvalsh(W[:k, :k])[0]

    S = np.eye(k) / math.sqrt(k)
    R = previous = np.random.default_rng(0).standard_normal((len(W), rank))
    streak = 0
    for step in range(1, _CHECKPOINTS[-1] + 1):
        ahead = R + streak / (streak + 3) * (R - previous)
        # W has no curvature in the constant's rows, which must move first or they would swing.
        U0 = _polar(S.T @ W[:k, k:] @ ahead[k:])
        ahead[:k] = S @ U0
        gradient = W @ ahead
        by_ball = balls.split(gradient[k:])
        U = _polar(S.T @ by_ball)
        pulls = by_ball @ U.transpose(0, 2, 1)
        if step in _CHECKPOINTS:
            # At a stationary point, the gradient for ball i is Λ_i R_i.
            multipliers = pulls @ np.linalg.inv(S)
            yield step, (multipliers + multipliers.transpose(0, 2, 1)) / 2, R
        if k > 1:
            S = _floored((gradient[:k] + convexity * ahead[:k]) @ U0.T + pulls.sum(axis=0))
        previous = R
        R = np.vstack([S @ U0, balls.join(S @ U)])
        # Momentum is dropped whenever it has led downhill.
        streak = streak + 1 if np.vdot(R - previous, W @ (R + previous)) > 0 else 0


class _Balls:
    """Rearranges rows (size k, rank) into one matrix of k rows for each ball, padded with zeros."""

    def __init__(self, region: Region, k: int) -> None:
        (balls,) = region.families
        self._k = k
        self._shape = (len(balls.sizes), balls.sizes.max())
        rows = np.argsort(first_columns(balls.matrix))
        self._filled = balls.group[rows], rows - balls.starts[balls.group[rows]]

    def split(self, rows: Array) -> Array:
        padded = np.zeros((*self._shape, self._k, rows.shape[1]))
        padded[self._filled] = rows.reshape(-1, *padded.shape[2:])
        return padded.swapaxes(1, 2).reshape(len(padded), self._k, -1)

    def join(self, matrices: Array) -> Array:
        padded = matrices.reshape(len(matrices), self._k, self._shape[1], -1).swapaxes(1, 2)
        return padded[self._filled].reshape(-1, padded.shape[-1])


def _polar(matrices: Array) -> Array:
    """Return the nearest matrices with orthonormal rows. A lone row of zeros stays as it is."""
    if matrices.shape[-2] == 1:
        lengths = np.linalg.norm(matrices, axis=-1, keepdims=True)
        return matrices / np.where(lengths > 0, lengths, 1.0)
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def _floored(matrix: Array) -> Array:
    """Return the matrix scaled to Frobenius norm one, with no singular value near zero."""
    left, values, right = np.linalg.svd(matrix)
    values = np.maximum(values / (values[0] or 1.0), _FLOOR)
    return (left * values / np.linalg.norm(values)) @ right
