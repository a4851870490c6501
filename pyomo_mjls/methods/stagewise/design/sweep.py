"""The stagewise sweep: one small matrix inequality for each vertex.

The cost to go at a vertex is (s + G η)'Y⁻¹(s + G η) + η'S η, with Y, G and S variables. Stack the
squares and s₊ + G₊ η₊ of all arcs, each times √p, as 𝒜 s + ℬ q with q = (η, ξ). Let W hold the
identity for the squares and Y₊ for the rest. With s = Y σ - G η, the cost to go covers the step if

    σ'Y σ + q'M q  ≥  (𝒜 Y σ + (ℬ - 𝒜 G) q)' W⁻¹ (𝒜 Y σ + (ℬ - 𝒜 G) q)        for all σ and q,

where M is S, plus the terms of the S-lemma, less Σ p η₊'S₊ η₊. Two Schur complements give

    [ M           (ℬ - 𝒜 G)'  ]
    [ ℬ - 𝒜 G     W - 𝒜 Y 𝒜'  ]  ⪰ 0,

which is linear in Y, G, S and the gains together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.maps import Maps
from pyomo_mjls.conic.affine import Affine, block_diagonal, hstack, total, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.stagewise.graph import Arc, Graph
from pyomo_mjls.methods.stagewise.multipliers import Multipliers, times_constant
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.methods.stagewise.terms import (
    dualise,
    padded,
    partial_trace,
    value_matrices,
)
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.intervals import Row
from pyomo_mjls.support.factors import staircase_height, triangularise

Charges = Sequence[Sequence[Affine]]
"""For each arc of each vertex, a cost that is due whenever the arc is taken."""


@dataclass(frozen=True, eq=False)
class _Branch:
    """An arc with the cost to go behind it: squares + onward'Y⁻¹ onward + q'matrix q + tilt s.

    The rows ``onward`` are given without their part in s.
    """

    maps: Maps
    onward: Affine
    Y: Affine
    matrix: Affine
    tilt: Array


def driven_sweep(
    program: Program, graph: Graph, disturbances: Disturbances, charges: Charges | None = None
) -> Affine:
    """Return a bound on the cost of a graph without noise, for every disturbance and chain."""
    sweep = _Sweep(program, graph)
    multipliers = Multipliers(program, disturbances, graph)
    for n, vertex in enumerate(graph):
        if vertex.arcs:
            room = padded(sweep.rooms[n], graph.width(vertex)) + multipliers.room(
                vertex, vertex.n_eta
            )
            due = [None] * len(vertex.arcs) if charges is None else charges[n]
            sweep.cover(n, room, list(map(sweep.branch, vertex.arcs, due)))
    return sweep.cost + multipliers.price


def noise_sweep(program: Program, graph: Graph) -> Charges:
    """Return, for each arc, a bound on all that its noise will cost under any chain."""
    sweep = _Sweep(program, graph)
    charges = []
    for n, vertex in enumerate(graph):
        branches = [sweep.branch(arc) for arc in vertex.arcs]
        if branches:
            sweep.cover(n, sweep.rooms[n], branches)
        charges.append([sweep.charge(branch, vertex.n_eta) for branch in branches])
    return charges


class _Sweep:
    def __init__(self, program: Program, graph: Graph) -> None:
        self.program = program
        self.graph = graph
        self.Y = [program.symmetric(vertex.n_s) for vertex in graph]
        self.G = [program.variables(vertex.n_s, vertex.n_eta) for vertex in graph]
        self.S, self.rooms, self.cost = value_matrices(program, graph)
        # From a start, each inequality makes the next Y semidefinite. A cycle has no start.
        for Y in self.Y if graph.for_ever else ():
            program.require(Cone.SEMIDEFINITE, Y)

    def branch(self, arc: Arc, charge: Affine | None = None) -> _Branch:
        """Return an arc, joined to the cost to go at its target."""
        maps = arc.maps
        ahead = arc.target
        terms = [self.S[ahead].congruence(maps.eta)]
        if maps.n_linear:
            terms.append(times_constant(maps.forcing(maps.linear)))
        if charge is not None:
            terms.append(padded(charge, maps.eta.shape[1]))
        onward = maps.forcing(maps.onward) + self.G[ahead] @ maps.eta
        return _Branch(
            maps, onward, self.Y[ahead], total(terms), maps.state[maps.linear].sum(axis=0)
        )

    def charge(self, branch: _Branch, n_eta: int) -> Affine:
        """Return a bound on the cost of the noise that enters along an arc."""
        matrix = branch.matrix[n_eta:, n_eta:]
        maps = branch.maps
        rows = vstack([maps.forcing(maps.squares), branch.onward])[:, n_eta:]
        if len(rows.values):
            bound = self.program.symmetric(rows.shape[1])
            weights = block_diagonal([Affine.of(np.eye(maps.n_squares)), branch.Y])
            self.program.require(Cone.SEMIDEFINITE, _bordered(bound, rows, weights))
            matrix += bound
        return partial_trace(matrix, self.graph.copies)

    def cover(self, n: int, room: Affine, branches: list[_Branch]) -> None:
        """Require that the cost to go at a vertex covers its step, under every chain."""
        row = Row.of(self.graph[n].arcs)
        Y = self.Y[n]
        n_s = self.graph[n].n_s
        corners = row.corners()
        for p in corners or ():
            K, matrix = self._step(n, room.shape[0], branches, p)
            matrix = total([matrix, padded(room, matrix.shape[0]), -1 * Y.congruence(K)])
            self.program.require(Cone.SEMIDEFINITE, matrix)

        def require(room_with_sigma: Affine, p: Array) -> None:
            K, matrix = self._step(n, room.shape[0], branches, p)
            matrix = _bordered(Affine.zeros(n_s, n_s), K.T @ Y, matrix)
            self.program.require(
                Cone.SEMIDEFINITE, matrix + padded(room_with_sigma, matrix.shape[0])
            )

        if corners is None:
            dualise(self.program, row, block_diagonal([Y, room]), require)

    def _step(self, n: int, width: int, branches: list[_Branch], p: Array) -> tuple[Array, Affine]:
        """Return K and N for which the Schur complement of [[0, Y K], [K'Y, N]] is -Σ p (cost)."""
        G = self.G[n] @ np.eye(self.graph[n].n_eta, width)
        taken = [(chance, branch) for chance, branch in zip(p, branches, strict=True) if chance > 0]
        if not taken:
            return np.zeros((G.shape[0], width)), Affine.zeros(width, width)
        A, B, rest = _rotated([(np.sqrt(chance), b.maps) for chance, b in taken], width)
        matrix = total([-chance * b.matrix[:width, :width] for chance, b in taken])
        weights = [Affine.of(np.eye(len(A))), *(b.Y for _, b in taken)]
        A = np.vstack([A, *(np.sqrt(chance) * b.maps.state[b.maps.onward] for chance, b in taken)])
        B = vstack([B, *(np.sqrt(chance) * b.onward[:, :width] for chance, b in taken)])

        # The squares that do not read s go into a cone of their own, where that is less work.
        varying = rest.varying_rows()
        order = width + len(A)
        height = int(varying.sum())
        apart = order**4 + (height + int(rest.used_columns().sum())) ** 4
        if apart > (order + height) ** 4:
            A = np.vstack([A, np.zeros((height, A.shape[1]))])
            B = vstack([B, rest[varying, :]])
            rest = rest[~varying, :]
            weights = [*weights, Affine.of(np.eye(height))]
        matrix -= self.program.epigraph(Affine.zeros(width, width), rest)

        # A linear term tilt s is tilt (Y σ - G η) times the constant.
        tilt = np.sum([chance * b.tilt for chance, b in taken], axis=0)[None]
        if tilt.any():
            matrix += times_constant(tilt @ G)
        K = np.hstack([-0.5 * tilt.T @ np.eye(1, width), A.T])
        return K, _bordered(matrix, B - A @ G, block_diagonal(weights))


def _rotated(arcs: list[tuple[float, Maps]], width: int) -> tuple[Array, Affine, Affine]:
    """Rotate the squares of some arcs into rows A s + B q, and rows over q alone."""
    state = np.vstack([root * maps.state[maps.squares] for root, maps in arcs])
    control = linalg.block_diag(*(root * maps.control[maps.squares] for root, maps in arcs))
    given = np.vstack([root * maps.exogenous[maps.squares, :width] for root, maps in arcs])
    # Triangularising the inputs' columns too leaves the variables in as few rows as can be.
    Q, staircase = triangularise(np.hstack([state, control]))
    A, mixing = np.hsplit(staircase, [state.shape[1]])
    rows = mixing @ vstack([maps.inputs for _, maps in arcs])[:, :width] + Q.T @ given
    rank = staircase_height(A)
    return A[:rank], rows[:rank, :], rows[rank:, :]


def _bordered(corner: Affine, rows: Affine, weights: Affine) -> Affine:
    return vstack([hstack([corner, rows.T]), hstack([rows, weights])])
