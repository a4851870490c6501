"""A search for a bad disturbance and a bad chain. What it finds is a lower bound on the worst cost.

The search alternates between the two. Each moves to the point of its set at which the cost's
linearisation is largest, as in the method of Frank and Wolfe with full steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_mjls.methods.stagewise.check.response import CostInXi, chain_gradient
from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph
from pyomo_mjls.problem import MarkovChain, Uncertainty
from pyomo_mjls.problem.chain.variants import with_rows
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.scenario_tree.intervals import ProbabilityIntervals
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import SAME_VALUE
from pyomo_mjls.worst_case.result import finite


@dataclass(frozen=True, eq=False)
class Scenario:
    """A ξ that ignores the modes, a fixed chain, and the exact cost under the two."""

    cost: float
    xi: Array
    chain: MarkovChain


def search(
    graph: LoopGraph, uncertainty: Uncertainty, chain: MarkovChain, *, quick: bool
) -> Scenario:
    """Raise the cost of a closed graph by turns over ξ and over the transition matrix."""
    starts = 1 if quick else 8
    ascents = 10 if quick else 100
    turns = 1 if quick else 6
    points = np.zeros((1, uncertainty.size))
    if graph.is_disturbed and graph.has_squares:
        directions = np.random.default_rng(0).standard_normal((starts, uncertainty.size))
        points = np.vstack([points, uncertainty.region.support(directions)[1]])
    best = _worst_disturbance(graph, uncertainty, chain.nominal, points, ascents)
    for _ in range(0 if graph.is_certain else turns):
        other = _worst_corner(graph.with_xi(best.xi), chain, best.chain)
        found = _worst_disturbance(graph, uncertainty, other, np.vstack([best.xi, points]), ascents)
        if found.cost <= best.cost + SAME_VALUE * abs(best.cost):
            break
        best = found
    return best


def _worst_disturbance(
    graph: LoopGraph, uncertainty: Uncertainty, chain: MarkovChain, points: Array, ascents: int
) -> Scenario:
    """Replace each point by the set's farthest along its gradient. No convex cost falls so."""
    parts = [(share, CostInXi(part, uncertainty.size)) for share, part in graph.classes(chain)]
    best = Scenario(-np.inf, points[0], chain)
    for _ in range(ascents):
        results = [(share, *response(points)) for share, response in parts]
        costs = finite(np.sum([share * cost for share, cost, _ in results], axis=0))
        gained = costs.max() - best.cost
        if gained > 0:
            best = Scenario(float(costs.max()), points[costs.argmax()], chain)
        if not graph.is_disturbed or gained <= SAME_VALUE * abs(best.cost):
            break
        gradients = np.sum([share * gradient for share, _, gradient in results], axis=0)
        points = uncertainty.region.support(gradients)[1]
    return best


def _worst_corner(graph: LoopGraph, chain: MarkovChain, present: MarkovChain) -> MarkovChain:
    """Return the corner of the chain's set towards which the cost rises fastest from `present`."""
    worst = present
    for part in graph.end_components():
        near = part.with_edges(partial(_edges_near, present, part))
        gradient = chain_gradient(near, chain.n_modes)
        known = ~np.isnan(gradient)
        # Only the order within a row matters, and the ways out of the part come last.
        ranks = np.where(known, gradient, -np.inf).argsort(axis=1).argsort(axis=1)
        worst = with_rows(worst, np.asarray(known.any(axis=1)), chain.worst_transition(ranks))
    return worst


def _edges_near(chain: MarkovChain, part: LoopGraph, node: Node) -> list[LoopEdge]:
    """Return the edges of a node in an end component, with nearly the probabilities of a chain.

    They stay within the set, where the loop is stable, and what would leave the part is spread over
    its edges. A little of an interior chain keeps each edge possible, so that it has a gradient.
    """
    edges = part.leaving(node)
    intervals = part.intervals(node)
    given = np.clip([e.probability_under(chain) for e in edges], intervals.lower, intervals.upper)
    p = 0.99 * ProbabilityIntervals(given, intervals.upper).interior + 0.01 * intervals.interior
    return list(map(LoopEdge.with_probability, edges, p))
