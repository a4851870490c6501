"""One time of the folded scenario tree, and how affine bounds pass between its edges and nodes.

The tree is folded: a node stands for all mode paths with the same last `depth` modes, and an edge
for a value of the next mode θ_t. A bound is a *row* c, affine in the decision variables, which
stands for the function c'q of

    q = (1, ξ, p_0 .. p_{N-1}).

The uncertain vector is ζ = centre + basis ξ, and p_i is all that θ_i changes (see
`sets/coordinates.py`). Where θ_i is remembered, p_i is replaced by its value in that mode, which is
linear in the earlier coordinates. Where θ_i is forgotten, p_i is one more disturbance. An edge
remembers one mode more than its target, namely θ_{t - depth}.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.envelopes.design.depth import ForgetfulTree
from pyomo_mjls.methods.envelopes.design.sets.coordinates import EnvelopeCoordinates
from pyomo_mjls.methods.envelopes.design.sets.reachable import ReachableSets
from pyomo_mjls.methods.envelopes.design.stacks import (
    block_rows,
    masked,
    pattern,
    scatter_add,
    take_rows,
    upper_bound_template,
    variables,
)
from pyomo_mjls.scenario_tree import ScenarioTree
from pyomo_mjls.support.linalg import Indices, Mask


class Layer:
    """The edges from time t to t + 1. Rows come stacked, in equal blocks by edge or by node.

    Attributes
    ----------
    time : int
    nodes, edges : sequences
        The nodes at this time, and the edges that leave them.
    modes, sources, targets : (edges,) arrays of int
        The last two are positions among the nodes of their time.
    merges : bool
        Whether two edges have the same target.
    constant : (len(q),) array of bool
        Marks the constant 1 in q.
    """

    def __init__(
        self,
        tree: ScenarioTree | ForgetfulTree,
        q: EnvelopeCoordinates,
        sets: ReachableSets,
        time: int,
    ) -> None:
        self.time = time
        self.nodes = tree.nodes(time)
        self.edges = tree.edges(time)
        places = {node: i for t in (time, time + 1) for i, node in enumerate(tree.nodes(t))}
        self.modes = np.array([edge.mode for edge in self.edges])
        self.sources = np.array([places[edge.source] for edge in self.edges])
        self.targets = np.array([places[edge.target] for edge in self.edges])
        self.merges = len(tree.nodes(time + 1)) < len(self.edges)
        self.constant = np.arange(q.width) == 0
        self._sets = sets
        self._chain = tree.chain
        self._q = q
        self._dropped = time - tree.depth  # the step whose mode the targets forget, if ≥ 0

    def largest(self, program: Program, rows: Affine, edges: Indices) -> Affine:
        """Return a column that bounds c'q for each row c, over all q that can reach its edge.

        `edges` has the position of each row's edge.
        """
        return self._sets.largest(program, rows, [self.edges[e].source for e in edges])

    def require(self, program: Program, rows: Affine, edges: Indices) -> None:
        """Keep each row at or below zero, for every q that can reach its edge."""
        used = rows.T.used_columns()  # the rows that are not identically zero
        if used.any():
            program.require(
                Cone.NONNEGATIVE, -1 * self.largest(program, rows[used, :], edges[used])
            )

    def positive_part(self, program: Program, rows: Affine) -> Affine:
        """Given a row r for each edge, return rows of new variables that are at least max(r, 0)."""
        excess = variables(program, pattern(rows))
        edges = np.tile(np.arange(len(self.edges)), 2)
        self.require(program, vstack([rows - excess, -1 * excess]), edges)
        return excess

    def from_targets(self, rows: Affine, height: int = 1) -> Affine:
        """Turn a block of `height` rows for each target into one for each edge.

        An edge knows the mode that its target forgets, so that p_i is substituted.
        """
        rows = take_rows(rows, block_rows(self.targets, height))
        if self._dropped < 0:
            return rows
        oldest = np.repeat([(*edge.source.history, edge.mode)[0] for edge in self.edges], height)
        p = self._q.p[self._dropped]
        # For each mode i: the edges that had it, with their slopes on p times its value there.
        values = {i: sparse.csr_array(self._q.value(self._dropped, i)) for i in np.unique(oldest)}
        parts = [masked(rows, (oldest == i)[:, None])[:, p] @ value for i, value in values.items()]
        return total([rows.terms((rows.columns < p.start) | (rows.columns >= p.stop)), *parts])

    def merged(self, program: Program, rows: Affine, new: Callable[[Mask], Affine]) -> Affine:
        """Return rows for the targets that lie above those of all the edges that enter them.

        `new` makes their variables. They may have a slope of their own on the p_i that is being
        forgotten, which is how one row can follow several edges.
        """
        height = rows.shape[0] // len(self.edges)
        free = self.constant.copy()
        # An entry of p that moves the plant just as some ξ does gets no variable. Its slope is tied
        # to the slope on that ξ, which the entry's column of `equivalent_xi` holds.
        tied = np.zeros_like(free)
        if self._dropped >= 0:
            dropped = self._q.p[self._dropped]
            free[dropped] = True
            tied[: dropped.stop] = abs(self._q.equivalent_xi).sum(axis=0)[: dropped.stop] > 0
        # A target's row keeps what its edges have in common. If they differ, it gets variables in
        # those columns and in the `free` ones.
        envelope, has_variables = upper_bound_template(
            rows, block_rows(self.targets, height), free, lambda mask: new(mask & ~tied)
        )
        tied = has_variables[:, None] & tied
        envelope = masked(envelope, ~tied) + masked(envelope @ self._q.equivalent_xi, tied)
        edges = np.arange(len(self.edges)).repeat(height)
        self.require(program, rows - self.from_targets(envelope, height), edges)
        return envelope

    def averaged(self, program: Program, rows: Affine) -> Affine:
        """Return a row for each node that is at least the mean of the rows r of its edges.

        Where the chain is uncertain, that holds for all probabilities between the edges' `lower`
        and `upper`. By LP duality, the largest mean is the least, over τ, of

            τ + Σ lower (r - τ) + Σ (upper - lower) (r - τ)⁺.
        """
        edges = np.arange(len(self.edges))
        # Only the transitions can be uncertain, not the distribution of θ_0.
        if not self.time or not self._chain.radius.any():
            chances = [edge.probability for edge in self.edges]
            return scatter_add(rows, len(self.nodes), self.sources, edges, chances)
        lower, upper = np.transpose([(edge.lower, edge.upper) for edge in self.edges])
        # τ has a row for each node, with variables where the node's edges differ.
        tau, _ = upper_bound_template(
            rows, self.sources, self.constant, lambda mask: variables(program, mask)
        )
        above = rows - take_rows(tau, self.sources)
        weighted = above.scaled(lower) + self.positive_part(program, above).scaled(upper - lower)
        return tau + scatter_add(weighted, len(self.nodes), self.sources, edges)
