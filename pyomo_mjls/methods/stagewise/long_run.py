"""The parts of an endless graph in which a run can stay for ever."""

from __future__ import annotations

from dataclasses import replace

import networkx as nx
import numpy as np

from pyomo_mjls.closed_loop.maps import Maps
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.methods.stagewise.graph import Arc, Graph, Vertex
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.scenario_tree.intervals import Row

_RESTART_RECURRENT = 5e-2
_RESTART_TRANSIENT = 1e-3
"""Restarts are frequent where the long run has its say already, and rare where it has none."""

UNSEEN = 1e-12
"""A share of the long run that is too small to settle any gain."""


def end_components(graph: Graph) -> list[Graph]:
    """Return the largest connected parts that some chain of the set never leaves.

    For a certain chain these are the closed classes. A finite horizon has one part.
    """
    if not graph.for_ever:
        return [graph]
    parts = []
    for members in _end_components(graph):
        numbers = {old: new for new, old in enumerate(members)}
        parts.append(graph.having(_confined(graph[old], numbers) for old in members))
    return parts


def share(part: Graph, chain: MarkovChain) -> float:
    """Return the probability that a chain ends up in one of its closed classes."""
    if not part.for_ever:
        return 1.0
    modes = {vertex.mode for vertex in part if vertex.mode is not None}
    return float(chain.long_run[sorted(modes)].sum())


def weighs_every_arc(graph: Graph, chain: MarkovChain) -> bool:
    """Say whether no vertex is transient, and no arc so rare that a solver cannot see its cost."""
    if not graph.for_ever:
        return True
    parts = end_components(graph)
    for part in parts:
        weights = part.weights * (share(part, chain) if graph.is_certain else 1.0)
        rarest = [min(arc.probability for arc in vertex.arcs) for vertex in part]
        if (weights * rarest).min() < UNSEEN:
            return False
    return sum(map(len, parts)) == len(graph)


def restarted(graph: Graph, x0: Affine) -> Graph:
    """Return a certain graph that now and then starts again, from x0 and at any vertex.

    Its long run weighs every vertex, also those that the chain leaves for good.
    """
    recurrent = {n for part in _end_components(graph) for n in part}
    first = graph[0]
    starts = [n for n, vertex in enumerate(graph) if vertex.time is not None]

    def rest(width: int) -> Maps:
        eta = np.eye(first.n_eta, 1) @ np.eye(1, width)
        return Maps.moving(np.zeros((first.n_s,) * 2), eta, graph.n_linear)

    vertices = list(graph)
    for n in starts:
        chance = _RESTART_RECURRENT if n in recurrent else _RESTART_TRANSIENT
        arcs = [arc.taken_with((1 - chance) * arc.probability) for arc in graph[n].arcs]
        back = Arc(len(graph), rest(graph.width(graph[n]))).taken_with(chance)
        vertices[n] = replace(graph[n], arcs=(*arcs, back))
    on_x = np.eye(graph.n_linear + first.n_s, x0.shape[0], -graph.n_linear)
    start = rest(first.n_eta).shifted(x0, on_x)
    arcs = [Arc(n, start).taken_with(1 / len(starts)) for n in starts]
    return graph.having([*vertices, Vertex(None, first.n_s, first.n_eta, tuple(arcs))])


def _end_components(graph: Graph) -> list[list[int]]:
    links = nx.DiGraph((n, arc.target) for n, vertex in enumerate(graph) for arc in vertex.arcs)
    while True:
        parts = list(nx.strongly_connected_components(links))
        leaving = [n for part in parts for n in part if not _can_stay(graph[n], part)]
        if not leaving:
            return sorted(map(sorted, parts))
        links.remove_nodes_from(leaving)


def _can_stay(vertex: Vertex, part: set[int]) -> bool:
    inside = np.array([arc.target in part for arc in vertex.arcs])
    row = Row.of(vertex.arcs)
    return not row.worst(inside * 1.0)[~inside].any()


def _confined(vertex: Vertex, numbers: dict[int, int]) -> Vertex:
    """Return a vertex without the arcs that leave its part."""
    arcs = [replace(a, target=numbers[a.target]) for a in vertex.arcs if a.target in numbers]
    inside = Row.of(arcs)
    row = Row.within(inside.lower, inside.upper)
    bounds = zip(arcs, row.interior, row.lower, row.upper, strict=True)
    arcs = [replace(a, probability=p, lower=low, upper=high) for a, p, low, high in bounds]
    return replace(vertex, arcs=tuple(arcs))
