"""Exact means and covariances of the states and inputs over time, for `Controller.moments`.

Second moments are propagated forward through the scenario tree, whose nodes are the recent modes
and whose edges are the next mode. They are held as square-root factors, so that every covariance is
positive semidefinite and no mean square is subtracted from another.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.problem.reading.arrays import Frozen
from pyomo_mjls.support.factors import compress
from pyomo_mjls.support.linalg import Array, block_diag


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Frozen):
    """The means and covariances over modes and noise for one ζ. They are exact, not sampled.

    Attributes
    ----------
    state_means : (N + 1, n_x) array
    state_covariances : (N + 1, n_x, n_x) array
    input_means : (N, n_u) array
    input_covariances : (N, n_u, n_u) array
    """

    state_means: Array
    state_covariances: Array
    input_means: Array
    input_covariances: Array

    def __post_init__(self) -> None:
        self._set(**vars(self))  # makes the arrays read-only

    def __repr__(self) -> str:
        return f"<Moments of states and inputs over {len(self.input_means)} steps>"


def stage_moments(law: ControlLaw, xi: Array) -> tuple[Array, Array, Array, Array]:
    """Return the means and covariances of x_0..x_N, then of u_0..u_{N-1}, at ζ = centre + basis ξ.

    The centre and the basis are those of the law's uncertainty set. Here w is not the paper's
    trajectory, but the closed loop's state (η, x), where η holds the constant 1, the error of the
    controller's state estimate, earlier purified outputs and ξ. Each node carries a factor R with
    R'R = E[w w' · 1(the path passes the node)]. As w begins with 1, R holds the means too.
    """
    plant = law.system
    tree = law.tree
    loop = TreeLoop.of(law, Readout.of(plant.u[:]))  # the closed loop, with u as its output

    def propagate(maps: EdgeMaps, R: Array, weight: float) -> tuple[Array, Array]:
        """Return factors for u and for the next w, from R for w on an edge.

        `weight` is the probability of passing the edge. The step's white noise e is independent of
        w, so it adds E[e e' · 1(the path passes the edge)] = weight · I to the moments.
        """
        R = block_diag(R, np.sqrt(weight) * np.eye(maps.n_noise))
        u, following = maps.closed(maps.width)  # both are matrices over (w, e)
        return R @ u.T, R @ following.T

    def mean_and_covariance(values: Array, w: Array) -> tuple[Array, Array]:
        """Return both for a vector a, given the factor [w, values] of the moments of (w, a)."""
        mean = w[:, 0] @ values  # E[1 · a]
        centred = values - np.outer(w[:, 0], mean)
        return mean, centred.T @ centred

    # `loop.start` is a step from (1, ξ) into time 0, whose noise is the random part of x_0.
    _, w = propagate(loop.start, np.append(1.0, xi)[None], 1.0)
    factors = {tree.root: w}
    x = [mean_and_covariance(w[:, -plant.n_x :], w)]
    u = []
    for t in range(plant.horizon):
        by_edge = {
            e: propagate(loop.maps(e), np.sqrt(e.probability) * factors[e.source], tree.weight(e))
            for e in tree.edges(t)
        }
        # Stacking factors adds their second moments: here over all edges, and below by node.
        inputs, w = map(np.vstack, zip(*by_edge.values(), strict=True))
        u.append(mean_and_covariance(inputs, w))
        x.append(mean_and_covariance(w[:, -plant.n_x :], w))
        factors = {
            node: compress(np.vstack([by_edge[edge][1] for edge in tree.entering(node)]))
            for node in tree.nodes(t + 1)
        }
    x_means, x_covariances = zip(*x, strict=True)
    u_means, u_covariances = zip(*u, strict=True)
    return np.array(x_means), np.array(x_covariances), np.array(u_means), np.array(u_covariances)
