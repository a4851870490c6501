"""The two states, s and η, joined along every edge of the scenario tree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from pyomo_mjls.closed_loop.coordinates import ClosedLoop, StepMaps
from pyomo_mjls.closed_loop.readout import Readout, Stage
from pyomo_mjls.conic.affine import Affine, block_diagonal
from pyomo_mjls.problem.policies.gains import Gains
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.tree import Edge, Node, Window
from pyomo_mjls.support.linalg import Indices, Mask


@dataclass(frozen=True, eq=False)
class Link:
    """One edge, as maps of s and of q = (η, e), with e the white noise of this step.

    ::

        (finished rows, s') = state s + (control @ inputs + exogenous) q
                         η' = eta q

    Only ``inputs`` holds the policy, and ``state`` is constant: that is what keeps designs convex.
    """

    finished: Indices
    state: Array
    control: Array
    inputs: Affine
    exogenous: Affine
    eta: sparse.csr_array
    n_noise: int

    @property
    def n_eta(self) -> int:
        """The length of η."""
        return self.eta.shape[1] - self.n_noise

    def forcing(self, weights: Array) -> Affine:
        """Return the coefficients of q in ``weights @ (finished rows, s')``."""
        return (weights @ self.control) @ self.inputs + weights @ self.exogenous

    def joint(self) -> tuple[Array, Array]:
        """Return the finished rows and (s', η'), as matrices over (s, η, noise)."""
        forced = self.control @ self.inputs.constant() + self.exogenous.constant()
        rows, s = np.split(np.hstack([self.state, forced]), [len(self.finished)])
        eta = np.hstack([np.zeros((self.eta.shape[0], self.state.shape[1])), self.eta.toarray()])
        return rows, np.vstack([s, eta])


class Network:
    """A readout of a closed loop, under gains that are numbers or decision variables.

    Parameters
    ----------
    loop : ClosedLoop
    readout : Readout
    gains : callable
        Gives [h_t, H_t,0 .. H_t,t] for a time and a window.
    known : callable
        Turns a vector of numbers and symbols into a column.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        readout: Readout,
        gains: Callable[[int, Window], Affine],
        known: Callable[[NDArray[Any]], Affine],
    ) -> None:
        self.loop = loop
        self.tree = loop.tree
        self.readout = readout
        self.steps = readout.steps
        self._gains = gains
        self._known = known
        self._stages: dict[StepMaps, tuple[Stage, Affine]] = {}

    @classmethod
    def numeric(cls, loop: ClosedLoop, readout: Readout, gains: Gains) -> Network:
        """Return the network of a given policy."""
        return cls(
            loop,
            readout,
            lambda t, window: Affine.of(gains[t, window]),
            lambda vector: Affine.of(vector[:, None]),
        )

    @cached_property
    def start(self) -> Link:
        """The link into the root. It starts from no s, and from (1, ξ) in the place of η."""
        start = self.loop.into_root
        plant = self.loop.system
        height = plant.n_x + len(self.readout.accumulating(0))
        width = start.push.shape[1]
        x0 = self._known(plant.x0) @ np.eye(1, width) + start.push
        return Link(
            finished=np.empty(0, np.intp),
            state=np.zeros((height, 0)),
            control=np.zeros((height, 0)),
            inputs=Affine.zeros(0, width),
            exogenous=np.eye(height, plant.n_x) @ x0,
            eta=start.eta,
            n_noise=width - 1 - self.loop.uncertainty.size,
        )

    def link(self, edge: Edge) -> Link:
        """Return the maps along an edge."""
        step = self.loop.along(edge)
        if step not in self._stages:
            self._stages[step] = self._stage(edge.time, edge.mode, step)
        stage, exogenous = self._stages[step]
        inputs = self._gains(edge.time, edge.window) @ step.regressors
        n_e = self.loop.system.n_e
        return Link(stage.finished, stage.state, stage.control, inputs, exogenous, step.eta, n_e)

    def nonzero(self, node: Node) -> Mask:
        """Say which entries of η can differ from zero at a node."""
        return self.loop.nonzero[node]

    def _stage(self, t: int, mode: int, step: StepMaps) -> tuple[Stage, Affine]:
        plant = self.loop.system
        readout = self.readout
        at = (t, mode)
        stage = readout.stage(t, mode, plant.A[at], plant.B[at], self.loop.feedback[at])
        rows = stage.finished
        one = np.eye(1, step.push.shape[1])
        exogenous = Affine.of(stage.control @ step.correction + stage.push @ step.push)
        to_rows = np.eye(len(stage.state), len(rows)) * readout.weights[rows]
        for matrix, vector in (stage.push, plant.drift[at]), (to_rows, readout.offset[rows]):
            column = self._known(vector)
            if len(column.values):
                exogenous += matrix @ column @ one
        return stage, exogenous


class Copies(Network):
    """The sum over a of row a, read from copy a of the loop, without noise.

    The k copies share the modes and the gains, and each has a (1, ξ) of its own. So the mean
    square of this one row is the second moment of all k (1 + n) entries of the response to (1, ξ).
    All rows of the readout must finish together, and there must be a ξ.
    """

    @cached_property
    def start(self) -> Link:
        """The link into the root."""
        return self._copied(super().start)

    def link(self, edge: Edge) -> Link:
        """Return the maps along an edge."""
        return self._copied(super().link(edge))

    def nonzero(self, node: Node) -> Mask:
        """Say which entries of η can differ from zero at a node."""
        return np.tile(super().nonzero(node), len(self.readout))

    def _copied(self, link: Link) -> Link:
        k = len(self.readout)
        n_rows = len(link.finished)
        n_eta = link.n_eta
        outputs = np.eye(k * len(link.state)).reshape(k, len(link.state), -1)
        summed = outputs[link.finished, np.arange(n_rows)].sum(axis=0, keepdims=True)
        keep = np.vstack([summed[:n_rows], *outputs[:, n_rows:]])
        return Link(
            finished=link.finished[:1],
            state=keep @ linalg.block_diag(*[link.state] * k),
            control=keep @ linalg.block_diag(*[link.control] * k),
            inputs=block_diagonal([link.inputs[:, :n_eta]] * k),
            exogenous=keep @ block_diagonal([link.exogenous[:, :n_eta]] * k),
            eta=sparse.csr_array(sparse.block_diag([link.eta[:, :n_eta]] * k)),
            n_noise=0,
        )
