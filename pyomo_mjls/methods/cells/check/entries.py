"""The largest value of each entry of a signal, over all mode paths and ζ, for given cells.

The nominal part is bounded by interval arithmetic: a box for each group of paths is carried forward
in plain numbers (see `nominal.py`). The response adds its own worst case, which the envelopes'
check finds. Their sum is `certified`. For `attained`, a bad path is traced back through the boxes,
and run on the plant's own equations. No cone of the design is used.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.telescoping import telescoped
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.cells.nominal import Nominal
from pyomo_mjls.methods.envelopes.check.batch import PathBatch, affordable
from pyomo_mjls.methods.envelopes.check.entries import worst_path_entries
from pyomo_mjls.problem import Signal, concatenate
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.support.linalg import Array, Indices, Mask
from pyomo_mjls.worst_case.result import WorstPath


def worst_entries(
    controller: Controller, signal: Signal, modes: Mask, upper: Array | None, thorough: bool
) -> list[WorstPath]:
    """Return the largest value of each entry, on the paths whose mode θ_t is among `modes`.

    Here t is the last step that the entry reads. The response's bounds are fitted to the limits
    `upper`, and are infinite unless the check is `thorough`.
    """
    signal = concatenate([signal])  # a scalar becomes a vector
    intervals = _Intervals(controller, Readout.of(signal))
    tops = np.where(modes, intervals.tops, -np.inf)  # by entry and mode, as the next three are
    certified, attained, zeta = _with_response(controller, signal, tops, upper, thorough)

    entries = np.arange(signal.size)
    last_modes = attained.argmax(axis=1)
    zeta = zeta[entries, last_modes]
    paths = intervals.traced(last_modes)
    values = np.where(tops.max(axis=1) > -np.inf, _values(controller, signal, paths, zeta), -np.inf)
    labels = controller.system.chain.labels
    return [
        WorstPath(bound, value, point, np.inf, tuple(labels[i] for i in path))
        for bound, value, point, path in zip(
            certified.max(axis=1), values, zeta, paths.tolist(), strict=True
        )
    ]


def _with_response(
    controller: Controller, signal: Signal, tops: Array, upper: Array | None, thorough: bool
) -> tuple[Array, Array, Array]:
    """Add the response's worst case to tops (entries, modes).

    Return a certified sum, a sum that may be attained, and the ζ at which it may be.
    """
    centre = controller.uncertainty.centre
    if not controller.has_response:
        return tops, tops, np.broadcast_to(centre, (*tops.shape, len(centre)))
    is_single = controller.has_one_response
    response = controller.response(single_path=is_single)
    certified, attained = tops.copy(), tops.copy()
    zeta = np.tile(centre, (*tops.shape, 1))
    m = tops.shape[1]
    # A single response stays in mode 0, which then stands for all.
    served: Sequence[Mask] = [np.ones(m, bool)] if is_single else list(np.eye(m, dtype=bool))
    for mode, own in enumerate(served):
        nominal = tops[:, own].max(axis=1)
        if len(entries := np.flatnonzero(nominal > -np.inf)):
            room = None if upper is None else upper[entries] - nominal[entries]
            rows = signal[entries].without_offset()
            found = worst_path_entries(response, rows, np.arange(m) == mode, room, thorough)
            places = entries[:, None], np.flatnonzero(own)
            certified[places] += np.array([[worst.certified] for worst in found])
            attained[places] += np.array([[worst.attained] for worst in found])
            zeta[places] = np.array([[worst.zeta] for worst in found])
    return certified, attained, zeta


def _values(controller: Controller, signal: Signal, paths: Modes, zeta: Array) -> Array:
    """Return each entry of a signal on its own path, and at its own ζ."""
    values = signal.offset.astype(float)
    keys = np.hstack([paths, zeta])
    _, first, runs = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    terms = signal.matrix.tocoo()
    most = affordable(controller, 1, thorough=False)
    for start in range(0, len(first), most):
        own = first[start : start + most]
        w = PathBatch.run(controller, paths[own], zeta[own, :, None]).w[..., 0]
        run = runs.ravel()[terms.row] - start
        here = (run >= 0) & (run < len(own))
        np.add.at(values, terms.row[here], terms.data[here] * w[run[here], terms.col[here]])
    return values


class _Intervals:
    """The boxes of a controller's nominal state, and the tops of some rows over them.

    Attributes
    ----------
    tops : (rows, modes) array
        A bound on the nominal part of each row, on the paths with each mode in its last step.
    """

    def __init__(self, controller: Controller, readout: Readout) -> None:
        plant = controller.system
        self._controller = controller
        self._nominal = nominal = Nominal(controller)
        self._last = readout.last
        self._terms = telescoped(controller, readout)
        self.tops = np.full((len(readout), plant.chain.n_modes), -np.inf)
        # The branch on which each top is reached.
        self._ends = np.zeros(self.tops.shape, np.intp)
        # For each time and branch: the sides of x_{t+1}, and the rows that are under way.
        self._next_sides: list[Array] = []
        self._sums: list[Array] = []

        sides = (nominal.sides[0] @ (plant.x0 + nominal.start))[None]
        partial_sums = np.zeros((1, 0))
        for step, (rows, weights) in zip(nominal.folding, self._terms, strict=False):
            t = step.time
            sums = self._top(t, weights, sides)
            sums[:, readout.first[rows] < t] += partial_sums[step.sources]
            next_sides = self._top(t, nominal.of_next_state(nominal.sides[t + 1]), sides)
            self._sums.append(sums)
            self._next_sides.append(next_sides)

            ends = readout.last[rows] == t
            for mode in np.unique(step.modes):
                own = np.flatnonzero(step.modes == mode)
                self.tops[rows[ends], mode] = sums[own][:, ends].max(axis=0)
                self._ends[rows[ends], mode] = own[sums[own][:, ends].argmax(axis=0)]
            sides = _largest(next_sides, step.targets)
            partial_sums = _largest(sums[:, ~ends], step.targets)
        self.tops += readout.offset[:, None]

    def traced(self, last_modes: Indices) -> Modes:
        """Return a path for each row that ends in the given mode, and on which the row is large.

        Going back in time, it comes by the branch with the largest top of what the row still reads.
        After the row's last step it takes the likeliest modes.
        """
        nominal = self._nominal
        plant = self._controller.system
        count = len(last_modes)
        paths = np.zeros((count, plant.horizon), np.intp)
        branches = self._ends[np.arange(count), last_modes]
        on_state = np.zeros((count, plant.n_x))  # the weights on x_{t+1} of the later steps
        for t, (rows, weights) in reversed(list(enumerate(self._terms))):
            step = nominal.folding[t]
            if len(later := np.flatnonzero(self._last > t)):
                scores = np.zeros((count, len(step)))
                scores[rows] = self._sums[t].T
                scores = (
                    scores[later] + nominal.on_sides(t + 1, on_state[later]) @ self._next_sides[t].T
                )
                is_parent = nominal.folding[t + 1].mixing[branches[later]].toarray() > 0
                branches[later] = np.where(is_parent, scores, -np.inf).argmax(axis=1)
            live = self._last >= t
            paths[live, t] = step.modes[branches[live]]
            modes = paths[:, t]
            closed_loop = nominal.through_step(t, nominal.of_next_state(np.eye(plant.n_x))).state
            on_state = np.einsum("ri,rij->rj", on_state, closed_loop[modes])
            on_state[rows] += nominal.through_step(t, weights).state[modes[rows], range(len(rows))]
        for t in range(1, plant.horizon):
            over = self._last < t
            paths[over, t] = plant.chain.at(t - 1).argmax(axis=1)[paths[over, t - 1]]
        return paths

    def _top(self, t: int, weights: Array, sides: Array) -> Array:
        """Return the tops (branches, rows) of weights on (x_t, u_t, x_{t+1}), given the boxes."""
        nominal = self._nominal
        step = nominal.folding[t]
        followed = nominal.through_step(t, weights)
        on_sides = nominal.on_sides(t, followed.state)
        added = self._controller.system.drift[t] + nominal.disturbance[t]
        offsets = self._controller.offsets[t][step.decisions]
        tops = np.empty((len(step), len(weights)))
        for mode in np.unique(step.modes):
            own = step.modes == mode
            tops[own] = (
                sides[step.sources[own]] @ on_sides[mode].T
                + offsets[own] @ followed.offset[mode].T
                + followed.added[mode] @ added[mode]
            )
        return tops


def _largest(values: Array, groups: Indices) -> Array:
    """Return the largest of the rows of each group, entry by entry."""
    largest = np.full((groups.max() + 1, values.shape[1]), -np.inf)
    np.maximum.at(largest, groups, values)
    return largest
