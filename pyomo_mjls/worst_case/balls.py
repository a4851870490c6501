"""The semidefinite relaxation of a quadratic maximum over a product of balls, in factored form.

The problem is to maximise y'Wy with y = (1, p) ⊗ a, over unit vectors a of length k and all p whose
blocks p_i lie in unit balls. Its relaxation, the dual of the S-lemma, replaces yy' by RR' with a
thin R (Burer and Monteiro), and maximises tr(R'WR). Let R_0 be the k rows of R for the constant,
and R_i those for ball i, with the k rows of each coordinate side by side. Then R is feasible if

    R_i = S U_i for i = 0, 1, ...,    with S of order k, ‖S‖_F = 1, and each U_i U_i' = I.

For k = 1 that makes each R_i a unit vector. The best U_i for a given gradient is its polar factor,
so the ascent alternates between the U_i and S, with Nesterov's momentum. It does not care how
unequal the balls' influence is. That stalls SCS where the effect of early disturbances has decayed.
`relaxation.py` turns the multipliers found here into a certified bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.matrices import first_columns
from pyomo_mjls.support.linalg import Array

_CHECKPOINTS = [50 * 2**doublings for doublings in range(9)]
"""The steps at which multipliers are yielded. They are rare, since certifying them is costly."""

_LEAST_SINGULAR_VALUE = 5e-5
"""The multipliers need S⁻¹. This floor, a share of ‖S‖₂, loosens the bound by about its square."""


def relax_over_balls(region: Region, W: Array, k: int) -> Iterator[tuple[int, Array, Array]]:
    """Yield the steps so far, ever better multipliers (balls, k, k), and a feasible factor R.

    The region must be a product of unit balls. The multipliers Λ_i are those of the S-lemma.
    """
    balls = _Balls(region, k)
    # Some solution has a rank r with r (r + 1) / 2 at most the number of constraints. It is usually
    # far lower, and the caller sees a gap if the cap is too low.
    rank = min(math.isqrt((region.count + 1) * k * (k + 1)) + 1, 16 + 2 * k)
    # Adding convexity · ‖R_0‖² makes the function convex in S, and is constant for feasible R.
    convexity = -np.linalg.eigvalsh(W[:k, :k])[0]

    S = np.eye(k) / math.sqrt(k)
    R = previous = np.random.default_rng(0).standard_normal((len(W), rank))
    streak = 0  # the steps since the momentum was last dropped
    for step in range(1, _CHECKPOINTS[-1] + 1):
        extrapolated = R + streak / (streak + 3) * (R - previous)
        # The function is linear in U_0. That moves first, or it would oscillate with the rest.
        U0 = _polar(S.T @ W[:k, k:] @ extrapolated[k:])
        extrapolated[:k] = S @ U0
        gradient = W @ extrapolated
        by_ball = balls.split(gradient[k:])
        U = _polar(S.T @ by_ball)
        S_gradients = by_ball @ U.transpose(0, 2, 1)
        if step in _CHECKPOINTS:
            # At a stationary point, the gradient for ball i is Λ_i R_i.
            multipliers = S_gradients @ np.linalg.inv(S)
            yield step, (multipliers + multipliers.transpose(0, 2, 1)) / 2, R
        # S follows the gradient with respect to it, scaled back to norm one.
        if k > 1:
            S = _normalised(
                (gradient[:k] + convexity * extrapolated[:k]) @ U0.T + S_gradients.sum(axis=0)
            )
        previous = R
        R = np.vstack([S @ U0, balls.join(S @ U)])
        # Momentum is dropped whenever it has led downhill. The product is the rise in tr(R'WR).
        streak = streak + 1 if np.vdot(R - previous, W @ (R + previous)) > 0 else 0


class _Balls:
    """Converts between the rows of R below R_0, and the R_i, padded with zeros to one width."""

    def __init__(self, region: Region, k: int) -> None:
        # The region's only constraints are the balls. Each is a group of rows, one per coordinate.
        (balls,) = region.families
        self._shape = (len(balls.sizes), balls.sizes.max(), k)
        rows = np.argsort(first_columns(balls.matrix))  # the row of each coordinate
        # The ball of each coordinate, and its position within that ball.
        self._places = balls.group[rows], rows - balls.starts[balls.group[rows]]

    def split(self, rows: Array) -> Array:
        """Turn (coordinates · k, rank) into (balls, k, size of the largest ball · rank)."""
        padded = np.zeros((*self._shape, rows.shape[1]))
        padded[self._places] = rows.reshape(-1, *padded.shape[2:])
        return padded.swapaxes(1, 2).reshape(len(padded), padded.shape[2], -1)

    def join(self, matrices: Array) -> Array:
        """Undo `split`."""
        count, largest, k = self._shape
        padded = matrices.reshape(count, k, largest, -1).swapaxes(1, 2)
        return padded[self._places].reshape(-1, padded.shape[-1])


def _polar(matrices: Array) -> Array:
    """Return the nearest matrices with orthonormal rows. A lone row of zeros stays as it is."""
    if matrices.shape[-2] == 1:
        lengths = np.linalg.norm(matrices, axis=-1, keepdims=True)
        return matrices / np.where(lengths > 0, lengths, 1.0)
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def _normalised(matrix: Array) -> Array:
    """Return the matrix scaled to Frobenius norm one, with no singular value near zero."""
    left, values, right = np.linalg.svd(matrix)
    values = np.maximum(values / (values[0] or 1.0), _LEAST_SINGULAR_VALUE)
    return (left * values / np.linalg.norm(values)) @ right
