"""One time of the folded tree, and how rows over q pass between its edges and its nodes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.envelopes.design.sets.coordinates import Coordinates
from pyomo_mjls.methods.envelopes.design.sets.reachable import ReachableSets
from pyomo_mjls.methods.envelopes.design.stacks import (
    candidate,
    combined,
    kept,
    pattern,
    spread,
    taken,
    variables,
)
from pyomo_mjls.scenario_tree import ScenarioTree
from pyomo_mjls.support.linalg import Indices, Mask


class Layer:
    """The edges from one time to the next. Each edge or node has a block of as many rows.

    Attributes
    ----------
    nodes, edges : sequences
        The nodes at this time, and the edges that leave them.
    modes, sources, targets : (edges,) arrays of int
        The last two are positions among the nodes of their time.
    merges : bool
        Whether two edges have the same target.
    """

    def __init__(self, tree: ScenarioTree, q: Coordinates, sets: ReachableSets, time: int) -> None:
        self.time = time
        self.nodes = tree.nodes(time)
        self.edges = tree.edges(time)
        places = {node: i for t in (time, time + 1) for i, node in enumerate(tree.nodes(t))}
        self.modes = np.array([edge.mode for edge in self.edges])
        self.sources = np.array([places[edge.source] for edge in self.edges])
        self.targets = np.array([places[edge.target] for edge in self.edges])
        self.merges = len(tree.nodes(time + 1)) < len(self.edges)
        self._sets = sets
        self.constant = np.arange(q.width) == 0
        self._chain = tree.chain
        self._q = q
        self._dropped = time - tree.depth

    def largest(self, program: Program, rows: Affine, edges: Indices) -> Affine:
        """Return a column that is at least the largest value of each row, on its edge."""
        return self._sets.largest(program, rows, [self.edges[e].source for e in edges])

    def require(self, program: Program, rows: Affine, edges: Indices) -> None:
        """Keep each row at or below zero, for every q that can reach its edge."""
        used = rows.T.used_columns()
        if used.any():
            program.require(
                Cone.NONNEGATIVE, -1 * self.largest(program, rows[used, :], edges[used])
            )

    def pulled(self, rows: Affine, height: int = 1) -> Affine:
        """Return the rows of the targets on the edges, which know one mode more."""
        rows = taken(rows, spread(self.targets, height))
        if self._dropped < 0:
            return rows
        oldest = np.repeat([edge.source.history[0] for edge in self.edges], height)
        p = self._q.p[self._dropped]
        parts = []
        for mode in np.unique(oldest):
            value = sparse.csr_array(self._q.value(self._dropped, mode))
            parts.append(kept(rows, (oldest == mode)[:, None])[:, p] @ value)
        return total([rows.terms((rows.columns < p.start) | (rows.columns >= p.stop)), *parts])

    def merged(self, program: Program, rows: Affine, new: Callable[[Mask], Affine]) -> Affine:
        """Return rows for the targets that lie above those of all the edges that enter them."""
        height = rows.shape[0] // len(self.edges)
        free = self.constant.copy()
        tied = np.zeros_like(free)
        if self._dropped >= 0:
            dropped = self._q.p[self._dropped]
            free[dropped] = True
            tied[: dropped.stop] = abs(self._q.twins).sum(axis=0)[: dropped.stop] > 0
        envelope, is_open = candidate(
            rows, spread(self.targets, height), free, lambda mask: new(mask & ~tied)
        )
        tied = is_open[:, None] & tied
        envelope = kept(envelope, ~tied) + kept(envelope @ self._q.twins, tied)
        edges = np.arange(len(self.edges)).repeat(height)
        self.require(program, rows - self.pulled(envelope, height), edges)
        return envelope

    def averaged(self, program: Program, rows: Affine) -> Affine:
        """Return a row for each node that is at least the mean of the rows of its edges.

        Under a radius that holds for all probabilities lower + y, with 0 ≤ y ≤ upper - lower. The
        largest mean is then the least Σ lower r + (1 - Σ lower) τ + Σ (upper - lower) (r - τ)⁺.
        """
        count = len(self.nodes)
        edges = np.arange(len(self.edges))
        if not self.time or not self._chain.radius.any():
            chances = [edge.probability for edge in self.edges]
            return combined(rows, count, self.sources, edges, chances)
        lower, upper = np.transpose([(edge.lower, edge.upper) for edge in self.edges])
        tau, _ = candidate(rows, self.sources, self.constant, lambda mask: variables(program, mask))
        above = rows - taken(tau, self.sources)
        excess = variables(program, pattern(above))
        self.require(program, vstack([above - excess, -1 * excess]), np.tile(edges, 2))
        weighted = above.scaled(lower) + excess.scaled(upper - lower)
        return tau + combined(weighted, count, self.sources, edges)
