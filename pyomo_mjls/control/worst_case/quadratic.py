"""The maximum over a region of a convex quadratic, or of the top eigenvalue of a matrix of them.

With e = (1, p), the function is the largest (e ⊗ a)' W (e ⊗ a) over unit vectors a of length k.
For k = 1 that is e'We.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_mjls.control.worst_case.ascent import ascend
from pyomo_mjls.control.worst_case.s_lemma import relax
from pyomo_mjls.control.worst_case.trust_region import EPSILON, over_ball
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.matrices import components

_ROUNDINGS = 256


@dataclass(frozen=True, eq=False)
class Maximum:
    """An upper bound, the best point found, and whether theory says that they meet."""

    bound: float
    point: Array
    tight: bool


def maximise_quadratic(region: Region, V: Array) -> Maximum:
    """Maximise e'Ve, one group of blocks that V couples at a time."""
    bound, point, tight = float(V[0, 0]), np.zeros(region.size), True
    coupled = (region.blocks == region.blocks[:, None]) | (V[1:, 1:] != 0)
    labels = components(sparse.csr_array(coupled))
    curved = np.isin(labels, labels[V[1:, 1:].any(axis=0)])
    for label in np.unique(labels[curved]):
        own = labels == label
        W = V[np.ix_(np.r_[True, own], np.r_[True, own])]
        W[0, 0] = 0.0
        found = maximise_eigenvalue(region if own.all() else region.restricted(own)[0], W, 1)
        bound, point[own], tight = bound + found.bound, found.point, tight and found.tight
    (rise,), (corner,) = region.support(2 * V[:1, 1:] * ~curved)
    return Maximum(bound + rise, np.where(curved, point, corner), tight)


def maximise_eigenvalue(region: Region, W: Array, k: int) -> Maximum:
    """Bound the maximum by the S-lemma, then round its relaxation and ascend."""
    level = np.linalg.eigvalsh(W[:k, :k])[-1]
    W = W - level * np.diag(np.arange(len(W)) < k)
    scale = np.abs(W).max()
    if scale == 0 or not region.size:
        return Maximum(level, np.zeros(region.size), tight=True)
    W = W / scale

    if k == 1 and region.count == 1 and region.is_product_of_balls:
        bound, point = over_ball(W, k, 1.0)
        return Maximum(level + scale * bound, point, tight=True)
    bound, moments = relax(region, W, k)
    point = ascend(region, partial(_top_eigenvalue, W, k), _round(moments, k))
    return Maximum(level + scale * bound, point, tight=False)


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
