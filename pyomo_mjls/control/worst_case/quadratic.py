"""The maximum over a region of a convex quadratic, or of the top eigenvalue of a matrix of them.

With e = (1, p), the function is the largest (e ⊗ a)' W (e ⊗ a) over unit vectors a of length k.
For k = 1 that is e'We.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from pyomo_mjls.control.worst_case import programs
from pyomo_mjls.control.worst_case.ascent import ascend
from pyomo_mjls.control.worst_case.region import Region, components
from pyomo_mjls.control.worst_case.relaxation import relax_over_balls
from pyomo_mjls.problem.reading.arrays import Array

EPSILON = float(np.finfo(float).eps)
_ROUNDINGS = 256
_CONVERGED, _TIGHT = 1e-10, 1e-7


@dataclass(frozen=True, eq=False)
class Maximum:
    """An upper bound, the best point found, and whether theory says that they meet."""

    bound: float
    point: Array
    tight: bool


def maximise_quadratic(region: Region, V: Array) -> Maximum:
    """Maximise e'Ve, one group of blocks that V couples at a time."""
    bound, point, tight = float(V[0, 0]), np.zeros(region.size), True
    if not region.blocks:
        return Maximum(bound, point, tight)
    same_block = region.owner == region.owner[:, None]
    labels = components(same_block | (V[1:, 1:] != 0))
    for label in np.unique(labels):
        own = labels == label
        part = Region(tuple(region.blocks[i] for i in np.unique(region.owner[own])), region.n)
        W = V[np.ix_(np.r_[True, own], np.r_[True, own])]
        W[0, 0] = 0.0
        if W[1:, 1:].any():
            found = maximise_eigenvalue(part, W, 1)
        else:
            bounds, points = part.support(2 * W[:1, 1:])
            found = Maximum(bounds[0], points[0], tight=True)
        bound, point[own], tight = bound + found.bound, found.point, tight and found.tight
    return Maximum(bound, point, tight)


def maximise_eigenvalue(region: Region, W: Array, k: int) -> Maximum:
    """Bound the maximum by the S-lemma, then round its relaxation and ascend."""
    level = np.linalg.eigvalsh(W[:k, :k])[-1]
    W = W - level * np.diag(np.arange(len(W)) < k)
    scale = np.abs(W).max()
    if scale == 0 or not region.blocks:
        return Maximum(level, np.zeros(region.size), tight=True)
    W = W / scale

    if k == 1 and len(region.factors) == 1:
        bound, point = _over_ball(W, k, 1.0)
        return Maximum(level + scale * bound, point, tight=True)
    bound, moments = _relax(region, W, k)
    point = ascend(region, partial(_top_eigenvalue, W, k), _round(moments, k))
    return Maximum(level + scale * bound, point, tight=False)


def _relax(region: Region, W: Array, k: int) -> tuple[float, Array]:
    """Return the S-lemma's bound, and the second moments of (1, p) ⊗ a that go with it."""
    bound = gap = np.inf
    if region.is_product_of_balls:
        acceptable = _TIGHT * k**2  # each entry that the worst case ignores adds round-off
        for multipliers, R in relax_over_balls(region, W, k):
            bound = min(bound, certify(region, W, multipliers))
            # R is feasible for the relaxation, so no multipliers give less than its value.
            last_gap, gap = gap, (bound - np.vdot(R, W @ R)) / max(bound, 1.0)
            if gap <= _CONVERGED or last_gap / 2 <= gap <= acceptable:
                break
        if gap <= acceptable:
            return bound, R @ R.T
    multipliers, moments = programs.solve_s_lemma(region.factors, W, k)
    return min(bound, certify(region, W, multipliers)), moments


def certify(region: Region, W: Array, multipliers: Array) -> float:
    """Turn any multipliers (len(factors), k, k), however inexact, into an upper bound.

    For Λ_i ⪰ 0, adding Σ (1 - ‖L_i p‖²) a'Λ_i a can only raise the function on the region, and
    the region lies in the ball ‖p‖² ≤ len(factors), over which one eigendecomposition bounds it.
    """
    k = multipliers.shape[1]
    values, vectors = np.linalg.eigh(multipliers)
    multipliers = (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)
    lagrangian = W.copy()
    lagrangian[:k, :k] += multipliers.sum(axis=0)
    for L, multiplier in zip(region.factors, multipliers, strict=True):
        lagrangian[k:, k:] -= np.kron(L.T @ L, multiplier)
    return _over_ball(lagrangian, k, len(region.factors))[0]


def _over_ball(W: Array, k: int, radius_squared: float) -> tuple[float, Array]:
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

    low, high = np.log(EPSILON), 1.0
    hard_case = slope(low) >= 0
    bound, point = dual(low if hard_case else optimize.brentq(slope, low, high, disp=False))
    if hard_case:  # B has nothing along the top axis, which takes up the rest of the radius
        point[-1] = np.copysign(np.sqrt(slope(low) + point[-1] ** 2), point[-1])
    point *= np.sqrt(radius_squared) / np.linalg.norm(point)
    rounding = 4 * len(W) * EPSILON * (size * radius_squared + np.abs(W[:k, :k]).max())
    return bound + rounding, axes @ point


def _round(moments: Array, k: int) -> Array:
    """Draw points from the normal distribution whose second moments solve the relaxation."""
    values, vectors = np.linalg.eigh(moments)
    # The floor keeps the points apart if the solver failed and left no moments.
    spread = np.sqrt(np.maximum(values, EPSILON))
    normal = np.random.default_rng(0).standard_normal((_ROUNDINGS, len(values)))
    draws = np.vstack([vectors[:, -1], (normal * spread) @ vectors.T])
    draws = draws.reshape(len(draws), -1, k)  # each stands for (1, p) a'
    return np.einsum("rjk,rk->rj", draws[:, 1:], draws[:, 0])


def _top_eigenvalue(W: Array, k: int, points: Array) -> tuple[Array, Array]:
    """Return the function and its gradient, which holds the top eigenvector a fixed."""
    e = np.column_stack([np.ones(len(points)), points])
    half = (e @ W.reshape(e.shape[1], -1)).reshape(len(e), k, -1, k)
    values, vectors = np.linalg.eigh(np.einsum("rajb,rj->rab", half, e))
    a = vectors[:, :, -1]
    return values[:, -1], 2 * np.einsum("rajb,ra,rb->rj", half[:, :, 1:], a, a)
