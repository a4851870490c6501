"""The tree of mode paths, folded into a graph of polynomial size."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.policies.information import Window as Window
from pyomo_mjls.problem.reading.labels import is_one_mode
from pyomo_mjls.scenario_tree.paths import count_windows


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

    A node holds the last ``max(memory + mode_delay, depth, 1)`` modes: the policy needs the first
    of these numbers and the chain needs one. Only what can occur is kept.

    Parameters
    ----------
    chain : MarkovChain
    horizon : int
        The number of steps N. Nodes have times 0..N and edges 0..N-1.
    memory : int or Information
        The number of past modes in a window, or all that the controller knows.
    depth : int
        Keep at least so many past modes apart.
    """

    def __init__(
        self, chain: MarkovChain, horizon: int, memory: int | Information, depth: int = 0
    ) -> None:
        if not isinstance(memory, Information):
            modes = chain.labels
            memory = Information(horizon, modes, tuple(range(len(modes))), modes, memory)
        self.chain = chain
        self.horizon = horizon
        self.information = memory
        self.memory = memory.memory
        self.depth = max(memory.span, depth, 1)
        self.root = Node(0, ())
        self._nodes: list[tuple[Node, ...]] = []
        self._probability: dict[Node, float] = {}
        self._leaving: dict[Node, list[Edge]] = {}
        self._entering: dict[Node, list[Edge]] = {}
        self._grow()

    def _grow(self) -> None:
        self._nodes = [(self.root,)]
        self._probability = {self.root: 1.0}
        for t in range(self.horizon):
            edges = [edge for node in self._nodes[t] for edge in self._branch(node, t + 1)]
            self._nodes.append(tuple(sorted({edge.target for edge in edges})))
            for node in self._nodes[-1]:
                self._probability[node] = sum(map(self.weight, self._entering[node]))

    def _branch(self, node: Node, next_time: int) -> list[Edge]:
        """Add the edges that leave a node."""
        chances = self.chain.transition[node.history[-1]] if node.history else self.chain.initial
        edges = self._leaving[node] = []
        for mode in np.flatnonzero(chances).tolist():
            path = (*node.history, mode)
            window = self.information.window(path)
            target = Node(next_time, path[-self.depth :])
            edges.append(Edge(node.time, mode, window, chances[mode], node, target))
            self._entering.setdefault(target, []).append(edges[-1])
        return edges

    @cached_property
    def graph(self) -> nx.MultiDiGraph:
        """The tree with the attribute ``"probability"`` on nodes and ``"edge"`` on edges."""
        graph = nx.MultiDiGraph()
        graph.add_nodes_from((node, {"probability": p}) for node, p in self._probability.items())
        for edges in self._leaving.values():
            graph.add_edges_from((edge.source, edge.target, {"edge": edge}) for edge in edges)
        return graph

    def nodes(self, t: int) -> tuple[Node, ...]:
        """Return the nodes at time t."""
        return self._nodes[t]

    def edges(self, t: int) -> list[Edge]:
        """Return the edges from time t to time t + 1."""
        return [edge for node in self.nodes(t) for edge in self.leaving(node)]

    def leaving(self, node: Node) -> list[Edge]:
        """Return the edges that start at a node."""
        return list(self._leaving.get(node, ()))

    def entering(self, node: Node) -> list[Edge]:
        """Return the edges that end at a node."""
        return list(self._entering.get(node, ()))

    def windows(self, t: int) -> tuple[Window, ...]:
        """Return the windows that can occur at time t, in lexicographic order."""
        return tuple(sorted({edge.window for edge in self.edges(t)}))

    def key(self, t: int, window: Window) -> tuple[int, Window] | None:
        """Return where the gains for a time and a window are kept."""
        return t, window

    def window(self, t: int, given: Any) -> Window:
        """Return the window at time t that a user means.

        It is given as modes or reports, oldest first. A window of one can be just that one, and
        None will do where only one window can occur.
        """
        labels = self.information.labels
        windows = self.windows(t)
        if given is None and len(windows) == 1:
            return windows[0]
        if given is not None:
            bare = is_one_mode(labels, given) and (
                len(windows[0]) == 1 or not isinstance(given, tuple)
            )
            window = tuple(map(self.information.report, [given] if bare else given))
            if window in windows:
                return window
        noun = "mode" if self.information.observed is None else "report"
        raise ValueError(
            f"window must be a history of {len(windows[0])} {noun}(s) that can occur at time {t}, "
            f"oldest first, such as {tuple(labels[i] for i in windows[0])}, but is {given!r}."
        )

    def modes(self, t: int) -> list[int]:
        """Return the values that θ_t can take."""
        return sorted({edge.mode for edge in self.edges(t)})

    def probability(self, node: Node) -> float:
        """Return the probability of passing through a node."""
        return self._probability[node]

    def weight(self, edge: Edge) -> float:
        """Return the probability of passing along an edge."""
        return self.probability(edge.source) * edge.probability

    def is_single_path(self, steps: int) -> bool:
        """Say whether the first ``steps`` modes are certain."""
        return all(len(nodes) == 1 for nodes in self._nodes[: steps + 1])


def count_edges(chain: MarkovChain, information: Information) -> list[float]:
    """Return about how many edges a policy's tree has at each of its times."""
    if not information.timeline.is_endless:
        return list(count_windows(chain, information.horizon, information.span))
    return [max(count_windows(chain, information.span + chain.n_modes, information.span))]
