"""Upper bounds for given gains, over disturbances that react to the modes and over all chains.

With the gains fixed, the cost to go is any quadratic w'P w in the joint state. It bounds the cost
if, at each vertex and for each row p of the chain,

    P + the terms of the S-lemma  ⪰  Σ p (the arc's cost + w₊'P₊ w₊)        over (w, ξ).
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.stagewise.coordinates import restricted
from pyomo_mjls.methods.stagewise.graph import Arc, Graph
from pyomo_mjls.methods.stagewise.multipliers import Multipliers, times_constant
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.methods.stagewise.terms import (
    dominate_mean,
    long_run_cost,
    padded,
    partial_trace,
    value_matrices,
)
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.intervals import Row
from pyomo_mjls.scenario_tree.recursions import linear_recursion


def quadratic_bound(
    program: Program, graph: Graph, disturbances: Disturbances, chain: MarkovChain, k: int = 1
) -> Affine:
    """Return a bound on the cost of a closed graph, or on the second moments of its k squares."""
    return long_run_cost(program, graph, chain, lambda part: _bound(program, part, disturbances, k))


def linear_bounds(graph: Graph, disturbances: Disturbances) -> tuple[Array, Array, Array]:
    """Return three arrays for the linear rows of a closed graph whose chain is certain.

    They are the means at ξ = 0, their slopes in a ξ that ignores the modes, and the most that ξ can
    add if it reacts to them. The last needs a set that bounds each step by itself.
    """
    n_rows = graph.n_linear
    uncertainty = disturbances.uncertainty
    bases = [np.zeros((vertex.n_eta, n_rows)) for vertex in graph]
    terms = []
    for vertex, base in zip(graph, bases, strict=True):
        varies = (np.arange(vertex.n_eta) > 0)[:, None]
        own = []
        for arc in vertex.arcs:
            base += arc.probability * varies * arc.maps.exogenous[:, : vertex.n_eta].T
            own.append((arc.target, arc.probability * varies * arc.maps.eta[:, : vertex.n_eta].T))
        terms.append(own)
    to_go = linear_recursion(bases, terms, cyclic=graph.for_ever)

    # Slopes on different steps share a row of directions, since the set is their product.
    centre = np.zeros(n_rows)
    directions = {}
    filled = np.zeros(uncertainty.size, int)
    for vertex, weight in zip(graph, graph.weights, strict=True):
        mean = np.zeros((n_rows, graph.width(vertex)))
        for arc in vertex.arcs:
            pulled = arc.maps.exogenous + to_go[arc.target].T @ arc.maps.eta
            mean += weight * arc.probability * pulled[:, : mean.shape[1]]
        centre += mean[:, 0]
        columns = vertex.entry.columns
        row = int(filled[columns].max(initial=0))
        filled[columns] = row + 1
        if row not in directions:
            directions[row] = np.zeros((n_rows, uncertainty.size))
        directions[row][:, columns] = mean[:, vertex.n_eta :]
    rises = [uncertainty.region.support(slopes)[0] for slopes in directions.values()]
    return centre, np.sum(list(directions.values()), axis=0), np.sum(rises, axis=0)


def _bound(program: Program, graph: Graph, disturbances: Disturbances, k: int) -> Affine:
    charges = [[Affine.zeros(k, k)] * len(vertex.arcs) for vertex in graph]
    from_noise = np.zeros((k, k))
    if graph.is_noisy and graph.has_squares:
        noise = restricted(graph, driven=False, noisy=True, white=graph.is_certain).copied(k)
        if graph.is_certain:
            for vertex, weight in zip(noise, noise.weights, strict=True):
                for arc in vertex.arcs:
                    rows = arc.maps.exogenous.reshape(-1, k)
                    from_noise += weight * arc.probability * rows.T @ rows
        else:
            P, _, _ = value_matrices(program, noise)
            for n, vertex in enumerate(noise):
                matrices = [_value(program, arc, P) for arc in vertex.arcs]
                own = vertex.n_eta
                charges[n] = [partial_trace(M[own:, own:], k) for M in matrices]
                if matrices:
                    dominate_mean(
                        program, Row.of(vertex.arcs), P[n], [M[:own, :own] for M in matrices]
                    )

    graph = restricted(graph, driven=True, noisy=False).copied(k)
    P, rooms, cost = value_matrices(program, graph)
    multipliers = Multipliers(program, disturbances, graph)
    for vertex, room, due in zip(graph, rooms, charges, strict=True):
        width = graph.width(vertex)
        pairs = zip(vertex.arcs, due, strict=True)
        if matrices := [_value(program, arc, P) + padded(charge, width) for arc, charge in pairs]:
            room = padded(room, width) + multipliers.room(vertex, vertex.n_eta)
            dominate_mean(program, Row.of(vertex.arcs), room, matrices)
    return cost + multipliers.price + from_noise


def _value(program: Program, arc: Arc, P: list[Affine]) -> Affine:
    """Return the matrix over q of an arc's cost plus the cost to go behind it."""
    maps = arc.maps
    fixed = maps.exogenous[maps.squares]
    terms = [Affine.of(fixed.T @ fixed), P[arc.target].congruence(maps.eta)]
    if maps.n_linear:
        terms.append(times_constant(Affine.of(maps.exogenous[maps.linear])))
    if len(maps.gains.values):
        # The mean that a covariance is measured from is a variable.
        moving = maps.control[maps.squares] @ maps.inputs
        cross = fixed.T @ moving
        terms += [cross, cross.T, program.epigraph(Affine.zeros(*cross.shape), moving)]
    return total(terms)
