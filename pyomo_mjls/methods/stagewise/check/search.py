"""A search for a bad disturbance and a bad chain. What it finds is a lower bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_mjls.methods.stagewise.check.response import Response, chain_gradient, classes
from pyomo_mjls.methods.stagewise.graph import Graph, Vertex
from pyomo_mjls.methods.stagewise.long_run import end_components
from pyomo_mjls.problem import MarkovChain, Uncertainty
from pyomo_mjls.problem.chain.variants import with_rows
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.intervals import Row
from pyomo_mjls.worst_case.result import finite

_STALLED = 1e-9


@dataclass(frozen=True, eq=False)
class Scenario:
    """A ξ that ignores the modes, a fixed chain, and the exact cost under the two."""

    cost: float
    xi: Array
    chain: MarkovChain


def search(graph: Graph, uncertainty: Uncertainty, chain: MarkovChain, *, quick: bool) -> Scenario:
    """Raise the cost of a closed graph by turns over ξ and over the transition matrix."""
    starts, ascents, turns = (1, 10, 1) if quick else (8, 100, 6)
    points = np.zeros((1, uncertainty.size))
    if graph.is_disturbed and graph.has_squares:
        directions = np.random.default_rng(0).standard_normal((starts, uncertainty.size))
        points = np.vstack([points, uncertainty.region.support(directions)[1]])
    best = _worst_disturbance(graph, uncertainty, chain.nominal, points, ascents)
    for _ in range(0 if graph.is_certain else turns):
        other = _worst_corner(graph.pinned(best.xi), chain, best.chain)
        found = _worst_disturbance(graph, uncertainty, other, np.vstack([best.xi, points]), ascents)
        if found.cost <= best.cost + _STALLED * abs(best.cost):
            break
        best = found
    return best


def _worst_disturbance(
    graph: Graph, uncertainty: Uncertainty, chain: MarkovChain, points: Array, ascents: int
) -> Scenario:
    """Move each point to where its gradient is largest, which never lowers a convex cost."""
    parts = [(weight, Response(part, uncertainty.size)) for weight, part in classes(graph, chain)]
    best = Scenario(-np.inf, points[0], chain)
    for _ in range(ascents):
        results = [(weight, *response(points)) for weight, response in parts]
        costs = finite(np.sum([weight * cost for weight, cost, _ in results], axis=0))
        gained = costs.max() - best.cost
        i = int(costs.argmax())
        if gained > 0:
            best = Scenario(float(costs[i]), points[i], chain)
        if not graph.is_disturbed or gained <= _STALLED * abs(best.cost):
            break
        gradients = np.sum([weight * gradient for weight, _, gradient in results], axis=0)
        points = uncertainty.region.support(gradients)[1]
    return best


def _worst_corner(graph: Graph, chain: MarkovChain, present: MarkovChain) -> MarkovChain:
    """Return the chain towards which the cost rises fastest from a given one."""

    def near(vertex: Vertex) -> Vertex:
        # The row stays within the set, where the loop is stable, and what leaves the part is spread
        # over its arcs. A little of an interior chain keeps each alive, so that it has a gradient.
        row = Row.of(vertex.arcs)
        given = [present.at(0)[arc.transition] if arc.transition else 0.0 for arc in vertex.arcs]
        p = 0.99 * Row(np.clip(given, row.lower, row.upper), row.upper).interior
        p += 0.01 * row.interior
        arcs = (arc.taken_with(own) for arc, own in zip(vertex.arcs, p, strict=True))
        return replace(vertex, arcs=tuple(arcs))

    worst = present
    for part in end_components(graph):
        gradient = chain_gradient(part.having(map(near, part)), chain.n_modes)
        known = ~np.isnan(gradient)
        # Only the order within a row matters, and the ways out of the part come last.
        ranks = np.where(known, gradient, -np.inf).argsort(axis=1).argsort(axis=1)
        worst = with_rows(worst, np.asarray(known.any(axis=1)), chain.worst_transition(ranks))
    return worst
