"""The plant and its controller, stepped together along given mode paths, all runs at once.

    x_0 = x0 + z + noise of covariance x0_cov
    y_t = C x_t + Dd d_t + Ds e_t + bias
    x_{t+1} = (A + A_noise e_t) x_t + (B + B_noise e_t) u_t + drift + Bd d_t + Bs e_t

The matrices are those of the mode θ_t, ζ = (z, d_0..d_{N-1}) is the uncertainty and e is white
noise. Each run is a row, and runs with the same recent modes take a step in one matrix product.
This is the engine of `simulate`, and of the samples by which designs are checked.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_mjls.control.recursion import Law, Recursion
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem import System
from pyomo_mjls.problem.plant.multiplicative import multiplied, multiplying_noises
from pyomo_mjls.problem.reading.arrays import psd_factor
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.support.linalg import Array

History = tuple[int, ...]
"""The modes θ_{t-span..t}, which decide the matrices and gains. The span is memory + mode delay."""


def count_noises(plant: System, steps: int) -> int:
    """Return the number of white noises in a run: those behind x0_cov, then e_0..e_{steps-1}."""
    return len(psd_factor(plant.x0_cov)) + steps * plant.n_e


def draw_noise(plant: System, runs: int, steps: int, random: np.random.Generator) -> Array:
    """Return a row of noises for each run. A longer run begins with the same draws.

    The e_t have the plant's own law. So from one seed, a system and its standard form get draws
    that move them alike.
    """
    first = random.standard_normal((runs, count_noises(plant, 0)))
    if plant.noise is None:
        by_step = random.standard_normal((steps, runs, plant.n_e))
    else:
        by_step = plant.noise.draw(steps, runs, random)
    return np.hstack([first, by_step.swapaxes(0, 1).reshape(runs, -1)])


def noise_row(plant: System, e: Array) -> Array:
    """Return the row of noises of each run, given e (runs, steps, n_e) and none in x_0."""
    return np.hstack([np.zeros((len(e), count_noises(plant, 0))), e.reshape(len(e), -1)])


def step_through(law: Law, zeta: Array, modes: Modes, noise: Array) -> Trajectories:
    """Return a run for each row of ζ, of mode positions and of noise, none of which is checked.

    Here the controller's copy of the plant follows the true modes, even if they are hidden or late.
    The gains read only what is the same on all paths that the controller cannot tell apart, so the
    inputs are still those of a `Run`, which is told only what the controller may know.
    """
    plant = law.system
    recursion = Recursion.of(law)
    runs, N = modes.shape

    def step(t: int, history: History, given: Array) -> Array:
        """Take (h, d_t, e_t, x_t, the controller's state) to (u_t, y_t, x_{t+1}, its next state).

        h is what the run's cell adds to the input. Noise that multiplies is not linear in these,
        and is added afterwards.
        """
        mode = history[-1]
        window = law.information.window(history)
        at = t, mode
        h, d, e, x, state = np.hsplit(
            given, np.cumsum([plant.n_u, plant.n_d, plant.n_e, plant.n_x])
        )
        one = state[:, :1]  # it multiplies the known terms, which keeps this function linear
        y = x @ plant.C[at].T + d @ plant.Dd[at].T + e @ plant.Ds[at].T + one * plant.bias[at]
        u = h + recursion.input(t, window, mode, state, y)
        exogenous = one * plant.drift[at] + d @ plant.Bd[at].T + e @ plant.Bs[at].T
        following = x @ plant.A[at].T + u @ plant.B[at].T + exogenous
        return np.hstack([u, y, following, recursion.advance(t, window, mode, state, y, u)])

    root = psd_factor(plant.x0_cov)  # root'root = x0_cov
    x_0 = plant.x0 + zeta[:, : plant.n_x] + noise[:, : len(root)] @ root
    d = zeta[:, plant.n_x :].reshape(runs, N, plant.n_d)
    e = noise[:, len(root) :].reshape(runs, N, plant.n_e)
    offsets = law.cell_offsets_along(modes)
    loop_state = np.hstack([x_0, np.tile(recursion.start, (runs, 1))])
    noises = multiplying_noises(plant)
    x_column = plant.n_u + plant.n_y  # where x_{t+1} begins in the result of a step
    record = np.empty((runs, N, x_column + plant.n_x))
    for t, groups in enumerate(_groups(modes, law.information.span)):
        given = np.concatenate([offsets[:, t], d[:, t], e[:, t], loop_state], axis=1)
        # This is step(t, h, given[rows]), by a cached matrix if the horizon is infinite.
        results = [recursion.apply(step, t, (h,), given[rows]) for h, rows in groups.items()]
        result = np.empty((runs, results[0].shape[1]))
        for rows, part in zip(groups.values(), results, strict=True):
            result[rows] = part
        if len(noises):
            G = multiplied(plant, noises, law.timeline.stage(t), modes[:, t])
            x_and_u = np.hstack([loop_state[:, : plant.n_x], result[:, : plant.n_u]])
            added = np.einsum("rq,rqij,rj->ri", e[:, t, noises], G, x_and_u)
            result[:, x_column : x_column + plant.n_x] += added
        record[:, t] = result[:, : x_column + plant.n_x]
        loop_state = result[:, x_column:]
    u, y, x = np.split(record, [plant.n_u, x_column], axis=2)
    # Views of u and y would keep all of `record` in memory.
    return Trajectories(plant, np.hstack([x_0[:, None], x]), u.copy(), y.copy(), modes, zeta)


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
