"""Monte Carlo simulation of a controller on its own system.

`simulate` reads the user's arguments, and draws the noise and any mode paths that are not given. On
request it also draws ζ = (z, d_0..d_{N-1}), the uncertain part of the initial state and the
disturbances. `step_through` then computes all runs at once.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.control.arguments import mode_paths, zeta_array
from pyomo_mjls.control.controller import AnyController, require_controller
from pyomo_mjls.control.run import describe_undetermined
from pyomo_mjls.control.stepping import draw_noise, step_through
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem import MarkovChain, System
from pyomo_mjls.problem.chain.variants import read_substitute
from pyomo_mjls.problem.reading.arrays import whole_number
from pyomo_mjls.scenario_tree.paths import Modes, draw_modes
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

_DEFAULT_RUNS = 1000

_DEFAULT_CYCLES = 1_000_000
"""With an infinite horizon, the default number of runs is cut to so many cycles in all."""


def simulate(
    controller: AnyController,
    runs: int | None = None,
    seed: Any = None,
    zeta: Any = None,
    modes: Any = None,
    *,
    chain: MarkovChain | None = None,
    steps: int | None = None,
) -> Trajectories:
    """Run the closed loop many times.

    Parameters
    ----------
    controller : Controller
    runs : int, optional
        The default is the number of rows of `zeta` or `modes` if they have one per run, else 1000.
        With `steps` above 1000 it is fewer, for a million steps in all.
    seed : int or numpy.random.Generator, optional
        Modes, ζ and noise have a stream each, so with one seed a change of controller, `zeta` or
        `modes` leaves the other draws as they were.
    zeta : (n_zeta,) or (runs, n_zeta) array_like, WorstCase or "sample", optional
        The default is the centre of the uncertainty set. A given ζ need not lie in the set.
        "sample" is uniform on a box, an ellipsoid or a product of them. Where sets overlap, it
        draws a direction and then a point on that ray, which covers the set but not uniformly.
        With an infinite horizon, give z and then either one d for all steps or one for each.
    modes : sequence of N modes, or one such sequence per run, optional
        The true modes, also where the controller sees them late or only their reports. The
        default is to draw them from the chain.
    chain : MarkovChain, optional
        Draw the modes from this chain instead. It has the same modes, and gives no chance to a
        step that the system's chain rules out.
    steps : int, optional
        The length of the runs, if the horizon is infinite. The default is that of `modes`.
    """
    require_controller(controller)
    system = controller.system
    if chain is not None and modes is not None:
        raise ValueError("chain serves to draw the modes, but modes are given. Leave one out.")
    steps = _count_steps(system, steps, modes)
    sampled = isinstance(zeta, str)
    if sampled and zeta != "sample":
        raise ValueError(f"zeta must be numbers, a worst case or 'sample', but is {zeta!r}.")
    if zeta is None or sampled:
        zeta = controller.uncertainty.centre
    zeta = zeta_array(system, zeta, per_run=True, steps=steps)
    modes = None if modes is None else mode_paths(system, modes, steps=steps)
    cycles = math.ceil(steps / controller.timeline.n_stages)  # 1 if the horizon is finite
    default_runs = min(max(_DEFAULT_CYCLES // cycles, 1), _DEFAULT_RUNS)
    runs = _count_runs(runs, default_runs, zeta=zeta, modes=modes)

    for_modes, for_zeta, for_noise = _streams(seed)
    if sampled:
        zeta = _draw_zeta(controller, runs, cycles, for_zeta)[:, : zeta.shape[-1]]
    if modes is None:
        if chain is not None:
            chain = read_substitute(system.chain, chain, controller.timeline, steps)
        modes = draw_modes(chain or system.chain, runs, steps, for_modes)
    zeta = np.broadcast_to(zeta, (runs, zeta.shape[-1]))
    modes = np.broadcast_to(modes, (runs, steps))
    _warn_of_undetermined(controller, modes)
    return step_through(controller, zeta, modes, draw_noise(system, runs, steps, for_noise))


def _count_steps(system: System, steps: Any, modes: Any) -> int:
    """Return the length of the runs: the horizon, or else `steps`, or else that of `modes`."""
    steps = system.layout.timeline.read_run_length(steps)
    if steps is None and modes is None:
        raise ValueError("steps must be given, as the horizon is infinite. Pass steps=1000, say.")
    return steps or mode_paths(system, modes).shape[-1]


def _warn_of_undetermined(controller: AnyController, modes: Modes) -> None:
    """Warn, once, if a path meets recent modes so improbable that their gains are undetermined."""
    # The gains depend on a window of the latest reports: what the controller is told of each mode.
    reports = np.array(controller.information.reports)
    for t, window in sorted(controller.undetermined):
        known = modes[:, : t + 1 - int(controller.mode_delay)]
        if (reports[known[:, -len(window) :]] == window).all(axis=1).any():
            warn(describe_undetermined(controller.information, t, window))
            return


def _draw_zeta(
    controller: AnyController, runs: int, cycles: int, random: np.random.Generator
) -> Array:
    """Return a ζ for each run: one z, and the d of `cycles` independent draws from the set.

    With an infinite horizon the set holds one cycle's d, so each cycle takes a draw of its own.
    """
    draws = controller.uncertainty.sample(runs * cycles, random).reshape(runs, cycles, -1)
    z, d = np.split(draws, [controller.system.n_x], axis=2)
    return np.hstack([z[:, 0], d.reshape(runs, -1)])


def _streams(seed: Any) -> list[np.random.Generator]:
    """Return three independent generators: for the modes, for ζ and for the noise."""
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a non-negative integer, a NumPy Generator or None, but is {seed!r}."
        ) from None
    return [np.random.default_rng(key) for key in random.integers(2**63, size=(3, 2))]


def _count_runs(runs: Any, default: int, **arrays: NDArray[Any] | None) -> int:
    """Return `runs`, or else the rows of an array that has one for each run, or else `default`."""
    counts = {name: len(a) for name, a in arrays.items() if a is not None and a.ndim == 2}
    runs = next(iter(counts.values()), default) if runs is None else runs
    runs = whole_number("runs", runs, minimum=1)
    for name, count in counts.items():
        if count != runs:
            raise ValueError(
                f"{name} must have a row for each of the {runs} runs, but has {count}. "
                "To use the same in every run, pass a single row without the outer list."
            )
    return runs
