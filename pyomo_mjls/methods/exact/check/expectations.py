"""Exact expectations under given gains, as functions of the disturbance, in polynomial time.

The results are linear or quadratic in z = (1, ξ), where the disturbance is ζ = centre + basis ξ.
(This z is not the initial state's part of ζ.) Each comes from a backward recursion over the
scenario tree, on the closed loop's whole state: η, which no gain moves, and s, which the gains do.
₊ marks the target of an edge. The *rows* are the affine functions of the trajectory whose moments
are sought, and an edge *finishes* those that read no later step.

With e the edge's white noise, `EdgeMaps.closed` gives the finished rows and (η₊, s₊) as matrices
over (η, s, e). The edge ``loop.start`` leads into the root from (z, the noise in x_0). The
recursions share these maps with the design, but none of its algebra, so each checks the other.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.problem import Form, Signal, concatenate
from pyomo_mjls.support.factors import compress
from pyomo_mjls.support.linalg import Array

_FEW_SWEEPS = 8
"""So many signals get a sweep of their own, which is cheaper than one for the whole trajectory."""


@dataclass
class _EarlierSweeps:
    """How many means a controller has been asked for, and that of its trajectory, once known."""

    count: int = 0
    trajectory: Array | None = None


_EARLIER: WeakKeyDictionary[Controller, _EarlierSweeps] = WeakKeyDictionary()


def average_form(controller: Controller, form: Form) -> Array:
    """Return the symmetric V with E[form] = z'V z (Proposition 5 of the paper)."""
    squares, linear = Readout.of_form(form, controller.system)
    V = _mean_square(TreeLoop.of(controller, squares))
    return with_linear_terms(V, _mean(TreeLoop.of(controller, linear)).sum(axis=0))


def with_linear_terms(V: Array, c: Array) -> Array:
    """Return the symmetric matrix of z'V z + c'z, which is a quadratic form since z[0] = 1."""
    half = np.pad(c[None] / 2, [(0, len(c) - 1), (0, 0)])  # in the first row
    return V + half + half.T


def mean_response(controller: Controller, signal: Signal) -> Array:
    """Return M with E[signal] = M z (Proposition 4 of the paper).

    A model may have a specification for every step. So once a controller has had `_FEW_SWEEPS`,
    one more gives the mean of its whole trajectory, from which all later signals are read.
    """
    earlier = _EARLIER.setdefault(controller, _EarlierSweeps())
    earlier.count += 1
    if earlier.count <= _FEW_SWEEPS:
        return _mean(TreeLoop.of(controller, Readout.of(signal)))
    if earlier.trajectory is None:
        trajectory = concatenate([controller.system.x, controller.system.u])
        earlier.trajectory = _mean(TreeLoop.of(controller, Readout.of(trajectory)))
    M = signal.matrix @ earlier.trajectory
    M[:, 0] += signal.offset
    return M


def covariance_response(controller: Controller, signal: Signal) -> Array:
    """Return Γ with Cov(signal)[a, b] = z'Γ[a, :, b, :] z, over both modes and noise."""
    loop = TreeLoop.of(controller, Readout.of(signal).without_offset())
    tree = loop.tree
    from_noise = np.zeros((signal.size, signal.size))

    def step_back(maps: EdgeMaps, ahead: Array, probability: float) -> Array:
        """Carry a mean map and its deviations back over an edge, and add its noise's share.

        `probability` is that of taking the edge in a run, not that given its source.
        """
        behind, noise = _step_back(maps, ahead)
        from_noise[:] += probability * np.einsum("rae,rbe->ab", noise, noise)
        return behind

    # Given a node, the map from (η, s) to the signal is random. We hold its mean, and deviations
    # whose outer products add up to its covariance; no large mean is ever subtracted.
    to_go = dict.fromkeys(tree.nodes(loop.steps), np.zeros((1, signal.size, 0)))
    for t in reversed(range(loop.steps)):
        for node in tree.nodes(t):
            branches = [
                (e.probability, step_back(loop.maps(e), to_go[e.target], tree.weight(e)))
                for e in tree.leaving(node)
            ]
            mean = sum(p * stack[:1] for p, stack in branches)
            for _, stack in branches:
                stack[:1] -= mean  # an edge's own mean becomes one more deviation
            deviations = np.concatenate([np.sqrt(p) * stack for p, stack in branches])
            # An equivalent set of deviations, no more in number than each has entries.
            fewer = compress(deviations.reshape(len(deviations), -1))
            to_go[node] = np.concatenate([mean, fewer.reshape(-1, *deviations.shape[1:])])
        to_go = {node: to_go[node] for node in tree.nodes(t)}  # no later node is read again
    deviations = step_back(loop.start, to_go[tree.root], 1.0)[1:]
    covariance = np.tensordot(deviations, deviations, axes=(0, 0))
    covariance[:, 0, :, 0] += from_noise
    return covariance


def _step_back(maps: EdgeMaps, ahead: Array) -> list[Array]:
    """Turn maps from (η₊, s₊) to the k rows into maps from (η, s), and maps from the edge's noise.

    `ahead` is a stack (count, k, length of the state), and the length is zero after the last step.
    Its first map is the mean, which also gains the rows that the edge finishes.
    """
    rows, transition = maps.closed(maps.width)
    behind = ahead @ transition[: ahead.shape[-1]]
    behind[0, maps.finished] += rows
    return np.split(behind, [behind.shape[-1] - maps.n_noise], axis=-1)


def _mean(loop: TreeLoop) -> Array:
    """Return M with E[rows] = M z, from the mean map from (η, s) to the rows at each node."""
    tree = loop.tree
    to_go = dict.fromkeys(tree.nodes(loop.steps), np.zeros((1, len(loop.readout), 0)))
    for t in reversed(range(loop.steps)):
        for node in tree.nodes(t):
            terms = [
                e.probability * _step_back(loop.maps(e), to_go[e.target])[0]
                for e in tree.leaving(node)
            ]
            to_go[node] = np.sum(terms, axis=0)
        to_go = {node: to_go[node] for node in tree.nodes(t)}
    (mean,), _ = _step_back(loop.start, to_go[tree.root])
    return mean


def _mean_square(loop: TreeLoop) -> Array:
    """Return V with E‖rows‖² = z'V z.

    The cost to go at a node is ‖R (η, s)‖², apart from the noise yet to come.
    """
    from_noise = []

    def step_back(maps: EdgeMaps, R: Array, probability: float) -> Array:
        """Return R given an edge, from that of its target, and record the cost of its noise."""
        rows, transition = maps.closed(maps.width)
        behind = np.vstack([rows, R @ transition[: R.shape[1]]])
        behind, noise = np.hsplit(behind, [behind.shape[1] - maps.n_noise])
        from_noise.append(probability * (noise**2).sum())
        return behind

    tree = loop.tree
    factors = dict.fromkeys(tree.nodes(loop.steps), np.zeros((0, 0)))
    for t in reversed(range(loop.steps)):
        for node in tree.nodes(t):
            rows = [
                np.sqrt(e.probability) * step_back(loop.maps(e), factors[e.target], tree.weight(e))
                for e in tree.leaving(node)
            ]
            factors[node] = compress(np.vstack(rows))  # the same R'R, in fewer rows
        factors = {node: factors[node] for node in tree.nodes(t)}
    R = step_back(loop.start, factors[tree.root], 1.0)
    V = R.T @ R
    V[0, 0] += sum(from_noise)
    return V
