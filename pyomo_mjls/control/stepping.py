"""The plant and its controller, stepped together along given mode paths, all runs at once."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from pyomo_mjls.control.arguments import Modes
from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem.reading.arrays import Array, psd_factor

History = tuple[int, ...]


def draw_modes(chances: Array, runs: int, steps: int, random: np.random.Generator) -> Modes:
    """Return mode paths, from the rows of a transition matrix with the initial chances below."""
    edges = chances.cumsum(axis=1)
    edges /= edges[:, -1:]  # exactly one at the end, so that round-off draws no impossible mode
    modes, previous = np.empty((runs, steps), dtype=np.intp), np.full(runs, -1)
    for t, draws in enumerate(random.random((steps, runs, 1))):
        modes[:, t] = previous = (draws < edges[previous]).argmax(axis=1)
    return modes


def step_through(
    law: ControlLaw, zeta: Array, modes: Modes, random: np.random.Generator
) -> Trajectories:
    """Return a run for each row of ζ and of mode positions, which are taken as they are.

    The model copy follows the true modes. What the gains read of it is the same along every path
    that looks alike, so the inputs are those of a `Run` that is told only the reports.
    """
    plant, information = law.system, law.information
    (runs, N), n_x, n_u, n_y = modes.shape, plant.n_x, plant.n_u, plant.n_y
    z, d = zeta[:, :n_x], zeta[:, n_x:].reshape(runs, N, plant.n_d)
    # Row t holds (x_t, x̂_t, u_{t-1}, y_{t-1}).
    record, before = (
        np.empty((runs, N + 1, 2 * n_x + n_u + n_y)),
        max(-information.outputs_read(0).start, 0),
    )
    purified, ones = np.tile(law.model_copy.earlier, (runs, before + N + 1)), np.ones((runs, 1))
    spread = psd_factor(plant.x0_cov)
    record[:, 0, :n_x] = plant.x0 + z + random.standard_normal((runs, len(spread))) @ spread
    record[:, 0, n_x : 2 * n_x] = law.model_copy.offsets.start

    @cache
    def as_matrix(history: History, width: int) -> Array:
        """For ever a history comes again and again, and one product is faster than many."""
        return _step(law, 0, history, np.eye(width))

    for t, groups in enumerate(_groups(modes, information.span)):
        now = (before + t) * n_y
        past = purified[:, (before + information.outputs_read(t).start) * n_y : now]
        noise = random.standard_normal((runs, plant.n_e))
        given = np.concatenate([ones, record[:, t, : 2 * n_x], d[:, t], noise, past], axis=1)
        for history, rows in groups.items():
            if information.for_ever:
                result = given[rows] @ as_matrix(history, given.shape[1])
            else:
                result = _step(law, t, history, given[rows])
            record[rows, t + 1] = result[:, n_y:]
            purified[rows, now : now + n_y] = result[:, :n_y]
    x, _, u, y = np.split(record, np.cumsum([n_x, n_x, n_u]), axis=2)
    return Trajectories(plant, x.copy(), u[:, 1:].copy(), y[:, 1:].copy(), modes, zeta)


def _step(law: ControlLaw, t: int, history: History, given: Array) -> Array:
    """Return (v_t, x_{t+1}, x̂_{t+1}, u_t, y_t) for each row (1, x_t, x̂_t, d_t, e_t, earlier v)."""
    plant, copy, at = law.system, law.model_copy, (t, history[-1])
    sizes = [1, plant.n_x, plant.n_x, plant.n_d, plant.n_e]
    one, x, estimate, d, e, past = np.hsplit(given, np.cumsum(sizes))
    y = x @ plant.C[at].T + d @ plant.Dd[at].T + e @ plant.Ds[at].T
    v = y - copy.output(*at, estimate, one)
    u = law.input(t, law.information.window(history), history[-1], estimate, [one, past, v])
    push = one * plant.drift[at] + d @ plant.Bd[at].T + e @ plant.Bs[at].T
    following = x @ plant.A[at].T + u @ plant.B[at].T + push
    return np.hstack([v, following, copy.advance(*at, estimate, u, v, one), u, y])


def _groups(modes: Modes, span: int) -> Iterator[dict[History, Any]]:
    """Yield, for each time t, the runs that have each history θ_{t-span..t}."""
    if len(modes) == 1:  # one long run should not pay for sorting at each step
        path = tuple(modes[0].tolist())
        yield from ({path[max(t - span, 0) : t + 1]: slice(None)} for t in range(len(path)))
        return
    groups: dict[History, Modes] = {(): np.arange(len(modes))}
    for column in modes.T:
        parts: dict[History, list[Modes]] = {}
        for history, rows in groups.items():
            now = column[rows]
            for mode in np.flatnonzero(np.bincount(now)).tolist():
                parts.setdefault((*history, mode)[-span - 1 :], []).append(rows[now == mode])
        groups = {history: np.concatenate(rows) for history, rows in parts.items()}
        yield groups
