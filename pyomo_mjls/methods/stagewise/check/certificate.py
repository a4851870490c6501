"""Upper bounds for given gains, over disturbances that react to the modes and over all chains.

The graph is the scenario tree with the closed loop on its edges. With the gains fixed, it is
*closed*: its one state w, of length ``n_eta``, holds all the loop's states, and begins with the
constant 1. Let q = (w, ξ, e), where ξ are the coordinates of the disturbance that enter at a node,
and e is white noise. An edge leads to w₊ = ``eta`` q. It costs the squares of some rows of
``exogenous`` q, plus the other rows as they are.

Take a quadratic w'P w at each node, and a number γ for each step. Then Σ γ, plus the S-lemma's
constant, bounds the cost if at each node, and for all probabilities p that the chain admits,

    γ + P + the terms of the S-lemma  ⪰  Σ p (the edge's cost + w₊'P₊ w₊)        over (w, ξ).

This is the plain dissipation inequality, and shares none of the design's change of variables. The
chain is *certain* if it admits only one p.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph
from pyomo_mjls.methods.stagewise.inequalities import (
    as_quadratic,
    dominate_mean,
    over_end_components,
    padded,
    partial_trace,
    storage_variables,
)
from pyomo_mjls.methods.stagewise.multipliers import Multipliers
from pyomo_mjls.methods.stagewise.reduction import restricted
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.scenario_tree.recursions import expected_total
from pyomo_mjls.support.linalg import Array


def quadratic_bound(
    program: Program, graph: LoopGraph, disturbances: Disturbances, chain: MarkovChain, k: int = 1
) -> Affine:
    """Return a bound on the cost of a closed graph, and add its inequalities to the program.

    With k > 1, the graph has k squared rows y, and the bound is a k×k matrix above E[y y'].
    """
    return over_end_components(
        program, graph, chain, lambda part: _bound(program, part, disturbances, k)
    )


class LinearResponse(NamedTuple):
    """The means of some linear rows.

    They are ``centre + slopes @ ξ`` for a ξ that is the same on all mode paths. One that reacts to
    the modes adds at most `largest_deviation` to `centre`, if the set bounds each step by itself.
    """

    centre: Array
    slopes: Array
    largest_deviation: Array


def linear_response(graph: LoopGraph, disturbances: Disturbances) -> LinearResponse:
    """Return the means of the linear rows of a closed graph whose chain is certain."""
    n_rows = graph.n_linear
    uncertainty = disturbances.uncertainty

    def on_state(edge: LoopEdge, rows: Array) -> Array:
        """Return the transposed coefficients of w in some rows, with zero for the constant."""
        n_w = graph[edge.source].n_eta
        return (np.arange(n_w) > 0)[:, None] * rows[:, :n_w].T

    # At each node, ``to_go.T @ w`` is what the state adds to the means of all later linear rows.
    to_go = expected_total(
        graph,
        {node: np.zeros((graph[node].n_eta, n_rows)) for node in graph},
        own=lambda edge: on_state(edge, edge.maps.exogenous),
        carry=lambda edge: on_state(edge, edge.maps.eta),
    )

    # ξ can react to the node, so each node adds the set's support function at its own slope in ξ.
    # The set is a product over the steps, so slopes on different coordinates can be packed into one
    # direction, and take one call. `used` counts, for each coordinate, the directions that are
    # taken, and `free` is the first with room for this node.
    centre = np.zeros(n_rows)
    directions: dict[int, Array] = {}
    used = np.zeros(uncertainty.size, int)
    for node in graph:
        mean = np.zeros((n_rows, graph.width(node)))
        for edge in graph.leaving(node):
            rows = edge.maps.exogenous + to_go[edge.target].T @ edge.maps.eta
            mean += graph.weight(edge) * rows[:, : edge.maps.width]
        centre += mean[:, 0]
        columns = graph[node].entering.columns
        free = int(used[columns].max(initial=0))
        used[columns] = free + 1
        if free not in directions:
            directions[free] = np.zeros((n_rows, uncertainty.size))
        directions[free][:, columns] = mean[:, graph[node].n_eta :]
    supports = [uncertainty.region.support(slopes)[0] for slopes in directions.values()]
    return LinearResponse(
        centre, np.sum(list(directions.values()), axis=0), np.sum(supports, axis=0)
    )


def _bound(program: Program, graph: LoopGraph, disturbances: Disturbances, k: int) -> Affine:
    """Bound the cost of the noise, and add a bound on that of all the rest.

    The graph is one end component: a strongly connected part in which a run can stay for ever.
    """
    noise_costs = {node: [Affine.zeros(k, k)] * len(graph.leaving(node)) for node in graph}
    known_noise_cost = np.zeros((k, k))
    if graph.is_noisy and graph.has_squares:
        # The loop that noise alone moves. Its k copies turn E[y y'] into one mean square.
        noise = restricted(graph, driven=False, noisy=True, white=graph.is_certain).copied(k)
        if graph.is_certain:  # then q is white, and a mean square is the sum of squared entries
            for edge in noise.all_edges:
                rows = edge.maps.exogenous.reshape(-1, k)
                known_noise_cost += noise.weight(edge) * rows.T @ rows
        else:
            noise_costs = _noise_costs(program, noise)

    graph = restricted(graph, driven=True, noisy=False).copied(k)
    storage = storage_variables(program, graph)
    multipliers = Multipliers(program, disturbances, graph)
    for node in graph:
        width = graph.width(node)
        matrices = [
            _cost_along(program, edge, storage.S) + padded(noise_cost, width)
            for edge, noise_cost in zip(graph.leaving(node), noise_costs[node], strict=True)
        ]
        if matrices:
            supply = padded(storage.supply[node], width) + multipliers.supply(
                node, graph[node].n_eta
            )
            dominate_mean(program, graph.intervals(node), supply, matrices)
    return storage.bound + multipliers.dual_cost + known_noise_cost


def _noise_costs(program: Program, graph: LoopGraph) -> dict[Node, list[Affine]]:
    """Return for each edge a bound on all that its noise will cost, under any chain.

    Only noise moves this graph. The bound is the trace over e of the edge's `_cost_along`.
    """
    P = storage_variables(program, graph).S
    costs = {}
    for node in graph:
        matrices = [_cost_along(program, edge, P) for edge in graph.leaving(node)]
        n_w = graph[node].n_eta
        costs[node] = [partial_trace(M[n_w:, n_w:], graph.copies) for M in matrices]
        if matrices:
            dominate_mean(
                program, graph.intervals(node), P[node], [M[:n_w, :n_w] for M in matrices]
            )
    return costs


def _cost_along(program: Program, edge: LoopEdge, P: dict[Node, Affine]) -> Affine:
    """Return the matrix over q of an edge's cost, plus the cost to go at its target."""
    maps = edge.maps
    fixed = maps.exogenous[maps.squares]
    terms = [Affine.of(fixed.T @ fixed), P[edge.target].congruence(maps.eta)]
    if maps.n_linear:
        terms.append(as_quadratic(Affine.of(maps.exogenous[maps.linear])))
    if len(maps.gains.values):
        # The mean that a covariance is measured from is a variable, so the squared rows are
        # fixed + varying. The epigraph is a matrix of variables above varying' varying.
        varying = maps.control[maps.squares] @ maps.inputs
        cross = fixed.T @ varying
        terms += [cross, cross.T, program.epigraph(Affine.zeros(*cross.shape), varying)]
    return total(terms)
