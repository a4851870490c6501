"""The maximum over a region of a convex quadratic, or of the top eigenvalue of a matrix of them.

With e = (1, p), the function is the largest (e ⊗ a)' W (e ⊗ a) over unit vectors a of length k.
For k = 1 that is e'We.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.matrices import components
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import EPSILON
from pyomo_mjls.worst_case.ascent import ascend
from pyomo_mjls.worst_case.relaxation import relax
from pyomo_mjls.worst_case.trust_region import over_ball

_ROUNDINGS = 128


@dataclass(frozen=True, eq=False)
class Maximum:
    """An upper bound, the best point found, and whether theory says that they meet."""

    bound: float
    point: Array
    tight: bool

    def factor(self, region: Region) -> float:
        """Return the Θ of Theorem 1, which speaks of ellipsoids with a common centre alone."""
        if self.tight or not region.is_concentric:
            return 1.0 if self.tight else math.inf
        log = math.log(region.count + 1)
        return 2 * log + 2 * math.sqrt(log) + 1


def maximise(region: Region, W: Array, k: int, *, quick: bool) -> Maximum:
    """Maximise over the part of a region that W reads. If `quick`, the bound may be infinite."""
    read, coordinates = region.restricted(abs(W).sum(axis=0).reshape(-1, k)[1:].sum(axis=1) > 0)
    standard, basis = read.standard
    to_xi = np.zeros((region.size, standard.size))
    to_xi[coordinates] = basis.toarray()
    T = np.kron(linalg.block_diag(1.0, to_xi), np.eye(k))
    W = T.T @ W @ T
    found = _by_parts(standard, W, quick) if k == 1 else _together(standard, W, k, quick)
    return Maximum(found.bound, to_xi @ found.point, found.tight)


def _by_parts(region: Region, V: Array, quick: bool) -> Maximum:
    """Maximise e'Ve, one group of blocks that V couples at a time."""
    bound = float(V[0, 0])
    point = np.zeros(region.size)
    tight = True
    coupled = (region.blocks == region.blocks[:, None]) | (V[1:, 1:] != 0)
    labels = components(sparse.csr_array(coupled))
    curved = np.isin(labels, labels[V[1:, 1:].any(axis=0)])
    for label in np.unique(labels[curved]):
        own = labels == label
        W = V[np.ix_(np.r_[True, own], np.r_[True, own])]
        W[0, 0] = 0.0
        found = _together(region.restricted(own)[0], W, 1, quick)
        bound = bound + found.bound
        point[own] = found.point
        tight = tight and found.tight
    (rise,), (corner,) = region.support(2 * V[:1, 1:] * ~curved)
    return Maximum(bound + rise, np.where(curved, point, corner), tight)


def _together(region: Region, W: Array, k: int, quick: bool) -> Maximum:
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
    bound, moments = relax(region, W, k, quick=quick)
    starts = np.vstack([_round(moments, k), _round(W, k)])
    point = ascend(region, partial(_top_eigenvalue, W, k), starts, quick=quick)
    return Maximum(level + scale * bound, point, tight=False)


def _round(moments: Array, k: int) -> Array:
    """Draw points from the normal distribution with about these second moments."""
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
