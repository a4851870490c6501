"""The graph on which the stagewise sweeps run.

A vertex holds the states s and η. Some coordinates of ξ enter there, and then chance picks an arc.
For a finite horizon the vertices are in the order of time, and the first has no state but the
constant 1. For ever, the arcs lead back to the same vertices.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_mjls.closed_loop.maps import Maps
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.occupancy import log_stationary
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.support.linalg import Indices


@dataclass(frozen=True, eq=False)
class Arc:
    """One outcome of chance at a vertex.

    Attributes
    ----------
    probability, lower, upper : float
        Where the chain is uncertain, ``probability`` is that of a chain well inside its set.
    transition : (int, int) or None
        The entry of the transition matrix that gives the probability, if one does.
    """

    target: int
    maps: Maps
    probability: float = 1.0
    lower: float = 1.0
    upper: float = 1.0
    transition: tuple[int, int] | None = None

    def taken_with(self, probability: float) -> Arc:
        """Return the arc with a probability that is certain."""
        return replace(self, probability=probability, lower=probability, upper=probability)


@dataclass(frozen=True, eq=False)
class Entry:
    """The pieces of the uncertainty set that enter at a vertex, and their coordinates of ξ."""

    pieces: tuple[int, ...]
    columns: Indices


NOTHING = Entry((), np.empty(0, np.intp))


@dataclass(frozen=True, eq=False)
class Vertex:
    """A node of the folded tree.

    Every path meets one vertex of each ``time``. That is None for the vertices in between.
    ``mode`` is that of the step before. It is None for those too, and before the first step.
    """

    time: int | None
    n_s: int
    n_eta: int
    arcs: tuple[Arc, ...]
    entry: Entry = NOTHING
    mode: int | None = None

    def mean(self, values: Iterable[Array]) -> Array:
        """Return the mean of an array that each arc has."""
        return np.tensordot([arc.probability for arc in self.arcs], list(values), axes=1)

    @property
    def is_certain(self) -> bool:
        """Whether the probabilities of the arcs are known."""
        return all(arc.lower == arc.upper for arc in self.arcs)


@dataclass(frozen=True, eq=False)
class Graph:
    """Vertices, for a finite horizon or for ever.

    Attributes
    ----------
    copies : int
        Each coordinate of s and q stands for this many, side by side. See `copied`.
    driven : bool
        Whether η begins with the constant 1. If not, noise alone moves the loop.
    """

    vertices: tuple[Vertex, ...]
    for_ever: bool
    copies: int = 1
    driven: bool = True

    def __len__(self) -> int:
        return len(self.vertices)

    def __iter__(self) -> Iterator[Vertex]:
        return iter(self.vertices)

    def __getitem__(self, number: int) -> Vertex:
        return self.vertices[number]

    @property
    def is_certain(self) -> bool:
        """Whether the probabilities of all arcs are known."""
        return all(vertex.is_certain for vertex in self)

    @property
    def is_disturbed(self) -> bool:
        """Whether any coordinate of ξ enters."""
        return any(len(vertex.entry.columns) for vertex in self)

    @property
    def has_adversary(self) -> bool:
        """Whether there is a disturbance or a chain to choose, and so a worst case to bound."""
        return self.is_disturbed or not self.is_certain

    @property
    def has_squares(self) -> bool:
        """Whether the cost is more than linear."""
        return any(arc.maps.n_squares for vertex in self for arc in vertex.arcs)

    @property
    def is_noisy(self) -> bool:
        """Whether any arc has noise."""
        return any(arc.maps.eta.shape[1] > self.width(v) for v in self for arc in v.arcs)

    @property
    def n_linear(self) -> int:
        """The number of linear rows, which every arc has."""
        return self[0].arcs[0].maps.n_linear

    def width(self, vertex: Vertex) -> int:
        """Return the length of (η, ξ) at a vertex. The columns of q that follow are noise."""
        return vertex.n_eta + self.copies * len(vertex.entry.columns)

    def chances(self) -> Array:
        """Return the matrix of probabilities from vertex to vertex."""
        chances = np.zeros((len(self), len(self)))
        for row, vertex in zip(chances, self, strict=True):
            for arc in vertex.arcs:
                row[arc.target] += arc.probability
        return chances

    @cached_property
    def weights(self) -> Array:
        """The probability of meeting each vertex. For ever, it is that of a typical step."""
        return np.exp(self.log_weights)

    @cached_property
    def log_weights(self) -> Array:
        """The logarithms of `weights`, whose ratios survive where they underflow.

        For ever, every vertex must be reached from every other, as in an end component.
        """
        if self.for_ever:
            logs = log_stationary(self.chances())
            return logs - np.logaddexp.reduce(logs[[vertex.time is not None for vertex in self]])
        logs = np.where(np.arange(len(self)) == 0, 0.0, -np.inf)
        for number, vertex in enumerate(self):
            for arc in vertex.arcs:
                flow = logs[number] + math.log(arc.probability)
                logs[arc.target] = np.logaddexp(logs[arc.target], flow)
        return logs

    def having(self, vertices: Iterable[Vertex]) -> Graph:
        """Return a graph of the same kind with other vertices."""
        return replace(self, vertices=tuple(vertices))

    def mapped(self, change: Callable[[Vertex, Maps], Maps]) -> Graph:
        """Return the graph with other maps on its arcs."""
        return self.having(
            replace(v, arcs=tuple(replace(arc, maps=change(v, arc.maps)) for arc in v.arcs))
            for v in self
        )

    def under(self, chain: MarkovChain) -> Graph:
        """Return the graph of one transition matrix, without the arcs that it never takes."""

        transition = chain.at(0)

        def arcs(vertex: Vertex) -> tuple[Arc, ...]:
            taken = (
                a.taken_with(transition[a.transition]) if a.transition else a for a in vertex.arcs
            )
            return tuple(arc for arc in taken if arc.probability > 0)

        return self.having(replace(vertex, arcs=arcs(vertex)) for vertex in self)

    def divided_by(self, unit: float) -> Graph:
        """Return the graph with its cost in another unit."""

        def divide(_: Vertex, maps: Maps) -> Maps:
            weights = np.ones(len(maps.state))
            weights[maps.squares] = unit**-0.5
            weights[maps.linear] = 1 / unit
            return maps.combined(np.diag(weights), maps.n_squares, maps.n_linear)

        return self.mapped(divide)

    def closed(self) -> Graph:
        """Return the graph with w = (η, s) in the place of η, and no s. Variables count as zero."""

        def close(vertex: Vertex, maps: Maps) -> Maps:
            forced = maps.control @ (maps.gains.constant() @ maps.regressors) + maps.exogenous
            n_rows = maps.onward.start
            n_eta = vertex.n_eta
            on_q = np.vstack([forced[:n_rows], maps.eta, forced[n_rows:]])
            on_s = np.insert(maps.state, [n_rows] * len(maps.eta), 0.0, axis=0)
            rows, moved = np.split(np.hstack([on_q[:, :n_eta], on_s, on_q[:, n_eta:]]), [n_rows])
            idle = Maps.moving(np.zeros((0, 0)), moved, n_rows)
            return replace(idle, n_squares=maps.n_squares, n_linear=maps.n_linear, exogenous=rows)

        return self.having(replace(v, n_s=0, n_eta=v.n_eta + v.n_s) for v in self.mapped(close))

    def pinned(self, xi: Array) -> Graph:
        """Return the graph in which ξ has a given value, whatever the modes are."""

        def pin(vertex: Vertex, maps: Maps) -> Maps:
            new = slice(vertex.n_eta, self.width(vertex))
            sources = np.delete(np.eye(maps.eta.shape[1]), new, axis=1)
            sources[new, 0] = xi[vertex.entry.columns]
            return maps.over(sources)

        return self.having(replace(vertex, entry=NOTHING) for vertex in self.mapped(pin))

    def centred(self, centres: Affine) -> Graph:
        """Take column i off the squares of each step in mode i. They must all finish together."""

        def less_centre(arc: Arc) -> Arc:
            if not arc.maps.n_squares:
                return arc
            spread = -np.eye(len(arc.maps.state), arc.maps.n_squares)
            return replace(arc, maps=arc.maps.shifted(centres[:, self[arc.target].mode], spread))

        return self.having(replace(v, arcs=tuple(map(less_centre, v.arcs))) for v in self)

    def copied(self, k: int) -> Graph:
        """Return the graph whose one square is the sum over i of square i, read from copy i.

        The k copies share the modes and the gains. Copy i is driven by a_i (1, ξ, e), so the row is
        a'y, and its mean square is the quadratic form of E[y y'] in a.
        """
        if k == 1:
            return self
        identity = np.eye(k)

        def copy(_: Vertex, maps: Maps) -> Maps:
            state, control, regressors, exogenous, eta = (
                np.kron(M, identity).astype(float)
                for M in (maps.state, maps.control, maps.regressors, maps.exogenous, maps.eta)
            )
            wide = Maps(0, 0, state, control, maps.gains.kron(identity), regressors, exogenous, eta)
            outputs = np.eye(len(state))
            n_squares = min(maps.n_squares, 1)
            summed = outputs[: k * maps.n_squares : k + 1].sum(axis=0, keepdims=True)
            kept = np.vstack([summed[:n_squares], outputs[k * maps.onward.start :]])
            return wide.combined(kept, n_squares, 0)

        vertices = (replace(v, n_s=k * v.n_s, n_eta=k * v.n_eta) for v in self.mapped(copy))
        return replace(self.having(vertices), copies=k)
