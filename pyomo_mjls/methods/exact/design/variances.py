"""The mean and the variance of each row of a readout, from forward passes that all rows share.

A *readout* is some rows that are affine in the trajectory, and a step *finishes* those that read no
later one. Chance constraints under switching need a variance for every row, and a recursion over
the scenario tree for each would be large. The forward sweep (`forward.py`) has a state s that the
gains move, and a state η that they do not, which is linear in some *sources* ν. At each node it
splits s into a part G ν, which η explains, and new residuals N. Both are affine in the gains. A row
that is finished in step t is what that step's edges make of G ν, plus the residuals of all earlier
nodes. Those are uncorrelated, and each reaches the row through a constant matrix W. So

    variance = ‖the step's own part, less its mean‖² + Σ_nodes ‖W N‖²

is a sum of squares of the shared variables, and a row adds no variable of its own. ξ stands for the
coordinates of the disturbance, and R s for the coordinates in which s is held, where R'R is the
observability Gramian of all rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine, Builder, vstack
from pyomo_mjls.conic.robust import MeanSquare
from pyomo_mjls.methods.exact.design.forward import ForwardPass, OutputNormalLoop, without_mean
from pyomo_mjls.methods.exact.design.mean import response_ignores_modes
from pyomo_mjls.methods.exact.design.whitening import NodeMeans, Whitening
from pyomo_mjls.scenario_tree import Edge, Node
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF


@dataclass(frozen=True, eq=False)
class RowMoments:
    """The rows' means, as ``mean @ (1, ξ)``, and their variances if one sweep gives them."""

    mean: Affine
    variances: list[MeanSquare] | None


def moments_sweep(loop: TreeLoop, builder: Builder) -> RowMoments:
    """Return the means, and the variances too if one of two things holds.

    Either ξ changes no variance, or η responds to (1, ξ) alike on all the paths into each node.
    """
    normal = OutputNormalLoop(loop, builder)
    means = NodeMeans(loop.coordinates, loop.steps)
    width = 1 + loop.coordinates.uncertainty.size
    # This pass has (1, ξ) as its sources, and follows the means. A second follows white sources.
    mean_pass = ForwardPass(normal, builder, means)
    # For each step's rows, the first `width` columns are the mean, and the rest are the scatter
    # between the step's edges.
    averaged = [
        rows
        @ sparse.kron(means.averaging(loop.tree.edges(t)), sparse.eye_array(width), format="csr")
        for t, rows in enumerate(mean_pass.finished)
    ]
    # The rows are stacked by the step that finishes them. Put them back in the readout's order.
    by_step = np.argsort(loop.readout.last, kind="stable")
    mean = vstack([rows[:, :width] for rows in averaged])[np.argsort(by_step), :]

    # If ξ can change a variance, the scatter of the paths' means comes from the first pass, and
    # the second follows the noise alone. Otherwise the second gives the whole variance.
    depends_on_xi = not response_ignores_modes(loop.coordinates, loop.steps)
    if depends_on_xi and not means.is_path_independent.all():
        return RowMoments(mean, None)
    whitening = Whitening(loop.coordinates, loop.steps, noise_only=depends_on_xi)
    white_pass = ForwardPass(normal, builder, whitening)
    centred = [
        without_mean(rows, whitening, loop.tree.edges(t))
        for t, rows in enumerate(white_pass.finished)
    ]
    noise = _Residuals(white_pass.residuals, 1, builder)
    scatter = _Residuals(mean_pass.residuals, width, builder) if depends_on_xi else None

    variances = []
    for row, t in enumerate(loop.readout.last.tolist()):
        place = int(np.count_nonzero(loop.readout.last[:row] == t))  # among the rows of step t
        factors = _gramian_factors(normal, t, place)
        # The variance is ‖over_xi @ (1, ξ)‖² + ‖without_xi‖².
        over_xi = Affine.zeros(0, width)
        if scatter is not None:
            over_xi = vstack([averaged[t][place, width:].reshaped(width), scatter.times(factors)])
        without_xi = vstack([centred[t][place, :].flat(), noise.times(factors)])
        variances.append(MeanSquare(over_xi, Affine.zeros(width, width), without_xi))
    return RowMoments(mean, variances)


class _Residuals:
    """The N of all nodes in one matrix, with each of their rows cut into pieces of some `width`.

    The width is that of (1, ξ) where the sources are copies of that vector, and 1 for white ones.
    """

    def __init__(self, residuals: dict[Node, Affine], width: int, builder: Builder) -> None:
        stacked = vstack([N.reshaped(width) for N in residuals.values()])
        self._rows = builder.lift(stacked, eagerly=True)
        self._shapes = {node: (N.shape[0], N.shape[1] // width) for node, N in residuals.items()}

    def times(self, factors: dict[Node, Array]) -> Affine:
        """Return the W N of the nodes that have a factor W, cut into pieces and stacked."""
        # On the pieces, W acts as W ⊗ I. These are the entries of a matrix with such blocks.
        terms = [(np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))]
        top = left = 0
        for node, (height, pieces) in self._shapes.items():
            if (W := factors.get(node)) is not None:
                i, j = np.nonzero(W)
                rows = top + np.add.outer(pieces * i, np.arange(pieces)).ravel()
                columns = left + np.add.outer(pieces * j, np.arange(pieces)).ravel()
                terms.append((np.repeat(W[i, j], pieces), rows, columns))
                top += len(W) * pieces
            left += height * pieces
        values, rows, columns = map(np.concatenate, zip(*terms, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(top, left)) @ self._rows


def _gramian_factors(loop: OutputNormalLoop, step: int, place: int) -> dict[Node, Array]:
    """Return for each node up to `step` the W with W'W = the observability Gramian of one row.

    So ‖W R s‖² is the mean square of the effect of s on the row, which is the one at `place`
    among those that `step` finishes.
    """
    factors: dict[Node, Array] = {}

    def effect(edge: Edge) -> Array:
        """Return a factor of the Gramian, given the edge."""
        maps = loop.edges[edge]
        if edge.time == step:
            return maps.state[[place]]
        return factors[edge.target] @ maps.state[maps.n_finished :]

    for t in reversed(range(step + 1)):
        for node in loop.tree.nodes(t):
            blocks = [np.sqrt(edge.probability) * effect(edge) for edge in loop.tree.leaving(node)]
            # Where the modes leave A alone the rank is one. R s is of order one in any units, so
            # a singular value or an entry that is tiny beside the largest is round-off.
            _, values, axes = np.linalg.svd(np.vstack(blocks), full_matrices=False)
            round_off = SUM_ROUND_OFF * values.max(initial=0)
            W = (values[:, None] * axes)[values > round_off]
            factors[node] = W * (abs(W) > round_off)
    return factors
