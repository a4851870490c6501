"""Drawing one of many modes in several stages, so that every matrix inequality stays small.

The inequality of a node stacks the next state s₊ of all its k edges, so its order is about
(the length of q) + k (the length of s). A solver's work grows with the fourth power of that.

A mean over many edges is also a mean of the means over a few groups of them. So a node may first
draw a group, on an edge that leaves the states as they are, and the group's own node then draws
within it. That node has a cost to go like any other, which can equal the group's mean exactly, so
nothing is lost. Nodes that draw among the same edges with the same odds are one node. That makes a
chain with structure, such as independent draws or a product of chains, much cheaper still.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cache

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph, State
from pyomo_mjls.scenario_tree import Node

_NODE_OVERHEAD = 12**4
"""Building a node takes about as long as solving with one more cone of order 12."""

_DIGITS = 13
"""Odds are the same if their logarithms agree to so many places, which leaves only round-off."""


@cache
def best_fan_out(width: int, n_s: int, n_edges: int) -> int:
    """Return how many edges a node should have, if so many are to be drawn among in all.

    `width` is the length of q: the state η that no gain moves, and the disturbance that enters.
    """

    def work(k: int) -> float:
        n_nodes = math.ceil((n_edges - 1) / (k - 1))
        return n_nodes * ((width + k * n_s) ** 4 + _NODE_OVERHEAD)

    return min(range(n_edges, 1, -1), key=work, default=n_edges)


def drawn_in_stages(graph: LoopGraph) -> LoopGraph:
    """Return a graph with the same cost, in which no node has more edges than is best.

    An uncertain chain stays as it is: intervals on the edges do not split into intervals on groups.
    """
    if not graph.is_certain:
        return graph
    outgoing: dict[Node, list[LoopEdge]] = {}  # in reverse, so that a group follows all its sources
    states = dict(graph.states)
    groups: dict[Hashable, Node] = {}
    wait = cache(lambda n_s, width: EdgeMaps.waiting(n_s, width, graph.n_linear))

    def narrowed(source: Node, edges: list[LoopEdge], inner: State) -> list[LoopEdge]:
        """Return few edges from `source` that stand for these. `inner` is a group's state."""
        k = best_fan_out(inner.n_eta, inner.n_s, len(edges))
        if k == len(edges):
            return [replace(edge, source=source) for edge in edges]
        parts = np.array_split(np.arange(len(edges)), k)
        return [into_group(source, [edges[i] for i in part], inner) for part in parts]

    def into_group(source: Node, edges: list[LoopEdge], inner: State) -> LoopEdge:
        """Return the edge to the node that draws among these, which is made if it is new."""
        if len(edges) == 1:
            return replace(edges[0], source=source)
        chance = sum(edge.probability for edge in edges)
        edges = [edge.with_probability(edge.probability / chance) for edge in edges]
        key = tuple((e.maps, e.target, round(math.log(e.probability), _DIGITS)) for e in edges)
        if key not in groups:
            group = groups[key] = Node(source.time, (), label=("group", len(groups)))
            states[group] = inner
            outgoing[group] = narrowed(group, edges, inner)
        return LoopEdge.without_mode(source, groups[key], wait(inner.n_s, inner.n_eta), chance)

    for node in reversed(graph):
        # What enters at the node is a part of η from then on.
        inner = State(graph[node].n_s, graph.width(node))
        outgoing[node] = narrowed(node, graph.leaving(node), inner)
    return replace(graph, outgoing=dict(reversed(outgoing.items())), states=states)
