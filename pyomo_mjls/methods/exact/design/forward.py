"""The forward sweep: the covariance of a readout's rows over modes and noise, at the set's centre.

A *readout* is some rows that are affine in the trajectory, and a step *finishes* those that read no
later one. The closed loop has a state s that the gains move: x, and the partial sums of the rows.
No gain moves its other state η, and e is white noise. At a node of the scenario tree, `Whitening`
gives η = Λν, with a white vector ν of *sources*. Write s = Gν + a residual that is uncorrelated
with ν and has the second moment S. Let ₊ mark the next node. Put the sources of all edges that
enter it side by side. Over those, η₊ is a constant matrix 𝒜, and s₊, apart from the earlier
residuals, is a matrix ℬ that is affine in the gains. With the LQ factorisation 𝒜 (Q₁ Q₂) = (Λ₊ 0),

    G₊ = ℬ Q₁,      N = ℬ Q₂,      S₊ ⪰ N N' + Σ p A_s S A_s',

where p is an edge's probability and A_s its map from s to s₊. Equality is feasible, so the
inequality loses nothing.

s is held in *output-normal* coordinates R s: R'R is the observability Gramian, so ‖R s‖² is the
mean square of the effect of s on the rows. That drops what has no effect, and makes the rest of
order one in any units. The coordinates ξ of the disturbance are zero, except in a pass over
`NodeMeans`, whose sources are (1, ξ).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine, Builder, hstack, total
from pyomo_mjls.methods.exact.design.whitening import NodeMeans, Whitening
from pyomo_mjls.scenario_tree import Edge, Node
from pyomo_mjls.support.factors import staircase_height, triangularise
from pyomo_mjls.support.linalg import Array, block_diag


@dataclass(frozen=True, eq=False)
class CovarianceTerms:
    """The bound ``matrix + rows' rows`` on a covariance, tight when the variables S are least."""

    rows: Affine
    matrix: Affine


@dataclass(frozen=True, eq=False)
class OutputNormalEdge:
    """The maps of an edge, as (finished rows, R₊ s₊) = state (R s) + forcing (η, e)."""

    n_finished: int
    state: Array
    forcing: Affine


class OutputNormalLoop:
    """A loop in the coordinates R s, which several forward passes can share.

    Attributes
    ----------
    tree : ScenarioTree
    steps : int
        The number of steps after which all rows are finished.
    edges : dict
        The `OutputNormalEdge` of each edge.
    start : Affine
        R s_0, as a matrix over (1, ξ, the noise in x_0).
    """

    def __init__(self, loop: TreeLoop, builder: Builder) -> None:
        self.tree = loop.tree
        self.steps = loop.steps
        self.edges: dict[Edge, OutputNormalEdge] = {}
        R: dict[Node, Array] = {}
        for t in reversed(range(loop.steps)):
            for node in self.tree.nodes(t):
                leaving = {edge: loop.maps(edge) for edge in self.tree.leaving(node)}
                # These turn (finished rows, s₊) into (finished rows, R₊ s₊). A leaf's R has no row.
                weights = {
                    edge: block_diag(
                        np.eye(maps.n_finished),
                        R.get(edge.target, np.zeros((0, len(maps.state[maps.onward])))),
                    )
                    for edge, maps in leaving.items()
                }
                blocks = [np.sqrt(e.probability) * weights[e] @ leaving[e].state for e in leaving]
                # The stacked blocks are Q R, so an edge's rows of Q are its block over R s.
                Q, staircase = triangularise(np.vstack(blocks))
                R[node] = staircase[: staircase_height(staircase)]
                parts = np.split(Q[:, : len(R[node])], np.cumsum([len(b) for b in blocks])[:-1])
                for (edge, maps), part in zip(leaving.items(), parts, strict=True):
                    self.edges[edge] = OutputNormalEdge(
                        maps.n_finished,
                        state=part / np.sqrt(edge.probability),
                        forcing=builder.lift(maps.weighted_forcing(weights[edge])),
                    )
        self.start = loop.start.weighted_forcing(R[self.tree.root])


class ForwardPass:
    """The recursion for G and N, over the sources ν of a `Whitening` or of `NodeMeans`.

    Attributes
    ----------
    residuals : dict
        N for each node.
    finished : list of Affine
        For each step, the rows that it finishes, over the sources of all its edges side by side.
        What the residuals of earlier nodes add to those rows is not included.
    """

    def __init__(
        self, loop: OutputNormalLoop, builder: Builder, basis: Whitening | NodeMeans
    ) -> None:
        tree = loop.tree
        self.residuals: dict[Node, Affine] = {}
        self.finished: list[Affine] = []
        G: dict[Node, Affine] = {}

        def project(node: Node, entering: Affine) -> None:
            """Split ℬ into G = ℬ Q₁, which η explains, and the residual N = ℬ Q₂."""
            rotated = entering @ basis.rotation[node]
            rank = basis.factor[node].shape[1]
            G[node] = builder.lift(rotated[:, :rank])  # new variables stand for the long entries
            self.residuals[node] = rotated[:, rank:]

        def along(edge: Edge) -> tuple[Affine, Affine]:
            """Return the finished rows and R₊ s₊, over the sources of an edge."""
            maps = loop.edges[edge]
            sources = basis.sources(edge)
            # s does not depend on the edge's own noise, whose sources come last.
            padded = G[edge.source] @ np.eye(G[edge.source].shape[1], sources.shape[1])
            from_state = np.sqrt(edge.probability) * maps.state @ padded
            outputs = builder.lift(from_state + maps.forcing @ sources)
            return outputs[: maps.n_finished, :], outputs[maps.n_finished :, :]

        project(tree.root, loop.start @ basis.initial_sources)
        for t in range(loop.steps):
            outputs = {edge: along(edge) for edge in tree.edges(t)}
            self.finished.append(hstack([rows for rows, _ in outputs.values()]))
            for node in tree.nodes(t + 1) if t + 1 < loop.steps else ():
                project(node, hstack([outputs[edge][1] for edge in tree.entering(node)]))


def without_mean(finished: Affine, whitening: Whitening, edges: list[Edge]) -> Affine:
    """Return M with M M' = Cov(``finished @ ν``), for the sources ν of all edges of a step.

    The constant 1, which is the first entry of η, is itself a combination of those sources.
    Projecting that direction out removes the mean.
    """
    one = np.concatenate([whitening.sources(edge)[0] for edge in edges])
    Q, staircase = triangularise(one[:, None])
    return finished @ Q[:, staircase_height(staircase) :]


def forward_sweep(loop: TreeLoop, builder: Builder, *, noise_only: bool = False) -> CovarianceTerms:
    """Bound the covariance of rows that finish in the same step, exactly, for ξ = 0.

    With `noise_only` it is the mean over mode paths of the covariance given the path, which no ξ
    changes.
    """
    normal = OutputNormalLoop(loop, builder)
    whitening = Whitening(loop.coordinates, loop.steps, noise_only=noise_only)
    forward = ForwardPass(normal, builder, whitening)
    S: dict[Node, Affine] = {}

    def propagated(edges: list[Edge]) -> Affine:
        """Return Σ p A_s S A_s' over some edges. In the last step, A_s gives the finished rows."""
        return total(
            [e.probability * S[e.source].congruence(normal.edges[e].state.T) for e in edges]
        )

    for node, N in forward.residuals.items():
        before = (
            propagated(loop.tree.entering(node))
            if node.time
            else Affine.zeros(N.shape[0], N.shape[0])
        )
        S[node] = builder.epigraph(before, N.T)  # a new S ⪰ before + N N'
    edges = loop.tree.edges(loop.steps - 1)
    return CovarianceTerms(
        without_mean(forward.finished[-1], whitening, edges).T, propagated(edges)
    )
