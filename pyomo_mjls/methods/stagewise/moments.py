"""The mean and the covariance of the state η, given the node that a run is at.

The closed loop runs on the nodes of the scenario tree. It has a state s that the gains move, and a
state η that they do not, whose first entry is the constant 1. Along an edge, η₊ is the matrix
``eta`` times (η, ξ, e), where ξ are coordinates of the disturbance and e is white noise.

So the moments of η are known before any design, and give η its scale. On a *closed* graph, the
gains are fixed and η holds s too, so they give the exact cost. Both moments follow from a forward
recursion over the edges into each node, each weighed by the probability that the run came that way.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.scenario_tree.recursions import ByNode, linear_recursion, square_roots
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, zero_if_cancelled
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF


class NodeMoments(NamedTuple):
    """E[η | node], and rows R with R'R = Cov(η | node)."""

    mean: Array
    deviations: Array


def means(graph: LoopGraph, least_share: float = 0.0) -> ByNode:
    """Return E[η | node] when ξ is zero. See `moments` for `least_share`."""
    # The first entry is known to be exactly 1, and the recursion is over the rest.
    bases = {node: np.zeros(graph[node].n_eta - 1) for node in graph}
    terms: dict[Node, list[tuple[Node, Array]]] = {node: [] for node in graph}
    for node in graph:
        for edge, share in graph.arrivals(node, least_share):
            moved = share * edge.maps.eta[1:, : graph[edge.source].n_eta]
            bases[node] += moved[:, 0]
            terms[node].append((edge.source, moved[:, 1:]))
    return {node: np.append(1.0, rest) for node, rest in linear_recursion(bases, terms).items()}


def moments(
    graph: LoopGraph, *, driven: bool, noisy: bool, least_share: float = 0.0
) -> dict[Node, NodeMoments]:
    """Return the moments of η at each node.

    If ``driven``, the constant 1 acts, and so does ξ, as if it were white noise. If ``noisy``, the
    noise e acts. The probability of having come by an edge is raised to ``least_share`` if it is
    less, before those of a node are normalised.
    """
    mean = means(graph, least_share) if driven else {n: np.zeros(graph[n].n_eta) for n in graph}
    bases = {}
    terms: dict[Node, list[tuple[Node, Array]]] = {node: [] for node in graph}
    for node in graph:
        rows = [np.zeros((0, graph[node].n_eta))]
        for edge, share in graph.arrivals(node, least_share):
            root = np.sqrt(share)
            before = mean[edge.source]
            on_eta, on_xi, on_noise = np.hsplit(
                root * edge.maps.eta, [len(before), edge.maps.width]
            )
            # By the law of total variance, each edge adds the distance of its own mean.
            distance = zero_if_cancelled(
                on_eta @ before - root * mean[node], abs(on_eta) @ abs(before)
            )
            rows += [distance[None], driven * on_xi.T, noisy * on_noise.T]
            terms[node].append((edge.source, on_eta.T))
        bases[node] = np.vstack(rows)
    # Solve R'R = B'B + Σ (R_source M)'(R_source M), for the bases B and the terms' matrices M.
    return {node: NodeMoments(mean[node], R) for node, R in square_roots(bases, terms).items()}


def about_mean(graph: LoopGraph) -> LoopGraph:
    """Measure η and s from their means given the node, with ξ and all variables at zero.

    If the state lies far from zero, its large mean then cancels once, here, and not in every
    square.
    """
    origins = {
        node: np.split(np.append(0.0, mean[1:]), [graph[node].n_eta])  # the constant stays 1
        for node, mean in means(graph.closed()).items()
    }

    def shifted(edge: LoopEdge) -> EdgeMaps:
        eta, s = origins[edge.source]
        next_eta, next_s = origins[edge.target]
        # Substitute η + its mean and s + its mean, and take the next means off η₊ and s₊. Column 0
        # multiplies the constant 1, so it receives all these offsets.
        basis = np.eye(edge.maps.eta.shape[1])
        basis[: len(eta), 0] += eta
        maps = edge.maps.substituted(basis)
        next_outputs = np.append(np.zeros(maps.onward.start), next_s)
        maps.exogenous[:, 0] = product(maps.state, s, plus=maps.exogenous[:, 0] - next_outputs)
        maps.eta[:, 0] = zero_if_cancelled(maps.eta[:, 0] - next_eta, abs(next_eta), SUM_ROUND_OFF)
        return maps

    return graph.mapped(shifted)
