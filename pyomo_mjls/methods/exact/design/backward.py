"""The backward sweep: the mean square of a readout's rows, as cones of polynomial size.

A *readout* is some rows that are affine in the trajectory, and an edge of the scenario tree
*finishes* those that read no later step. The sweep is dynamic programming in square-root form. The
closed loop has a state s that the gains move: x, and the partial sums of the rows. No gain moves
its other state η, which begins with the constant 1. e is white noise. The cost to go at a node is

    ‖R s + G η‖² + ‖P η‖² + ‖C η‖² + η'S η + the cost of the noise yet to come,

with R and C constant, and G, P and S affine in the decision variables. Let p be an edge's
probability, and let ₊ mark its target. Stacked over the edges that leave a node,

    √p (the rows finished on the edge; R₊ s₊ + G₊ η₊) = 𝒜 s + ℬ η + ℰ e,    with 𝒜 constant.

A QR factorisation of 𝒜 gives R and G, and below them rows that no longer read s. Those that hold a
variable join P, and the others C. P is copied into every entering edge, so it would grow like the
number of paths: at a *checkpoint* it moves into a new variable S_new ⪰ S + P'P. Equality is
feasible, so nothing is lost. At the root the cost is a quadratic in the disturbance's coordinates
ξ. To *lift* a matrix is to put new variables in place of its long entries.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine, Builder, total, vstack
from pyomo_mjls.conic.robust import MeanSquare
from pyomo_mjls.methods.exact.design.copies import Copies
from pyomo_mjls.methods.exact.design.whitening import NodeMeans, Whitening
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.factors import compress, staircase_height, triangularise
from pyomo_mjls.support.linalg import Array, block_diag

CHECKPOINT_RATIO = 0.25
"""P moves into S once it has this many rows for each column that it uses, to stop its growth."""

CHECKPOINT_ROWS = 12
"""P never moves into S while it has fewer rows, since a new S takes a semidefinite cone."""

_DENSE_ROW = 4
"""Let Λ be the root of η's second moments. P Λ repeats each entry of P for every non-zero in a row
of Λ, so P is lifted eagerly if the rows have more than this many on average."""


@dataclass(frozen=True, eq=False)
class _CostToGo:
    """The function ‖R s + G η‖² + ‖P η‖² + ‖C η‖² + η'S η."""

    R: Array
    G: Affine
    P: Affine
    C: Array
    S: Affine

    @classmethod
    def zero(cls, maps: EdgeMaps) -> _CostToGo:
        """Return the cost after an edge of the last step."""
        n = maps.eta.shape[0]
        no_rows = Affine.zeros(0, n)
        return cls(
            R=np.zeros((0, len(maps.state[maps.onward]))),
            G=no_rows,
            P=no_rows,
            C=np.zeros((0, n)),
            S=Affine.zeros(n, n),
        )


class _Branch(NamedTuple):
    """An edge that leaves a node: its probability given the node, and the cost at its target."""

    p: float
    maps: EdgeMaps
    ahead: _CostToGo

    def stacked_rows(self) -> tuple[Array, Array, Affine, Affine]:
        """Return √p (finished rows; R₊ s₊ + G₊ η₊) in four parts.

        It is ``state @ s + (mixing @ varying + given) @ (η, e)``, where `varying` stacks the
        policy's inputs on G₊ η₊, and `given` holds no gain.
        """
        p, maps, ahead = self
        weights = np.sqrt(p) * block_diag(np.eye(maps.n_finished), ahead.R)
        onward = np.sqrt(p) * np.eye(len(weights), len(ahead.R), -maps.n_finished)
        mixing = np.hstack([weights @ maps.control[:, maps.is_input], onward])
        varying = vstack([maps.inputs[maps.is_input, :], ahead.G @ maps.eta])
        return weights @ maps.state, mixing, varying, maps.weighted_forcing(weights, inputs=False)


def backward_sweep(
    loop: TreeLoop, builder: Builder, *, centred: bool = False, divisor: Affine | None = None
) -> MeanSquare:
    """Bound E‖rows‖² by a quadratic in (1, ξ), exactly (Proposition 5 of the paper).

    Parameters
    ----------
    loop : TreeLoop
    builder : Builder
        Receives the variables G and S and their constraints.
    centred : bool
        Bound the variance of a single row instead. Its partial sum must be part of s_0, as
        `Readout.accumulated_from_start` makes it.
    divisor : Affine, optional
        A scalar σ: bound E‖rows‖² / σ, which is jointly convex in σ and the policy.
    """
    return _BackwardSweep(loop, builder, divisor).run(centred)


class _BackwardSweep:
    """One run of the recursion, with the terms that it has taken out of the cost to go.

    In two cases P leaves the cost to go at once, and no S is needed:

    * η moves alike in all modes. Then one P serves all nodes of a time, and grows only linearly.
    * η responds to ξ alike on all paths into each node. Then its second moments are known, and
      E‖P η‖² = ‖P (the mean of η)‖² + ‖P (a root of its covariance)‖².

    Attributes
    ----------
    noise_rows, noise_traces : lists of Affine
        Columns whose squares, and scalars whose values, add up to the cost of the noise.
    shares_rows : bool
        Whether the first case is used.
    shared_rows : list of Affine
        In the first case, the blocks of the one P, over η of the time that was last reached.
    whitening, means : Whitening and NodeMeans, or None
        The moments of η, for the second case.
    mean_rows : list of Affine
        In the second case, P times the mean of η at each node, as rows over (1, ξ).
    """

    def __init__(self, loop: TreeLoop, builder: Builder, divisor: Affine | None) -> None:
        self.loop = loop
        self.builder = builder
        self.divisor = divisor
        self.noise_rows: list[Affine] = []
        self.noise_traces: list[Affine] = []
        self.shared_rows: list[Affine] = []
        self.mean_rows: list[Affine] = []
        coordinates = loop.coordinates
        self.shares_rows = coordinates.ignores_modes(loop.steps - 1)
        self.whitening: Whitening | None = None
        self.means: NodeMeans | None = None
        has_xi = coordinates.uncertainty.size > 0
        # `NodeMeans` describes the η of one loop, and not that of several `Copies` side by side.
        if has_xi and not (self.shares_rows or isinstance(loop, Copies)):
            self.means = NodeMeans(coordinates, loop.steps)
        # Entry 0 is the constant, whose scatter between paths the whitening takes care of.
        if not has_xi or (self.means and self.means.is_path_independent[1:].all()):
            self.whitening = Whitening(coordinates, loop.steps)
            # Where both cases hold, the second is sparser only without ξ and for a nearly white η.
            self.shares_rows &= not self.whitening.is_sparse()

    def run(self, centred: bool) -> MeanSquare:
        """Step back from the last time to the root."""
        tree = self.loop.tree
        costs: dict[Node, _CostToGo] = {}
        for t in reversed(range(self.loop.steps)):
            for node in tree.nodes(t):
                branches = []
                for edge in tree.leaving(node):
                    maps = self.loop.maps(edge)
                    ahead = costs.get(edge.target) or _CostToGo.zero(maps)
                    branches.append(_Branch(edge.probability, maps, ahead))
                costs[node] = self._step_back(branches, tree.probability(node))
            # If rows are shared, every edge of this time has the same map of η.
            maps = branches[0].maps
            self.shared_rows = [self._split_noise(P @ maps.eta, maps) for P in self.shared_rows]
            for node in tree.nodes(t):
                costs[node] = self._compressed(node, costs[node])
            if self.shared_rows:
                self.shared_rows = [self.builder.lift(vstack(self.shared_rows))]
        return self._over_xi(costs[tree.root], centred)

    def _step_back(self, branches: list[_Branch], probability: float) -> _CostToGo:
        """Return the cost to go at a node, which is reached with the given probability."""
        state, mixing, varying, given = zip(*map(_Branch.stacked_rows, branches), strict=True)
        P = [np.sqrt(p) * ahead.P @ maps.eta for p, maps, ahead in branches]
        C = [np.sqrt(p) * ahead.C @ maps.eta for p, maps, ahead in branches]
        S = [p * ahead.S.congruence(maps.eta) for p, maps, ahead in branches]

        # 𝒜 = state, and (ℬ ℰ) = mixing @ varying + given. Triangularising mixing along with 𝒜
        # leaves the variables in as few rows as can be.
        maps = branches[0].maps  # for the lengths of s and η, which all branches share
        n_s = maps.state.shape[1]
        Q, staircase = triangularise(np.hstack([np.vstack(state), block_diag(*mixing)]))
        rank = staircase_height(staircase[:, :n_s])  # the number of rotated rows that read s
        rotated = staircase[:, n_s:] @ vstack(varying) + Q.T @ vstack(given)
        rows = self._split_noise(vstack([rotated, *P]), maps, probability)
        rest = rows[rank:, :]  # these do not read s
        holds_variable = rest.varying_rows()
        constant = self._split_noise(Affine.of(np.vstack(C)), maps, probability).constant()
        return _CostToGo(
            R=staircase[:rank, :n_s],
            G=rows[:rank, :],
            P=rest[holds_variable, :],
            C=compress(np.vstack([constant, rest[~holds_variable, :].constant()])),
            S=self._split_noise_trace(total(S), maps, probability),
        )

    def _compressed(self, node: Node, cost: _CostToGo) -> _CostToGo:
        """Keep the cost to go at a node small, moving P out of it where that pays."""
        nonzero = self.loop.nonzero(node)  # scaling by it drops the columns where η is always zero
        G = self.builder.lift(cost.G.scaled(columns=nonzero), eagerly=True)
        P = cost.P.scaled(columns=nonzero)
        without_P = replace(cost, G=G, P=P[:0, :], S=cost.S.scaled(nonzero, nonzero))
        if self.shares_rows:
            self.shared_rows.append(np.sqrt(self.loop.tree.probability(node)) * P)
            return without_P
        if self.whitening is not None:
            # The first source of the whitening is the constant, which the mean accounts for.
            white = self.whitening.factor[node]
            mean = white[:, :1] if self.means is None else self.means.factor[node]
            factor = np.hstack([mean, white[:, 1:]])
            is_dense = int(np.count_nonzero(factor)) > _DENSE_ROW * len(factor)
            P = self.builder.lift(P, eagerly=is_dense)
            self.mean_rows.append(P @ mean)
            self.noise_rows.append((P @ white[:, 1:]).flat())
            return without_P
        P = self.builder.lift(P)
        limit = max(CHECKPOINT_RATIO * np.count_nonzero(P.used_columns()), CHECKPOINT_ROWS)
        # A checkpoint: the epigraph is a new variable above S + P'P / divisor.
        if node.time > 0 and P.shape[0] >= limit:
            return replace(without_P, S=self.builder.epigraph(without_P.S, P, self.divisor))
        return replace(without_P, P=P)

    def _over_xi(self, root: _CostToGo, centred: bool) -> MeanSquare:
        """Write the cost at the root over (1, ξ), and add the terms that were taken out of it."""
        start = self.loop.start  # it gives s_0 and η_0 over (1, ξ, the noise in x_0)
        with_s = self._split_noise(start.weighted_forcing(root.R) + root.G @ start.eta, start)
        if centred:
            # The variance is the least mean square over all starting values of the partial sum,
            # which follows x in s. So project its column of R out.
            Q, staircase = triangularise(root.R[:, [self.loop.system.n_x]])
            with_s = Q[:, staircase_height(staircase) :].T @ with_s
        without_s = vstack([root.P, *self.shared_rows, Affine.of(root.C)]) @ start.eta
        rows = vstack([with_s, self._split_noise(without_s, start), *self.mean_rows])
        matrix = self._split_noise_trace(root.S.congruence(start.eta), start)
        # The traces do not depend on ξ, so they go into the entry of the constant 1.
        matrix += total(self.noise_traces).congruence(np.eye(1, start.width))
        return MeanSquare(rows, matrix, vstack(self.noise_rows))

    def _split_noise(self, rows: Affine, maps: EdgeMaps, probability: float = 1.0) -> Affine:
        """Of rows (M N) over (η, e), return M, and add probability · ‖N‖² to the noise's cost."""
        self.noise_rows.append(np.sqrt(probability) * rows[:, maps.width :].flat())
        return rows[:, : maps.width]

    def _split_noise_trace(self, S: Affine, maps: EdgeMaps, probability: float = 1.0) -> Affine:
        """Of a form S in (η, e), return S_ηη, and add probability · tr S_ee to the noise's cost."""
        n = maps.width
        self.noise_traces.append(probability * S[n:, n:].trace())
        return S[:n, :n]
