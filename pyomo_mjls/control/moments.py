"""Exact means and covariances over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_mjls.closed_loop.coordinates import ClosedLoop
from pyomo_mjls.closed_loop.loop import Link, Network
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.problem.policies.gains import Gains
from pyomo_mjls.problem.reading.arrays import Array, Frozen
from pyomo_mjls.support.factors import compress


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


def stage_moments(loop: ClosedLoop, gains: Gains, xi: Array) -> tuple[Array, Array, Array, Array]:
    """Return the means and covariances of x_0..x_N, then of u_0..u_{N-1}, for a given ξ."""
    plant = loop.system
    tree = loop.tree
    network = Network.numeric(loop, Readout.of(plant.u[:]), gains)

    def push(link: Link, R: Array, weight: float) -> tuple[Array, Array]:
        R = linalg.block_diag(R, np.sqrt(weight) * np.eye(link.n_noise))
        rows, joint = link.joint()
        return R @ rows.T, R @ joint.T

    def moments(values: Array, states: Array) -> tuple[Array, Array]:
        one = states[:, plant.n_x]
        mean = one @ values
        centred = values - np.outer(one, mean)
        return mean, centred.T @ centred

    # Rows R with R'R = E[(s, η)(s, η)'; node].
    _, states = push(network.start, np.append(1.0, xi)[None], 1.0)
    factors = {tree.root: states}
    x = [moments(states[:, : plant.n_x], states)]
    u = []
    for t in range(plant.horizon):
        pushed = {
            e: push(network.link(e), np.sqrt(e.probability) * factors[e.source], tree.weight(e))
            for e in tree.edges(t)
        }
        inputs, states = map(np.vstack, zip(*pushed.values(), strict=True))
        u.append(moments(inputs, states))
        x.append(moments(states[:, : plant.n_x], states))
        factors = {
            node: compress(np.vstack([pushed[edge][1] for edge in tree.entering(node)]))
            for node in tree.nodes(t + 1)
        }
    (x_means, x_covariances) = zip(*x, strict=True)
    (u_means, u_covariances) = zip(*u, strict=True)
    return np.array(x_means), np.array(x_covariances), np.array(u_means), np.array(u_covariances)
