"""The largest value of each entry of a signal, over all mode paths and all ζ, for given gains.

This checks a limit that must hold on every path. A signal is affine in the trajectory, and the
uncertain vector is ζ = centre + basis ξ. On one path an entry is affine in ξ, with the noise at its
mean, so the support function of the set of ξ gives its worst case. What is hard is the number of
paths. A check that is not `thorough` tries fewer of them, and certifies nothing.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.envelopes.check.batch import PathBatch, affordable, over_the_set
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
from pyomo_mjls.support.tolerances import SAME_VALUE
from pyomo_mjls.worst_case.result import WorstPath

_SAMPLES = 128
_ROUNDS = 12
"""Random starting paths are drawn so many at a time, and improved in at most so many rounds."""


def worst_path_entries(
    controller: Controller, signal: Signal, modes: Mask, upper: Array | None, thorough: bool
) -> list[WorstPath]:
    """Return the largest value of each entry, on the paths whose mode θ_t is among `modes`.

    Here t is the last step that the entry reads. All paths are listed if they are few. Otherwise a
    search gives the value `attained`, and the bound `certified` comes from envelopes: affine bounds
    on the state that many paths share, which are fitted to the limits `upper`.
    """
    plant = controller.system
    uncertainty = controller.uncertainty
    search = _Search(controller, concatenate([signal]), modes)  # a scalar becomes a vector
    steps = int(search.last.max()) + 1
    max_runs = affordable(controller, 1 + uncertainty.size, thorough=thorough)
    is_listed = count_paths(plant.chain, steps) <= max_runs
    if is_listed:
        certified = search.consider(_all_paths(plant.chain, steps, plant.horizon), exhaust=thorough)
    else:
        search.consider(_random_paths(plant.chain, plant.horizon, max_runs))
        for _ in range(_ROUNDS if thorough else 1):
            if not search.improve(thorough):
                break
    if not thorough:
        certified = np.full(signal.size, np.inf)
    elif not is_listed:
        certified = certify_entries(controller, search.signal, modes, upper)
    factor = 1.0 if thorough and is_listed else np.inf  # 1 says that the bound is exact
    paths = [tuple(plant.chain.labels[i] for i in path) for path in search.paths]
    return [
        WorstPath(bound, value, uncertainty.at(xi), factor, path)
        for bound, value, xi, path in zip(
            certified, search.values, search.points, paths, strict=True
        )
    ]


class _Search:
    """The worst path and ξ found so far for each entry of a signal, and the value there.

    `last` is the step t that completes each entry. A path counts for the entry only if θ_t is among
    the modes `when`.
    """

    def __init__(self, controller: Controller, signal: Signal, when: Mask) -> None:
        self.controller = controller
        self.signal = signal
        self.when = when
        self.last = Readout.of(signal).last
        self.values = np.full(signal.size, -np.inf)
        self.points = np.zeros((signal.size, controller.uncertainty.size))
        self.paths = np.zeros((signal.size, controller.system.horizon), np.intp)

    def consider(self, paths: Modes, *, exhaust: bool = False) -> Array:
        """Try some paths, each at its worst ξ, and return a bound on every entry over them.

        This is branch and bound. A box around the set ranks the paths, since the set itself may
        take a solve for each. They are then tried in growing batches, as long as one can beat the
        best value. Without `exhaust`, only the first batch is.
        """
        region = self.controller.uncertainty.region
        zeta = over_the_set(self.controller)
        rows = PathBatch.run(self.controller, paths, zeta).values(self.signal)
        # `rows` has shape (paths, entries, 1 + len(ξ)): each entry as a function of (1, ξ).
        # `extent` has the lower and the upper ends of the box.
        ends = [rows[..., 1:] * end for end in region.extent]
        bounds = rows[..., 0] + np.maximum(*ends).sum(axis=2)
        bounds[~self.when[paths[:, self.last]]] = -np.inf  # these paths do not count for the entry
        order = np.argsort(-bounds, axis=0, kind="stable")
        done = 0
        while done < len(paths) and (exhaust or not done):
            batch = order[done : 4 * done + 2]
            done += len(batch)
            rank, entry = np.nonzero(np.take_along_axis(bounds, batch, axis=0) > self.values)
            if not len(entry):
                break
            path = batch[rank, entry]
            # For each distinct slope c, find a bound on max c'ξ and a ξ that gives the maximum.
            slopes, same = np.unique(rows[path, entry, 1:], axis=0, return_inverse=True)
            supports, points = (part[same.ravel()] for part in region.support(slopes))
            bounds[path, entry] = rows[path, entry, 0] + supports
            values = rows[path, entry, 0] + (rows[path, entry, 1:] * points).sum(axis=1)
            better = np.flatnonzero(values > self.values[entry])
            # An entry may occur several times. The last assignment stays, so the best goes last.
            better = better[np.argsort(values[better])]
            self.values[entry[better]] = values[better]
            self.points[entry[better]] = points[better]
            self.paths[entry[better]] = paths[path[better]]
        return bounds.max(axis=0)

    def improve(self, thorough: bool) -> bool:
        """Change the one mode of each entry's path that raises it most. Say whether any rose."""
        controller = self.controller
        before = self.values.copy()
        # The neighbours of an entry's path have another mode at one time t up to its last step.
        changeable = np.arange(self.paths.shape[1]) <= self.last[:, None]
        changeable[before == -np.inf] = False
        entry, t, mode = np.nonzero(
            changeable[..., None]
            & (self.paths[..., None] != np.arange(controller.system.chain.n_modes))
        )
        max_runs = affordable(controller, 1, thorough=thorough) // 4
        # If they are too many, the changes nearest to the last step go first.
        latest = np.argsort(self.last[entry] - t, kind="stable")[:max_runs]
        entry = entry[latest]
        paths = self.paths[entry]
        paths[np.arange(len(paths)), t[latest]] = mode[latest]
        # A neighbour must be possible, and must count for its entry.
        keep = step_chances(controller.system.chain, paths).all(axis=1)
        keep &= self.when[paths[np.arange(len(paths)), self.last[entry]]]
        if not keep.any():
            return False
        entry = entry[keep]
        paths = paths[keep]
        # Screen the neighbours at their entry's present ξ, and try the best of each entry in full.
        zeta = controller.uncertainty.at(self.points)[entry, :, None]
        w = PathBatch.run(controller, paths, zeta).w[..., 0]
        values = self.signal.matrix[entry].multiply(w).sum(axis=1) + self.signal.offset[entry]
        improved = np.flatnonzero(values > before[entry] + SAME_VALUE * abs(before[entry]))
        improved = improved[np.argsort(-values[improved])]
        best = improved[np.unique(entry[improved], return_index=True)[1]]
        if len(best):
            most = affordable(controller, 1 + controller.uncertainty.size, thorough=thorough)
            self.consider(paths[best[:most]])
        return bool((self.values > before).any())


def _all_paths(chain: MarkovChain, steps: int, horizon: int) -> Modes:
    """Return all paths over the first steps, each continued by its likeliest modes."""
    paths = all_paths(chain, steps)
    for _ in range(steps, horizon):
        paths = np.column_stack([paths, next_chances(chain, paths).argmax(axis=1)])
    return paths


def _random_paths(chain: MarkovChain, horizon: int, max_runs: int) -> Modes:
    """Return paths that pass through every mode at every time, however unlikely that is.

    Worst cases tend to stay in one mode, so the paths change theirs at rates from never to always.
    """
    random = np.random.default_rng(0)
    reachable = chain.reachable(horizon)
    follows = [chain.at(t) > 0 for t in range(horizon - 1)]

    def draw(allowed: Mask, present: Modes, changes: Array) -> Modes:
        """Draw an allowed mode for each path: the present one, or at the rate `changes` any."""
        # Allowed modes score between 1 and 2. A path that stays doubles that of its mode.
        scores = allowed * (1 + random.random(allowed.shape))
        scores[np.arange(len(present)), present] *= 1 + (random.random(len(present)) >= changes)
        return scores.argmax(axis=1)

    paths = np.empty((0, horizon), np.intp)
    covered = np.zeros_like(reachable)
    while (reachable & ~covered).any():
        # Each new path is pinned to a (time, mode) not yet covered, and drawn backward and forward
        # from there.
        missing = np.argwhere(reachable & ~covered)[::-1]
        times, modes = missing[np.arange(max(min(max_runs, _SAMPLES), 1)) % len(missing)].T
        changes = np.linspace(0, 1, len(times)) ** 2
        new = np.repeat(modes[:, None], horizon, axis=1)
        for t in reversed(range(horizon - 1)):
            drawn = draw(follows[t].T[new[:, t + 1]] & reachable[t], new[:, t + 1], changes)
            new[:, t] = np.where(t < times, drawn, modes)
        for t in range(1, horizon):
            drawn = draw(follows[t - 1][new[:, t - 1]], new[:, t - 1], changes)
            new[:, t] = np.where(t > times, drawn, new[:, t])
        paths = np.vstack([paths, new])
        covered[np.arange(horizon), new] = True
    return paths
