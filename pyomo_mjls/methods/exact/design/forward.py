"""The forward sweep: covariances of a readout over modes and noise, where ξ allows it.

At a node η = Λν with ν white, and s = Gν + a residual of second moment S. Side by side over the
entering edges, η' is a constant 𝒜 and s' an affine ℬ. With 𝒜 (Q₁ Q₂) = (Λ' 0),

    G' = ℬ Q₁,      N = ℬ Q₂,      S' ⪰ N N' + Σ p A_s S A_s'.

The state is held as R s, where ‖R s‖² is the mean square of its effect on the readout. That drops
what has no effect, and makes the rest of order one in any units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine, Builder, hstack, total
from pyomo_mjls.methods.exact.design.whitening import Means, Whitening
from pyomo_mjls.scenario_tree import Edge, Node
from pyomo_mjls.support.factors import staircase_height, triangularise
from pyomo_mjls.support.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class Covariance:
    """The bound matrix + rows' rows on a covariance, tight when the added variables are least."""

    rows: Affine
    matrix: Affine


@dataclass(frozen=True, eq=False)
class Passage:
    """An edge, as (finished rows, R' s') = state (R s) + forcing (η, e)."""

    finished: Indices
    state: Array
    forcing: Affine

    @property
    def onward(self) -> Array:
        """The part of the state that gives R' s'."""
        return self.state[len(self.finished) :]


class Passages:
    """A loop in the coordinates R s, which several forward sweeps can share."""

    def __init__(self, loop: TreeLoop, builder: Builder) -> None:
        self.loop = loop
        self.builder = builder
        tree = loop.tree
        self.of: dict[Edge, Passage] = {}
        R: dict[Node, Array] = {}
        for t in reversed(range(loop.steps)):
            for node in tree.nodes(t):
                links = {edge: loop.maps(edge) for edge in tree.leaving(node)}
                weights = {
                    edge: linalg.block_diag(
                        np.eye(link.n_finished),
                        R.get(edge.target, np.zeros((0, len(link.state) - link.n_finished))),
                    )
                    for edge, link in links.items()
                }
                blocks = [np.sqrt(e.probability) * weights[e] @ links[e].state for e in links]
                Q, staircase = triangularise(np.vstack(blocks))
                R[node] = staircase[: staircase_height(staircase)]
                shares = np.split(Q[:, : len(R[node])], np.cumsum([len(b) for b in blocks])[:-1])
                for (edge, link), share in zip(links.items(), shares, strict=True):
                    forcing = builder.lift(link.weighted_forcing(weights[edge]))
                    self.of[edge] = Passage(
                        link.finished, share / np.sqrt(edge.probability), forcing
                    )
        self.start = loop.start.weighted_forcing(R[tree.root])


class ForwardPass:
    """G and N at every node, in the sources of a `Whitening` or of `Means`.

    Attributes
    ----------
    residuals
        N for each node.
    finished
        For each step, ℬ of the rows that it finishes, with all its edges side by side.
    """

    def __init__(self, passages: Passages, basis: Whitening | Means) -> None:
        loop = passages.loop
        builder = passages.builder
        tree = passages.loop.tree
        self.residuals: dict[Node, Affine] = {}
        self.finished: list[Affine] = []
        G: dict[Node, Affine] = {}

        def settle(node: Node, stacked: Affine) -> None:
            rotated = stacked @ basis.rotation[node]
            rank = basis.factor[node].shape[1]
            G[node] = builder.lift(rotated[:, :rank])
            self.residuals[node] = rotated[:, rank:]

        def along(edge: Edge) -> tuple[Affine, Affine]:
            passage = passages.of[edge]
            sources = basis.sources(edge)
            before = G[edge.source]
            padded = before @ np.eye(before.shape[1], sources.shape[1])
            moved = np.sqrt(edge.probability) * passage.state @ padded
            moved = builder.lift(moved + passage.forcing @ sources)
            ends = len(passage.finished)
            return moved[:ends, :], moved[ends:, :]

        settle(tree.root, passages.start @ basis.outset)
        for t in range(loop.steps):
            moves = {edge: along(edge) for edge in tree.edges(t)}
            self.finished.append(hstack([rows for rows, _ in moves.values()]))
            for node in tree.nodes(t + 1) if t + 1 < loop.steps else ():
                settle(node, hstack([moves[edge][1] for edge in tree.entering(node)]))


def without_mean(finished: Affine, whitening: Whitening, edges: list[Edge]) -> Affine:
    """Merge all paths, where η is the constant 1 alone, and take out its share: the mean."""
    one = np.concatenate([whitening.sources(edge)[0] for edge in edges])
    Q, staircase = triangularise(one[:, None])
    return finished @ Q[:, staircase_height(staircase) :]


def forward_sweep(loop: TreeLoop, builder: Builder, *, noise_only: bool = False) -> Covariance:
    """Bound the covariance of rows that finish together, exactly.

    With ``noise_only`` it is the mean over mode paths of the covariance given the path.
    """
    tree = loop.tree
    passages = Passages(loop, builder)
    whitening = Whitening(loop.coordinates, loop.steps, noise_only=noise_only)
    forward = ForwardPass(passages, whitening)
    S: dict[Node, Affine] = {}

    def carried(edges: list[Edge]) -> Affine:
        return total(
            [e.probability * S[e.source].congruence(passages.of[e].state.T) for e in edges]
        )

    for node, N in forward.residuals.items():
        before = carried(tree.entering(node)) if node.time else Affine.zeros(N.shape[0], N.shape[0])
        S[node] = builder.epigraph(before, N.T)
    edges = tree.edges(loop.steps - 1)
    return Covariance(without_mean(forward.finished[-1], whitening, edges).T, carried(edges))
