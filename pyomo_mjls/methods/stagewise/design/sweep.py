"""The stagewise sweep against an adversary: one small matrix inequality for each node.

The adversary picks the disturbance, and the transition probabilities within their intervals. At a
node of the scenario tree, the closed loop has a state s that the gains move, and a state η that
they do not, which begins with the constant 1. ξ are the coordinates of the disturbance that enter
there. An edge has the probability p, and ₊ marks its target.

The cost to go at a node is (s + G η)'Y⁻¹(s + G η) + η'S η, with Y, G and S variables. Stack the
squared rows and s₊ + G₊ η₊ of all edges, each times √p, as 𝒜 s + ℬ q with q = (η, ξ). Let W hold
the identity for the squares and Y₊ for the rest. With s = Y σ - G η, the step is covered if

    σ'Y σ + q'M q  ≥  (𝒜 Y σ + (ℬ - 𝒜 G) q)' W⁻¹ (𝒜 Y σ + (ℬ - 𝒜 G) q)        for all σ and q,

where M is the node's *supply*, less Σ p η₊'S₊ η₊ and the mean of the linear rows. The supply is S,
plus the S-lemma's terms in ξ, plus a variable γ for the step. The γ add up to the bound on the
cost. Two Schur complements give

    [ M           (ℬ - 𝒜 G)'  ]
    [ ℬ - 𝒜 G     W - 𝒜 Y 𝒜'  ]  ⪰ 0,

which is linear in Y, G, S and the gains together. It is only sufficient.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.conic.affine import Affine, block_diagonal, hstack, total, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph
from pyomo_mjls.methods.stagewise.inequalities import (
    as_quadratic,
    dualise,
    padded,
    partial_trace,
    storage_variables,
)
from pyomo_mjls.methods.stagewise.multipliers import Multipliers
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.factors import staircase_height, triangularise
from pyomo_mjls.support.linalg import Array, block_diag

NoiseCosts = Mapping[Node, list[Affine]]
"""By node and leaving edge: all that the noise which enters along that edge will cost."""


@dataclass(frozen=True, eq=False)
class _EdgeCost:
    """An edge with all that follows it. Its cost is

    ‖squared rows‖² + (s₊ + G₊ η₊)'Y⁻¹(s₊ + G₊ η₊) + q'matrix q + linear_in_s s,

    where Y is that of the target, and `onward` has the coefficients of q in s₊ + G₊ η₊. Here q ends
    with the edge's white noise e, if it has any.
    """

    maps: EdgeMaps
    onward: Affine
    Y: Affine
    matrix: Affine
    linear_in_s: Array


def driven_sweep(
    program: Program, graph: LoopGraph, disturbances: Disturbances, noise: NoiseCosts | None = None
) -> Affine:
    """Return a bound on the cost of a graph without noise, for every disturbance and chain.

    The costs of `noise_sweep` are added on their edges, where the same worst chain meets them.
    """
    sweep = _Sweep(program, graph)
    multipliers = Multipliers(program, disturbances, graph)
    for node in graph:
        if edges := graph.leaving(node):
            supply = padded(sweep.storage.supply[node], graph.width(node))
            supply += multipliers.supply(node, graph[node].n_eta)
            added = [None] * len(edges) if noise is None else noise[node]
            sweep.require_step(node, supply, list(map(sweep.branch, edges, added)))
    return sweep.storage.bound + multipliers.dual_cost


def noise_sweep(program: Program, graph: LoopGraph) -> NoiseCosts:
    """Bound the cost of each edge's noise under any chain, on a graph that noise alone moves."""
    sweep = _Sweep(program, graph)
    costs = {}
    for node in graph:
        branches = [sweep.branch(edge) for edge in graph.leaving(node)]
        if branches:
            sweep.require_step(node, sweep.storage.supply[node], branches)
        costs[node] = [sweep.noise_cost(branch) for branch in branches]
    return costs


class _Sweep:
    """The variables Y, G and S of each node, and the inequalities that link them."""

    def __init__(self, program: Program, graph: LoopGraph) -> None:
        self.program = program
        self.graph = graph
        self.Y = {node: program.symmetric(graph[node].n_s) for node in graph}
        self.G = {node: program.variables(graph[node].n_s, graph[node].n_eta) for node in graph}
        self.storage = storage_variables(program, graph)
        # On a finite horizon, each inequality makes the next Y semidefinite. The cycles of an
        # infinite horizon have no first node to start that induction.
        for node in graph.recurring:
            program.require(Cone.SEMIDEFINITE, self.Y[node])

    def branch(self, edge: LoopEdge, constant: Affine | None = None) -> _EdgeCost:
        """Return an edge, joined to the cost to go at its target and to a further constant cost."""
        maps = edge.maps
        terms = [self.storage.S[edge.target].congruence(maps.eta)]
        if maps.n_linear:
            terms.append(as_quadratic(maps.forcing(maps.linear)))
        if constant is not None:
            terms.append(padded(constant, maps.eta.shape[1]))
        onward = maps.forcing(maps.onward) + self.G[edge.target] @ maps.eta
        linear_in_s = maps.state[maps.linear].sum(axis=0)
        return _EdgeCost(maps, onward, self.Y[edge.target], total(terms), linear_in_s)

    def noise_cost(self, branch: _EdgeCost) -> Affine:
        """Bound the mean cost of a branch's white noise e: the trace of its matrix over e."""
        maps = branch.maps
        e = slice(maps.width, None)
        matrix = branch.matrix[e, e]
        rows = vstack([maps.forcing(maps.squares), branch.onward])[:, e]
        if len(rows.values):
            # By a Schur complement, bound ⪰ rows' W⁻¹ rows.
            bound = self.program.symmetric(rows.shape[1])
            W = block_diagonal([Affine.of(np.eye(maps.n_finished)), branch.Y])
            self.program.require(Cone.SEMIDEFINITE, _bordered(bound, rows, W))
            matrix += bound
        return partial_trace(matrix, self.graph.copies)

    def require_step(self, node: Node, supply: Affine, branches: list[_EdgeCost]) -> None:
        """Require that the cost to go at a node covers its step, under every chain.

        The inequality is linear in the probabilities, so it is stated at each corner of their set.
        If those are too many it is dualised, over (σ, q), before σ is eliminated.
        """
        intervals = self.graph.intervals(node)
        Y = self.Y[node]
        corners = intervals.corners()
        for p in corners or ():
            K, N = self._step(node, supply.shape[0], branches, p)
            matrix = total([N, padded(supply, N.shape[0]), -1 * Y.congruence(K)])
            self.program.require(Cone.SEMIDEFINITE, matrix)

        def require(over_sigma_and_q: Affine, p: Array) -> None:
            K, N = self._step(node, supply.shape[0], branches, p)
            matrix = _bordered(Affine.zeros(*Y.shape), K.T @ Y, N)
            matrix += padded(over_sigma_and_q, matrix.shape[0])
            self.program.require(Cone.SEMIDEFINITE, matrix)

        if corners is None:
            dualise(self.program, intervals, block_diagonal([Y, supply]), require)

    def _step(
        self, node: Node, width: int, branches: list[_EdgeCost], p: Array
    ) -> tuple[Array, Affine]:
        """Return K and N such that [[0, Y K], [K'Y, N]] states -Σ p (cost) over (σ, q).

        The rows of N are those of q, which has `width` entries, and then those of W. The Schur
        complement that eliminates the block W is the matrix of -Σ p (cost).
        """
        G = self.G[node] @ np.eye(self.graph[node].n_eta, width)
        taken = [(chance, branch) for chance, branch in zip(p, branches, strict=True) if chance > 0]
        if not taken:
            return np.zeros((G.shape[0], width)), Affine.zeros(width, width)
        # Build 𝒜, ℬ and W: first the squares that read s, and then the s₊ + G₊ η₊ of each edge.
        A, B, rest = _rotated([(np.sqrt(chance), b.maps) for chance, b in taken], width)
        M = total([-chance * b.matrix[:width, :width] for chance, b in taken])
        W = [Affine.of(np.eye(len(A))), *(b.Y for _, b in taken)]
        A = np.vstack([A, *(np.sqrt(chance) * b.maps.state[b.maps.onward] for chance, b in taken)])
        B = vstack([B, *(np.sqrt(chance) * b.onward[:, :width] for chance, b in taken)])

        # `rest` has the squares that do not read s. They get a cone of their own, in the epigraph
        # below, unless one large cone is less work. The work on a cone is taken to grow with the
        # fourth power of its order.
        varying = rest.varying_rows()
        order = width + len(A)
        height = int(varying.sum())
        work_apart = order**4 + (height + int(rest.used_columns().sum())) ** 4
        if work_apart > (order + height) ** 4:
            A = np.vstack([A, np.zeros((height, A.shape[1]))])
            B = vstack([B, rest[varying, :]])
            rest = rest[~varying, :]
            W.append(Affine.of(np.eye(height)))
        M -= self.program.epigraph(Affine.zeros(width, width), rest)

        # A linear term c s is c (Y σ - G η) times the constant 1 in q.
        c = np.sum([chance * b.linear_in_s for chance, b in taken], axis=0)[None]
        if c.any():
            M += as_quadratic(c @ G)
        K = np.hstack([-0.5 * c.T @ np.eye(1, width), A.T])
        return K, _bordered(M, B - A @ G, block_diagonal(W))


def _rotated(edges: list[tuple[float, EdgeMaps]], width: int) -> tuple[Array, Affine, Affine]:
    """Rotate the squared rows of some edges, each times its √p, so that few of them read s.

    Return A and B for those rows A s + B q, and the other rows, which are over q alone.
    """
    state = np.vstack([root * maps.state[maps.squares] for root, maps in edges])
    control = block_diag(*(root * maps.control[maps.squares] for root, maps in edges))
    exogenous = np.vstack([root * maps.exogenous[maps.squares, :width] for root, maps in edges])
    # Triangularising the inputs' columns too leaves the variables in as few rows as can be.
    Q, staircase = triangularise(np.hstack([state, control]))
    A, on_inputs = np.hsplit(staircase, [state.shape[1]])
    rows = on_inputs @ vstack([maps.inputs for _, maps in edges])[:, :width] + Q.T @ exogenous
    rank = staircase_height(A)  # the rows of A below this are zero
    return A[:rank], rows[:rank, :], rows[rank:, :]


def _bordered(corner: Affine, rows: Affine, weights: Affine) -> Affine:
    """Return [[corner, rows'], [rows, weights]]."""
    return vstack([hstack([corner, rows.T]), hstack([rows, weights])])
