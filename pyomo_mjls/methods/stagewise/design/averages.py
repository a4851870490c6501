"""The sweeps that need no matrix inequality, since the chain is certain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.methods.stagewise.graph import Graph, Vertex
from pyomo_mjls.methods.stagewise.multipliers import Multipliers, times_constant
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.methods.stagewise.terms import padded
from pyomo_mjls.support.linalg import Indices


def white_sweep(program: Program, graph: Graph) -> Affine:
    """Return the mean square of a graph whose η is white at every vertex, exactly.

    The cost to go is ‖s + G η‖², plus terms without s. Stack the squares and s₊ + G₊ η₊ of all
    arcs, each times √p, as 𝒜 s + ℬ q. 𝒜 has orthonormal columns, so G η is the projection 𝒜'ℬ η,
    and the step adds the squares of all entries of ℬ - 𝒜 G.
    """
    k = graph.copies
    costs = [Affine.zeros(graph.copies, graph.copies)]
    G = _Backward(program, graph, lambda vertex: vertex.n_s)
    for n, vertex in G.vertices():
        states = []
        forcings = []
        for arc in vertex.arcs:
            maps = arc.maps
            root = np.sqrt(arc.probability)
            onward = maps.forcing(maps.onward) + G[arc.target] @ maps.eta
            states.append(root * np.delete(maps.state, maps.linear, axis=0))
            forcings.append(root * vstack([maps.forcing(maps.squares), onward]))
        A = np.vstack(states)
        B = vstack([forcing[:, : vertex.n_eta] for forcing in forcings])
        G.define(n, A.T @ B)
        parts = [B - A @ G[n], *(forcing[:, vertex.n_eta :] for forcing in forcings)]
        rows = vstack([_by_copy(part, k) for part in parts])
        cost = program.epigraph(Affine.zeros(k, k), rows[rows.T.used_columns(), :])
        costs.append(graph.weights[n] * cost)
    return total(costs)


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of linear rows is ``centre`` plus the mean over the vertices n of slopes[n] ξ."""

    graph: Graph
    centre: Affine
    slopes: dict[int, Affine]

    def rise(
        self, program: Program, disturbances: Disturbances, rows: Indices, sign: int
    ) -> Affine:
        """Return a bound on what ξ can add to ``sign`` times each of some rows.

        It is exact if the set bounds each step by itself.
        """
        graph = self.graph
        slopes = {n: sign * slope[rows, :] for n, slope in self.slopes.items()}
        if not slopes or not len(rows):
            return Affine.zeros(len(rows), 1)
        if disturbances.has_sums:
            return vstack(
                [self._rise_with_sums(program, disturbances, slopes, i) for i in range(len(rows))]
            )
        uncertainty = disturbances.uncertainty
        everyone = np.arange(len(rows))
        shape = (len(rows), uncertainty.size)
        stacked = vstack(
            [c.placed(shape, everyone, graph[n].entry.columns) for n, c in slopes.items()]
        )
        each = largest_deviation(program, uncertainty, stacked)
        vertex, row = np.divmod(each.rows, len(rows))
        values = graph.weights[list(slopes)][vertex] * each.values
        return total([Affine((len(rows), 1), row, each.columns, each.variables, values)])

    def _rise_with_sums(
        self, program: Program, disturbances: Disturbances, slopes: dict[int, Affine], row: int
    ) -> Affine:
        multipliers = Multipliers(program, disturbances, self.graph)
        terms = [multipliers.price]
        for n, slope in slopes.items():
            rise = program.variables(1, 1)
            width = 1 + slope.shape[1]
            gained = times_constant(slope[row, :] @ np.eye(width - 1, width, 1))
            room = multipliers.room(self.graph[n], 1) + padded(rise, width)
            program.require(Cone.SEMIDEFINITE, room - gained)
            terms.append(self.graph.weights[n] * rise)
        return total(terms)


def linear_sweep(program: Program, graph: Graph) -> Mean:
    """Return the mean of the linear rows. Given a vertex, what is yet to come has the mean G η."""
    n_rows = graph.n_linear
    centres = []
    slopes = {}
    G = _Backward(program, graph, lambda _: n_rows, first=1)
    for n, vertex in G.vertices():
        pulled = []
        for arc in vertex.arcs:
            mean = arc.maps.forcing(arc.maps.linear) + G[arc.target] @ arc.maps.eta
            pulled.append(arc.probability * mean[:, : graph.width(vertex)])
        mean = total(pulled)
        G.define(n, mean[:, : vertex.n_eta])
        centres.append(graph.weights[n] * mean[:, 0])
        if len(vertex.entry.columns):
            slopes[n] = mean[:, vertex.n_eta :]
    return Mean(graph, total(centres), slopes)


class _Backward:
    """A matrix G over η at each vertex, defined by those ahead, and zero before a column."""

    def __init__(
        self, program: Program, graph: Graph, height: Callable[[Vertex], int], first: int = 0
    ) -> None:
        self._program = program
        self._graph = graph
        self._first = first
        new = program.variables if graph.for_ever else Affine.zeros
        self._G = [self._cut(new(height(vertex), vertex.n_eta)) for vertex in graph]

    def __getitem__(self, n: int) -> Affine:
        return self._G[n]

    def vertices(self) -> Sequence[tuple[int, Vertex]]:
        """Return the vertices that have arcs, from last to first."""
        return [(n, vertex) for n, vertex in enumerate(self._graph) if vertex.arcs][::-1]

    def define(self, n: int, G: Affine) -> None:
        """Give the matrix of a vertex its value."""
        if self._graph.for_ever:
            self._program.require(Cone.ZERO, self._G[n] - self._cut(G))
        else:
            self._G[n] = self._program.lift(self._cut(G), eagerly=True)

    def _cut(self, G: Affine) -> Affine:
        return G.terms(G.columns >= self._first)


def _by_copy(matrix: Affine, k: int) -> Affine:
    """Return the entries of a matrix in k columns, one for each copy."""
    rows, columns = np.divmod(matrix.entries, k)
    shape = (matrix.shape[0] * matrix.shape[1] // k, k)
    return Affine(shape, rows, columns, matrix.variables, matrix.values)
