"""Many mode paths at once, run through the plain equations of the plant and the controller.

Nothing here uses the folded tree or the envelopes, so what it finds is a check on both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_mjls.control.controller import Controller
from pyomo_mjls.problem import Signal
from pyomo_mjls.problem.reading.arrays import psd_factor
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Bundle:
    """Runs whose every entry is a row over some sources, of which the first is the constant 1.

    Attributes
    ----------
    zeta : (paths or 1, n_zeta, sources) array
    noise : (noises, sources) array
        The white noise behind s_0, and then e_0..e_{N-1}.
    modes : (paths, N) array of int
    w : (paths, columns of the trajectory, sources) array
    estimate, v : (paths, n_x, sources) and (paths, N, n_y, sources) arrays
    """

    controller: Controller
    zeta: Array
    noise: Array
    modes: Modes
    w: Array
    estimate: Array
    v: Array

    @classmethod
    def start(
        cls, controller: Controller, modes: Modes, zeta: Array, *, noisy: bool = False
    ) -> Bundle:
        """Return runs at time 0. Each noise is a further source if `noisy`, and else zero."""
        plant = controller.system
        root = psd_factor(controller.system.x0_cov)
        n_noise = len(root) + plant.horizon * plant.n_e
        given = zeta.shape[2]
        count = len(modes)
        width = given + n_noise * noisy
        zeta = np.pad(zeta, [(0, 0), (0, 0), (0, width - given)])
        noise = np.eye(n_noise, width, given)
        w, estimate = (np.zeros((count, n, width)) for n in (plant.layout.width, plant.n_x))
        w[:, : plant.n_x] = zeta[:, : plant.n_x] + root.T @ noise[: len(root)]
        w[:, : plant.n_x, 0] += plant.x0
        estimate[:, :, 0] = controller.model_copy.offsets.start
        v = np.zeros((count, plant.horizon, plant.n_y, width))
        return cls(controller, zeta, noise[len(root) :], modes, w, estimate, v)

    @classmethod
    def run(cls, controller: Controller, modes: Modes, zeta: Array) -> Bundle:
        """Return whole runs without noise."""
        bundle = cls.start(controller, modes, zeta)
        for t in range(controller.system.horizon):
            bundle.advance(t)
        return bundle

    def advance(self, t: int) -> None:
        """Fill in u_t and x_{t+1}."""
        plant = self.controller.system
        copy = self.controller.model_copy
        at = (t, self.modes[:, t])
        layout = plant.layout
        one = np.eye(1, self.w.shape[2])
        x = self.w[:, layout.x(t)]
        d = self.zeta[:, layout.d(t)]
        e = self.noise[t * plant.n_e : (t + 1) * plant.n_e]
        self.v[:, t] = v = (
            plant.C[at] @ (x - self.estimate)
            + plant.Dd[at] @ d
            + plant.Ds[at] @ e
            - copy.offsets.output[at][..., None] * one
        )
        bands = self._bands(t)
        first = self.controller.information.outputs_read(t).start
        read = self.v[:, first : t + 1].reshape(len(x), -1, one.size)
        u = copy.feedback[at] @ self.estimate + bands[..., :1] * one + bands[..., 1:] @ read
        pushed = plant.B[at] @ u
        self.w[:, layout.u(t)] = u
        self.w[:, layout.x(t + 1)] = (
            plant.A[at] @ x
            + pushed
            + plant.drift[at][..., None] * one
            + plant.Bd[at] @ d
            + plant.Bs[at] @ e
        )
        self.estimate[:] = (
            plant.A[at] @ self.estimate
            + pushed
            + copy.observer[at] @ v
            + copy.offsets.state[at][..., None] * one
        )

    def values(self, signal: Signal) -> Array:
        """Return a signal in each run, with shape (paths, entries, sources)."""
        count, height, width = self.w.shape
        values = (signal.matrix @ self.w.swapaxes(0, 1).reshape(height, -1)).reshape(
            -1, count, width
        )
        values[:, :, 0] += signal.offset[:, None]
        return values.swapaxes(0, 1)

    def mixed(self, weights: sparse.csr_array, modes: Modes) -> Bundle:
        """Return runs that are linear combinations of these, which all have the same ζ."""
        w, estimate, v = (combine(weights, part) for part in (self.w, self.estimate, self.v))
        return replace(self, modes=modes, w=w, estimate=estimate, v=v)

    def _bands(self, t: int) -> Array:
        information = self.controller.information
        recent = self.modes[:, max(t - information.span, 0) : t + 1]
        first, which = distinct_rows(recent)
        windows = (information.window(path) for path in recent[first].tolist())
        return np.array([self.controller.band(t, window) for window in windows])[which]


def combine(weights: sparse.csr_array, array: Array) -> Array:
    """Return linear combinations along the first axis of an array."""
    return (weights @ array.reshape(len(array), -1)).reshape(weights.shape[0], *array.shape[1:])


def distinct_rows(table: Modes) -> tuple[Modes, Modes]:
    """Return where each distinct row of small integers first stands, and which one each row is."""
    which = np.zeros(len(table), np.intp)
    for column in table.T:
        _, first, which = np.unique(which * (column.max() + 1) + column, True, True)
    return first, which


def over_the_set(controller: Controller) -> Array:
    """Return ζ as a row over the sources (1, ξ), for all paths alike."""
    uncertainty = controller.uncertainty
    return np.column_stack([uncertainty.centre, uncertainty.sparse_basis.toarray()])[None]


def affordable(controller: Controller, sources: int, *, thorough: bool) -> int:
    """Return how many runs fit into a second's work, or into a few hundredths if not thorough."""
    plant = controller.system
    size = (plant.layout.width + plant.horizon * plant.n_y) * sources
    return max((10_000_000 if thorough else 500_000) // size, 1)
