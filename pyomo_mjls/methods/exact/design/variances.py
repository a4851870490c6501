"""The mean and the variance of each row of a readout, from forward passes that all rows share.

A row that is finished in step t is what that step's edges make of G, plus the residuals N of all
earlier nodes. Those are uncorrelated, and each reaches the row through constant matrices. So the
variance is a sum of squares of the shared variables, and a row adds no variable of its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine, Builder, vstack
from pyomo_mjls.conic.robust import MeanSquare
from pyomo_mjls.methods.exact.design.forward import ForwardPass, Passages, without_mean
from pyomo_mjls.methods.exact.design.mean import response_ignores_modes
from pyomo_mjls.methods.exact.design.whitening import Means, Whitening
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.linalg import Array

_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False)
class RowMoments:
    """The rows' means, as ``mean @ (1, ξ)``, and their variances if they could be shared."""

    mean: Affine
    variances: list[MeanSquare] | None


def moments_sweep(loop: TreeLoop, builder: Builder) -> RowMoments:
    """Return the means, and the variances unless η's response to ξ scatters within a node.

    That takes one of two things: each node settles the mean of η on every path into it, or ξ does
    not change any variance.
    """
    coordinates = loop.coordinates
    tree = loop.tree
    steps = loop.steps
    last = loop.readout.last
    passages = Passages(loop, builder)
    means = Means(coordinates, steps)
    width = 1 + coordinates.uncertainty.size
    by_path = ForwardPass(passages, means)
    centred = [
        rows @ sparse.kron(means.averaging(tree.edges(t)), sparse.eye_array(width), format="csr")
        for t, rows in enumerate(by_path.finished)
    ]
    order = np.argsort(last, kind="stable")
    mean = vstack([rows[:, :width] for rows in centred])[np.argsort(order), :]

    scatters = not response_ignores_modes(coordinates, steps)
    if scatters and not means.is_settled.all():
        return RowMoments(mean, None)
    whitening = Whitening(coordinates, steps, noise_only=scatters)
    by_source = ForwardPass(passages, whitening)
    own = [
        without_mean(rows, whitening, tree.edges(t)) for t, rows in enumerate(by_source.finished)
    ]
    nodes = list(by_source.residuals)
    noise = _Residuals([by_source.residuals[node] for node in nodes], 1, builder)
    paths = [by_path.residuals[node] for node in nodes]
    scatter = _Residuals(paths, width, builder) if scatters else None

    variances = []
    for row, t in enumerate(last.tolist()):
        place = int(np.count_nonzero(last[:row] == t))
        weights = _weights(passages, t, place)
        factors = [weights.get(node) for node in nodes]
        rows = Affine.zeros(0, width)
        if scatter is not None:
            rows = vstack(
                [centred[t][place, width:].reshaped(width), scatter.seen_through(factors)]
            )
        rest = vstack([own[t][place, :].flat(), noise.seen_through(factors)])
        variances.append(MeanSquare(rows, Affine.zeros(width, width), rest))
    return RowMoments(mean, variances)


class _Residuals:
    """The N of all nodes in one matrix, with each of their rows cut into rows of some width."""

    def __init__(self, residuals: list[Affine], width: int, builder: Builder) -> None:
        self._rows = builder.lift(vstack([N.reshaped(width) for N in residuals]), eagerly=True)
        self._shapes = [(N.shape[0], N.shape[1] // width) for N in residuals]

    def seen_through(self, factors: list[Array | None]) -> Affine:
        """Return W N for each node that has a factor W."""
        terms = [(np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))]
        top = 0
        left = 0
        for W, (height, cuts) in zip(factors, self._shapes, strict=True):
            if W is not None:
                (i, j) = np.nonzero(W)
                each = np.arange(cuts)
                rows, columns = (np.add.outer(cuts * index, each).ravel() for index in (i, j))
                terms.append((np.repeat(W[i, j], cuts), top + rows, left + columns))
                top += len(W) * cuts
            left += height * cuts
        values, rows, columns = map(np.concatenate, zip(*terms, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(top, left)) @ self._rows


def _weights(passages: Passages, step: int, place: int) -> dict[Node, Array]:
    """Return for each node the W with ‖W R s‖² = the mean square of the effect of s on a row."""
    tree = passages.loop.tree
    weights: dict[Node, Array] = {}
    for t in reversed(range(step + 1)):
        for node in tree.nodes(t):
            stacked = np.vstack(
                [
                    np.sqrt(edge.probability)
                    * (
                        passages.of[edge].state[[place]]
                        if t == step
                        else weights[edge.target] @ passages.of[edge].onward
                    )
                    for edge in tree.leaving(node)
                ]
            )
            # Where the modes leave A alone one row is enough, and R s is of order one.
            _, values, axes = np.linalg.svd(stacked, full_matrices=False)
            W = (values[:, None] * axes)[values > _ROUND_OFF * values.max(initial=0)]
            weights[node] = W * (abs(W) > _ROUND_OFF * values.max(initial=0))
    return weights
