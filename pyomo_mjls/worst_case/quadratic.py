"""The maximum over a region of a convex quadratic, or of the top eigenvalue of a matrix of them.

The region is the uncertainty set in coordinates ξ, with ζ = centre + basis ξ. With e = (1, ξ) and a
symmetric W of order k · len(e), the function is the largest (e ⊗ a)' W (e ⊗ a) over unit vectors a
of length k. For k = 1 that is e'We, a mean cost. For k > 1 it is the top eigenvalue of a k×k
matrix, such as a covariance.

The maximum is NP-hard in general, so it is enclosed: from above by the S-lemma, and from below by a
local search. The checks in ``methods/exact`` call `maximise`. It works in the region's standard
coordinates p, in which a lone ellipsoid is the unit ball.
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
"""How many random points are drawn from the relaxation, as starts for the local search."""


@dataclass(frozen=True, eq=False)
class Maximum:
    """An upper bound, the best point found, and whether theory says that it attains the bound."""

    bound: float
    point: Array
    tight: bool

    def factor(self, region: Region) -> float:
        """Return Θ: the bound exceeds the value at 0 by at most Θ times what the maximum does.

        It is from Theorem 1 of Kotsalis and Lan, which holds only for ellipsoids with a common
        centre. Θ is 1 for an exact bound, and infinite where theory says nothing.
        """
        if self.tight or not region.is_concentric:
            return 1.0 if self.tight else math.inf
        log = math.log(region.count + 1)  # `count` is the number of ellipsoids
        return 2 * log + 2 * math.sqrt(log) + 1


def maximise(region: Region, W: Array, k: int, *, quick: bool) -> Maximum:
    """Maximise over the part of a region that W reads. If `quick`, the bound may be infinite."""
    # The coordinates of ξ on which the function depends. `restricted` adds those coupled to them.
    is_read = abs(W).sum(axis=0).reshape(-1, k)[1:].sum(axis=1) > 0
    part, coordinates = region.restricted(is_read)
    standard, basis = part.standard
    to_xi = np.zeros((region.size, standard.size))
    to_xi[coordinates] = basis.toarray()
    # ξ = to_xi p, and so (1, ξ) ⊗ a = T ((1, p) ⊗ a).
    T = np.kron(linalg.block_diag(1.0, to_xi), np.eye(k))
    W = T.T @ W @ T
    found = _by_parts(standard, W, quick) if k == 1 else _undivided(standard, W, k, quick)
    return Maximum(found.bound, to_xi @ found.point, found.tight)


def _by_parts(region: Region, V: Array, quick: bool) -> Maximum:
    """Maximise e'Ve as a sum of smaller maxima, over parts of p that are independent.

    Here e = (1, p). The region is a product of smaller sets, its `blocks`. Two coordinates are in
    one part if they share a block, or an entry of V couples them.
    """
    bound = float(V[0, 0])
    point = np.zeros(region.size)
    tight = True
    coupled = (region.blocks == region.blocks[:, None]) | (V[1:, 1:] != 0)
    labels = components(sparse.csr_array(coupled))
    is_quadratic = np.isin(labels, labels[V[1:, 1:].any(axis=0)])
    for label in np.unique(labels[is_quadratic]):
        own = labels == label
        W = V[np.ix_(np.r_[True, own], np.r_[True, own])]
        W[0, 0] = 0.0  # the constant is in `bound` already
        found = _undivided(region.restricted(own)[0], W, 1, quick)
        bound += found.bound
        point[own] = found.point
        tight = tight and found.tight
    # On the parts without a quadratic term, the maximum is the support function.
    (support,), (maximiser,) = region.support(2 * V[:1, 1:] * ~is_quadratic)
    return Maximum(bound + support, np.where(is_quadratic, point, maximiser), tight)


def _undivided(region: Region, W: Array, k: int, quick: bool) -> Maximum:
    """Maximise without splitting: bound by the S-lemma, then round its relaxation and ascend."""
    # Take off the value at p = 0, and scale the rest to entries of at most one.
    at_centre = np.linalg.eigvalsh(W[:k, :k])[-1]
    W = W - at_centre * np.diag(np.arange(len(W)) < k)
    scale = np.abs(W).max()
    if scale == 0 or not region.size:
        return Maximum(at_centre, np.zeros(region.size), tight=True)
    W = W / scale

    if k == 1 and region.count == 1 and region.is_product_of_balls:
        bound, point = over_ball(W, k, 1.0)
        return Maximum(at_centre + scale * bound, point, tight=True)
    bound, moments = relax(region, W, k, quick=quick)
    # Draws from W's own leading eigenvectors are further starts, which need no solver's answer.
    starts = np.vstack([_round(moments, k), _round(W, k)])
    point = ascend(region, partial(_top_eigenvalue, W, k), starts, quick=quick)
    return Maximum(at_centre + scale * bound, point, tight=False)


def _round(moments: Array, k: int) -> Array:
    """Return points p, by randomised rounding: normal draws of e ⊗ a with these moments.

    Only their directions matter, since `ascend` scales them to the region's boundary.
    """
    values, vectors = np.linalg.eigh(moments)
    # The floor keeps the points apart if the solver failed and left no moments.
    deviations = np.sqrt(np.maximum(values, EPSILON))
    normal = np.random.default_rng(0).standard_normal((_ROUNDINGS, len(values)))
    draws = np.vstack([vectors[:, -1], (normal * deviations) @ vectors.T])
    # Each draw stands for the matrix (1, p) a', whose first row is a'. So p is the rest times a.
    draws = draws.reshape(len(draws), -1, k)
    return np.einsum("rjk,rk->rj", draws[:, 1:], draws[:, 0])


def _top_eigenvalue(W: Array, k: int, points: Array) -> tuple[Array, Array]:
    """Return the function at each point, and its gradient with the top eigenvector a held fixed."""
    e = np.column_stack([np.ones(len(points)), points])
    # Indices: r is the point, j the entry of e, and a and b run over the k×k matrix.
    half = (e @ W.reshape(e.shape[1], -1)).reshape(len(e), k, -1, k)
    values, vectors = np.linalg.eigh(np.einsum("rajb,rj->rab", half, e))
    a = vectors[:, :, -1]
    return values[:, -1], 2 * np.einsum("rajb,ra,rb->rj", half[:, :, 1:], a, a)
