"""The scenario tree with the closed loop's matrices on its edges, as the stagewise sweeps read it.

A node stands for all mode paths with the same last few modes. There the loop has a state s that the
gains move, and a state η that they do not, whose first entry is the constant 1. Some coordinates ξ
of the disturbance enter at the node, and then chance picks an edge. With white noise e, and
q = (η, the ξ that enter, e), the edge's `EdgeMaps` give

    (squared rows, linear rows, s₊) = state s + (control @ gains @ regressors + exogenous) q
                                 η₊ = eta q.

The cost of a path is the sum over its edges of ‖squared rows‖² and the linear rows. A row is
*finished* on the edge that squares it. Over a finite horizon the first node lies before time 0, and
has no state but the constant 1.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from pyomo_mjls.closed_loop.maps import NO_ROWS, EdgeMaps
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.variants import once_a_cycle
from pyomo_mjls.scenario_tree.graph import NO_MODE, Edge, Graph, Node
from pyomo_mjls.support.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class LoopEdge(Edge):
    """An edge with the matrices that move the closed loop along it."""

    maps: EdgeMaps

    @classmethod
    def without_mode(
        cls, source: Node, target: Node, maps: EdgeMaps, chance: float = 1.0
    ) -> LoopEdge:
        """Return an edge that is no step of the chain."""
        return cls(source.time, NO_MODE, (), chance, source, target, chance, chance, maps)


@dataclass(frozen=True, eq=False)
class Entering:
    """The pieces of the uncertainty set that enter at a node, and their positions in ξ.

    A piece is the part of the set that bounds one step's disturbance, or else the whole set.
    """

    pieces: tuple[int, ...]
    columns: Indices


NOTHING = Entering((), NO_ROWS)


@dataclass(frozen=True, eq=False)
class State:
    """The lengths of s and η at a node, and the part of ξ that enters there."""

    n_s: int
    n_eta: int
    entering: Entering = NOTHING


@dataclass(eq=False)
class LoopGraph(Graph[LoopEdge]):
    """A closed loop with a cost. ``graph[node]`` is the `State` of a node.

    Attributes
    ----------
    copies : int
        The number of copies of the loop that run side by side. See `copied`.
    driven : bool
        Whether η begins with the constant 1. If not, noise alone moves the loop.
    """

    states: Mapping[Node, State]
    copies: int = 1
    driven: bool = True

    def __getitem__(self, node: Node) -> State:
        return self.states[node]

    @cached_property
    def is_disturbed(self) -> bool:
        """Whether any coordinate of ξ enters."""
        return any(len(self[node].entering.columns) for node in self)

    @property
    def has_adversary(self) -> bool:
        """Whether there is a disturbance or an uncertain chain, and so a worst case to bound."""
        return self.is_disturbed or not self.is_certain

    @cached_property
    def has_squares(self) -> bool:
        """Whether the cost is more than linear."""
        return any(edge.maps.n_finished for edge in self.all_edges)

    @property
    def is_noisy(self) -> bool:
        """Whether any edge has noise."""
        return any(edge.maps.n_noise for edge in self.all_edges)

    @property
    def n_linear(self) -> int:
        """The number of linear rows, which every edge has."""
        return self.all_edges[0].maps.n_linear

    def width(self, node: Node) -> int:
        """Return the length of (η, ξ) at a node. The entries of q that follow are noise."""
        return self[node].n_eta + self.copies * len(self[node].entering.columns)

    def mapped(
        self, maps: Callable[[LoopEdge], EdgeMaps], state: Callable[[Node], State] | None = None
    ) -> LoopGraph:
        """Return the graph with ``maps(edge)`` on each edge, and ``state(node)`` at each node."""
        graph = self.with_edges(lambda node: (replace(e, maps=maps(e)) for e in self.leaving(node)))
        return graph if state is None else replace(graph, states={n: state(n) for n in self})

    def divided_by(self, unit: float) -> LoopGraph:
        """Return the graph whose cost is this one's divided by `unit`."""

        @cache  # edges that share their maps go on doing so
        def divided(maps: EdgeMaps) -> EdgeMaps:
            weights = np.ones(len(maps.state))
            weights[maps.squares] = unit**-0.5
            weights[maps.linear] = 1 / unit
            return maps.combined(np.diag(weights))

        return self.mapped(lambda edge: divided(edge.maps))

    def closed(self) -> LoopGraph:
        """Return the *closed* graph, whose η is the whole state (η, s), and which has no s.

        Each edge's rows are then ``exogenous @ q``. Gains that are variables count as zero.
        """

        def closed(edge: LoopEdge) -> EdgeMaps:
            maps = edge.maps
            rows, following = maps.closed(self[edge.source].n_eta)
            free = EdgeMaps.uncontrolled(np.zeros((0, 0)), following, len(rows), maps.n_noise)
            return replace(free, finished=maps.finished, n_linear=maps.n_linear, exogenous=rows)

        return self.mapped(
            closed, lambda n: replace(self[n], n_s=0, n_eta=self[n].n_eta + self[n].n_s)
        )

    def with_xi(self, xi: Array) -> LoopGraph:
        """Return the graph in which ξ has a given value, whatever the modes are."""

        def fixed(edge: LoopEdge) -> EdgeMaps:
            state = self[edge.source]
            entering = slice(state.n_eta, edge.maps.width)
            # The old q is basis @ (η, e), with the values of ξ as multiples of the constant 1.
            basis = np.delete(np.eye(edge.maps.eta.shape[1]), entering, axis=1)
            basis[entering, 0] = xi[state.entering.columns]
            return edge.maps.substituted(basis)

        return self.mapped(fixed, lambda node: replace(self[node], entering=NOTHING))

    def centred(self, centres: Affine) -> LoopGraph:
        """Subtract column i of `centres` from the squared rows of each step in mode i.

        All squared rows must finish in the same step.
        """

        def centred(edge: LoopEdge) -> EdgeMaps:
            maps = edge.maps
            if not maps.n_finished:
                return maps
            return maps.shifted(centres[:, edge.mode], -np.eye(len(maps.state), maps.n_finished))

        return self.mapped(centred)

    def copied(self, k: int) -> LoopGraph:
        """Return k copies of the loop, which turn the second moments of k rows into one square.

        Let y be the k squared rows, which finish together. The copies share the modes and the
        gains. Copy i is driven by a_i (1, ξ, e), and the new square is the sum over i of row i of
        copy i. That sum is a'y, so its mean square is a'E[y y'] a.

        Entry j of copy i stands at j k + i, in s and in q. With k = 1 the graph is returned as it
        is, whatever rows it has.
        """
        if k == 1:
            return self
        identity = np.eye(k)

        def widened(matrix: Array) -> Array:
            return np.kron(matrix, identity).astype(float)

        def copied(edge: LoopEdge) -> EdgeMaps:
            maps = edge.maps
            wide = replace(
                maps,
                gains=maps.gains.kron(identity),
                is_input=maps.is_input.repeat(k),
                n_noise=k * maps.n_noise,
                state=widened(maps.state),
                control=widened(maps.control),
                regressors=widened(maps.regressors),
                exogenous=widened(maps.exogenous),
                eta=widened(maps.eta),
            )
            # Output i of copy j is at i k + j, so row i of copy i is at i (k + 1).
            outputs = np.eye(len(wide.state))
            summed = outputs[: k * maps.n_finished : k + 1].sum(axis=0, keepdims=True)
            # Keep the sum, if this edge finishes any row, and s₊ of every copy.
            kept = np.vstack([summed[: maps.n_finished], outputs[k * maps.onward.start :]])
            return wide.combined(kept, finished=maps.finished[:1], n_linear=0)

        def state(node: Node) -> State:
            return replace(self[node], n_s=k * self[node].n_s, n_eta=k * self[node].n_eta)

        return replace(self.mapped(copied, state), copies=k)


def chain_at_squares(graph: LoopGraph, chain: MarkovChain) -> MarkovChain:
    """Return the chain of the mode, cycle by cycle, at the one step that finishes squared rows."""
    (t,) = {edge.time for edge in graph.all_edges if edge.maps.n_finished}
    return once_a_cycle(chain, graph.period, t)
