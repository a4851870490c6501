"""What every chain of matrix inequalities needs: its constants, and an uncertain row's dual."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.stagewise.graph import Graph
from pyomo_mjls.methods.stagewise.long_run import end_components, share
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.intervals import Row


def value_matrices(program: Program, graph: Graph) -> tuple[list[Affine], list[Affine], Affine]:
    """Return a matrix S over η for each vertex, S plus the cost γ of its step, and the total cost.

    There is one γ for each time, and the total is Σ γ. The cost to go is measured from that of the
    first vertex of each time, whose S has no constant, so that no entry grows with the horizon.

    For ever, those constants grow as 1/p where modes are linked by a small probability p. A certain
    chain can do without them: each vertex has its own γ, and the total is their mean.
    """
    k = graph.copies
    by_vertex = graph.for_ever and graph.is_certain
    costs: dict[int | None, Affine] = {}
    S = []
    rooms = []
    terms = [Affine.zeros(k, k)]
    for number, vertex in enumerate(graph):
        n = vertex.n_eta
        matrix = room = program.symmetric(n) if vertex.arcs else Affine.zeros(n, n)
        step = number if by_vertex else vertex.time
        if graph.driven and step is not None:
            if step not in costs:
                costs[step] = program.symmetric(k)
                terms.append((graph.weights[number] if by_vertex else 1.0) * costs[step])
                matrix = matrix.terms((matrix.rows >= k) | (matrix.columns >= k))
            room = matrix + padded(costs[step], n)
        S.append(matrix)
        rooms.append(room)
    return S, rooms, total(terms)


def long_run_cost(
    program: Program, graph: Graph, chain: MarkovChain, cost: Callable[[Graph], Affine]
) -> Affine:
    """Combine the costs of the parts in which a run can stay.

    A certain chain weighs each by the chance of ending up in it. For an uncertain one the worst
    counts.
    """
    parts = end_components(graph)
    costs = [cost(part) for part in parts]
    if len(parts) == 1:
        return costs[0]
    if graph.is_certain:
        return total([share(part, chain) * own for part, own in zip(parts, costs, strict=True)])
    worst = program.symmetric(costs[0].shape[0])
    for own in costs:
        program.require(Cone.SEMIDEFINITE, worst - own)
    return worst


def dominate_mean(program: Program, row: Row, room: Affine, matrices: Sequence[Affine]) -> None:
    """Require room ⪰ Σ p_j matrices[j] for every p of a row."""

    def require(room: Affine, p: Array) -> None:
        terms = [-chance * matrix for chance, matrix in zip(p, matrices, strict=True) if chance]
        program.require(Cone.SEMIDEFINITE, total([room, *terms]))

    corners = row.corners()
    if corners is None:
        dualise(program, row, room, require)
    for p in corners or ():
        require(room, p)


def dualise(
    program: Program, row: Row, room: Affine, require: Callable[[Affine, Array], None]
) -> None:
    """State room ⪰ Σ p_j M_j for every p of a row, where ``require`` states it for given weights.

    It is enough that, for some T and U_j ⪰ 0,

        T + U_j ⪰ M_j        room ⪰ Σ lower_j M_j + (1 - Σ lower_j) T + Σ (upper_j - lower_j) U_j.

    For numbers this is the dual of a linear program. It takes 2m + 1 inequalities for m arcs.
    """
    T = program.symmetric(room.shape[0])
    terms = [room, -row.spare * T]
    for j in np.flatnonzero(row.widths):
        U = Affine.zeros(*room.shape)
        if row.widths[j] < row.spare:
            U = program.symmetric(room.shape[0])
            program.require(Cone.SEMIDEFINITE, U)
        require(T + U, np.eye(len(row.lower))[j])
        terms.append(-row.widths[j] * U)
    require(total(terms), row.lower)


def padded(matrix: Affine, order: int) -> Affine:
    """Return a square matrix of some order, with the given one in its top left corner."""
    return Affine((order, order), matrix.rows, matrix.columns, matrix.variables, matrix.values)


def partial_trace(matrix: Affine, k: int) -> Affine:
    """Return the sum of the k×k blocks on the diagonal."""
    blocks = matrix.terms(matrix.rows // k == matrix.columns // k)
    return total(
        [Affine((k, k), blocks.rows % k, blocks.columns % k, blocks.variables, blocks.values)]
    )
