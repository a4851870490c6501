"""Many mode paths at once, run through the plain equations of the plant and the controller.

On a fixed path θ_0..θ_{N-1}, with the matrices of time t and mode θ_t, the closed loop is linear:

    v_t     = C (x_t - x̂_t) + Dd d_t + Ds e_t + bias - output offset       the purified output
    u_t     = F x̂_t + h + H (recent v)                              h, H switch on recent modes
    x_{t+1} = A x_t + B u_t + drift + Bd d_t + Bs e_t
    x̂_{t+1} = A x̂_t + B u_t + L v_t + state offset                  the controller's model copy

ζ stacks the uncertain part of x_0 and the disturbances d_t, and is affine in ξ, the coordinates of
its set. e_t is white noise. F and L are a fixed feedback and observer gain, and the offsets are the
known terms that the copy adds. Each quantity is kept as a row of coefficients on some *sources*,
such as (1, ξ, noise), so one run serves all their values.

Nothing here uses the design's scenario tree or its bounds on the state. So what the searches in
`entries.py` and `outcomes.py` find with this module is an independent check on the design.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_mjls.control.controller import Controller
from pyomo_mjls.problem import Signal
from pyomo_mjls.problem.reading.arrays import psd_factor
from pyomo_mjls.scenario_tree.folding import report_at
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.support.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class PathBatch:
    """Runs whose every entry is a row over some sources, of which the first is the constant 1.

    Attributes
    ----------
    controller : Controller
    zeta : (paths or 1, n_zeta, sources) array
    noise : (N n_e, sources) array
        The white noises e_0..e_{N-1}.
    modes : (paths, N) array of int
    w : (paths, columns of the trajectory, sources) array
        All states and inputs, as far as they have been filled in.
    estimate, v : (paths, n_x, sources) and (paths, N, n_y, sources) arrays
        The present x̂, and all v_t.
    cells : (paths,) array of int
        The present cell, which is 0 if the policy has none.
    """

    controller: Controller
    zeta: Array
    noise: Array
    modes: Modes
    w: Array
    estimate: Array
    v: Array
    cells: Indices

    @classmethod
    def start(
        cls, controller: Controller, modes: Modes, zeta: Array, *, noisy: bool = False
    ) -> PathBatch:
        """Return runs at time 0. Each noise is a further source if `noisy`, and else zero."""
        plant = controller.system
        root = psd_factor(plant.x0_cov)  # root'root = x0_cov, and the first noises drive its rows
        n_noise = len(root) + plant.horizon * plant.n_e
        given = zeta.shape[2]
        width = given + n_noise if noisy else given
        zeta = np.pad(zeta, [(0, 0), (0, 0), (0, width - given)])
        noise = np.eye(n_noise, width, given)  # (0, I), which is all zero if width == given
        w, estimate = (np.zeros((len(modes), n, width)) for n in (plant.layout.width, plant.n_x))
        w[:, : plant.n_x] = zeta[:, : plant.n_x] + root.T @ noise[: len(root)]
        w[:, : plant.n_x, 0] += plant.x0
        estimate[:, :, 0] = controller.model_copy.offsets.start
        v = np.zeros((len(modes), plant.horizon, plant.n_y, width))
        cells = np.zeros(len(modes), np.intp)
        return cls(controller, zeta, noise[len(root) :], modes, w, estimate, v, cells)

    @classmethod
    def run(cls, controller: Controller, modes: Modes, zeta: Array) -> PathBatch:
        """Return whole runs without noise."""
        batch = cls.start(controller, modes, zeta)
        for t in range(controller.system.horizon):
            batch.advance(t)
        return batch

    def advance(self, t: int) -> None:
        """Fill in v_t, u_t and x_{t+1}, and move the estimate on, all in place."""
        plant = self.controller.system
        copy = self.controller.model_copy
        at = (t, self.modes[:, t])
        one = np.eye(1, self.w.shape[2])  # the constant 1, as a row over the sources
        x = self.w[:, plant.layout.x(t)]
        d = self.zeta[:, plant.layout.d(t)]
        e = self.noise[t * plant.n_e : (t + 1) * plant.n_e]
        self.v[:, t] = v = (
            plant.C[at] @ (x - self.estimate)
            + plant.Dd[at] @ d
            + plant.Ds[at] @ e
            + (plant.bias[at] - copy.offsets.output[at])[..., None] * one
        )
        bands = self._bands(t)
        first = self.controller.information.outputs_read(t).start
        read = self.v[:, first : t + 1].reshape(len(x), -1, one.size)
        u = copy.feedback[at] @ self.estimate + bands[..., :1] * one + bands[..., 1:] @ read
        if (folding := self.controller.folding) is not None:
            reports = report_at(self.controller.information, self.modes, t)
            u[..., 0] += self.controller.cell_offset(t, self.cells, reports)
            self.cells[:] = folding[t].table[self.cells, reports]
        Bu = plant.B[at] @ u
        self.w[:, plant.layout.u(t)] = u
        self.w[:, plant.layout.x(t + 1)] = (
            plant.A[at] @ x
            + Bu
            + plant.drift[at][..., None] * one
            + plant.Bd[at] @ d
            + plant.Bs[at] @ e
        )
        self.estimate[:] = (
            plant.A[at] @ self.estimate
            + Bu
            + copy.observer[at] @ v
            + copy.offsets.state[at][..., None] * one
        )

    def values(self, signal: Signal) -> Array:
        """Return a signal in each run, with shape (paths, entries, sources)."""
        count, height, width = self.w.shape
        side_by_side = self.w.swapaxes(0, 1).reshape(height, -1)
        values = (signal.matrix @ side_by_side).reshape(-1, count, width)
        values[:, :, 0] += signal.offset[:, None]
        return values.swapaxes(0, 1)

    def mixed(self, weights: sparse.csr_array, modes: Modes) -> PathBatch:
        """Return the runs ``weights @ these``, with new `modes`.

        All runs must share one ζ, and those that are mixed must share their cell.
        """
        w, estimate, v = (combine(weights, part) for part in (self.w, self.estimate, self.v))
        cells = self.cells[weights.indices[weights.indptr[:-1]]]
        return replace(self, modes=modes, w=w, estimate=estimate, v=v, cells=cells)

    def _bands(self, t: int) -> Array:
        """Return the gains [h, H] of time t for each run, which depend on its recent modes."""
        information = self.controller.information
        # The span is the memory plus the mode delay. A window is what the gains see of these modes.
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
    # Number the rows by one more column at a time, so that the keys cannot overflow.
    for column in table.T:
        _, first, which = np.unique(
            which * (column.max() + 1) + column, return_index=True, return_inverse=True
        )
    return first, which


def over_the_set(controller: Controller) -> Array:
    """Return ζ as a row over the sources (1, ξ), for all paths alike."""
    uncertainty = controller.uncertainty
    return np.column_stack([uncertainty.centre, uncertainty.sparse_basis.toarray()])[None]


def affordable(controller: Controller, sources: int, *, thorough: bool) -> int:
    """Return how many runs fit into a second's work, or into a few hundredths if not thorough."""
    plant = controller.system
    # The work is about the count of numbers that a run stores.
    size = (plant.layout.width + plant.horizon * plant.n_y) * sources
    return max((10_000_000 if thorough else 500_000) // size, 1)
