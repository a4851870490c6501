"""Exact means and covariances over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.problem.reading.arrays import Frozen
from pyomo_mjls.support.factors import compress
from pyomo_mjls.support.linalg import Array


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
        self._set(**vars(self))

    def __repr__(self) -> str:
        return f"<Moments of states and inputs over {len(self.input_means)} steps>"


def stage_moments(law: ControlLaw, xi: Array) -> tuple[Array, Array, Array, Array]:
    """Return the means and covariances of x_0..x_N, then of u_0..u_{N-1}, for a given ξ.

    Each node carries rows R with R'R = E[w w'; node], for the joint state w = (η, x). The first
    entry of w is the constant 1, so R holds the means too.
    """
    plant = law.system
    tree = law.tree
    loop = TreeLoop.of(law, Readout.of(plant.u[:]))

    def advance(maps: EdgeMaps, R: Array, weight: float) -> tuple[Array, Array]:
        """Return such rows for the input and the next w, on an edge of this weight."""
        R = linalg.block_diag(R, np.sqrt(weight) * np.eye(maps.n_noise))
        u, following = maps.closed(maps.width)
        return R @ u.T, R @ following.T

    def moments(values: Array, w: Array) -> tuple[Array, Array]:
        one = w[:, 0]
        mean = one @ values
        centred = values - np.outer(one, mean)
        return mean, centred.T @ centred

    _, w = advance(loop.start, np.append(1.0, xi)[None], 1.0)
    factors = {tree.root: w}
    x = [moments(w[:, -plant.n_x :], w)]
    u = []
    for t in range(plant.horizon):
        by_edge = {
            e: advance(loop.maps(e), np.sqrt(e.probability) * factors[e.source], tree.weight(e))
            for e in tree.edges(t)
        }
        inputs, w = map(np.vstack, zip(*by_edge.values(), strict=True))
        u.append(moments(inputs, w))
        x.append(moments(w[:, -plant.n_x :], w))
        factors = {
            node: compress(np.vstack([by_edge[edge][1] for edge in tree.entering(node)]))
            for node in tree.nodes(t + 1)
        }
    x_means, x_covariances = zip(*x, strict=True)
    u_means, u_covariances = zip(*u, strict=True)
    return np.array(x_means), np.array(x_covariances), np.array(u_means), np.array(u_covariances)
