"""The S-lemma, one node at a time: how a dissipation inequality comes to hold for all of a set.

At each node of the scenario tree, an inequality says that a quadratic form, the node's *supply*,
covers the cost of the step and of what follows. The form is over a state η, which begins with the
constant 1, and over the coordinates ξ of the disturbance that enter at the node. The set of ξ is
cut into pieces i, one for each step, and described by quadratic inequalities

    Σ_i (1, ξ_i)'W_i (1, ξ_i) ≤ limit.

Each node at which ξ_i enters adds λ (1, ξ_i)'W_i (1, ξ_i) to its supply, for a multiplier λ ≥ 0.
Along any run these terms add up to at most λ limit, which is added to the bound on the cost.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.methods.stagewise.graph import LoopGraph
from pyomo_mjls.methods.stagewise.inequalities import as_quadratic, padded
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.linalg import Array, Indices, Mask
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF


class Multipliers:
    """The multipliers λ of a graph. With k copies of the loop, for a covariance, each is k×k.

    An inequality on one step holds whatever the modes were, so it has a multiplier at each node.
    One on a sum over steps has a single multiplier for all nodes.

    Attributes
    ----------
    dual_cost : Affine
        What the bound must add: Σ λ limit over the inequalities on sums, and the support function
        that stands for a budget on Σ |ξ|.
    """

    def __init__(self, program: Program, disturbances: Disturbances, graph: LoopGraph) -> None:
        self._program = program
        self._graph = graph
        self._stages = disturbances.stages
        stages = self._stages
        k = graph.copies
        entered = {i for node in graph for i in graph[node].entering.pieces}
        # Count the entering pieces in each inequality. One with several pieces is on a sum.
        numbers = [stages.pieces[i].inequalities for i in entered]
        counts = np.bincount(
            np.concatenate([np.empty(0, int), *numbers]), minlength=len(stages.limits)
        )
        self._limits = _remaining_limits(disturbances, entered, counts > 0)
        sums = np.flatnonzero((counts > 1) & np.isfinite(self._limits)).tolist()
        self._sums = {j: self._multiplier() for j in sums}
        self.dual_cost = total(
            [Affine.zeros(k, k), *(self._limits[j] * self._sums[j] for j in sums)]
        )

        # A budget on Σ |ξ| is no quadratic. It adds g'ξ to the supply, for a row g of variables,
        # and the support function at g to the bound.
        self._uncertainty = disturbances.uncertainty
        self._slope = None
        if stages.has_linear_sums and disturbances.has_sums:
            columns = np.concatenate([stages.pieces[i].columns for i in entered])
            self._slope, support = self._slope_and_support(columns)
            self.dual_cost += support

    def supply(self, node: Node, n_eta: int) -> Affine:
        """Return what a node adds to its supply, as a matrix over (η, the ξ that enter there).

        η has `n_eta` entries, and begins with the constant 1 of each copy.
        """
        k = self._graph.copies
        columns = self._graph[node].entering.columns
        width = n_eta + k * len(columns)
        first = n_eta // k
        terms = [Affine.zeros(width, width)]
        for piece in (self._stages.pieces[i] for i in self._graph[node].entering.pieces):
            # Where (1, ξ_i) stands in (η, ξ), counted within one copy.
            places = np.append(0, first + np.arange(len(piece.columns)))
            first += len(piece.columns)
            for j, weights in zip(piece.inequalities.tolist(), piece.weights, strict=True):
                if j in self._sums:
                    terms.append(_kron(weights, places, self._sums[j], width))
                elif np.isfinite(self._limits[j]):
                    # The inequality is on this piece alone, so its limit is taken off here.
                    excess = weights.copy()
                    excess[0, 0] -= self._limits[j]
                    terms.append(_kron(excess, places, self._multiplier(), width))
        if self._stages.has_linear_sums and len(columns) and k == 1:
            slope = self._slope
            if slope is None:  # no budget spans several steps, so this node has a g of its own
                slope, support = self._slope_and_support(columns)
                terms.append(-1 * padded(support, width))
            terms.append(as_quadratic(slope[:, columns] @ np.eye(len(columns), width, n_eta)))
        return total(terms)

    def _slope_and_support(self, columns: Indices) -> tuple[Affine, Affine]:
        """Return a row g of variables on some coordinates of ξ, and a bound on g'ξ over the set."""
        shape = (1, self._uncertainty.size)
        slope = self._program.variables(1, len(columns)).placed(shape, np.arange(1), columns)
        return slope, largest_deviation(self._program, self._uncertainty, slope)

    def _multiplier(self) -> Affine:
        """Return a new λ ⪰ 0."""
        multiplier = self._program.symmetric(self._graph.copies)
        self._program.require(Cone.SEMIDEFINITE, multiplier)
        return multiplier


def _remaining_limits(disturbances: Disturbances, entered: set[int], read: Mask) -> Array:
    """Return each limit less the least that the pieces which never enter can add to its sum.

    If such a piece has a quadratic term that is not convex, no least value is known, and the limit
    is infinite. Only the inequalities that `read` marks are updated.
    """
    limits = disturbances.stages.limits.copy()
    for i, piece in enumerate(disturbances.stages.pieces):
        own = read[piece.inequalities]
        if i in entered or not own.any():
            continue
        numbers = piece.inequalities[own]
        weights = piece.weights[own]
        limits[numbers[np.linalg.eigvalsh(weights[:, 1:, 1:])[:, 0] < -SUM_ROUND_OFF]] = np.inf
        # A convex quadratic term adds at least 0, and a linear one its least over a box around ξ.
        if (slopes := 2 * weights[:, 0, 1:]).any():
            ends = [slopes * end[piece.columns] for end in disturbances.uncertainty.region.extent]
            limits[numbers] -= np.minimum(*ends).sum(axis=1)
    return limits


def _kron(weights: Array, places: Indices, multiplier: Affine, width: int) -> Affine:
    """Return weights ⊗ multiplier, with the blocks at the given places of a larger matrix."""
    k = multiplier.shape[0]
    positions = np.add.outer(np.arange(k), k * places).ravel()
    return multiplier.kron(weights).placed((width, width), positions, positions)
