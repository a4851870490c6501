"""Exact expectations under a given policy, in time polynomial in the horizon.

These are plain recursions on the joint state (η, s). They share the links with the sweeps that
build cones, but none of their algebra, so each checks the other. Below, e stands for (1, ξ).
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.factors import compress
from pyomo_mjls.support.linalg import Array


def average_form(controller: Controller, form: Form) -> Array:
    """Return the symmetric V with E[form] = e'V e (Proposition 5 of the paper)."""
    squares, linear = Readout.of_form(form, controller.system)
    V = _mean_square(TreeLoop.of(controller, squares))
    half = _mean(TreeLoop.of(controller, linear)).sum(axis=0) / 2
    V[0] += half
    V[:, 0] += half
    return V


def mean_response(controller: Controller, signal: Signal) -> Array:
    """Return M with E[signal] = M e (Proposition 4 of the paper)."""
    return _mean(TreeLoop.of(controller, Readout.of(signal)))


def covariance_response(controller: Controller, signal: Signal) -> Array:
    """Return Γ with Cov(signal)[a, b] = e'Γ[a, :, b, :] e, over both modes and noise."""
    loop = TreeLoop.of(controller, Readout.of(signal).without_offset())
    tree = loop.tree
    k = signal.size
    from_noise = np.zeros((k, k))

    def pull(link: EdgeMaps, ahead: Array, weight: float) -> Array:
        """Pull the mean map ahead[0] and the deviations ahead[1:] back along a link."""
        rows, joint = link.closed(link.width)
        behind = ahead @ joint[: ahead.shape[-1]]
        behind[0, link.finished] += rows
        behind, noise = np.split(behind, [behind.shape[-1] - link.n_noise], axis=-1)
        from_noise[:] += weight * np.einsum("rae,rbe->ab", noise, noise)
        return behind

    # Given a node, the map from (η, s) to the signal is random. We hold its mean, and deviations
    # whose outer products add up to its covariance; no large mean is ever subtracted.
    maps = dict.fromkeys(tree.nodes(loop.steps), np.zeros((1, k, 0)))
    for t in reversed(range(loop.steps)):
        for node in tree.nodes(t):
            edges = tree.leaving(node)
            pulled = [pull(loop.maps(e), maps[e.target], tree.weight(e)) for e in edges]
            mean = sum(e.probability * p[:1] for e, p in zip(edges, pulled, strict=True))
            for p in pulled:
                p[:1] -= mean
            deviations = np.concatenate(
                [np.sqrt(e.probability) * p for e, p in zip(edges, pulled, strict=True)]
            )
            flat = compress(deviations.reshape(len(deviations), -1))
            maps[node] = np.concatenate([mean, flat.reshape(-1, *deviations.shape[1:])])
    deviations = pull(loop.start, maps[tree.root], 1.0)[1:]
    covariance = np.tensordot(deviations, deviations, axes=(0, 0))
    covariance[:, 0, :, 0] += from_noise
    return covariance


def _mean(loop: TreeLoop) -> Array:
    def pull(link: EdgeMaps, ahead: Array) -> Array:
        rows, joint = link.closed(link.width)
        behind = ahead @ joint[: ahead.shape[1]]
        behind[link.finished] += rows
        return behind[:, : behind.shape[1] - link.n_noise]

    tree = loop.tree
    maps: dict[Node, Array] = dict.fromkeys(
        tree.nodes(loop.steps), np.zeros((len(loop.readout), 0))
    )
    for t in reversed(range(loop.steps)):
        for node in tree.nodes(t):
            edges = tree.leaving(node)
            maps[node] = np.sum(
                [e.probability * pull(loop.maps(e), maps[e.target]) for e in edges], axis=0
            )
    return pull(loop.start, maps[tree.root])


def _mean_square(loop: TreeLoop) -> Array:
    from_noise = []

    def pull(link: EdgeMaps, ahead: Array, weight: float) -> Array:
        rows, joint = link.closed(link.width)
        behind = np.vstack([rows, ahead @ joint[: ahead.shape[1]]])
        behind, noise = np.hsplit(behind, [behind.shape[1] - link.n_noise])
        from_noise.append(weight * (noise**2).sum())
        return behind

    # The cost to go at a node is ‖R (η, s)‖², apart from the noise yet to come.
    tree = loop.tree
    factors: dict[Node, Array] = dict.fromkeys(tree.nodes(loop.steps), np.zeros((0, 0)))
    for t in reversed(range(loop.steps)):
        for node in tree.nodes(t):
            rows = [
                np.sqrt(e.probability) * pull(loop.maps(e), factors[e.target], tree.weight(e))
                for e in tree.leaving(node)
            ]
            factors[node] = compress(np.vstack(rows))
    R = pull(loop.start, factors[tree.root], 1.0)
    V = R.T @ R
    V[0, 0] += sum(from_noise)
    return V
