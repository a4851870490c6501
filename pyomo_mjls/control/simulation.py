"""Monte Carlo simulation of a controller on its own system, all runs at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.control.arguments import Modes, mode_paths, zeta_array
from pyomo_mjls.control.controller import Controller, require_controller
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.control.worst_case.region import Region
from pyomo_mjls.problem import System, Uncertainty
from pyomo_mjls.problem.reading.arrays import Array, psd_factor, whole_number
from pyomo_mjls.scenario_tree import Window

_DEFAULT_RUNS = 1000

Groups = dict[Window, NDArray[np.intp]]


def simulate(
    controller: Controller,
    runs: int | None = None,
    seed: Any = None,
    zeta: Any = None,
    modes: Any = None,
) -> Trajectories:
    """Run the closed loop many times.

    Parameters
    ----------
    controller : Controller
    runs : int, optional
        The default is the number of rows of `zeta` or `modes` if they have one per run, else 1000.
    seed : int or numpy.random.Generator, optional
        Modes, ζ and noise have a stream each, so with one seed a change of controller, `zeta` or
        `modes` leaves the other draws as they were.
    zeta : (n_zeta,) or (runs, n_zeta) array_like, WorstCase or "sample", optional
        The default is the centre of the uncertainty set. A given ζ need not lie in the set.
        "sample" is uniform on a box, an ellipsoid or a product of them. Where sets overlap, it
        draws a direction and then a point on that ray, which covers the set but not uniformly.
    modes : sequence of N modes, or one such sequence per run, optional
        The default is to draw them from the chain.
    """
    require_controller(controller)
    system = controller.system
    sampled = isinstance(zeta, str)
    if sampled and zeta != "sample":
        raise ValueError(f"zeta must be numbers, a worst case or 'sample', but is {zeta!r}.")
    if zeta is None or sampled:
        zeta = controller.uncertainty.centre
    zeta = zeta_array(system, zeta, per_run=True)
    modes = None if modes is None else mode_paths(system, modes)
    runs = _count_runs(runs, zeta=zeta, modes=modes)

    for_modes, for_zeta, for_noise = _streams(seed)
    if sampled:
        zeta = _draw_zeta(controller.uncertainty, runs, for_zeta)
    if modes is None:
        modes = _draw_modes(system, runs, for_modes)
    zeta = np.broadcast_to(zeta, (runs, system.n_zeta))
    modes = np.broadcast_to(modes, (runs, system.horizon))
    return _run(controller, zeta, modes, for_noise)


def _run(
    controller: Controller, zeta: Array, modes: Modes, random: np.random.Generator
) -> Trajectories:
    plant, copy = controller.system, controller.model_copy
    runs, N, n_y = len(modes), plant.horizon, plant.n_y
    states, inputs = np.empty((runs, N + 1, plant.n_x)), np.empty((runs, N, plant.n_u))
    outputs, regressors = np.empty((runs, N, n_y)), np.ones((runs, 1 + N * n_y))

    spread = psd_factor(plant.x0_cov)
    s0 = random.standard_normal((runs, len(spread))) @ spread
    states[:, 0] = plant.x0 + zeta[:, : plant.n_x] + s0
    estimates = np.tile(copy.offsets.start, (runs, 1))
    for t, groups in enumerate(_groups(modes, controller.information.span)):
        noise, end = random.standard_normal((runs, plant.n_e)), 1 + (t + 1) * n_y
        for window, rows in groups.items():
            at = t, window[-1]
            x, d, e = states[rows, t], zeta[rows, plant.layout.d(t)], noise[rows]
            y = x @ plant.C[at].T + d @ plant.Dd[at].T + e @ plant.Ds[at].T

            estimate = estimates[rows]
            regressors[rows, end - n_y : end] = v = y - copy.output(*at, estimate)
            band = controller.band(t, controller.information.window(window))
            u = band[:, 0] + regressors[rows, end + 1 - band.shape[1] : end] @ band[:, 1:].T
            u += copy.baseline_input(*at, estimate)
            estimates[rows] = copy.advance(*at, estimate, u, v)

            push = plant.drift[at] + d @ plant.Bd[at].T + e @ plant.Bs[at].T
            states[rows, t + 1] = x @ plant.A[at].T + u @ plant.B[at].T + push
            inputs[rows, t], outputs[rows, t] = u, y
    return Trajectories(plant, states, inputs, outputs, modes, zeta)


def _groups(modes: Modes, memory: int) -> Iterator[Groups]:
    """Yield, for each time, the runs that are in each window."""
    groups: Groups = {(): np.arange(len(modes))}
    for column in modes.T:
        parts: dict[Window, list[NDArray[np.intp]]] = {}
        for window, rows in groups.items():
            now = column[rows]
            for mode in np.flatnonzero(np.bincount(now)).tolist():
                parts.setdefault((*window, mode)[-memory - 1 :], []).append(rows[now == mode])
        groups = {window: np.concatenate(rows) for window, rows in parts.items()}
        yield groups


def _draw_modes(system: System, runs: int, random: np.random.Generator) -> Modes:
    chain = system.chain
    edges = np.vstack([chain.transition, chain.initial]).cumsum(axis=1)
    edges /= edges[:, -1:]  # exactly one at the end, so that round-off draws no impossible mode
    modes, previous = np.empty((runs, system.horizon), dtype=np.intp), np.full(runs, -1)
    for t in range(system.horizon):
        modes[:, t] = previous = (random.random((runs, 1)) >= edges[previous]).sum(axis=1)
    return modes


def _draw_zeta(uncertainty: Uncertainty, runs: int, random: np.random.Generator) -> Array:
    region = Region.of(uncertainty.factors, np.ones(uncertainty.size, dtype=bool))
    return uncertainty.centre + region.sample(runs, random) @ (uncertainty.basis @ region.basis).T


def _streams(seed: Any) -> list[np.random.Generator]:
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a non-negative integer, a NumPy Generator or None, but is {seed!r}."
        ) from None
    return [np.random.default_rng(key) for key in random.integers(2**63, size=(3, 2))]


def _count_runs(runs: Any, **arrays: NDArray[Any] | None) -> int:
    counts = {name: len(a) for name, a in arrays.items() if a is not None and a.ndim == 2}
    runs = next(iter(counts.values()), _DEFAULT_RUNS) if runs is None else runs
    runs = whole_number("runs", runs, minimum=1)
    for name, count in counts.items():
        if count != runs:
            raise ValueError(
                f"{name} must have a row for each of the {runs} runs, but has {count}. "
                "To use the same in every run, pass a single row without the outer list."
            )
    return runs
