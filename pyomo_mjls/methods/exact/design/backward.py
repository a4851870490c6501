"""The backward sweep: the mean square of a readout, as cones of polynomial size.

The cost to go at a node is

    ‖R s + G η‖² + ‖P η‖² + ‖C η‖² + η'S η + the cost of the noise yet to come,

with R and C constant, and G, P and S affine in the decision variables. Stacked over the edges that
leave a node, √p (finished rows; R' s' + G' η') is 𝒜 s + ℬ η + ℰ e with 𝒜 constant. Rotating 𝒜 to
triangular form gives R and G, and below them rows that no longer read s. Those that hold a variable
join P, and the others C. P is copied into every entering edge, so it would grow like the number of
paths: now and then a matrix inequality moves it into a new S.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine, Builder, total, vstack
from pyomo_mjls.conic.robust import MeanSquare
from pyomo_mjls.methods.exact.design.copies import Copies
from pyomo_mjls.methods.exact.design.whitening import Means, Whitening
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.factors import compress, staircase_height, triangularise
from pyomo_mjls.support.linalg import Array

CHECKPOINT_RATIO = 0.25
"""P moves into S once it has this many rows for each column that it uses."""

CHECKPOINT_ROWS = 12
"""P never moves into S while it has fewer rows."""

_DENSE = 4
"""A factor with more non-zeros in a row would repeat each entry of P that often."""


@dataclass(frozen=True, eq=False)
class _CostToGo:
    R: Array
    G: Affine
    P: Affine
    C: Array
    S: Affine

    @classmethod
    def zero(cls, link: EdgeMaps) -> _CostToGo:
        """Return the cost after the last link."""
        n_s = len(link.state) - link.n_finished
        n = link.eta.shape[0]
        no_rows = Affine.zeros(0, n)
        return cls(np.zeros((0, n_s)), no_rows, no_rows, np.zeros((0, n)), Affine.zeros(n, n))


def backward_sweep(
    loop: TreeLoop, builder: Builder, *, centred: bool = False, divisor: Affine | None = None
) -> MeanSquare:
    """Bound E‖rows‖², exactly (Proposition 5 of the paper).

    Parameters
    ----------
    loop : TreeLoop
    builder : Builder
        Receives the variables G and S and their constraints.
    centred : bool
        Take the mean off a single row, whose accumulator must be there from the outset.
    divisor : Affine, optional
        A scalar σ: bound E‖rows‖² / σ, which is jointly convex in σ and the policy.
    """
    return _BackwardSweep(loop, builder, divisor).run(centred)


class _BackwardSweep:
    def __init__(self, loop: TreeLoop, builder: Builder, divisor: Affine | None) -> None:
        self.loop = loop
        self.tree = loop.tree
        self.builder = builder
        self.divisor = divisor
        self.noise_rows: list[Affine] = []
        self.noise_traces: list[Affine] = []
        coordinates = loop.coordinates
        self.rows: list[Affine] = []
        # Two cases need no S. If η moves alike in all modes, one P serves a whole stage, and grows
        # only linearly. If each node settles how η responds to ξ, its second moments are known.
        # Where both hold, the second is the sparser only without ξ, and if η is nearly white.
        self.shared = coordinates.ignores_modes(loop.steps - 1)
        self.whitening: Whitening | None = None
        self.means: Means | None = None
        if coordinates.uncertainty.size and not (self.shared or isinstance(loop, Copies)):
            self.means = Means(coordinates, loop.steps)
        if not coordinates.uncertainty.size or (self.means and self.means.is_settled[1:].all()):
            self.whitening = Whitening(coordinates, loop.steps)
            self.shared &= not self.whitening.is_sparse()

    def run(self, centred: bool) -> MeanSquare:
        loop = self.loop
        tree = self.tree
        costs: dict[Node, _CostToGo] = {}
        common: list[Affine] = []
        for t in reversed(range(loop.steps)):
            for node in tree.nodes(t):
                links = {edge: loop.maps(edge) for edge in tree.leaving(node)}
                branches = [
                    (edge.probability, link, costs.get(edge.target) or _CostToGo.zero(link))
                    for edge, link in links.items()
                ]
                costs[node] = self._step_back(branches, tree.probability(node))
            if self.shared:
                link = branches[0][1]
                common = [self._charge(rows @ link.eta, link, 1.0) for rows in common]
            for node in tree.nodes(t):
                costs[node] = self._settle(node, costs[node], common)
            common = [self.builder.lift(vstack(common))] if common else []
        return self._close(costs[tree.root], common, centred)

    def _step_back(
        self, branches: Sequence[tuple[float, EdgeMaps, _CostToGo]], reached: float
    ) -> _CostToGo:
        """Return the cost to go at a node that is reached with some probability."""
        state = []
        mixing = []
        varying = []
        given = []
        P = []
        C = []
        S = []
        for p, link, ahead in branches:
            weights = np.sqrt(p) * linalg.block_diag(np.eye(link.n_finished), ahead.R)
            onward = np.sqrt(p) * np.eye(len(weights), len(ahead.R), -link.n_finished)
            state.append(weights @ link.state)
            mixing.append(np.hstack([weights @ link.control[:, link.is_input], onward]))
            varying += [link.inputs[link.is_input, :], ahead.G @ link.eta]
            given.append(link.weighted_forcing(weights, inputs=False))
            P.append(np.sqrt(p) * ahead.P @ link.eta)
            C.append(np.sqrt(p) * ahead.C @ link.eta)
            S.append(p * ahead.S.congruence(link.eta))

        # (ℬ ℰ) = mixing @ varying + given. Triangularising mixing along with 𝒜 leaves the
        # variables in as few rows as can be.
        n_s = link.state.shape[1]
        Q, staircase = triangularise(np.hstack([np.vstack(state), linalg.block_diag(*mixing)]))
        rank = staircase_height(staircase[:, :n_s])
        rotated = staircase[:, n_s:] @ vstack(varying) + Q.T @ vstack(given)
        rows = self._charge(vstack([rotated, *P]), link, reached)
        G = rows[:rank, :]
        rest = rows[rank:, :]
        holds_variable = rest.varying_rows()
        constant = self._charge(Affine.of(np.vstack(C)), link, reached).constant()
        return _CostToGo(
            R=staircase[:rank, :n_s],
            G=G,
            P=rest[holds_variable, :],
            C=compress(np.vstack([constant, rest[~holds_variable, :].constant()])),
            S=self._charge_trace(total(S), link, reached),
        )

    def _settle(self, node: Node, cost: _CostToGo, common: list[Affine]) -> _CostToGo:
        """Keep the cost to go at a node small, moving P out of it where that pays."""
        nonzero = self.loop.nonzero(node)
        G = cost.G.scaled(columns=nonzero)
        P = cost.P.scaled(columns=nonzero)
        S = cost.S.scaled(nonzero, nonzero)
        cost = replace(cost, G=self.builder.lift(G, eagerly=True), P=P[:0, :], S=S)
        if self.shared:
            common.append(np.sqrt(self.tree.probability(node)) * P)
            return cost
        if self.whitening is not None:
            # The first source of the whitening is the constant, which the mean accounts for.
            white = self.whitening.factor[node]
            mean = white[:, :1] if self.means is None else self.means.factor[node]
            factor = np.hstack([mean, white[:, 1:]])
            P = self.builder.lift(P, eagerly=int(np.count_nonzero(factor)) > _DENSE * len(factor))
            self.rows.append(P @ mean)
            self.noise_rows.append((P @ white[:, 1:]).flat())
            return cost
        P = self.builder.lift(P)
        limit = max(CHECKPOINT_RATIO * np.count_nonzero(P.used_columns()), CHECKPOINT_ROWS)
        if node.time > 0 and P.shape[0] >= limit:
            return replace(cost, S=self.builder.epigraph(S, P, self.divisor))
        return replace(cost, P=P)

    def _close(self, root: _CostToGo, common: list[Affine], centred: bool) -> MeanSquare:
        start = self.loop.start
        head = self._charge(start.weighted_forcing(root.R) + root.G @ start.eta, start, 1.0)
        if centred:
            # The variance is the least mean square over all starting values of the accumulator.
            Q, staircase = triangularise(root.R[:, [self.loop.coordinates.system.n_x]])
            head = Q[:, staircase_height(staircase) :].T @ head
        tail = vstack([root.P, *common, Affine.of(root.C)]) @ start.eta
        rows = vstack([head, self._charge(tail, start, 1.0), *self.rows])
        matrix = self._charge_trace(root.S.congruence(start.eta), start, 1.0)
        corner = np.eye(1, start.width)
        matrix += total(self.noise_traces).congruence(corner)
        return MeanSquare(rows, matrix, vstack(self.noise_rows))

    def _charge(self, rows: Affine, link: EdgeMaps, reached: float) -> Affine:
        """Book the columns that multiply noise, and return those that multiply η."""
        self.noise_rows.append(np.sqrt(reached) * rows[:, link.width :].flat())
        return rows[:, : link.width]

    def _charge_trace(self, S: Affine, link: EdgeMaps, reached: float) -> Affine:
        """Book the noise's share of a quadratic form, and return the block that multiplies η."""
        n = link.width
        self.noise_traces.append(reached * S[n:, n:].trace())
        return S[:n, :n]
