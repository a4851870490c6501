"""Coordinates for the state η in which every cone is small, and of order one in any units.

The closed loop runs on the nodes and edges of the scenario tree. It has a state s that the gains
move, and a state η that they do not. The *sources* that move η are the constant 1, which is its
first entry, the coordinates ξ of the disturbance, and white noise.

As in a minimal realisation, η keeps only what its sources can reach and some output reads. What is
left is scaled, or whitened, by its second moments at each node. `observability` does the same for
s.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.methods.stagewise.graph import NOTHING, LoopEdge, LoopGraph, State
from pyomo_mjls.methods.stagewise.moments import NodeMoments, about_mean, moments
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.factors import product, row_space
from pyomo_mjls.support.linalg import Array, Mask, blocks, zero_if_cancelled
from pyomo_mjls.support.tolerances import SMALLEST_ROOT, SUM_ROUND_OFF

Result = TypeVar("Result")

_INDEPENDENT = 0.03
"""η is scaled and not whitened, which keeps the maps sparse, if its entries are far from dependent:
scaled to a mean square of one, no combination of unit norm has a root mean square below this."""

_FAR = 1e3
"""The mean square of the constants in the squared rows, above which a new origin is tried."""

RARE = 1e-3
"""The least probability with which an edge counts in moments that serve only as a scale.

A direction that only a rarer edge excites or shows would otherwise get so small a unit that the
maps along that edge would dwarf all others.
"""

_NEGLIGIBLE = 1e-40
"""The same in moments that must be exact. No cost can tell this probability from zero."""


def nearer_origin(graph: LoopGraph) -> LoopGraph:
    """Measure the states from their means, if that cancels large constants in the squared rows.

    A distant target gives such constants. The means are those without gains, which are no guide
    where the plant grows, so the graph with the smaller constants is returned.
    """

    def mean_square_offset(graph: LoopGraph) -> float:
        squares = [
            graph.weight(edge) * (edge.maps.exogenous[edge.maps.squares, 0] ** 2).sum()
            for edge in graph.all_edges
        ]
        return sum(squares) / sum(graph.weights.values())

    if mean_square_offset(graph) < _FAR:
        return graph
    return min(graph, about_mean(graph), key=mean_square_offset)


def restricted(graph: LoopGraph, *, driven: bool, noisy: bool, white: bool = False) -> LoopGraph:
    """Keep of η what some sources can reach and what is read again, and drop the other sources.

    The sources are the constant 1 and ξ if ``driven``, and the noise if ``noisy``. Without
    ``driven`` the linear rows are dropped too. If ``white``, E[ηη'] is the identity given any node.
    """
    read = _read_entries(graph)
    scales = scaling_moments(graph, driven=driven, noisy=noisy, exact=white)
    basis = {}
    inverse = {}
    for node, (mean, deviations) in scales.items():
        basis[node], inverse[node] = _basis(
            mean * read[node], deviations * read[node], driven, white
        )

    def reduced(edge: LoopEdge) -> EdgeMaps:
        maps = edge.maps
        splits = [graph[edge.source].n_eta, maps.width]
        eta, xi, noise = np.hsplit(np.eye(maps.eta.shape[1]), splits)
        # The old (η, ξ, noise) in terms of the new. A source that is dropped gets no columns.
        columns = [
            eta @ basis[edge.source],
            xi if driven else xi[:, :0],
            noise if noisy else xi[:, :0],
        ]
        maps = maps.substituted(np.hstack(columns), n_noise=maps.n_noise if noisy else 0)
        maps = replace(maps, eta=product(inverse[edge.target], maps.eta))
        if maps.n_linear and not driven:  # noise has mean zero, and adds nothing to a linear row
            return maps.combined(
                np.delete(np.eye(len(maps.state)), maps.linear, axis=0), n_linear=0
            )
        return maps

    def state(node: Node) -> State:
        entering = graph[node].entering if driven else NOTHING
        return State(graph[node].n_s, basis[node].shape[1], entering)

    return replace(graph.mapped(reduced, state), driven=driven)


def scaling_moments(
    graph: LoopGraph, *, driven: bool, noisy: bool, exact: bool = False
) -> dict[Node, NodeMoments]:
    """Return the `moments` by which η is scaled. Unless ``exact``, they overweigh rare edges."""
    return with_rare_edges_raised(
        lambda least: moments(graph, driven=driven, noisy=noisy, least_share=least), exact=exact
    )


def with_rare_edges_raised(compute: Callable[[float], Result], *, exact: bool) -> Result:
    """Return ``compute(least)``, a recursion in which no edge's probability is less than `least`.

    `least` is `RARE`, unless the result must be ``exact`` or the recursion then fails.
    """
    if not exact:
        # A loop may be stable only because an edge is so rare, and then has no such fixed point.
        with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(over="raise"):
            return compute(RARE)
    return compute(_NEGLIGIBLE)


def _read_entries(graph: LoopGraph) -> dict[Node, Mask]:
    """Say of each entry of η whether an output ever depends on it. The constant always counts."""
    read = {node: np.arange(graph[node].n_eta) == 0 for node in graph}
    pending = dict.fromkeys(graph)  # an ordered set, taken from its end
    while pending:
        node, _ = pending.popitem()
        count = np.count_nonzero(read[node])
        for edge in graph.leaving(node):
            maps = edge.maps
            regressors = maps.regressors[maps.gains.used_columns()]
            rows = np.vstack([regressors, maps.exogenous, maps.eta[read[edge.target]]])
            read[node] |= rows[:, : graph[node].n_eta].any(axis=0)
        if np.count_nonzero(read[node]) > count:  # the nodes before it may now read more too
            pending |= dict.fromkeys(edge.source for edge in graph.entering(node))
    return read


def _basis(mean: Array, deviations: Array, driven: bool, white: bool) -> tuple[Array, Array]:
    """Return T with η = T η̃, for the span of a mean and of deviations, and a left inverse of T.

    The covariance of η is ``deviations.T @ deviations``.
    """
    sizes = np.hypot(mean, np.linalg.norm(deviations, axis=0))
    used = sizes > SMALLEST_ROOT
    if not white:
        scaled = np.vstack([mean, deviations])[:, used] / sizes[used]
        values = np.linalg.svd(scaled, compute_uv=False)
        if np.count_nonzero(values > _INDEPENDENT) == np.count_nonzero(used):
            selection = np.eye(len(mean))[used]
            return selection.T * sizes[used], selection / sizes[used, None]

    # η̃ is the constant 1, if there is one, and then η - mean, whitened. Entries that are
    # uncorrelated are whitened apart, to keep the maps sparse.
    one = np.eye(int(driven), len(mean))
    bases = [mean[:, None] @ one[:, :1].T]
    inverses = [one]
    norms = np.linalg.norm(deviations, axis=0)
    covariance = zero_if_cancelled(deviations.T @ deviations, np.outer(norms, norms), SUM_ROUND_OFF)
    # A group is one diagonal block of the covariance, and root'root is that block.
    for _, group in blocks(covariance):
        root, inverse = row_space(deviations[:, group], sizes[group])
        selection = np.eye(len(mean))[group]
        bases.append((root @ selection).T)
        inverses.append(inverse.T @ (selection - mean[group, None] * np.eye(1, len(mean))))
    return np.hstack(bases), np.vstack(inverses)
