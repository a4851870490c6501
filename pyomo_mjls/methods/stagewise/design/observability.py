"""Coordinates for the state s in which its cost to go, without inputs, is ‖s‖².

The closed loop runs on the nodes of the scenario tree, and s is the part of its state that the
gains move. On an edge of probability p, the matrix ``state`` maps s to the rows whose squares the
cost adds up, the cost's linear rows, and the next s₊. An edge is *uncertain* if p is only known to
lie between its ``lower`` and ``upper``.

At each node s is replaced by R s, where R'R is the observability Gramian: the mean square of the
effect of s on all later squared rows. That drops what has no effect, and makes the rest of order
one in any units. The effect of s on the linear rows is counted at once, when s is formed, so that
the sweeps need no linear term in s.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph
from pyomo_mjls.methods.stagewise.moments import moments
from pyomo_mjls.methods.stagewise.reduction import with_rare_edges_raised
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.scenario_tree.recursions import ByNode, expected_total, square_roots
from pyomo_mjls.support.factors import product, row_space, staircase_height, triangularise
from pyomo_mjls.support.linalg import Array, block_diag, column_scales, zero_if_cancelled


def observed(graph: LoopGraph, *, exact: bool = False) -> LoopGraph:
    """Return the graph with R s in the place of s.

    Under an uncertain chain, each edge keeps the amount by which its effect on the linear rows
    differs from the mean, and R counts that amount too. Unless ``exact``, R may take rare edges as
    more likely than they are, and is then only a scaling.
    """
    graph = _with_linear_cost_advanced(graph)
    return with_rare_edges_raised(lambda least: _observed(graph, least), exact=exact)


def linear_scatter(graph: LoopGraph) -> float:
    """Return a standard deviation of the one linear row, when all variables are zero.

    It is that over the next mode, and over the disturbance's coordinates ξ taken as white noise.
    """
    graph = _with_linear_cost_advanced(graph).closed()
    variance = 0.0
    for node, (mean, deviations) in moments(graph, driven=True, noisy=False).items():
        if edges := graph.leaving(node):
            p = np.array([edge.probability for edge in edges])
            rows = np.vstack([edge.maps.exogenous[:, : edge.maps.width] for edge in edges])
            on_state, on_xi = np.hsplit(rows, [len(mean)])
            # How each edge's row differs from the mean row, over a root of the state's moments.
            by_mode = (on_state - p @ on_state) @ np.vstack([mean, deviations]).T
            variance += graph.weights[node] * p @ (np.hstack([by_mode, on_xi]) ** 2).sum(axis=1)
    return float(np.sqrt(variance))


def _observed(graph: LoopGraph, least: float) -> LoopGraph:
    """Do the work of `observed`, with no edge's probability taken as less than `least`.

    Stack √p (rows; R₊ s₊) over the edges of a node, as a matrix over s. It factors as Q R, with
    orthonormal columns in Q, and the blocks of Q are then the edges' maps of R s.
    """
    weights = {node: _root_weights(graph.leaving(node), least) for node in graph}
    fixed_point = _recurring_roots(graph, weights)
    R = {node: np.zeros((0, graph[node].n_s)) for node in graph} | fixed_point
    maps = {}
    for node in reversed(graph):
        scales = []
        for edge, (on_rows, on_next) in weights[node].items():
            ahead = R[edge.target]
            maps[edge] = edge.maps.combined(block_diag(np.eye(len(on_rows)), ahead))
            scales.append(np.append(on_rows, np.full(len(ahead), on_next)))
        if not scales:
            continue
        scale = np.concatenate(scales)[:, None]
        stacked = scale * np.vstack([maps[edge].state for edge in weights[node]])
        if node in fixed_point:
            Q = product(stacked, _right_inverse(R[node]))
        else:
            Q, R[node] = _full_rank_qr(stacked)
        # Take the weights off again. A row with the weight zero becomes zero.
        Q /= np.where(scale > 0, scale, np.inf)
        by_edge = np.split(Q, np.cumsum([len(own) for own in scales[:-1]], dtype=int))
        for edge, state in zip(weights[node], by_edge, strict=True):
            maps[edge] = replace(maps[edge], state=state)
    return graph.mapped(maps.__getitem__, lambda node: replace(graph[node], n_s=len(R[node])))


RootWeights = dict[LoopEdge, tuple[Array, float]]
"""For each edge of a node, the weights in R of its squared and linear rows, and that of its s₊."""


def _root_weights(edges: list[LoopEdge], least: float) -> RootWeights:
    """Weigh the squares and s₊ by √p, and the linear rows by √(the width of p's interval)."""
    probabilities = np.maximum([edge.probability for edge in edges], least)
    weights = {}
    for edge, p in zip(edges, probabilities / probabilities.sum(), strict=True):
        width = max(edge.upper - edge.lower, least) if edge.lower < edge.upper else 0.0
        on_rows = np.repeat([p, width], [edge.maps.n_finished, edge.maps.n_linear])
        weights[edge] = np.sqrt(on_rows), np.sqrt(p)
    return weights


def _recurring_roots(graph: LoopGraph, weights: dict[Node, RootWeights]) -> ByNode:
    """Return R at the nodes on a cycle, where no backward pass can start: as a fixed point."""
    bases = {}
    terms = {}
    for node in graph.recurring:
        own = weights[node].items()
        bases[node] = np.vstack([w[:, None] * e.maps.state[: len(w)] for e, (w, _) in own])
        terms[node] = [(e.target, w * e.maps.state[e.maps.onward]) for e, (_, w) in own]
    return square_roots(bases, terms)


def _full_rank_qr(matrix: Array) -> tuple[Array, Array]:
    """Return Q with orthonormal columns and R of full row rank, whose product is the matrix."""
    Q, staircase = triangularise(matrix)
    R = staircase[: staircase_height(staircase)]
    Q = Q[:, : len(R)].copy()  # a view would keep the whole square alive, at every node
    # `inverse` has a column for each direction of R that is more than round-off.
    _, inverse = row_space(R)
    if inverse.shape[1] == len(R):
        return Q, R  # a staircase keeps parts that do not interact apart
    # The rows of R are dependent, so keep only an orthonormal basis of its range.
    axes = np.linalg.qr(R @ inverse)[0]
    return product(Q, axes), product(axes.T, R)


def _right_inverse(R: Array) -> Array:
    """Return a right inverse of R, computed with its columns scaled so that units do not matter."""
    scales = column_scales(R)
    return scales[:, None] * np.linalg.pinv(R * scales)


def _with_linear_cost_advanced(graph: LoopGraph) -> LoopGraph:
    """Add r₊ s₊ - r s to the linear rows of each edge, so that s is paid for when it is formed.

    r s is what s adds to the mean of all later linear rows. The additions cancel along a path, so
    no total changes. But if no edge is uncertain, the linear rows then no longer read s.
    """
    if not graph.n_linear:
        return graph
    r = expected_total(
        graph,
        {node: np.zeros((graph[node].n_s, graph.n_linear)) for node in graph},
        own=lambda edge: edge.maps.state[edge.maps.linear].T,
        carry=lambda edge: edge.maps.state[edge.maps.onward].T,
    )
    maps = {}
    for node in graph:
        edges = graph.leaving(node)
        for edge in edges:
            outputs = np.eye(len(edge.maps.state))
            outputs[edge.maps.linear, edge.maps.onward] = r[edge.target].T
            maps[edge] = edge.maps.combined(outputs)
        # Then take off r s, which is the mean of the edges' terms in s. Only that mean counts, so
        # the certain edges need no term in s. The uncertain ones have a known total probability, so
        # each needs only its difference from their mean.
        on_s = {edge: maps[edge].state[edge.maps.linear].copy() for edge in edges}
        uncertain = {edge: edge.probability for edge in edges if edge.lower < edge.upper}
        mean = sum(p * on_s[edge] for edge, p in uncertain.items()) / (sum(uncertain.values()) or 1)
        for edge, own in on_s.items():
            difference = zero_if_cancelled(own - mean, abs(own)) if edge in uncertain else 0.0
            maps[edge].state[edge.maps.linear] = difference
    return graph.mapped(maps.__getitem__)
