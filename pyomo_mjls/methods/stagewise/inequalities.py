"""What the design and the check both need to state a dissipation inequality at each node.

A node of the scenario tree stands for mode paths with the same future, and an edge for the next
mode. η is the part of the closed loop's state that no decision variable moves. Its first entry is
the constant 1, and ₊ marks the target of an edge. Each node has a storage matrix S, and each step a
cost γ. If at every node

    γ + η'S η  ≥  E[the edge's cost + η₊'S₊ η₊]        for all η, and all admitted probabilities,

then the storage terms cancel along a run, and Σ γ bounds the total cost. On an infinite horizon,
the γ of one cycle bound its long-run average cost. The left side is called the node's *supply*.

The chain is *certain* if its probabilities are known. Otherwise each lies in an interval.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.stagewise.graph import LoopGraph
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.scenario_tree.intervals import ProbabilityIntervals
from pyomo_mjls.support.linalg import Array


class Storage(NamedTuple):
    """S for each node, the matrix of its supply γ + η'S η, and the bound Σ γ on the cost."""

    S: dict[Node, Affine]
    supply: dict[Node, Affine]
    bound: Affine


def storage_variables(program: Program, graph: LoopGraph) -> Storage:
    """Return new variables for each S and γ. With k copies of the loop, γ is a k×k matrix.

    There is one γ for each time. The cost to go is measured from that of the first node of each
    time, whose S therefore has no constant, so that no entry grows with the horizon. A graph that
    only noise drives has no constant 1 in η, and so no γ.

    On an infinite horizon, the constants in the other nodes' S grow as 1/p where modes are linked
    by a small probability p. A certain chain can do without those constants: each node has its own
    γ, and the bound is their long-run mean.
    """
    k = graph.copies
    own_gamma = set(graph.recurring if graph.is_certain else ())
    gamma: dict[Hashable, Affine] = {}
    S = {}
    supply = {}
    terms = [Affine.zeros(k, k)]
    for node in graph:
        n = graph[node].n_eta
        S[node] = supply[node] = program.symmetric(n) if graph.leaving(node) else Affine.zeros(n, n)
        owner = node if node in own_gamma else node.time
        if not (graph.driven and (node in own_gamma or graph.step_weight(node))):
            continue
        if owner not in gamma:
            gamma[owner] = program.symmetric(k)
            weight = graph.weights[node] if node in own_gamma else graph.step_weight(node)
            terms.append(weight * gamma[owner])
            # Drop the constant of S, which is its top left k×k block.
            S[node] = S[node].terms((S[node].rows >= k) | (S[node].columns >= k))
        supply[node] = S[node] + padded(gamma[owner], n)
    return Storage(S, supply, total(terms))


def over_end_components(
    program: Program, graph: LoopGraph, chain: MarkovChain, cost: Callable[[LoopGraph], Affine]
) -> Affine:
    """Return a bound on a graph's cost, given the bound ``cost(part)`` on each end component.

    An end component is a strongly connected part of the graph in which a run can stay for ever. A
    certain chain weighs each by the chance of ending up in it. For an uncertain one the worst
    counts. A finite horizon is a single part.
    """
    parts = graph.end_components()
    costs = [cost(part) for part in parts]
    if len(parts) == 1:
        return costs[0]
    if graph.is_certain:
        return total([part.share(chain) * own for part, own in zip(parts, costs, strict=True)])
    worst = program.symmetric(costs[0].shape[0])
    for own in costs:
        program.require(Cone.SEMIDEFINITE, worst - own)
    return worst


def dominate_mean(
    program: Program, intervals: ProbabilityIntervals, supply: Affine, matrices: Sequence[Affine]
) -> None:
    """Require supply ⪰ Σ p_j matrices[j] for every p within the intervals."""

    def require(left: Affine, p: Array) -> None:
        terms = [-chance * matrix for chance, matrix in zip(p, matrices, strict=True) if chance]
        program.require(Cone.SEMIDEFINITE, total([left, *terms]))

    corners = intervals.corners()
    if corners is None:  # there are too many to list
        dualise(program, intervals, supply, require)
    for p in corners or ():
        require(supply, p)


def dualise(
    program: Program,
    intervals: ProbabilityIntervals,
    supply: Affine,
    require: Callable[[Affine, Array], None],
) -> None:
    """State supply ⪰ Σ p_j M_j for every p within the intervals, without listing their corners.

    ``require(left, p)`` must state left ⪰ Σ p_j M_j. It is enough that, for some T and U_j ⪰ 0,

        T + U_j ⪰ M_j      supply ⪰ Σ lower_j M_j + (1 - Σ lower_j) T + Σ (upper_j - lower_j) U_j.

    For numbers this is the dual of a linear program. It takes at most 2m + 1 inequalities for m
    edges.
    """
    T = program.symmetric(supply.shape[0])
    terms = [supply, -intervals.remainder * T]
    for j in np.flatnonzero(intervals.widths):
        U = Affine.zeros(*supply.shape)
        if intervals.widths[j] < intervals.remainder:  # or else upper_j can never bind
            U = program.symmetric(supply.shape[0])
            program.require(Cone.SEMIDEFINITE, U)
        require(T + U, np.eye(len(intervals.lower))[j])
        terms.append(-intervals.widths[j] * U)
    require(total(terms), intervals.lower)


def padded(matrix: Affine, order: int) -> Affine:
    """Return a square matrix of some order, with the given one in its top left corner."""
    return Affine((order, order), matrix.rows, matrix.columns, matrix.variables, matrix.values)


def as_quadratic(row: Affine) -> Affine:
    """Return the symmetric M with q'M q = row q, for every q whose first entry is 1."""
    half = np.eye(row.shape[1], 1) @ (0.5 * row)
    return half + half.T


def partial_trace(matrix: Affine, k: int) -> Affine:
    """Return the sum of the k×k blocks on the diagonal."""
    blocks = matrix.terms(matrix.rows // k == matrix.columns // k)
    return total(
        [Affine((k, k), blocks.rows % k, blocks.columns % k, blocks.variables, blocks.values)]
    )
