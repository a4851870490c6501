"""The largest value of each entry of a signal, over all mode paths and all ζ."""

from __future__ import annotations

import math

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.envelopes.check.bundle import Bundle, affordable, over_the_set
from pyomo_mjls.methods.envelopes.check.certificates import certify_entries
from pyomo_mjls.problem import MarkovChain, Signal, concatenate
from pyomo_mjls.scenario_tree.paths import (
    Modes,
    all_paths,
    count_paths,
    next_chances,
    step_chances,
)
from pyomo_mjls.support.linalg import Array, Mask
from pyomo_mjls.worst_case.result import WorstPath

_SAMPLES = 128
_ROUNDS = 12
"""The search starts from so many random paths, and changes a mode at most so many times."""


def worst_path_entries(
    controller: Controller, signal: Signal, modes: Mask, upper: Array | None, thorough: bool
) -> list[WorstPath]:
    """Return the largest value of each entry, on the paths whose last step for it is among `modes`.

    All paths are listed if they are few. Otherwise a search gives `attained`, and envelopes that
    are fitted to the bounds `upper` give `certified`.
    """
    plant = controller.system
    uncertainty = controller.uncertainty
    search = _Search(controller, concatenate([signal]), modes)
    steps = int(search.last.max()) + 1
    room = affordable(controller, 1 + uncertainty.size, thorough=thorough)
    certified = np.full(signal.size, math.inf)
    factor = math.inf
    if count_paths(plant.chain, steps) <= room:
        bounds = search.consider(_all_paths(plant.chain, steps, plant.horizon), exhaust=thorough)
        if thorough:
            certified = bounds
            factor = 1.0
    else:
        search.consider(_random_paths(plant.chain, plant.horizon, room))
        for _ in range(_ROUNDS if thorough else 1):
            if not search.improve(thorough):
                break
        if thorough:
            certified = certify_entries(controller, search.signal, modes, upper)
    labels = plant.chain.labels
    return [
        WorstPath(bound, value, uncertainty.at(xi), factor, tuple(labels[i] for i in path))
        for bound, value, xi, path in zip(
            certified, search.values, search.points, search.paths, strict=True
        )
    ]


class _Search:
    """The worst path and ξ found so far for each entry of a signal, and the value there."""

    def __init__(self, controller: Controller, signal: Signal, when: Mask) -> None:
        self.controller = controller
        self.signal = signal
        self.when = when
        self.last = Readout.of(signal).last
        self.values = np.full(signal.size, -math.inf)
        self.points = np.zeros((signal.size, controller.uncertainty.size))
        self.paths = np.zeros((signal.size, controller.system.horizon), np.intp)

    def consider(self, paths: Modes, *, exhaust: bool = False) -> Array:
        """Try some paths, each at its worst ξ, and return a bound on every entry over them.

        A box around the set ranks the paths, since the set itself may take a solve for each.
        """
        region = self.controller.uncertainty.region
        entries = np.arange(self.signal.size)
        rows = Bundle.run(self.controller, paths, over_the_set(self.controller)).values(self.signal)
        ends = [rows[..., 1:] * end for end in region.extent]
        bounds = rows[..., 0] + np.maximum(*ends).sum(axis=2)
        bounds[~self.when[paths[:, self.last]]] = -math.inf
        order = np.argsort(-bounds, axis=0, kind="stable")
        done = 0
        while done < len(paths) and (exhaust or not done):
            batch = order[done : 4 * done + 2]
            done = 4 * done + 2
            rank, entry = np.nonzero(bounds[batch, entries] > self.values)
            if not len(entry):
                break
            path = batch[rank, entry]
            slopes, same = np.unique(rows[path, entry, 1:], axis=0, return_inverse=True)
            rises, points = (part[same.ravel()] for part in region.support(slopes))
            bounds[path, entry] = rows[path, entry, 0] + rises
            values = rows[path, entry, 0] + (rows[path, entry, 1:] * points).sum(axis=1)
            better = np.flatnonzero(values > self.values[entry])
            better = better[np.argsort(values[better])]  # the last of equal indices is kept
            self.values[entry[better]] = values[better]
            self.points[entry[better]] = points[better]
            self.paths[entry[better]] = paths[path[better]]
        return bounds.max(axis=0)

    def improve(self, thorough: bool) -> bool:
        """Change the one mode of each entry's path that raises it most. Say whether any rose."""
        controller = self.controller
        chain = self.controller.system.chain
        before = self.values.copy()
        open_to = (np.arange(self.paths.shape[1]) <= self.last[:, None]) & (before > -math.inf)[
            :, None
        ]
        entry, t, mode = np.nonzero(
            open_to[..., None] & (self.paths[..., None] != np.arange(chain.n_modes))
        )
        room = affordable(controller, 1, thorough=thorough) // 4
        latest = np.argsort(self.last[entry] - t, kind="stable")[:room]
        entry, paths = entry[latest], self.paths[entry[latest]]
        paths[np.arange(len(paths)), t[latest]] = mode[latest]
        keep = step_chances(chain, paths).all(axis=1)
        keep &= self.when[paths[np.arange(len(paths)), self.last[entry]]]
        if not keep.any():
            return False
        entry = entry[keep]
        paths = paths[keep]
        zeta = controller.uncertainty.at(self.points)[entry, :, None]
        w = Bundle.run(controller, paths, zeta).w[..., 0]
        values = self.signal.matrix[entry].multiply(w).sum(axis=1) + self.signal.offset[entry]
        rising = np.flatnonzero(values > before[entry] + 1e-9 * abs(before[entry]))
        rising = rising[np.argsort(-values[rising])]
        best = rising[np.unique(entry[rising], return_index=True)[1]]
        most = affordable(controller, 1 + controller.uncertainty.size, thorough=thorough)
        if len(best):
            self.consider(paths[best[:most]])
        return bool((self.values > before).any())


def _all_paths(chain: MarkovChain, steps: int, horizon: int) -> Modes:
    """Return all paths over the first steps, each continued by its likeliest modes."""
    paths = all_paths(chain, steps)
    for _ in range(steps, horizon):
        paths = np.column_stack([paths, next_chances(chain, paths).argmax(axis=1)])
    return paths


def _random_paths(chain: MarkovChain, horizon: int, room: int) -> Modes:
    """Return paths that pass through every mode at every time, however unlikely that is.

    Worst cases tend to stay in one mode, so the paths change theirs at rates from never to always.
    """
    random = np.random.default_rng(0)
    reachable = chain.reachable(horizon)
    follows = [chain.at(t) > 0 for t in range(horizon - 1)]

    def draw(allowed: Mask, present: Modes, changes: Array) -> Modes:
        scores = allowed * (1 + random.random(allowed.shape))
        scores[np.arange(len(present)), present] *= 1 + (random.random(len(present)) >= changes)
        return scores.argmax(axis=1)

    paths = np.empty((0, horizon), np.intp)
    covered = np.zeros_like(reachable)
    while (reachable & ~covered).any():
        missing = np.argwhere(reachable & ~covered)[::-1]
        times, modes = missing[np.arange(max(min(room, _SAMPLES), 1)) % len(missing)].T
        changes = np.linspace(0, 1, len(times)) ** 2
        new = np.repeat(modes[:, None], horizon, axis=1)
        for t in reversed(range(horizon - 1)):
            drawn = draw(follows[t].T[new[:, t + 1]] & reachable[t], new[:, t + 1], changes)
            new[:, t] = np.where(t < times, drawn, modes)
        for t in range(1, horizon):
            new[:, t] = np.where(
                t > times, draw(follows[t - 1][new[:, t - 1]], new[:, t - 1], changes), new[:, t]
            )
        paths = np.vstack([paths, new])
        covered[np.arange(horizon), new] = True
    return paths
