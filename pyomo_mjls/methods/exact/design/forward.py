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

from pyomo_mjls.closed_loop.loop import Network
from pyomo_mjls.conic.affine import Affine, Builder, hstack, total
from pyomo_mjls.methods.exact.design.whitening import Means, Whitening
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.tree import Edge, Node
from pyomo_mjls.support.factors import staircase_height, triangularise
from pyomo_mjls.support.linalg import Indices


@dataclass(frozen=True, eq=False)
class Covariance:
    """The bound matrix + rows' rows on a covariance, tight when the added variables are least."""

    rows: Affine
    matrix: Affine


@dataclass(frozen=True, eq=False)
class Passage:
    """An edge, as (finished rows, R' s') = transition (R s) + forcing (η, e)."""

    finished: Indices
    transition: Array
    forcing: Affine

    @property
    def onward(self) -> Array:
        """The part of the transition that gives R' s'."""
        return self.transition[len(self.finished) :]


class Passages:
    """A network in the coordinates R s, which several forward sweeps can share."""

    def __init__(self, network: Network, builder: Builder) -> None:
        self.network = network
        self.builder = builder
        tree = network.tree
        self.of: dict[Edge, Passage] = {}
        R: dict[Node, Array] = {}
        for t in reversed(range(network.steps)):
            for node in tree.nodes(t):
                links = {edge: network.link(edge) for edge in tree.leaving(node)}
                weights = {
                    edge: linalg.block_diag(
                        np.eye(len(link.finished)),
                        R.get(edge.target, np.zeros((0, len(link.state) - len(link.finished)))),
                    )
                    for edge, link in links.items()
                }
                blocks = [np.sqrt(e.probability) * weights[e] @ links[e].state for e in links]
                Q, staircase = triangularise(np.vstack(blocks))
                R[node] = staircase[: staircase_height(staircase)]
                shares = np.split(Q[:, : len(R[node])], np.cumsum([len(b) for b in blocks])[:-1])
                for (edge, link), share in zip(links.items(), shares, strict=True):
                    forcing = builder.lift(link.forcing(weights[edge]))
                    self.of[edge] = Passage(
                        link.finished, share / np.sqrt(edge.probability), forcing
                    )
        self.start = network.start.forcing(R[tree.root])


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
        network = passages.network
        builder = passages.builder
        tree = passages.network.tree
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
            moved = np.sqrt(edge.probability) * passage.transition @ padded
            moved = builder.lift(moved + passage.forcing @ sources)
            ends = len(passage.finished)
            return moved[:ends, :], moved[ends:, :]

        settle(tree.root, passages.start @ basis.outset)
        for t in range(network.steps):
            moves = {edge: along(edge) for edge in tree.edges(t)}
            self.finished.append(hstack([rows for rows, _ in moves.values()]))
            for node in tree.nodes(t + 1) if t + 1 < network.steps else ():
                settle(node, hstack([moves[edge][1] for edge in tree.entering(node)]))


def without_mean(finished: Affine, whitening: Whitening, edges: list[Edge]) -> Affine:
    """Merge all paths, where η is the constant 1 alone, and take out its share: the mean."""
    one = np.concatenate([whitening.sources(edge)[0] for edge in edges])
    Q, staircase = triangularise(one[:, None])
    return finished @ Q[:, staircase_height(staircase) :]


def forward_sweep(network: Network, builder: Builder, *, noise_only: bool = False) -> Covariance:
    """Bound the covariance of rows that finish together, exactly.

    With ``noise_only`` it is the mean over mode paths of the covariance given the path.
    """
    tree = network.tree
    passages = Passages(network, builder)
    whitening = Whitening(network.loop, network.steps, noise_only=noise_only)
    forward = ForwardPass(passages, whitening)
    S: dict[Node, Affine] = {}

    def carried(edges: list[Edge]) -> Affine:
        return total(
            [e.probability * S[e.source].congruence(passages.of[e].transition.T) for e in edges]
        )

    for node, N in forward.residuals.items():
        before = carried(tree.entering(node)) if node.time else Affine.zeros(N.shape[0], N.shape[0])
        S[node] = builder.epigraph(before, N.T)
    edges = tree.edges(network.steps - 1)
    return Covariance(without_mean(forward.finished[-1], whitening, edges).T, carried(edges))
