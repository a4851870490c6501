"""The first two moments of η, given the vertex."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_mjls.methods.stagewise.graph import Arc, Graph
from pyomo_mjls.problem.chain.occupancy import normalised
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.recursions import linear_recursion, square_roots
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import snapped


def means(graph: Graph, least_share: float = 0.0) -> list[Array]:
    """Return the mean of η given each vertex, when ξ is zero."""
    # The constant is known to be 1, exactly, and the recursion is over the rest.
    bases = []
    terms = []
    for vertex, own in zip(graph, _entering(graph, least_share), strict=True):
        bases.append(sum((share * eta[1:, 0] for _, share, eta in own), np.zeros(vertex.n_eta - 1)))
        terms.append([(m, share * eta[1:, 1 : graph[m].n_eta]) for m, share, eta in own])
    return [np.append(1.0, rest) for rest in linear_recursion(bases, terms, cyclic=graph.for_ever)]


def moments(
    graph: Graph, *, driven: bool, noisy: bool, least_share: float = 0.0
) -> list[tuple[Array, Array]]:
    """Return the mean of η given each vertex, and rows R with R'R its covariance.

    If ``driven``, the constant 1 acts, and ξ as if it were white noise. If ``noisy``, e acts.
    No way into a vertex counts for less than ``least_share``.
    """
    centres = means(graph, least_share) if driven else [np.zeros(vertex.n_eta) for vertex in graph]
    sources = []
    carried = []
    for mean, own in zip(centres, _entering(graph, least_share), strict=True):
        rows = [np.zeros((0, len(mean)))]
        maps = []
        for m, share, eta in own:
            old, new, noise = np.hsplit(
                np.sqrt(share) * eta, [graph[m].n_eta, graph.width(graph[m])]
            )
            apart = snapped(old @ centres[m] - np.sqrt(share) * mean, abs(old) @ abs(centres[m]))
            rows += [apart[None], driven * new.T, noisy * noise.T]
            maps.append((m, old.T))
        sources.append(np.vstack(rows))
        carried.append(maps)
    order = None if graph.for_ever else range(len(graph))
    return list(zip(centres, square_roots(sources, carried, order), strict=True))


def about_mean(graph: Graph) -> Graph:
    """Measure η and s from their means given the vertex, with ξ and all variables at zero.

    A far origin then cancels once, here, and not in every square.
    """
    pairs = zip(graph, means(graph.closed()), strict=True)
    origins = [np.split(np.append(0.0, mean[1:]), [vertex.n_eta]) for vertex, mean in pairs]

    def moved(arc: Arc, eta: Array, s: Array) -> Arc:
        sources = np.eye(arc.maps.eta.shape[1])
        (eta_ahead, s_ahead) = origins[arc.target]
        sources[: len(eta), 0] += eta
        maps = arc.maps.over(sources)
        ahead = np.append(np.zeros(maps.onward.start), s_ahead)
        maps.exogenous[:, 0] = product(maps.state, s, plus=maps.exogenous[:, 0] - ahead)
        maps.eta[:, 0] = snapped(maps.eta[:, 0] - eta_ahead, abs(eta_ahead), 1e-14)
        return replace(arc, maps=maps)

    return graph.having(
        replace(vertex, arcs=tuple(moved(arc, *origin) for arc in vertex.arcs))
        for vertex, origin in zip(graph, origins, strict=True)
    )


def _entering(graph: Graph, least_share: float) -> list[list[tuple[int, float, Array]]]:
    """Return the source, its probability and the map of η, for the arcs into each vertex."""
    entering: list[list[tuple[int, Arc]]] = [[] for _ in graph]
    for source, vertex in enumerate(graph):
        for arc in vertex.arcs:
            entering[arc.target].append((source, arc))

    def with_shares(arcs: list[tuple[int, Arc]]) -> list[tuple[int, float, Array]]:
        flows = [graph.log_weights[source] + math.log(arc.probability) for source, arc in arcs]
        shares = np.maximum(normalised(np.array(flows)), least_share)
        shares /= shares.sum() or 1.0  # a corner chain may never reach a vertex
        return [(n, share, arc.maps.eta) for (n, arc), share in zip(arcs, shares, strict=True)]

    return list(map(with_shares, entering))
