"""Ward's clustering of weighted points, which SciPy has only for equal weights.

Merging two clusters with weights a and b and means p and q adds

    a b / (a + b) · ‖p - q‖²

to the weighted sum of squared distances from the means. Ward's rule always makes the cheapest
merge. Two clusters that are each other's cheapest partner will be merged whatever happens to the
others, so all such pairs are merged in one pass, and few passes are needed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pyomo_mjls.support.linalg import Array, Indices

_NEIGHBOURS = 12
"""A cluster's partner is sought among so many nearest ones, which keeps a pass almost linear."""


def ward(points: Array, weights: Array, count: int, kinds: Indices) -> Indices:
    """Return the cluster of each row of `points`, numbered from 0, for at most `count` clusters.

    Points of different `kinds` stay apart, so there must be no more kinds than `count`.
    """
    n = len(points)
    if n <= count:
        return np.arange(n)
    merges = [
        merge
        for kind in np.unique(kinds)
        for merge in _merges(points, weights, np.flatnonzero(kinds == kind))
    ]
    first, second, costs = map(np.concatenate, zip(*merges, strict=True))
    cheapest = np.argsort(costs, kind="stable")[: n - count]
    links = sparse.csr_array((np.ones(n - count), (first[cheapest], second[cheapest])), (n, n))
    return connected_components(links, directed=False)[1].astype(np.intp)


def _merges(
    points: Array, weights: Array, members: Indices
) -> Iterator[tuple[Indices, Indices, Array]]:
    """Join some points into one cluster. Yield each pass: a point of each side, and the costs."""
    means = points[members].astype(float)
    weights = weights[members].astype(float)
    while len(means) > 1:
        a, b, costs = _cheapest_pairs(means, weights)
        yield members[a], members[b], costs
        weights[a] += weights[b]
        means[a] += (means[b] - means[a]) * (weights[b] / weights[a])[:, None]
        means, weights, members = (np.delete(x, b, axis=0) for x in (means, weights, members))


def _cheapest_pairs(means: Array, weights: Array) -> tuple[Indices, Indices, Array]:
    """Return the pairs whose merge is the cheapest for both of them, and its cost."""
    n = len(means)
    distances, neighbours = KDTree(means).query(means, min(_NEIGHBOURS + 1, n))
    a = np.repeat(np.arange(n), neighbours.shape[1])
    b = neighbours.ravel()
    costs = distances.ravel() ** 2 / (1 / weights[a] + 1 / weights[b])

    # Rank the candidates without ties, so that the first is best for both its ends.
    order = np.argsort(costs, kind="stable")
    order = order[a[order] != b[order]]
    ranks = np.arange(len(order))
    best = np.full(n, len(order))
    np.minimum.at(best, a[order], ranks)
    np.minimum.at(best, b[order], ranks)
    chosen = order[(best[a[order]] == ranks) & (best[b[order]] == ranks)]
    return a[chosen], b[chosen], costs[chosen]
