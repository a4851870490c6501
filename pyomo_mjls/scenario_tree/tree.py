"""The tree of mode paths, folded into a graph of polynomial size."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.labels import is_one_mode

Window = tuple[int, ...]
"""The modes θ_{t-memory..t} on which a policy's gains depend, oldest first."""


class Node(NamedTuple):
    """All mode paths that share their last few modes before θ_time."""

    time: int
    history: tuple[int, ...]


class Edge(NamedTuple):
    """A value of θ_time, with its probability given the source node."""

    time: int
    mode: int
    window: Window
    probability: float
    source: Node
    target: Node


class ScenarioTree:
    """The mode paths of a chain, merged wherever neither chain nor policy can tell them apart.

    A node holds the last ``max(memory, 1)`` modes: the policy needs ``memory`` of them and the
    chain needs one. Only what can occur is kept.

    Parameters
    ----------
    chain : MarkovChain
    horizon : int
        The number of steps N. Nodes have times 0..N and edges 0..N-1.
    memory : int
        The number of past modes in a window.

    Attributes
    ----------
    graph : networkx.MultiDiGraph
        Nodes have the attribute ``"probability"`` and edges the attribute ``"edge"``.
    """

    def __init__(self, chain: MarkovChain, horizon: int, memory: int) -> None:
        self.chain, self.horizon, self.memory = chain, horizon, memory
        self.root = Node(0, ())
        self.graph = nx.MultiDiGraph()
        self.graph.add_node(self.root, probability=1.0)
        self._nodes: list[tuple[Node, ...]] = [(self.root,)]
        for _ in range(horizon):
            edges = [edge for node in self._nodes[-1] for edge in self._branches(node)]
            for edge in edges:
                self.graph.add_edge(edge.source, edge.target, edge=edge)
                target = self.graph.nodes[edge.target]
                target["probability"] = target.get("probability", 0.0) + self.weight(edge)
            self._nodes.append(tuple(sorted({edge.target for edge in edges})))

    def _branches(self, node: Node) -> Iterator[Edge]:
        chances = self.chain.transition[node.history[-1]] if node.history else self.chain.initial
        for mode in np.flatnonzero(chances).tolist():
            path = (*node.history, mode)
            target = Node(node.time + 1, path[-max(self.memory, 1) :])
            yield Edge(node.time, mode, path[-self.memory - 1 :], chances[mode], node, target)

    def nodes(self, t: int) -> tuple[Node, ...]:
        """Return the nodes at time t."""
        return self._nodes[t]

    def edges(self, t: int) -> list[Edge]:
        """Return the edges from time t to time t + 1."""
        return [edge for node in self._nodes[t] for edge in self.leaving(node)]

    def leaving(self, node: Node) -> list[Edge]:
        """Return the edges that start at a node."""
        return [edge for *_, edge in self.graph.out_edges(node, data="edge")]

    def entering(self, node: Node) -> list[Edge]:
        """Return the edges that end at a node."""
        return [edge for *_, edge in self.graph.in_edges(node, data="edge")]

    def windows(self, t: int) -> tuple[Window, ...]:
        """Return the windows that can occur at time t, in lexicographic order."""
        return tuple(sorted({edge.window for edge in self.edges(t)}))

    def window(self, t: int, given: Any) -> Window:
        """Return the window at time t that a user means.

        It is given as modes or labels, oldest first. A window of one mode can be that mode, and
        None will do where only one window can occur.
        """
        chain, windows = self.chain, self.windows(t)
        if given is None and len(windows) == 1:
            return windows[0]
        if given is not None:
            length = len(windows[0])
            bare = is_one_mode(chain.labels, given) and (
                length == 1 or not isinstance(given, tuple)
            )
            if (window := tuple(map(chain.index, [given] if bare else given))) in windows:
                return window
        raise ValueError(
            f"window must be a history of {len(windows[0])} mode(s) that can occur at time {t}, "
            f"oldest first, such as {tuple(chain.labels[i] for i in windows[0])}, but is {given!r}."
        )

    def modes(self, t: int) -> list[int]:
        """Return the values that θ_t can take."""
        return sorted({edge.mode for edge in self.edges(t)})

    def probability(self, node: Node) -> float:
        """Return the probability of passing through a node."""
        return self.graph.nodes[node]["probability"]

    def weight(self, edge: Edge) -> float:
        """Return the probability of passing along an edge."""
        return self.probability(edge.source) * edge.probability

    def is_single_path(self, steps: int) -> bool:
        """Say whether the first ``steps`` modes are certain."""
        return all(len(nodes) == 1 for nodes in self._nodes[: steps + 1])


def count_windows(chain: MarkovChain, horizon: int, memory: int) -> Iterator[float]:
    """Yield the number of windows that can occur at each time, without listing them."""
    possible = (chain.transition > 0).astype(float)
    reachable = chain.reachable(horizon)
    continuations = np.ones(chain.n_modes)
    for t in range(horizon):
        if 0 < t <= memory:
            continuations = np.minimum(possible @ continuations, 1e300 / chain.n_modes**2)
        yield float(reachable[max(t - memory, 0)] @ continuations)
