"""Coordinates for η and s in which every cone is small, and of order one in any units."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import linalg

from pyomo_mjls.closed_loop.maps import Maps
from pyomo_mjls.methods.stagewise.graph import NOTHING, Arc, Graph, Vertex
from pyomo_mjls.methods.stagewise.moments import about_mean, moments
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.recursions import SMALLEST, linear_recursion, row_space, square_roots
from pyomo_mjls.support.factors import product, staircase_height, triangularise
from pyomo_mjls.support.linalg import Mask, blocks, column_scales, snapped

Result = TypeVar("Result")

_INDEPENDENT = 0.03
"""Entries of η are only scaled, which keeps the maps sparse, if no mixture of them is smaller."""

_FAR = 1e3
"""Offsets whose mean square passes this many units may be those of a far origin."""

RARE = 1e-3
"""Where coordinates are only a scaling, no arc counts for less. What a rarer arc alone excites or
shows would get so small a unit that the maps along that arc drown the others."""

_NEGLIGIBLE = 1e-40
"""Where they must be exact, no arc counts for less than this, which no cost can tell from zero."""


def nearer_origin(graph: Graph) -> Graph:
    """Return the graph about its mean if that cancels large offsets, as a distant target has.

    The mean is that without gains, which is no guide where the plant grows.
    """

    def offsets(graph: Graph) -> float:
        squares = [
            sum(a.probability * (a.maps.exogenous[a.maps.squares, 0] ** 2).sum() for a in v.arcs)
            for v in graph
        ]
        return float(np.average(squares, weights=graph.weights))

    if offsets(graph) < _FAR:
        return graph
    return min(graph, about_mean(graph), key=offsets)


def restricted(graph: Graph, *, driven: bool, noisy: bool, white: bool = False) -> Graph:
    """Keep of η what these sources can reach and what is read again, and drop the other sources.

    If ``white``, E[ηη'] is the identity given any vertex.
    """
    spans = scaling_moments(graph, driven=driven, noisy=noisy, exact=white)
    frames = [
        _frame(mean * read, rows * read, driven, white)
        for (mean, rows), read in zip(spans, _read(graph), strict=True)
    ]
    vertices = []
    for vertex, (basis, _) in zip(graph, frames, strict=True):
        arcs = []
        for arc in vertex.arcs:
            columns = np.arange(arc.maps.eta.shape[1])
            kept = np.where(columns < graph.width(vertex), driven, noisy) & (columns >= len(basis))
            identity = np.eye(len(columns))
            maps = arc.maps.over(np.hstack([identity[:, : len(basis)] @ basis, identity[:, kept]]))
            maps = replace(maps, eta=product(frames[arc.target][1], maps.eta))
            if maps.n_linear and not driven:
                outputs = np.delete(np.eye(len(maps.state)), maps.linear, axis=0)
                maps = maps.combined(outputs, maps.n_squares, 0)
            arcs.append(replace(arc, maps=maps))
        entry = vertex.entry if driven else NOTHING
        vertices.append(replace(vertex, n_eta=basis.shape[1], arcs=tuple(arcs), entry=entry))
    return replace(graph.having(vertices), driven=driven)


def scaling_moments(
    graph: Graph, *, driven: bool, noisy: bool, exact: bool = False
) -> list[tuple[Array, Array]]:
    """Return the `moments` by which η is scaled. Unless ``exact``, they overweigh rare arcs."""
    return _despite_rare_arcs(
        lambda least: moments(graph, driven=driven, noisy=noisy, least_share=least), exact=exact
    )


def observed(graph: Graph, *, exact: bool = False) -> Graph:
    """Put R s in the place of s, where ‖R s‖² is the mean square of its effect on the squares.

    The mean effect r s on the linear rows is charged as soon as s is formed. Under an uncertain
    chain each arc keeps the amount by which it differs from that mean, and R sees this too.
    Unless ``exact``, R may overstate the effect along rare arcs.
    """
    graph = _with_slopes_charged(graph)
    return _despite_rare_arcs(lambda least: _observed(graph, least), exact=exact)


def _observed(graph: Graph, least: float) -> Graph:
    roots = [_root_weights(vertex, least) for vertex in graph]
    R: list[Array] = [np.zeros((0, vertex.n_s)) for vertex in graph]
    if graph.for_ever:
        bases = []
        terms = []
        for vertex, own in zip(graph, roots, strict=True):
            pairs = list(zip(vertex.arcs, own, strict=True))
            bases.append(np.vstack([w[:-1, None] * a.maps.state[: len(w) - 1] for a, w in pairs]))
            terms.append([(a.target, w[-1] * a.maps.state[a.maps.onward]) for a, w in pairs])
        R = square_roots(bases, terms, None)

    vertices = list(graph)
    for n in reversed(range(len(graph))):
        arcs = list(graph[n].arcs)
        weights = []
        for i, (arc, w) in enumerate(zip(arcs, roots[n], strict=True)):
            maps = arc.maps
            ahead = R[arc.target]
            outputs = linalg.block_diag(np.eye(len(w) - 1), ahead)
            arcs[i] = replace(arc, maps=maps.combined(outputs, maps.n_squares, maps.n_linear))
            weights.append(np.append(w[:-1], np.full(len(ahead), w[-1])))
        if arcs:
            scale = np.concatenate(weights)[:, None]
            stacked = scale * np.vstack([arc.maps.state for arc in arcs])
            if graph.for_ever:
                Q = product(stacked, _right_inverse(R[n]))
            else:
                Q, R[n] = _factored(stacked)
            Q /= np.where(scale > 0, scale, np.inf)
            states = np.split(Q, np.cumsum([len(w) for w in weights[:-1]], dtype=int))
            arcs = [
                replace(a, maps=replace(a.maps, state=s)) for a, s in zip(arcs, states, strict=True)
            ]
        vertices[n] = replace(graph[n], n_s=len(R[n]), arcs=tuple(arcs))
    return graph.having(vertices)


def linear_scatter(graph: Graph) -> float:
    """Return how far the modes and ξ move the one linear row, when all variables are zero."""
    graph = _with_slopes_charged(graph).closed()
    variance = 0.0
    for vertex, weight, (mean, rows) in zip(
        graph, graph.weights, moments(graph, driven=True, noisy=False), strict=True
    ):
        if vertex.arcs:
            p = np.array([arc.probability for arc in vertex.arcs])
            lines = np.vstack([arc.maps.exogenous[:, : graph.width(vertex)] for arc in vertex.arcs])
            on_w, on_xi = np.hsplit(lines, [vertex.n_eta])
            apart = np.hstack([(on_w - p @ on_w) @ np.vstack([mean, rows]).T, on_xi])
            variance += weight * p @ (apart**2).sum(axis=1)
    return float(np.sqrt(variance))


def _despite_rare_arcs(compute: Callable[[float], Result], *, exact: bool) -> Result:
    """Return what a recursion gives when no arc counts for less than the argument that it takes."""
    if not exact:
        # A loop may be stable only because an arc is so rare, and then has no such fixed point.
        with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(over="raise"):
            return compute(RARE)
    return compute(_NEGLIGIBLE)


def _factored(matrix: Array) -> tuple[Array, Array]:
    """Return Q with orthonormal columns and R of full row rank, whose product is the matrix."""
    Q, staircase = triangularise(matrix)
    R = staircase[: staircase_height(staircase)]
    Q = Q[:, : len(R)]
    (_, inverse) = row_space(R)
    if inverse.shape[1] == len(R):
        return Q, R  # a staircase keeps parts that do not interact apart
    axes = np.linalg.qr(R @ inverse)[0]
    return product(Q, axes), product(axes.T, R)


def _right_inverse(R: Array) -> Array:
    scales = column_scales(R)
    return scales[:, None] * np.linalg.pinv(R * scales)


def _root_weights(vertex: Vertex, least: float) -> list[Array]:
    """Return for each arc the weights in R of its squares and linear rows, and last of its s₊."""
    probabilities = np.maximum([arc.probability for arc in vertex.arcs], least)
    weights = []
    for arc, probability in zip(vertex.arcs, probabilities / probabilities.sum(), strict=True):
        width = max(arc.upper - arc.lower, least) if arc.lower < arc.upper else 0.0
        counts = [arc.maps.n_squares, arc.maps.n_linear, 1]
        weights.append(np.sqrt(np.repeat([probability, width, probability], counts)))
    return weights


def _with_slopes_charged(graph: Graph) -> Graph:
    """Add r₊ s₊ - r s to the linear rows of each arc, which changes no total."""
    n_linear = graph.n_linear
    if not n_linear:
        return graph
    bases = []
    terms = []
    for vertex in graph:
        bases.append(np.zeros((vertex.n_s, n_linear)))
        for arc in vertex.arcs:
            bases[-1] += arc.probability * arc.maps.state[arc.maps.linear].T
        terms.append(
            [(a.target, a.probability * a.maps.state[a.maps.onward].T) for a in vertex.arcs]
        )
    slopes = linear_recursion(bases, terms, cyclic=graph.for_ever)

    def charged(arc: Arc) -> Maps:
        maps = arc.maps
        outputs = np.eye(len(maps.state))
        outputs[maps.linear, maps.onward] = slopes[arc.target].T
        return maps.combined(outputs, maps.n_squares, n_linear)

    vertices = []
    for vertex in graph:
        maps = [charged(arc) for arc in vertex.arcs]
        # The uncertain arcs have a certain total, so only their differences remain.
        p = np.array([arc.probability * (arc.lower < arc.upper) for arc in vertex.arcs])
        mean = sum(chance * M.state[M.linear] for chance, M in zip(p, maps, strict=True))
        for chance, M in zip(p, maps, strict=True):
            own = M.state[M.linear]
            M.state[M.linear] = snapped(own - mean / p.sum(), abs(own)) if chance else 0.0
        arcs = (replace(arc, maps=M) for arc, M in zip(vertex.arcs, maps, strict=True))
        vertices.append(replace(vertex, arcs=tuple(arcs)))
    return graph.having(vertices)


def _read(graph: Graph) -> list[Mask]:
    """Say of each entry of η whether an output ever depends on it. The constant always counts."""
    read = [np.arange(vertex.n_eta) == 0 for vertex in graph]
    while True:
        count = sum(map(np.count_nonzero, read))
        for vertex, own in zip(graph.vertices[::-1], read[::-1], strict=True):
            for arc in vertex.arcs:
                maps = arc.maps
                regressors = maps.regressors[maps.gains.used_columns()]
                eta = maps.eta[read[arc.target]]
                own |= np.vstack([regressors, maps.exogenous, eta])[:, : vertex.n_eta].any(axis=0)
        if not graph.for_ever or count == sum(map(np.count_nonzero, read)):
            return read


def _frame(mean: Array, rows: Array, driven: bool, white: bool) -> tuple[Array, Array]:
    """Return a basis of the span of a mean and of deviations, and a left inverse of that basis."""
    one = np.eye(int(driven), len(mean))
    sizes = np.hypot(mean, np.linalg.norm(rows, axis=0))
    used = sizes > SMALLEST
    if not white:
        values = np.linalg.svd(np.vstack([mean, rows])[:, used] / sizes[used], compute_uv=False)
        if np.count_nonzero(values > _INDEPENDENT) == np.count_nonzero(used):
            selection = np.eye(len(mean))[used]
            return selection.T * sizes[used], selection / sizes[used, None]
    # Entries that are uncorrelated stay apart, to keep the maps sparse.
    bases = [mean[:, None] @ one[:, :1].T]
    inverses = [one]
    deviations = np.linalg.norm(rows, axis=0)
    for _, group in blocks(snapped(rows.T @ rows, np.outer(deviations, deviations), 1e-14)):
        basis, inverse = row_space(rows[:, group], sizes[group])
        selection = np.eye(len(mean))[group]
        bases.append((basis @ selection).T)
        inverses.append(inverse.T @ (selection - mean[group, None] * np.eye(1, len(mean))))
    return np.hstack(bases), np.vstack(inverses)
