"""The S-lemma, one vertex at a time."""

from __future__ import annotations

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.methods.stagewise.graph import Graph, Vertex
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.methods.stagewise.terms import padded
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.support.linalg import Indices, Mask

_ROUND_OFF = 1e-14


class Multipliers:
    """Multipliers for the inequalities Σ_s (1, ξ_s)'W_s (1, ξ_s) ≤ limit of a set.

    An inequality on one step holds whatever the modes were, so it has a multiplier at each vertex.
    One on a sum over steps has a single multiplier. With k copies each is a k×k matrix.

    Attributes
    ----------
    price : Affine
        What the multipliers of sums add to the bound.
    """

    def __init__(self, program: Program, disturbances: Disturbances, graph: Graph) -> None:
        self._program = program
        self._graph = graph
        self._stages = disturbances.stages
        stages = self._stages
        k = graph.copies
        entered = {i for vertex in graph for i in vertex.entry.pieces}
        numbers = [stages.pieces[i].inequalities for i in entered]
        counts = np.bincount(
            np.concatenate([np.empty(0, int), *numbers]), minlength=len(stages.limits)
        )
        self._limits = _limits_without_the_rest(disturbances, entered, counts > 0)
        sums = np.flatnonzero((counts > 1) & np.isfinite(self._limits)).tolist()
        self._sums = {j: self._multiplier() for j in sums}
        self.price = total([Affine.zeros(k, k), *(self._limits[j] * self._sums[j] for j in sums)])

        # A budget also prices a slope g, since g'ξ is at most the set's support.
        self._uncertainty = disturbances.uncertainty
        self._slope = None
        if stages.has_linear_sums and disturbances.has_sums:
            columns = np.concatenate([stages.pieces[i].columns for i in entered])
            self._slope, support = self._priced_slope(columns)
            self.price += support

    def room(self, vertex: Vertex, n_eta: int) -> Affine:
        """Return the terms to add at a vertex, over n_eta coordinates and the ξ that enter there.

        The first coordinates are the constants.
        """
        k = self._graph.copies
        columns = vertex.entry.columns
        width = n_eta + k * len(columns)
        left = n_eta // k
        terms = [Affine.zeros(width, width)]
        for piece in (self._stages.pieces[i] for i in vertex.entry.pieces):
            places = np.append(0, left + np.arange(len(piece.columns)))
            left = left + len(piece.columns)
            for j, weights in zip(piece.inequalities.tolist(), piece.weights, strict=True):
                if j in self._sums:
                    terms.append(_kron(weights, places, self._sums[j], width))
                elif np.isfinite(self._limits[j]):
                    excess = weights.copy()
                    excess[0, 0] -= self._limits[j]
                    terms.append(_kron(excess, places, self._multiplier(), width))
        if self._stages.has_linear_sums and len(columns) and k == 1:
            slope = self._slope
            if slope is None:
                slope, support = self._priced_slope(columns)
                terms.append(-1 * padded(support, width))
            terms.append(times_constant(slope[:, columns] @ np.eye(len(columns), width, n_eta)))
        return total(terms)

    def _priced_slope(self, columns: Indices) -> tuple[Affine, Affine]:
        """Return a row g of variables on some coordinates of ξ, and a bound on g'ξ."""
        shape = (1, self._uncertainty.size)
        slope = self._program.variables(1, len(columns)).placed(shape, np.arange(1), columns)
        return slope, largest_deviation(self._program, self._uncertainty, slope)

    def _multiplier(self) -> Affine:
        multiplier = self._program.symmetric(self._graph.copies)
        self._program.require(Cone.SEMIDEFINITE, multiplier)
        return multiplier


def times_constant(row: Affine) -> Affine:
    """Return the symmetric matrix of a linear function, where the first coordinate is 1."""
    half = np.eye(row.shape[1], 1) @ (0.5 * row)
    return half + half.T


def _limits_without_the_rest(disturbances: Disturbances, entered: set[int], read: Mask) -> Array:
    """Return limits for the terms of the pieces that enter, whatever the other pieces add."""
    limits = disturbances.stages.limits.copy()
    for i, piece in enumerate(disturbances.stages.pieces):
        own = read[piece.inequalities]
        if i in entered or not own.any():
            continue
        numbers = piece.inequalities[own]
        weights = piece.weights[own]
        limits[numbers[np.linalg.eigvalsh(weights[:, 1:, 1:])[:, 0] < -_ROUND_OFF]] = np.inf
        if (slopes := 2 * weights[:, 0, 1:]).any():
            ends = [slopes * end[piece.columns] for end in disturbances.uncertainty.region.extent]
            limits[numbers] -= np.minimum(*ends).sum(axis=1)
    return limits


def _kron(weights: Array, places: Indices, multiplier: Affine, width: int) -> Affine:
    """Return weights ⊗ multiplier, with the blocks at the given places of a larger matrix."""
    k = multiplier.shape[0]
    positions = np.add.outer(np.arange(k), k * places).ravel()
    return multiplier.kron(weights).placed((width, width), positions, positions)
