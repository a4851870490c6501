"""The maximum of a quadratic over a ball, from one eigendecomposition.

It solves a worst case over one ellipsoid, and is the last step of every S-lemma certificate.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import EPSILON


def over_ball(W: Array, k: int, radius_squared: float) -> tuple[float, Array]:
    """Bound the largest y'Wy, with y = (1, p) ⊗ a, over ‖p‖² ≤ r² and unit vectors a of length k.

    For k = 1 this is the trust-region problem, and the bound is exact. With W = [[C, B'], [B, A]]
    and C of order k, every μ ≥ 0 with μI ≻ A gives the bound

        λ_max(C + B'(μI - A)⁻¹B) + μ r²,

    which is convex in μ and is minimised. The point that comes with it is a maximiser if k = 1 and
    A ⪰ 0. The search for μ needs r ≥ 1.
    """
    curvatures, axes = np.linalg.eigh(W[k:, k:])
    B = axes.T @ W[k:, :k]
    size = max(np.abs(curvatures).max(), np.linalg.norm(B), EPSILON)
    least = max(curvatures[-1], 0.0)
    # Measuring μ from the top eigenvalue keeps the small denominators exact.
    gaps = least - curvatures

    def dual(log_shift: float) -> tuple[float, Array]:
        """Return the bound at μ = least + size · exp(log_shift), and its point, in A's axes."""
        shift = size * np.exp(log_shift)
        response = B / (gaps + shift)[:, None]
        values, vectors = np.linalg.eigh(W[:k, :k] + B.T @ response)
        # The sign makes a = 1 for k = 1, so that the point is p and not -p.
        a = vectors[:, -1] * np.copysign(1.0, vectors[0, -1])
        return values[-1] + (least + shift) * radius_squared, response @ a

    def slope(log_shift: float) -> float:
        """Return the derivative of the bound in μ. Its root solves the secular equation."""
        return radius_squared - np.sum(dual(log_shift)[1] ** 2)

    low = np.log(EPSILON)
    # At a log_shift of 1, μ exceeds `least` by more than ‖B‖, so the slope is positive for r ≥ 1.
    # In the "hard case" it is positive from the start, and the best μ is `least` itself.
    hard_case = slope(low) >= 0
    bound, point = dual(low if hard_case else optimize.brentq(slope, low, 1.0, disp=False))
    if hard_case:  # B has nothing along the top axis, which takes up the rest of the radius
        point[-1] = np.copysign(np.sqrt(slope(low) + point[-1] ** 2), point[-1])
    point *= np.sqrt(radius_squared) / np.linalg.norm(point)
    # An allowance for the backward error of the eigendecomposition keeps the bound safe.
    rounding = 4 * len(W) * EPSILON * (size * radius_squared + np.abs(W[:k, :k]).max())
    return bound + rounding, axes @ point
