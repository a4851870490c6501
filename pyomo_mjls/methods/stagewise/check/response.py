"""Exact costs under given gains, a fixed chain and a disturbance that is the same on all paths.

The graph is the scenario tree with the closed loop on its edges. With the gains fixed, it is
*closed*: its one state w, of length ``n_eta``, holds all the loop's states, and begins with the
constant 1. Let q = (w, ξ, e), where ξ are the coordinates of the disturbance that enter at a node,
and e is white noise. An edge leads to w₊ = ``eta`` q. It costs the squares of some rows of
``exogenous`` q, plus the other rows as they are. On an infinite horizon, a cost is the long-run
average of a cycle.

These are plain recursions on w. They share the graph with the design, but none of its algebra.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph, chain_at_squares
from pyomo_mjls.methods.stagewise.moments import about_mean, moments
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.long_run import limit_cycle
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.scenario_tree.recursions import (
    ByNode,
    LinearRecursion,
    block_matrix,
    expected_total,
    square_roots,
)
from pyomo_mjls.support.linalg import Array

_DISCOUNT = 1 - 1e-9
"""It keeps the costs to go of `chain_gradient` finite on a cycle, however rare the ways out."""


class CostInXi:
    """The cost of a closed graph under a fixed chain, as a convex quadratic in ξ of some `size`.

    Let w'P w be the cost to go if no more of ξ enters, less its constant. At a node, let Φ be the
    matrix over (w, ξ) of the step's cost plus that of what follows. The cost is the sum over the
    nodes of E[(w, ξ)'Φ (w, ξ) - w'P w]. Its terms in w alone cancel, which leaves

        constant + 2 ξ' coupling m + ξ' curvature ξ.

    Here m stacks the E[w; node] = weight(node) E[w | node], where the weight is the expected number
    of visits. It solves a linear recursion that is driven by ``forcing @ ξ``.
    """

    def __init__(self, graph: LoopGraph, size: int) -> None:
        graph = about_mean(graph)
        values = edge_values(graph)
        # The constant 1 of w has a known mean, so the recursion leaves its row out.
        moves = {edge: edge.probability * edge.maps.eta for edge in graph.all_edges}
        for matrix in moves.values():
            matrix[0] = 0.0
        terms = {
            node: [(e.source, moves[e][:, : graph[e.source].n_eta]) for e in graph.entering(node)]
            for node in graph
        }
        self._means = LinearRecursion({node: graph[node].n_eta for node in graph}, terms)
        rows = self._means.rows
        # The part of m that is known: the entry of each node's constant 1 is its weight.
        self._ones = np.zeros((self._means.size, 1))
        self._ones[[rows[node][0] for node in graph], 0] = list(graph.weights.values())

        self.constant = 0.0
        # Each list has the blocks of a sparse matrix, as (rows, columns, values).
        coupling = []
        forcing = []
        curvature = []
        for node in filter(graph.leaving, graph):
            weight = graph.weights[node]
            columns = graph[node].entering.columns
            w = slice(graph[node].n_eta)
            xi = slice(w.stop, graph.width(node))
            Phi = graph.mean(node, values.__getitem__)
            self.constant += weight * Phi[0, 0]
            coupling.append((columns, rows[node], Phi[xi, w]))
            curvature.append((columns, columns, weight * Phi[xi, xi]))
            forcing += [
                (rows[e.target], columns, weight * moves[e][:, xi]) for e in graph.leaving(node)
            ]
        self._coupling = block_matrix(coupling, (size, self._means.size))
        self._forcing = block_matrix(forcing, (self._means.size, size))
        self._curvature = block_matrix(curvature, (size, size))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the cost and its gradient at each row of points."""
        xi = points.T
        coupled = self._coupling @ self._means.solve(self._ones + self._forcing @ xi)
        curved = self._curvature @ xi
        # m depends on ξ too, and the adjoint recursion gives that part of the gradient.
        through_means = self._forcing.T @ self._means.solve(self._coupling.T @ xi, adjoint=True)
        costs = self.constant + (xi * (2 * coupled + curved)).sum(axis=0)
        return costs, 2 * (coupled + curved + through_means).T


def edge_values(graph: LoopGraph) -> dict[LoopEdge, Array]:
    """Return, for each edge of a closed graph, the matrix over (w, ξ) of its cost plus w₊'P₊ w₊.

    The mean square of the edge's noise e is part of the constant. w'P w is kept as ‖R w‖² + 2 h'w
    over the entries of w after its 1. A state far from zero can make w huge in a direction that no
    cost reads. That cancels in R w before it is squared, whereas P itself would keep none of its
    digits.
    """
    R = _cost_roots(graph)
    # Rows over q = (w, ξ, e): those that are squared, and half of the one that is linear.
    squared = {
        e: np.vstack([e.maps.exogenous[e.maps.squares], R[e.target] @ e.maps.eta[1:]])
        for e in graph.all_edges
    }
    half_linear = {e: e.maps.exogenous[e.maps.linear].sum(axis=0) / 2 for e in graph.all_edges}
    # At each node, h = E[own(edge) + carry(edge) h₊] over the edges that leave it.
    h = expected_total(
        graph,
        {node: np.zeros(graph[node].n_eta - 1) for node in graph},
        own=lambda e: (squared[e][:, 0] @ squared[e] + half_linear[e])[_state(graph, e.source)],
        carry=lambda e: e.maps.eta[1:, _state(graph, e.source)].T,
    )

    values = {}
    for edge, rows in squared.items():
        width = edge.maps.width
        half = half_linear[edge] + h[edge.target] @ edge.maps.eta[1:]
        matrix = values[edge] = rows[:, :width].T @ rows[:, :width]
        matrix[0] += half[:width]
        matrix[:, 0] += half[:width]
        matrix[0, 0] += np.sum(rows[:, width:] ** 2)
    return values


def chain_gradient(graph: LoopGraph, n_modes: int) -> Array:
    """Return how the cost of a graph without ξ moves with each entry of the transition matrix.

    That is the weight of the edge's source, times the mean of the edge's cost and all that follows.
    Only differences within a row have a meaning. An entry that no edge has is NaN.
    """
    values = edge_values(graph)
    # The constants of the cost to go. On an infinite horizon a cycle's constant is measured from
    # the long-run average, or else their sum would diverge.
    average = graph.average_per_cycle(lambda edge: values[edge][0, 0])
    constants = expected_total(
        graph,
        {node: np.zeros(1) for node in graph},
        own=lambda edge: values[edge][0, :1] - average * graph.cycle_weight(edge.source),
        carry=lambda _: np.array([[_DISCOUNT]]),
    )
    gradient = np.full((n_modes, n_modes), np.nan)
    for node, (mean, deviations) in moments(graph, driven=True, noisy=True).items():
        # root'root = E[w w' | node], so the vdot below is the mean of w' values[edge] w.
        root = np.vstack([mean, deviations])
        for edge in graph.leaving(node):
            if pair := edge.mode_pair:
                value = np.vdot(root @ values[edge], root) + constants[edge.target][0]
                gradient[pair] = np.nan_to_num(gradient[pair]) + graph.weights[node] * value
    return gradient


def means_and_covariance(graph: LoopGraph, chain: MarkovChain) -> tuple[Array, Array]:
    """Return the means and the long-run average covariance of the squared rows, without ξ.

    In the long run the distribution of the mode repeats with some period, which is 1 unless the
    chain is periodic. The means have a row for each step of that `limit_cycle`, and each step's
    covariance is taken about its own mean. That covariance is the average of those given an edge,
    plus the covariance of the edges' means.
    """
    modes = []
    weights = []
    means = []
    roots = []
    # Go through the closed classes of the chain, each with the probability of ending up in it.
    for share, part in graph.classes(chain):
        by_node = moments(part, driven=True, noisy=True)
        for edge in (edge for edge in part.all_edges if edge.maps.n_finished):
            mean, deviations = by_node[edge.source]
            on_w, on_noise = np.hsplit(edge.maps.exogenous[edge.maps.squares], [len(mean)])
            modes.append(edge.mode)
            weights.append(share * part.weight(edge))
            means.append(on_w @ mean)
            roots.append(np.sqrt(weights[-1]) * np.vstack([deviations @ on_w.T, on_noise.T]))
    root = np.vstack(roots)
    covariance = root.T @ root

    # The moments given an edge are the same at all times, and only its probability cycles, as that
    # of its mode does. `probabilities` is by step of the cycle, and by edge.
    cycle = limit_cycle(chain_at_squares(graph, chain))[:, np.array(modes)]
    probabilities = cycle / np.where(cycle.any(axis=0), cycle.sum(axis=0), 1) * weights
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    mean_by_phase = probabilities @ means
    for p, mean in zip(probabilities, mean_by_phase, strict=True):
        distances = means - mean
        covariance += (distances.T * p) @ distances / len(cycle)
    return mean_by_phase, covariance


def _cost_roots(graph: LoopGraph) -> ByNode:
    """Return each node's R, with ‖R w‖² the quadratic part of the cost to go.

    It solves R'R = Σ p (C'C + T'R₊'R₊ T) over the edges, for squares C w and w₊ = T w.
    """
    bases = {}
    terms = {}
    for node in graph:
        state = _state(graph, node)
        edges = [(np.sqrt(edge.probability), edge) for edge in graph.leaving(node)]
        squares = [root * edge.maps.exogenous[edge.maps.squares, state] for root, edge in edges]
        bases[node] = np.vstack([np.zeros((0, state.stop - 1)), *squares])
        terms[node] = [(edge.target, root * edge.maps.eta[1:, state]) for root, edge in edges]
    return square_roots(bases, terms)


def _state(graph: LoopGraph, node: Node) -> slice:
    """Return where the entries of w after its constant stand in q."""
    return slice(1, graph[node].n_eta)
