"""The graph of mode histories, with probabilities on its edges, on which every method runs.

A node stands for the mode paths that have the same future, and an edge for one value of the next
mode θ_t, with its probability. The nodes are in the order of time. Over a finite horizon each edge
leads forward, from the first node to leaves. On an infinite horizon a node stands for its step of
every cycle, and the edges of the last step lead back to the first.

A chain is *uncertain* if its transition probabilities are known only to lie in intervals. It then
stands for a *set* of chains. Otherwise it is *certain*.

`ScenarioTree` folds a chain into such a graph. A method may make its own from that, with matrices
on the edges and with extra nodes that split one time step into several edges.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import networkx as nx
import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.occupancy import log_stationary, logarithm, softmax
from pyomo_mjls.problem.chain.variants import over_cycle
from pyomo_mjls.problem.policies.information import Window
from pyomo_mjls.scenario_tree.intervals import ProbabilityIntervals
from pyomo_mjls.support.linalg import Array

NO_MODE = -1
"""The `mode` of an edge that a method has added, and on which no mode is drawn."""


class Node(NamedTuple):
    """All mode paths that end in `history` just before θ_time is drawn.

    A node inside a step, at which no step begins, has a `label` to tell it apart. If the paths are
    folded into cells, those of a node also share their `cell`.
    """

    time: int
    history: tuple[int, ...]
    label: Hashable = None
    cell: int = 0


@dataclass(frozen=True, eq=False)
class Edge:
    """A value `mode` of θ_time, which leads from the node `source` to the node `target`.

    `window` holds what the controller then knows of the recent modes, which selects its gains.
    `probability` is conditional on the source. If the chain is uncertain, it is that of one chain
    of the set, and every chain of the set gives one between `lower` and `upper`.
    """

    time: int
    mode: int
    window: Window
    probability: float
    source: Node
    target: Node
    lower: float
    upper: float

    @property
    def mode_pair(self) -> tuple[int, int] | None:
        """(θ_{time-1}, θ_time), if the probability is that entry of the transition matrix."""
        history = self.source.history
        return (history[-1], self.mode) if history and self.mode != NO_MODE else None

    def probability_under(self, chain: MarkovChain) -> float:
        """Return the probability under another chain. An edge with no `mode_pair` keeps its own."""
        pair = self.mode_pair
        return self.probability if pair is None else chain.at(self.time - 1)[pair]

    def with_probability(self: E, probability: float) -> E:
        """Return the edge with a probability that is certain."""
        return replace(self, probability=probability, lower=probability, upper=probability)


E = TypeVar("E", bound=Edge)
G = TypeVar("G", bound="Graph[Any]")
Place = TypeVar("Place", bound=Hashable)


@dataclass(eq=False)
class Graph(Generic[E]):
    """Nodes in the order of time, each with the edges that leave it. It iterates over the nodes."""

    outgoing: dict[Node, list[E]]

    def __iter__(self) -> Iterator[Node]:
        return iter(self.outgoing)

    def __reversed__(self) -> Iterator[Node]:
        return reversed(self.outgoing)

    def __len__(self) -> int:
        return len(self.outgoing)

    def leaving(self, node: Node) -> list[E]:
        """Return the edges that start at a node."""
        return list(self.outgoing.get(node, ()))

    def entering(self, node: Node) -> list[E]:
        """Return the edges that end at a node."""
        return list(self._incoming.get(node, ()))

    @cached_property
    def all_edges(self) -> list[E]:
        """The edges, in the order of their sources."""
        return [edge for edges in self.outgoing.values() for edge in edges]

    @cached_property
    def recurring(self) -> tuple[Node, ...]:
        """The nodes that stand for many times: all if some edge leads back, and otherwise none."""
        position = {node: i for i, node in enumerate(self)}
        leads_back = any(position[e.target] <= position[e.source] for e in self.all_edges)
        return tuple(self) if leads_back else ()

    @cached_property
    def is_certain(self) -> bool:
        """Whether the probabilities of all edges are known."""
        return all(edge.lower == edge.upper for edge in self.all_edges)

    def intervals(self, node: Node) -> ProbabilityIntervals:
        """Return the set in which the probabilities of the edges that leave a node lie."""
        return _intervals(self.outgoing[node])

    # Weights and means

    def step_weight(self, node: Node) -> float:
        """Return 1 if a time step begins at the node, and 0 at a leaf or inside a step."""
        return float(node.label is None and bool(self.outgoing[node]))

    def cycle_weight(self, node: Node) -> float:
        """Return 1 if the first step of a cycle begins at the node, and otherwise 0."""
        return self.step_weight(node) * (node.time == 0)

    @cached_property
    def period(self) -> int:
        """The number of steps in a cycle, if the horizon is infinite."""
        return 1 + max(node.time for node in self)

    @cached_property
    def weights(self) -> dict[Node, float]:
        """The expected visits to each node: in a whole run, or per cycle on an infinite horizon."""
        return dict(zip(self, np.exp(list(self._log_weights.values())), strict=True))

    def weight(self, edge: E) -> float:
        """Return the expected number of times that an edge is taken, counted as in `weights`."""
        return self.weights[edge.source] * edge.probability

    def mean(self, node: Node, value: Callable[[E], Any]) -> Array:
        """Return Σ probability · value(edge) over the edges that leave a node."""
        edges = self.outgoing[node]
        return np.tensordot([edge.probability for edge in edges], list(map(value, edges)), axes=1)

    def arrivals(self, node: Node, least: float = 0.0) -> list[tuple[E, float]]:
        """Return the edges into a node, each with the probability that a run there came by it.

        Probabilities below `least` are raised to it, and then all are scaled to sum to one.
        """
        edges = self.entering(node)
        flows = [self._log_weights[edge.source] + math.log(edge.probability) for edge in edges]
        shares = np.maximum(softmax(np.array(flows)), least)
        shares /= shares.sum() or 1.0  # a chain at a corner of its set may never reach the node
        return list(zip(edges, shares, strict=True))

    def average_per_cycle(self, cost: Callable[[E], Any]) -> float:
        """Return the long-run mean of the edges' cost per cycle, or zero on a finite horizon."""
        return float(sum(self.weights[node] * self.mean(node, cost) for node in self.recurring))

    def centring(self, cost: Callable[[E], Any]) -> tuple[float, dict[E, float]]:
        """Return the mean total c of the edges' costs, and a shift for each edge that takes it off.

        Over a finite horizon the shifts are the changes in the mean cost to go, and add up to -c on
        every path. On an infinite one, c is the mean per cycle, over which they add up to -c.
        So added to the costs, they lower the total by c under any chain.
        """
        if self.recurring:
            average = self.average_per_cycle(cost)
            return average, {e: -average * self.cycle_weight(e.target) for e in self.all_edges}
        to_go: dict[Node, float] = {}
        for node in reversed(self):
            to_go[node] = float(self.mean(node, lambda edge: cost(edge) + to_go[edge.target]))
        shifts = {edge: to_go[edge.target] - to_go[edge.source] for edge in self.all_edges}
        return to_go[next(iter(self))], shifts

    # Other graphs

    def with_outgoing(self: G, outgoing: dict[Node, list[Any]]) -> G:
        """Return a graph of the same kind with other nodes and edges."""
        return replace(self, outgoing=outgoing)

    def with_edges(self: G, edges: Callable[[Node], Iterable[Any]]) -> G:
        """Return the graph in which ``edges(node)`` leave each node."""
        return self.with_outgoing({node: list(edges(node)) for node in self})

    def under(self: G, chain: MarkovChain) -> G:
        """Return the graph of one fixed chain, without the edges that it never takes."""

        def edges(node: Node) -> Iterator[Edge]:
            for edge in self.outgoing[node]:
                if (probability := edge.probability_under(chain)) > 0:
                    yield edge.with_probability(probability)

        return self.with_edges(edges)

    def end_components(self: G) -> list[G]:
        """Return the largest strongly connected parts that some chain of the set never leaves.

        For a certain chain these are the closed classes. A finite horizon is one part.
        """
        if not self.recurring:
            return [self]
        links = nx.DiGraph((edge.source, edge.target) for edge in self.all_edges)
        # A node that cannot avoid leaving its part is removed, which may split that part further.
        while True:
            parts = list(nx.strongly_connected_components(links))
            exits = [n for part in parts for n in part if not _can_stay(self.outgoing[n], part)]
            if not exits:
                break
            links.remove_nodes_from(exits)
        parts.sort(key=lambda part: min(map(self.recurring.index, part)))
        return [
            self.with_outgoing({n: _confined(self.outgoing[n], part) for n in self if n in part})
            for part in parts
        ]

    def share(self, chain: MarkovChain) -> float:
        """Return the probability that a fixed chain ends up in this graph, a closed class of it."""
        if not self.recurring:
            return 1.0
        shares = over_cycle(chain, self.period).long_run.reshape(self.period, -1)
        last_steps = {(node.time - 1, node.history[-1]) for node in self if node.history}
        return float(sum(shares[at] for at in sorted(last_steps)))

    def classes(self: G, chain: MarkovChain) -> list[tuple[float, G]]:
        """Return the parts in which one fixed chain can end up, each with its `share`."""
        parts = self.under(chain).end_components()
        return [(share, part) for part in parts if (share := part.share(chain)) > 0]

    @cached_property
    def _incoming(self) -> Mapping[Node, list[E]]:
        incoming: dict[Node, list[E]] = {node: [] for node in self}
        for edge in self.all_edges:
            incoming[edge.target].append(edge)
        return incoming

    @cached_property
    def _log_weights(self) -> dict[Node, float]:
        """The logarithms of `weights`, whose ratios survive where the weights underflow.

        On an infinite horizon the graph must be strongly connected, as `end_components` are.
        """
        if not self.recurring:
            logs = dict.fromkeys(self, -math.inf) | {next(iter(self)): 0.0}
            for edge in self.all_edges:
                flow = logs[edge.source] + math.log(edge.probability)
                logs[edge.target] = np.logaddexp(logs[edge.target], flow)
            return logs
        position = {node: i for i, node in enumerate(self)}
        P = np.zeros((len(self), len(self)))
        for edge in self.all_edges:
            P[position[edge.source], position[edge.target]] += edge.probability
        stationary = log_stationary(P)
        # A cycle may take several edges, so the distribution is divided by the cycles per edge.
        cycles = np.logaddexp.reduce(stationary + logarithm([self.cycle_weight(n) for n in self]))
        return dict(zip(self, stationary - cycles, strict=True))


def explored(root: Place, edges: Callable[[Place], list[Any]]) -> dict[Place, list[Any]]:
    """Return each node that can be reached from a root, with its `edges`, the nearest first.

    An edge is anything that has a ``target``.
    """
    outgoing = {}
    found = {root}
    pending = deque([root])
    while pending:
        node = pending.popleft()
        outgoing[node] = edges(node)
        new = dict.fromkeys(edge.target for edge in outgoing[node] if edge.target not in found)
        found.update(new)
        pending.extend(new)
    return outgoing


def within(edges: Iterable[E], intervals: ProbabilityIntervals) -> list[E]:
    """Return one node's edges with these intervals, and with probabilities well inside those."""
    ends = zip(edges, intervals.interior, intervals.lower, intervals.upper, strict=True)
    return [replace(edge, probability=p, lower=low, upper=high) for edge, p, low, high in ends]


def _intervals(edges: list[E]) -> ProbabilityIntervals:
    return ProbabilityIntervals(
        np.array([e.lower for e in edges]), np.array([e.upper for e in edges])
    )


def _can_stay(edges: list[E], part: set[Node]) -> bool:
    """Say whether some chain of the set takes none of a node's edges that leave a part."""
    inside = np.array([edge.target in part for edge in edges])
    # With a cost of one inside, the worst chain is the one that stays as often as it can.
    return not _intervals(edges).worst(inside.astype(float))[~inside].any()


def _confined(edges: list[E], part: set[Node]) -> list[E]:
    """Return a node's edges that stay in a part, which then share all the probability."""
    inside = [edge for edge in edges if edge.target in part]
    return within(inside, _intervals(inside).tightened())
