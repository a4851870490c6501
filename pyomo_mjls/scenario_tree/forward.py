"""The forward sweep: the covariance of a readout over modes and noise, when ξ = 0.

At a node η = Λν with ν white, and s = Gν + a residual of second moment S. Side by side over the
entering edges, η' is a constant 𝒜 and s' an affine ℬ. With 𝒜 (Q₁ Q₂) = (Λ' 0),

    G' = ℬ Q₁,      N = ℬ Q₂,      S' ⪰ N N' + Σ p A_s S A_s'.

The state is held as R s, where ‖R s‖² is the mean square of its effect on the readout. That drops
what has no effect, and makes the rest of order one in any units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.affine import Affine, Builder, hstack, total
from pyomo_mjls.scenario_tree.factors import staircase_height, triangularise
from pyomo_mjls.scenario_tree.network import Link, Network
from pyomo_mjls.scenario_tree.tree import Edge, Node
from pyomo_mjls.scenario_tree.whitening import Whitening


@dataclass(frozen=True, eq=False)
class Covariance:
    """The bound matrix + rows' rows on a covariance, tight when the added variables are least."""

    rows: Affine
    matrix: Affine


@dataclass(frozen=True, eq=False)
class _Passage:
    """An edge in the coordinates R s: the new state is transition (R s) + forcing (η, e)."""

    transition: Array
    forcing: Affine


def forward_sweep(network: Network, builder: Builder, *, noise_only: bool = False) -> Covariance:
    """Bound the covariance of rows that finish together, exactly.

    With ``noise_only`` it is the mean over mode paths of the covariance given the path.
    """
    tree, last = network.tree, network.steps - 1
    whitening = Whitening(network.loop, network.steps, noise_only=noise_only)
    root_R, passages = _passages(network)
    G: dict[Node, Affine] = {}
    S: dict[Node, Affine] = {}

    def gather(edges: list[Edge]) -> tuple[Affine, Affine]:
        """Return ℬ, and the residual carried along the edges."""
        columns, carried = [], []
        for edge in edges:
            passage, sources, before = passages[edge], whitening.sources(edge), G[edge.source]
            A_s = np.sqrt(edge.probability) * passage.transition
            padded = before @ np.eye(before.shape[1], sources.shape[1])
            columns.append(A_s @ padded + builder.lift(passage.forcing) @ sources)
            carried.append(S[edge.source].congruence(A_s.T))
        return builder.lift(hstack(columns)), total(carried)

    def settle(node: Node, stacked: Affine, carried: Affine) -> None:
        rotated, rank = stacked @ whitening.rotation[node], whitening.factor[node].shape[1]
        G[node] = builder.lift(rotated[:, :rank])
        S[node] = builder.epigraph(carried, rotated[:, rank:].T)

    outset = network.start.forcing(root_R) @ whitening.outset
    settle(tree.root, outset, Affine.zeros(len(root_R), len(root_R)))
    for t in range(1, network.steps):
        for node in tree.nodes(t):
            settle(node, *gather(tree.entering(node)))

    # All paths merge at the end, where η is the constant 1 alone. Its share is the mean.
    stacked, carried = gather(tree.edges(last))
    one = np.concatenate([whitening.sources(edge)[0] for edge in tree.edges(last)])
    Q, staircase = triangularise(one[:, None])
    return Covariance((stacked @ Q[:, staircase_height(staircase) :]).T, carried)


def _passages(network: Network) -> tuple[Array, dict[Edge, _Passage]]:
    """Return R at the root, and every edge in the coordinates R s."""
    tree = network.tree
    R: dict[Node, Array] = {}
    passages = {}

    def weights(edge: Edge, link: Link) -> Array:
        return R.get(edge.target, np.eye(len(link.finished), len(link.state)))

    for t in reversed(range(network.steps)):
        for node in tree.nodes(t):
            links = {edge: network.link(edge) for edge in tree.leaving(node)}
            blocks = [
                np.sqrt(edge.probability) * weights(edge, link) @ link.state
                for edge, link in links.items()
            ]
            Q, staircase = triangularise(np.vstack(blocks))
            R[node] = staircase[: staircase_height(staircase)]
            shares = np.split(
                Q[:, : len(R[node])], np.cumsum([len(b) for b in blocks[:-1]], dtype=int)
            )
            for (edge, link), share in zip(links.items(), shares, strict=True):
                forcing = link.forcing(weights(edge, link))
                passages[edge] = _Passage(share / np.sqrt(edge.probability), forcing)
    return R[tree.root], passages
