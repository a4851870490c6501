"""Exact costs under given gains, a given chain and a ξ that ignores the modes.

These are plain recursions on the joint state w = (η, s). They share the graph with the sweeps that
build cones, but none of their algebra.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.maps import Maps
from pyomo_mjls.methods.stagewise.graph import Arc, Graph
from pyomo_mjls.methods.stagewise.long_run import end_components, share
from pyomo_mjls.methods.stagewise.moments import about_mean, moments
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.long_run import limit_cycle
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.recursions import (
    LinearRecursion,
    block_matrix,
    linear_recursion,
    square_roots,
)

_DISCOUNT = 1 - 1e-9
"""It keeps the costs to go of `chain_gradient` finite on a cycle, however rare the ways out."""


def classes(graph: Graph, chain: MarkovChain) -> list[tuple[float, Graph]]:
    """Return the parts in which one chain can end up, each with the probability that it does."""
    parts = end_components(graph.under(chain))
    return [(weight, part) for part in parts if (weight := share(part, chain)) > 0]


class Response:
    """The cost of a closed graph under a certain chain, as a convex quadratic in ξ.

    Let w'P w be the cost to go if no more of ξ enters, less its constant. At a vertex, let Φ be the
    matrix over (w, ξ) of the step's cost plus that of what follows. The cost is the sum over the
    vertices of E[(w, ξ)'Φ (w, ξ) - w'P w], which takes only the means of w.
    """

    def __init__(self, graph: Graph, size: int) -> None:
        self.constant = 0.0
        graph = about_mean(graph)
        couplings = []
        pushes = []
        curvatures = []
        terms: list[list[tuple[int, Array]]] = [[] for _ in graph]
        starts = np.cumsum([0, *(vertex.n_eta for vertex in graph)])
        self._ones = np.zeros((starts[-1], 1))
        self._ones[starts[:-1], 0] = graph.weights
        for n, (vertex, matrices) in enumerate(zip(graph, arc_values(graph), strict=True)):
            if not vertex.arcs:
                continue
            weight = graph.weights[n]
            columns = vertex.entry.columns
            own = vertex.n_eta
            Phi = vertex.mean(matrices)
            self.constant += weight * Phi[0, 0]
            couplings.append((columns, starts[n] + np.arange(own), Phi[own:, :own]))
            curvatures.append((columns, columns, weight * Phi[own:, own:]))
            for arc in vertex.arcs:
                moved = arc.probability * arc.maps.eta[:, : len(Phi)]
                moved[0] = 0.0
                terms[arc.target].append((n, moved[:, :own]))
                rows = starts[arc.target] + np.arange(len(moved))
                pushes.append((rows, columns, weight * moved[:, own:]))
        self._means = LinearRecursion(np.diff(starts).tolist(), terms, cyclic=graph.for_ever)
        self._coupling = block_matrix(couplings, (size, starts[-1]))
        self._push = block_matrix(pushes, (starts[-1], size))
        self._curvature = block_matrix(curvatures, (size, size))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the cost and its gradient at each row of points."""
        xi = points.T
        half = self._coupling @ self._means.solve(self._ones + self._push @ xi)
        curved = self._curvature @ xi
        later = self._push.T @ self._means.solve(self._coupling.T @ xi, adjoint=True)
        return self.constant + (xi * (2 * half + curved)).sum(axis=0), 2 * (half + curved + later).T


def arc_values(graph: Graph) -> list[list[Array]]:
    """Return, for each arc of a closed graph, the matrix over (w, ξ) of its cost plus w₊'P₊ w₊.

    The mean square of the arc's noise e is part of the constant. w'P w is kept as ‖R w‖² + 2 h'w
    over the entries of w after its 1. A far origin can make w huge in a direction that no cost
    reads. That cancels in R w before it is squared, whereas P itself would keep none of its digits.
    """
    R = _roots(graph)
    # For each arc, the rows over q = (w, ξ, e) whose squares are its own and ‖R₊ w₊‖².
    squared = [
        [np.vstack([a.maps.exogenous[a.maps.squares], R[a.target] @ a.maps.eta[1:]]) for a in arcs]
        for arcs in (vertex.arcs for vertex in graph)
    ]
    h = _half_slopes(graph, squared)

    def value(arc: Arc, rows: Array, width: int) -> Array:
        half = _half_linear(arc.maps) + h[arc.target] @ arc.maps.eta[1:]
        matrix = rows[:, :width].T @ rows[:, :width]
        matrix[0] += half[:width]
        matrix[:, 0] += half[:width]
        matrix[0, 0] += np.sum(rows[:, width:] ** 2)
        return matrix

    return [
        [value(arc, rows, graph.width(vertex)) for arc, rows in zip(vertex.arcs, own, strict=True)]
        for vertex, own in zip(graph, squared, strict=True)
    ]


def chain_gradient(graph: Graph, n_modes: int) -> Array:
    """Return how the cost of a graph without ξ moves with each entry of the transition matrix.

    Only differences within a row have a meaning. An entry that no arc has is NaN.
    """
    values = arc_values(graph)
    constants = np.array(
        [v.mean(M[0, 0] for M in own) for v, own in zip(graph, values, strict=True)]
    )
    if graph.for_ever:
        constants -= (graph.weights @ constants) * np.array([v.time is not None for v in graph])
    terms = [[(a.target, np.array([[_DISCOUNT * a.probability]])) for a in v.arcs] for v in graph]
    to_go = np.concatenate(linear_recursion(list(constants[:, None]), terms, cyclic=graph.for_ever))
    gradient = np.full((n_modes, n_modes), np.nan)
    for vertex, weight, own, (mean, rows) in zip(
        graph, graph.weights, values, moments(graph, driven=True, noisy=True), strict=True
    ):
        rows = np.vstack([mean, rows])
        for arc, M in zip(vertex.arcs, own, strict=True):
            if arc.transition:
                value = weight * (np.vdot(rows @ M, rows) + to_go[arc.target])
                gradient[arc.transition] = np.nan_to_num(gradient[arc.transition]) + value
    return gradient


def means_and_covariance(graph: Graph, chain: MarkovChain) -> tuple[Array, Array]:
    """Return the means and the average covariance of the squared rows of a graph without ξ.

    The mean has a row for each step of the chain's `limit_cycle`, and each step's covariance is
    taken about its own.
    """
    modes = []
    weights = []
    means = []
    deviations = []
    for chance, part in classes(graph, chain):
        for vertex, weight, (mean, rows) in zip(
            part, part.weights, moments(part, driven=True, noisy=True), strict=True
        ):
            for arc in (arc for arc in vertex.arcs if arc.maps.n_squares):
                on_w, on_noise = np.hsplit(arc.maps.exogenous[arc.maps.squares], [vertex.n_eta])
                modes.append(part[arc.target].mode)
                weights.append(chance * weight * arc.probability)
                means.append(on_w @ mean)
                deviations.append(np.sqrt(weights[-1]) * np.vstack([rows @ on_w.T, on_noise.T]))
    rows = np.vstack(deviations)
    covariance = rows.T @ rows

    # The moments given an arc are the same at all times, and only its probability cycles.
    cycle = limit_cycle(chain)[:, np.array(modes)]
    probabilities = cycle / np.where(cycle.any(axis=0), cycle.sum(axis=0), 1) * weights
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    mean_by_phase = probabilities @ means
    for own, mean in zip(probabilities, mean_by_phase, strict=True):
        apart = means - mean
        covariance += (apart.T * own) @ apart / len(cycle)
    return mean_by_phase, covariance


def _roots(graph: Graph) -> list[Array]:
    """Return each vertex's R, from R'R = Σ p (C'C + T'R₊'R₊ T) for squares C w and w₊ = T w."""
    bases = []
    terms = []
    for vertex in graph:
        state = slice(1, vertex.n_eta)
        squares = [np.zeros((0, vertex.n_eta - 1))]
        onward = []
        for arc in vertex.arcs:
            root = np.sqrt(arc.probability)
            squares.append(root * arc.maps.exogenous[arc.maps.squares, state])
            onward.append((arc.target, root * arc.maps.eta[1:, state]))
        bases.append(np.vstack(squares))
        terms.append(onward)
    return square_roots(bases, terms, None if graph.for_ever else reversed(range(len(graph))))


def _half_slopes(graph: Graph, squared: list[list[Array]]) -> list[Array]:
    """Return the h of each vertex: half the slope of the cost to go, at w = (1, 0, .., 0)."""
    bases = []
    terms = []
    for vertex, own in zip(graph, squared, strict=True):
        state = slice(1, vertex.n_eta)
        base = np.zeros(vertex.n_eta - 1)
        for arc, rows in zip(vertex.arcs, own, strict=True):
            base += arc.probability * (rows[:, 0] @ rows + _half_linear(arc.maps))[state]
        bases.append(base)
        terms.append([(a.target, a.probability * a.maps.eta[1:, state].T) for a in vertex.arcs])
    return linear_recursion(bases, terms, cyclic=graph.for_ever)


def _half_linear(maps: Maps) -> Array:
    """Return half the coefficients of q in an arc's linear cost."""
    return maps.exogenous[maps.linear].sum(axis=0) / 2
