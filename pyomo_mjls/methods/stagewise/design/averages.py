"""The stagewise sweeps that need no dissipation inequality, since the chain is known exactly.

A sweep is a recursion over the nodes of the scenario tree. The closed loop has a state s that the
gains move, and a state η that they do not, which begins with the constant 1. On an edge of
probability p, the cost's rows and the next states s₊ and η₊ are linear in s and in q = (η, ξ, e). ξ
are the coordinates of the disturbance that enter at the node, and e is white noise.

A mean is linear in the gains. A mean square without a disturbance is a sum of squares of affine
expressions. Both go backward over the nodes with a matrix G over η, which is affine in the gains.

Both need the coordinates that `observability.observed` gives s. In those, s adds ‖s‖² to the mean
of the later squares if nothing else acts, and the linear rows do not read s.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.methods.stagewise.graph import LoopGraph
from pyomo_mjls.methods.stagewise.inequalities import as_quadratic, padded
from pyomo_mjls.methods.stagewise.multipliers import Multipliers
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.linalg import Indices


def white_sweep(program: Program, graph: LoopGraph) -> Affine:
    """Return the mean square of an `observed` graph with E[ηη'] = I at every node, exactly.

    The cost to go is ‖s + G η‖², plus terms without s. Stack the squared rows and s₊ + G₊ η₊ of all
    edges, each times √p, as 𝒜 s + ℬ q. 𝒜 has orthonormal columns, so G is 𝒜' times the columns of ℬ
    for η, and the step adds the squares of all entries of ℬ - 𝒜 G, with G padded by zeros for e. No
    ξ may enter. With k copies of the loop, the result is the k×k matrix of second moments.
    """
    k = graph.copies
    costs = [Affine.zeros(k, k)]
    G = _BackwardMatrices(program, graph, lambda node: graph[node].n_s)
    for node in G.order:
        n_eta = graph[node].n_eta
        states = []
        forcings = []
        for edge in graph.leaving(node):
            maps = edge.maps
            root = np.sqrt(edge.probability)
            onward = maps.forcing(maps.onward) + G[edge.target] @ maps.eta
            states.append(root * np.delete(maps.state, maps.linear, axis=0))
            forcings.append(root * vstack([maps.forcing(maps.squares), onward]))
        A = np.vstack(states)
        B = vstack([forcing[:, :n_eta] for forcing in forcings])
        G.define(node, A.T @ B)
        residuals = [B - A @ G[node], *(forcing[:, n_eta:] for forcing in forcings)]
        rows = vstack([residual.reshaped(k) for residual in residuals])  # a column for each copy
        # A k×k matrix of variables above rows' rows, where the rows that are zero are left out.
        cost = program.epigraph(Affine.zeros(k, k), rows[rows.T.used_columns(), :])
        costs.append(graph.weights[node] * cost)
    return total(costs)


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of some linear rows: centre + Σ_n weight(n) slopes[n] ξ_n.

    Here ξ_n is the part of the disturbance that enters at node n of the graph. A node's weight is
    the expected number of visits to it: in a run, or on an infinite horizon in each cycle.
    """

    graph: LoopGraph
    centre: Affine
    slopes: dict[Node, Affine]

    def largest_deviation(
        self, program: Program, disturbances: Disturbances, rows: Indices, sign: int
    ) -> Affine:
        """Return a column that bounds what ξ can add to ``sign`` times each of some rows.

        If the set bounds each step by itself, it is the mean of the set's support function at each
        node's slope, and exact.
        """
        graph = self.graph
        slopes = {node: sign * slope[rows, :] for node, slope in self.slopes.items()}
        if not slopes or not len(rows):
            return Affine.zeros(len(rows), 1)
        if disturbances.has_sums:
            each_row = ({n: slope[i, :] for n, slope in slopes.items()} for i in range(len(rows)))
            return vstack([self._by_s_lemma(program, disturbances, own) for own in each_row])
        shape = (len(rows), disturbances.uncertainty.size)
        # Widen each node's slopes to all of ξ, take the support function at every row, and then add
        # the results up with the nodes' weights.
        over_all_xi = [
            slope.placed(shape, np.arange(len(rows)), graph[node].entering.columns)
            for node, slope in slopes.items()
        ]
        supports = largest_deviation(program, disturbances.uncertainty, vstack(over_all_xi))
        weights = np.array([[graph.weights[node] for node in slopes]])
        return (weights @ supports.reshaped(len(rows))).T

    def _by_s_lemma(
        self, program: Program, disturbances: Disturbances, slopes: dict[Node, Affine]
    ) -> Affine:
        """Bound what ξ adds to one row, where the set limits sums over steps. It is sufficient."""
        multipliers = Multipliers(program, disturbances, self.graph)
        terms = [multipliers.dual_cost]
        for node, slope in slopes.items():
            # Over (1, ξ_n), require γ + the multipliers' terms ≥ slope ξ_n.
            gamma = program.variables(1, 1)
            width = 1 + slope.shape[1]
            supply = multipliers.supply(node, 1) + padded(gamma, width)
            added = as_quadratic(slope @ np.eye(width - 1, width, 1))
            program.require(Cone.SEMIDEFINITE, supply - added)
            terms.append(self.graph.weights[node] * gamma)
        return total(terms)


def linear_sweep(program: Program, graph: LoopGraph) -> Mean:
    """Return the mean of the linear rows of an `observed` graph.

    Given a node, what is yet to come has the mean G η. Its constant is left out of G, and counted
    with the node's weight, so that G stays finite on an infinite horizon.
    """
    centres = []
    slopes = {}
    G = _BackwardMatrices(program, graph, lambda _: graph.n_linear, first_column=1)
    for node in G.order:
        terms = []
        for edge in graph.leaving(node):
            rows = edge.maps.forcing(edge.maps.linear) + G[edge.target] @ edge.maps.eta
            terms.append(edge.probability * rows[:, : edge.maps.width])
        mean = total(terms)
        G.define(node, mean[:, : graph[node].n_eta])
        centres.append(graph.weights[node] * mean[:, 0])
        if len(graph[node].entering.columns):
            slopes[node] = mean[:, graph[node].n_eta :]
    return Mean(graph, total(centres), slopes)


class _BackwardMatrices:
    """A matrix G over η at each node, which the nodes ahead define, taken in backward `order`.

    G is zero at a leaf, and in the columns before `first_column`. On the cycles of an infinite
    horizon it is needed before it is defined, so there it is a matrix of variables, and its
    definition an equality.
    """

    def __init__(
        self,
        program: Program,
        graph: LoopGraph,
        height: Callable[[Node], int],
        first_column: int = 0,
    ) -> None:
        self._program = program
        self._first_column = first_column
        self._variables = {
            node: self._trimmed(program.variables(height(node), graph[node].n_eta))
            for node in graph.recurring
        }
        self._G = {n: Affine.zeros(height(n), graph[n].n_eta) for n in graph} | self._variables
        self.order = [node for node in reversed(graph) if graph.leaving(node)]

    def __getitem__(self, node: Node) -> Affine:
        return self._G[node]

    def define(self, node: Node, G: Affine) -> None:
        """Give the matrix of a node its value."""
        if node in self._variables:
            self._program.require(Cone.ZERO, self._G[node] - self._trimmed(G))
        else:
            self._G[node] = self._program.lift(self._trimmed(G), eagerly=True)

    def _trimmed(self, G: Affine) -> Affine:
        return G.terms(G.columns >= self._first_column)
