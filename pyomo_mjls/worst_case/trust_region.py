"""The maximum of a quadratic over a ball, from one eigendecomposition."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import EPSILON


def over_ball(W: Array, k: int, radius_squared: float) -> tuple[float, Array]:
    """Bound the maximum over ‖p‖² ≤ r², exactly if k = 1: the trust-region problem.

    With W = [[C, B'], [B, A]], every μ ≥ 0 with μI ≻ A gives the bound

        λ_max(C + B'(μI - A)⁻¹B) + μ r².

    The point that comes with it is a maximiser if k = 1 and A ⪰ 0.
    """
    curvatures, axes = np.linalg.eigh(W[k:, k:])
    B = axes.T @ W[k:, :k]
    size = max(np.abs(curvatures).max(), np.linalg.norm(B), EPSILON)
    least = max(curvatures[-1], 0.0)
    # Measuring μ from the top eigenvalue keeps the small denominators exact.
    gaps = least - curvatures

    def dual(log_shift: float) -> tuple[float, Array]:
        shift = size * np.exp(log_shift)
        response = B / (gaps + shift)[:, None]
        values, vectors = np.linalg.eigh(W[:k, :k] + B.T @ response)
        a = vectors[:, -1] * np.copysign(1.0, vectors[0, -1])
        return values[-1] + (least + shift) * radius_squared, response @ a

    def slope(log_shift: float) -> float:
        return radius_squared - np.sum(dual(log_shift)[1] ** 2)

    low = np.log(EPSILON)
    high = 1.0
    hard_case = slope(low) >= 0
    bound, point = dual(low if hard_case else optimize.brentq(slope, low, high, disp=False))
    if hard_case:  # B has nothing along the top axis, which takes up the rest of the radius
        point[-1] = np.copysign(np.sqrt(slope(low) + point[-1] ** 2), point[-1])
    point *= np.sqrt(radius_squared) / np.linalg.norm(point)
    rounding = 4 * len(W) * EPSILON * (size * radius_squared + np.abs(W[:k, :k]).max())
    return bound + rounding, axes @ point
