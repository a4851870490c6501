"""The tree of mode paths, folded into a graph of polynomial size.

There are m^N mode paths. But the chain depends only on the last mode, and the gains only on a
*window* of recent ones. So paths that end in the same few modes have the same future, and share a
node. If the nodes keep N modes, no paths merge.

A *stage* is a time with its own nodes and gains. An infinite horizon has the one stage 0, whose
edges lead back into it. A window holds *reports*: what the controller is told of each mode, which
is the mode itself unless several look alike. Transition matrices have P[i, j] from i to j.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.long_run import occurring_modes
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.problem.policies.information import Information, Window
from pyomo_mjls.problem.reading.labels import is_one_mode
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.scenario_tree.folding import Folding
from pyomo_mjls.scenario_tree.graph import Edge, Graph, Node, within
from pyomo_mjls.scenario_tree.intervals import ProbabilityIntervals
from pyomo_mjls.scenario_tree.paths import count_windows


class ScenarioTree(Graph[Edge]):
    """The mode paths of a chain, merged wherever neither chain nor policy can tell them apart.

    A node holds the last ``max(memory + mode_delay, depth, 1)`` modes, since the policy needs
    ``memory + mode_delay`` of them and the chain needs one. A delay so long that no report arrives
    makes the policy need none. Only what can occur is kept.

    Parameters
    ----------
    chain : MarkovChain
    horizon : int or math.inf
        The number of steps N. Nodes have times 0..N and edges 0..N-1. If N is infinite, time 0
        stands for every time.
    memory : int or Information
        The number of past modes in a window, or all that the controller knows.
    depth : int
        Keep at least so many past modes apart.
    folding : Folding, optional
        Keep the paths of different cells apart as well.
    """

    def __init__(
        self,
        chain: MarkovChain,
        horizon: Any,
        memory: int | Information,
        depth: int = 0,
        folding: Folding | None = None,
    ) -> None:
        if not isinstance(memory, Information):
            modes = chain.labels  # each mode is its own report, and is seen without delay
            memory = Information(Timeline(horizon), modes, tuple(range(len(modes))), modes, memory)
        self.chain = chain
        self.horizon = horizon
        self.information = memory
        self.timeline = memory.timeline
        self.memory = memory.memory
        self.depth = max(memory.span, depth, 1)
        self.folding = folding
        self.root = Node(0, ())

        # The nodes are found stage by stage, each with its probability. On an infinite horizon all
        # are known from the start, so none is new and there are no leaves.
        self.weights = self._long_run_shares() if self.timeline.is_endless else {self.root: 1.0}
        self._nodes = [tuple(self.weights)]
        super().__init__({})
        for t in range(self.timeline.n_stages):
            self.outgoing |= {node: self._branch(node) for node in self._nodes[t]}
            reached = defaultdict[Node, float](float)
            for edge in self.edges(t):
                reached[edge.target] += self.weight(edge)
            self._nodes.append(tuple(sorted(reached.keys() - self.weights.keys())))
            self.weights |= {node: reached[node] for node in self._nodes[-1]}
        self.outgoing |= {leaf: [] for leaf in self._nodes[-1]}

    def _branch(self, node: Node) -> list[Edge]:
        """Return the edges that leave a node. Their targets say how the paths are folded."""
        t = node.time
        chances = self.chain.at(t - 1)[node.history[-1]] if node.history else self.chain.initial
        lower = upper = chances
        if node.history and self.chain.radius.any():
            lower = self.chain.lower[node.history[-1]]
            upper = self.chain.upper[node.history[-1]]
        edges = []
        for mode in np.flatnonzero(chances).tolist():
            path = (*node.history, mode)
            window = self.information.window(path)
            cell = self.folding.next_cell(t, node.cell, window) if self.folding else 0
            target = Node(self.timeline.stage(t + 1), path[-self.depth :], cell=cell)
            edges.append(
                Edge(t, mode, window, chances[mode], node, target, lower[mode], upper[mode])
            )
        return edges

    def _long_run_shares(self) -> dict[Node, float]:
        """Return every history of full length with its share of the long run, 0 if transient."""
        P = self.chain.transition
        by_mode = self.chain.long_run
        modes = np.flatnonzero(occurring_modes(self.chain)).tolist()
        shares: dict[Window, float] = {(mode,): by_mode[mode] for mode in modes}
        for _ in range(self.depth - 1):
            shares = {
                (*history, mode): share * P[history[-1], mode]
                for history, share in shares.items()
                for mode in np.flatnonzero(P[history[-1]]).tolist()
            }
        return {Node(0, history): share for history, share in shares.items()}

    @cached_property
    def graph(self) -> nx.MultiDiGraph:
        """The tree with the attribute ``"probability"`` on nodes and ``"edge"`` on edges."""
        graph = nx.MultiDiGraph()
        graph.add_nodes_from((node, {"probability": p}) for node, p in self.weights.items())
        graph.add_edges_from((edge.source, edge.target, {"edge": edge}) for edge in self.all_edges)
        return graph

    def with_outgoing(self, outgoing: dict[Node, list[Edge]]) -> Any:
        """Return a plain `Graph`, since other edges would not be the folding of the chain."""
        return Graph(outgoing)

    def nodes(self, t: int) -> tuple[Node, ...]:
        """Return the nodes at time t."""
        return self._nodes[self.timeline.stage(t)]

    def edges(self, t: int) -> list[Edge]:
        """Return the edges from time t to time t + 1."""
        return [edge for node in self.nodes(t) for edge in self.outgoing[node]]

    def tight_intervals(self, node: Node) -> ProbabilityIntervals:
        """Return a node's `intervals` in the form that the design's constraints take.

        Each end is attained by some member of the set, and no width is lost in round-off.
        """
        intervals = self.intervals(node)
        if not node.history:
            return intervals
        modes = [edge.mode for edge in self.outgoing[node]]
        return intervals.resolvable(self.chain.radius[node.history[-1], modes] > 0).tightened()

    def interior_edges(self, node: Node) -> list[Edge]:
        """Return the edges that leave a node, under a chain well inside its `tight_intervals`.

        If the chain is uncertain, the stagewise method takes its scales from this one, which gives
        every possible edge a positive probability.
        """
        return within(self.outgoing[node], self.tight_intervals(node))

    def modes(self, t: int) -> list[int]:
        """Return the values that θ_t can take."""
        return sorted({edge.mode for edge in self.edges(t)})

    def probability(self, node: Node) -> float:
        """Return the probability of a node, or on an infinite horizon its share of the steps."""
        return self.weights[node]

    def is_single_path(self, steps: int) -> bool:
        """Say whether the first ``steps`` modes are certain."""
        stages = range(min(steps, self.timeline.n_stages))
        branches = any(len(self.outgoing[node]) > 1 for t in stages for node in self.nodes(t))
        return np.count_nonzero(self.chain.initial) == 1 and not branches

    # Windows, and where their gains are kept

    def windows(self, t: int) -> tuple[Window, ...]:
        """Return the windows that can occur at time t, in lexicographic order."""
        return tuple(sorted({edge.window for edge in self.edges(t)}))

    def window(self, t: int, given: Any) -> Window:
        """Return the window at time t that a user means.

        It is given as the labels of modes or reports, oldest first. A window of length one can be a
        bare label, and None will do where only one window can occur.
        """
        labels = self.information.labels
        windows = self.windows(t)
        if given is None and len(windows) == 1:
            return windows[0]
        if given is not None:
            # A tuple that is itself a label means that label only if windows have length one.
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

    def key(self, t: int, window: Window) -> Key | None:
        """Return the stage and the window under which the gains for a time and a window are kept.

        On an infinite horizon, only windows of full length have gains. Early in a run the window is
        shorter, and takes the gains of the likeliest full window that ends with it. If none does,
        the result is None.
        """
        if not self.timeline.is_endless:
            return t, window
        return (0, self._likeliest_pasts[window]) if window in self._likeliest_pasts else None

    def largest_chances(self) -> dict[Key, float]:
        """Return an upper bound on the probability of each (t, window), over all possible chains.

        On an infinite horizon the result is empty.
        """
        reached = defaultdict[Node, float](float, {self.root: 1.0})
        chances = defaultdict[Key, float](float)
        for t in self.timeline.once:
            for edge in self.edges(t):
                chance = reached[edge.source] * edge.upper
                reached[edge.target] = min(reached[edge.target] + chance, 1.0)
                chances[t, edge.window] += chance
        return chances

    @cached_property
    def _likeliest_pasts(self) -> dict[Window, Window]:
        """For each final part of a window, the likeliest full window that ends with it."""

        def likelihood(edge: Edge) -> tuple[float, float]:
            # Transient windows all weigh zero, so the chance of their own steps breaks the tie.
            path = (*edge.source.history, edge.mode)
            return self.weight(edge), float(np.prod(self.chain.transition[path[:-1], path[1:]]))

        edges = sorted(self.edges(0), key=likelihood)  # later ones overwrite the earlier
        pasts = {e.window[cut:]: e.window for e in edges for cut in range(len(e.window))}
        # Before any report has come, the likeliest first mode stands in for one.
        first = (self.information.reports[int(self.chain.initial.argmax())],)
        return pasts | {(): pasts.get(first, edges[-1].window)}


def count_edges(chain: MarkovChain, information: Information) -> list[float]:
    """Return about how many edges a policy's tree has at each stage, without building it."""
    if not information.timeline.is_endless:
        return list(count_windows(chain, information.horizon, information.span))
    # Any mode that can occur does so within n_modes steps, and a history may begin with it.
    return [max(count_windows(chain, information.span + chain.n_modes, information.span))]
