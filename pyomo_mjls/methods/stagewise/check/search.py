"""A search for a bad disturbance and a bad chain. What it finds is a lower bound on the worst cost.

The gains are fixed, and the graph is the scenario tree with that closed loop and a cost on its
edges. ξ are the coordinates of the disturbance, which lie in a convex region. If the chain is
uncertain, each of its transition probabilities lies in an interval. On an infinite horizon the cost
is a long-run average, so only the *end components* count: the strongly connected parts of the graph
in which a run can stay for ever. A finite horizon is one such part.

The search alternates between ξ and the chain. Each moves to the point of its set at which the
cost's linearisation is largest, as in the method of Frank and Wolfe with full steps.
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
    """A ξ that is the same on all mode paths, a fixed chain, and the exact cost under the two."""

    cost: float
    xi: Array
    chain: MarkovChain


def search(
    graph: LoopGraph, uncertainty: Uncertainty, chain: MarkovChain, *, quick: bool
) -> Scenario:
    """Return the costliest scenario that is found, by turns over ξ and the transition matrix.

    The graph must be the result of `LoopGraph.closed`. A `quick` search makes fewer attempts.
    """
    starts = 1 if quick else 8
    ascents = 10 if quick else 100
    turns = 1 if quick else 6
    points = np.zeros((1, uncertainty.size))
    if graph.is_disturbed and graph.has_squares:
        # Beside ξ = 0, start from the region's farthest points in some random directions.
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
    """Return the worst ξ found under a fixed chain, by an ascent from each row of `points`.

    A step replaces each point by the region's farthest point along the gradient there. The cost is
    convex in ξ, so such a step never lowers it.
    """
    # For each end component: the probability of ending up in it, and a function that gives its
    # costs and their gradients at some points.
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
    """Return the corner of the chain's set towards which the cost rises fastest from `present`.

    The rows of modes that are in no end component stay those of `present`.
    """
    worst = present
    for part in graph.end_components():
        near = part.with_edges(partial(_edges_near, present, part))
        gradient = chain_gradient(near, chain.n_modes)
        # The gradient is NaN at the transitions that are no edge of this part.
        known = ~np.isnan(gradient)
        # The corner depends only on the order within each row, so ranks will do. Transitions out of
        # the part get the lowest ranks, and so the least probability.
        ranks = np.where(known, gradient, -np.inf).argsort(axis=1).argsort(axis=1)
        worst = with_rows(worst, np.asarray(known.any(axis=1)), chain.worst_transition(ranks))
    return worst


def _edges_near(chain: MarkovChain, part: LoopGraph, node: Node) -> list[LoopEdge]:
    """Return the edges of a node in an end component, with nearly the probabilities of a chain.

    The probabilities stay within their intervals, where the loop is known to be stable. What the
    chain gives to edges that leave the part is spread over those that stay. A little of a chain
    well inside the intervals is mixed in, so that each edge is possible and has a gradient.
    """
    edges = part.leaving(node)
    intervals = part.intervals(node)
    given = np.clip([e.probability_under(chain) for e in edges], intervals.lower, intervals.upper)
    # `interior` raises the lower ends towards the upper ends, until they add up to one.
    p = 0.99 * ProbabilityIntervals(given, intervals.upper).interior + 0.01 * intervals.interior
    return list(map(LoopEdge.with_probability, edges, p))
