"""The tree of mode paths, folded into a graph of polynomial size.

There are m^N mode paths. But the chain depends only on the last mode, and the gains only on a
*window* of recent ones. So paths that end in the same few modes have the same future, and share a
node. If the nodes keep N modes, no paths merge.

A *stage* is a time with its own nodes and gains. An infinite horizon has those of one cycle, and
the last leads back to the first. Its nodes are those of the long run, whose histories are whole.
With a discount the start counts, and so they are all that a run passes from there.

A window holds *reports*: what the controller is told of each mode, which is the mode itself unless
several look alike. Transition matrices have P[i, j] from i to j.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any

import networkx as nx
import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.long_run import occurring_modes
from pyomo_mjls.problem.chain.variants import over_cycle
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.problem.policies.information import Information, Window
from pyomo_mjls.problem.reading.labels import is_one_mode
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.scenario_tree.folding import Folding
from pyomo_mjls.scenario_tree.graph import Edge, Graph, Node, explored, within
from pyomo_mjls.scenario_tree.intervals import ProbabilityIntervals
from pyomo_mjls.scenario_tree.paths import count_windows
from pyomo_mjls.scenario_tree.recursions import linear_recursion
from pyomo_mjls.support.linalg import Array


class ScenarioTree(Graph[Edge]):
    """The mode paths of a chain, merged wherever neither chain nor policy can tell them apart.

    A node holds the last ``max(memory + mode_delay, depth, 1)`` modes, since the policy needs
    ``memory + mode_delay`` of them and the chain needs one. A delay so long that no report arrives
    makes the policy need none. Only what can occur is kept.

    Parameters
    ----------
    chain : MarkovChain
    horizon : int or math.inf
        The number of steps N. Nodes have times 0..N and edges 0..N-1. If N is infinite, the
        times are those of one cycle, and stand for all.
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

        super().__init__({})
        if not self.timeline.is_endless:
            self._grow()
        elif self.timeline.forgets_start:
            self.weights = self._long_run_shares()
            self.outgoing = {node: self.branch(node) for node in sorted(self.weights)}
        else:
            self.outgoing = dict(sorted(explored(self.root, self.branch).items()))
            self.weights = self._discounted_visits()
        self._nodes = {t: tuple(nodes) for t, nodes in groupby(self, key=lambda node: node.time)}

    def _grow(self) -> None:
        """Find the nodes of a finite horizon time by time, each with its probability."""
        self.weights = {self.root: 1.0}
        nodes = [self.root]
        for _ in self.timeline.once:
            reached = defaultdict[Node, float](float)
            for node in nodes:
                self.outgoing[node] = self.branch(node)
                for edge in self.outgoing[node]:
                    reached[edge.target] += self.weight(edge)
            nodes = sorted(reached)
            self.weights |= {node: reached[node] for node in nodes}
        self.outgoing |= {leaf: [] for leaf in nodes}

    def branch(self, node: Node) -> list[Edge]:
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
        """Return every history of full length with its visits per cycle, 0 if it is transient."""
        period = self.timeline.period
        pairs = over_cycle(self.chain, period)  # of a stage and its mode
        P = pairs.transition
        by_pair = period * pairs.long_run
        first = np.flatnonzero(occurring_modes(pairs)).tolist()
        shares: dict[Window, float] = {(pair,): by_pair[pair] for pair in first}
        for _ in range(self.depth - 1):
            shares = {
                (*path, pair): share * P[path[-1], pair]
                for path, share in shares.items()
                for pair in np.flatnonzero(P[path[-1]]).tolist()
            }
        m = self.chain.n_modes
        return {
            Node((path[-1] // m + 1) % period, tuple(pair % m for pair in path)): share
            for path, share in shares.items()
        }

    def _discounted_visits(self) -> dict[Node, float]:
        """Return the expected visits to each node, with those of later cycles discounted."""
        terms: dict[Node, list[tuple[Node, Array]]] = {node: [] for node in self}
        for edge in self.all_edges:
            fading = self.timeline.cycle_discount if edge.target.time == 0 else 1.0
            terms[edge.target].append((edge.source, np.full((1, 1), fading * edge.probability)))
        starts = {node: np.full(1, float(node == self.root)) for node in self}
        return {node: visits.item() for node, visits in linear_recursion(starts, terms).items()}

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
        """Return the probability of a node, or on an infinite horizon its expected visits."""
        return self.weights[node]

    def is_single_path(self, steps: int) -> bool:
        """Say whether the first ``steps`` modes are certain, or on an infinite horizon all."""
        stages = self.timeline.cycle or self.timeline.once[:steps]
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
        longest = max(windows, key=len)
        if given is None and len(windows) == 1:
            return windows[0]
        if given is not None:
            # A tuple that is itself a label means that label only if windows have length one.
            bare = is_one_mode(labels, given) and (
                len(longest) == 1 or not isinstance(given, tuple)
            )
            window = tuple(map(self.information.report, [given] if bare else given))
            if window in windows:
                return window
        noun = "mode" if self.information.observed is None else "report"
        raise ValueError(
            f"window must be a history of {len(longest)} {noun}(s) that can occur at time {t}, "
            f"oldest first, such as {tuple(labels[i] for i in longest)}, but is {given!r}."
        )

    def key(self, t: int, window: Window) -> Key | None:
        """Return the stage and the window under which the gains for a time and a window are kept.

        If the tree leaves out the start, only windows of full length have gains. Early in a run the
        window is shorter, and takes the gains of the likeliest full window that ends with it. If
        none does, the result is None.
        """
        stage = self.timeline.stage(t)
        if self.root in self.outgoing:
            return stage, window
        pasts = self._likeliest_pasts[stage]
        return (stage, pasts[window]) if window in pasts else None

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
    def _likeliest_pasts(self) -> list[dict[Window, Window]]:
        """By stage: for each final part of a window, the likeliest full one that ends with it."""

        def likelihood(edge: Edge) -> tuple[float, float]:
            # Transient windows all weigh zero, so the chance of their own steps breaks the tie.
            path = (*edge.source.history, edge.mode)
            steps = enumerate(pairwise(path), start=edge.time + 1 - len(path))
            return self.weight(edge), math.prod(self.chain.at(t)[step] for t, step in steps)

        # Before any report has come, the likeliest first mode stands in for one.
        first = (self.information.reports[int(self.chain.initial.argmax())],)
        by_stage = []
        for t in self.timeline.cycle:
            edges = sorted(self.edges(t), key=likelihood)  # later ones overwrite the earlier
            pasts = {e.window[cut:]: e.window for e in edges for cut in range(len(e.window))}
            by_stage.append(pasts | {(): pasts.get(first, edges[-1].window)})
        return by_stage


def count_edges(chain: MarkovChain, information: Information) -> list[float]:
    """Return about how many edges a policy's tree has at each stage, without building it."""
    timeline = information.timeline
    if not timeline.is_endless:
        return list(count_windows(chain, information.horizon, information.span))
    # Any mode that can occur does so within n_modes cycles, and a history may begin with it.
    steps = information.span + chain.n_modes * timeline.period
    return [max(count_windows(chain, steps, information.span))] * timeline.period
