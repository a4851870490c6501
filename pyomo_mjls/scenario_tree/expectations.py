"""Exact expectations under a given policy, in time polynomial in the horizon.

These are plain recursions on the joint state (s, η). They share the links with the sweeps that
build cones, but none of their algebra, so each checks the other. Below, e stands for (1, ξ).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.problem.policies.gains import Gains
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.closed_loop import ClosedLoop
from pyomo_mjls.scenario_tree.factors import compress
from pyomo_mjls.scenario_tree.network import Link, Network
from pyomo_mjls.scenario_tree.readout import Readout
from pyomo_mjls.scenario_tree.tree import Node


def average_form(loop: ClosedLoop, gains: Gains, form: Form) -> Array:
    """Return the symmetric V with E[form] = e'V e (Proposition 5 of the paper)."""
    squares, linear = Readout.of_form(form, loop.system)
    V = _mean_square(Network.numeric(loop, squares, gains))
    half = _mean(Network.numeric(loop, linear, gains)).sum(axis=0) / 2
    V[0] += half
    V[:, 0] += half
    return V


def mean_response(loop: ClosedLoop, gains: Gains, signal: Signal) -> Array:
    """Return M with E[signal] = M e (Proposition 4 of the paper)."""
    return _mean(Network.numeric(loop, Readout.of(signal), gains))


def covariance_response(loop: ClosedLoop, gains: Gains, signal: Signal) -> Array:
    """Return Γ with Cov(signal)[a, b] = e'Γ[a, :, b, :] e, over both modes and noise."""
    network = Network.numeric(loop, Readout.of(signal).without_offset(), gains)
    tree = loop.tree
    k = signal.size
    from_noise = np.zeros((k, k))

    def pull(link: Link, ahead: Array, weight: float) -> Array:
        """Pull the mean map ahead[0] and the deviations ahead[1:] back along a link."""
        rows, joint = _joint(link)
        behind = ahead @ joint[: ahead.shape[-1]]
        behind[0, link.finished] += rows
        behind, noise = np.split(behind, [behind.shape[-1] - link.n_noise], axis=-1)
        from_noise[:] += weight * np.einsum("rae,rbe->ab", noise, noise)
        return behind

    # Given a node, the map from (s, η) to the signal is random. We hold its mean, and deviations
    # whose outer products add up to its covariance; no large mean is ever subtracted.
    maps = dict.fromkeys(tree.nodes(network.steps), np.zeros((1, k, 0)))
    for t in reversed(range(network.steps)):
        for node in tree.nodes(t):
            edges = tree.leaving(node)
            pulled = [pull(network.link(e), maps[e.target], tree.weight(e)) for e in edges]
            mean = sum(e.probability * p[:1] for e, p in zip(edges, pulled, strict=True))
            for p in pulled:
                p[:1] -= mean
            deviations = np.concatenate(
                [np.sqrt(e.probability) * p for e, p in zip(edges, pulled, strict=True)]
            )
            flat = compress(deviations.reshape(len(deviations), -1))
            maps[node] = np.concatenate([mean, flat.reshape(-1, *deviations.shape[1:])])
    deviations = pull(network.start, maps[tree.root], 1.0)[1:]
    covariance = np.tensordot(deviations, deviations, axes=(0, 0))
    covariance[:, 0, :, 0] += from_noise
    return covariance


def stage_moments(loop: ClosedLoop, gains: Gains, xi: Array) -> tuple[Array, Array, Array, Array]:
    """Return the means and covariances of x_0..x_N, then of u_0..u_{N-1}, for a given ξ."""
    plant = loop.system
    tree = loop.tree
    network = Network.numeric(loop, Readout.of(plant.u[:]), gains)

    def push(link: Link, R: Array, weight: float) -> tuple[Array, Array]:
        R = linalg.block_diag(R, np.sqrt(weight) * np.eye(link.n_noise))
        rows, joint = _joint(link)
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


def _joint(link: Link) -> tuple[Array, Array]:
    """Return the finished rows and (s', η'), as matrices over (s, η, noise)."""
    forced = link.control @ link.inputs.constant() + link.exogenous.constant()
    rows, s = np.split(np.hstack([link.state, forced]), [len(link.finished)])
    eta = np.hstack([np.zeros((link.eta.shape[0], link.state.shape[1])), link.eta.toarray()])
    return rows, np.vstack([s, eta])


def _mean(network: Network) -> Array:
    def pull(link: Link, ahead: Array) -> Array:
        rows, joint = _joint(link)
        behind = ahead @ joint[: ahead.shape[1]]
        behind[link.finished] += rows
        return behind[:, : behind.shape[1] - link.n_noise]

    tree = network.tree
    maps: dict[Node, Array] = dict.fromkeys(
        tree.nodes(network.steps), np.zeros((len(network.readout), 0))
    )
    for t in reversed(range(network.steps)):
        for node in tree.nodes(t):
            edges = tree.leaving(node)
            maps[node] = np.sum(
                [e.probability * pull(network.link(e), maps[e.target]) for e in edges], axis=0
            )
    return pull(network.start, maps[tree.root])


def _mean_square(network: Network) -> Array:
    from_noise = []

    def pull(link: Link, ahead: Array, weight: float) -> Array:
        rows, joint = _joint(link)
        behind = np.vstack([rows, ahead @ joint[: ahead.shape[1]]])
        behind, noise = np.hsplit(behind, [behind.shape[1] - link.n_noise])
        from_noise.append(weight * (noise**2).sum())
        return behind

    # The cost to go at a node is ‖R (s, η)‖², apart from the noise yet to come.
    tree = network.tree
    factors: dict[Node, Array] = dict.fromkeys(tree.nodes(network.steps), np.zeros((0, 0)))
    for t in reversed(range(network.steps)):
        for node in tree.nodes(t):
            rows = [
                np.sqrt(e.probability) * pull(network.link(e), factors[e.target], tree.weight(e))
                for e in tree.leaving(node)
            ]
            factors[node] = compress(np.vstack(rows))
    R = pull(network.start, factors[tree.root], 1.0)
    V = R.T @ R
    V[0, 0] += sum(from_noise)
    return V
