"""Monte Carlo simulation of a controller on its own system, or of a user's rule on a given one.

`simulate` reads the user's arguments, and draws the noise and any mode paths that are not given. On
request it also draws ζ = (z, d_0..d_{N-1}), the uncertain part of the initial state and the
disturbances. `step_through` then computes a controller's runs all at once, and `run_through` those
of a rule one by one. The draws are the same for both.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.control.arguments import mode_paths, require_numbers, require_run_size, zeta_array
from pyomo_mjls.control.controller import AnyController, require_controller
from pyomo_mjls.control.replay import run_through
from pyomo_mjls.control.rules import Rule, RuleController
from pyomo_mjls.control.run import describe_undetermined
from pyomo_mjls.control.stepping import draw_noise, step_through
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem import MarkovChain, System, Uncertainty
from pyomo_mjls.problem.chain.variants import read_substitute
from pyomo_mjls.problem.reading.arrays import require_type, whole_number
from pyomo_mjls.scenario_tree.paths import Modes, draw_modes
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

_DEFAULT_RUNS = 1000

_DEFAULT_CYCLES = 1_000_000
"""With an infinite horizon, the default number of runs is cut to so many cycles in all."""


def simulate(
    controller: AnyController | Rule,
    runs: int | None = None,
    seed: Any = None,
    zeta: Any = None,
    modes: Any = None,
    *,
    chain: MarkovChain | None = None,
    steps: int | None = None,
    system: System | None = None,
    uncertainty: Any = None,
) -> Trajectories:
    """Run the closed loop many times.

    Parameters
    ----------
    controller : Controller or callable
        A controller, or your own ``rule(t, y, mode)``, which needs `system`. The rule gets the
        output y_t as an array and the label of the true mode θ_t, and returns u_t: numbers, or a
        dict or Series by input name. It is called for t = 0, 1, ... of the first run, then for
        those of the second, and so on. So a rule with memory starts afresh when t is 0.
    runs : int, optional
        The default is the number of rows of `zeta` or `modes` if they have one per run, else 1000.
        With `steps` above 1000 it is fewer, for a million steps in all.
    seed : int or numpy.random.Generator, optional
        Modes, ζ and noise have a stream each, so with one seed a change of controller, rule,
        `zeta` or `modes` leaves the other draws as they were.
    zeta : (n_zeta,) or (runs, n_zeta) array_like, WorstCase or "sample", optional
        The default is the centre of the uncertainty set, or zero for a rule without one. A given ζ
        need not lie in the set.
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
    system : System, optional
        The plant for a rule. It must hold numbers only, as ``controller.system`` does.
    uncertainty : sets, optional
        The set whose centre is the default `zeta`, and from which "sample" draws. The default is
        the controller's. For a rule to meet the same ζ, pass ``controller.uncertainty``.

    Examples
    --------
    >>> plant = System(A=1, B=1, x0=8, horizon=3)
    >>> simulate(lambda t, y, mode: -y / 2, runs=1, system=plant).states.ravel()
    array([8., 4., 2., 1.])
    """
    system = _rule_system(system) if callable(controller) else _own_system(controller, system)
    timeline = system.layout.timeline
    if chain is not None and modes is not None:
        raise ValueError("chain serves to draw the modes, but modes are given. Leave one out.")
    steps = _count_steps(system, steps, modes)
    sampled = isinstance(zeta, str)
    if sampled and zeta != "sample":
        raise ValueError(f"zeta must be numbers, a worst case or 'sample', but is {zeta!r}.")
    uncertainty = _read_uncertainty(controller, system, uncertainty, sampled=sampled)
    if zeta is None or sampled:
        zeta = uncertainty.centre
    zeta = zeta_array(system, zeta, per_run=True, steps=steps)
    modes = None if modes is None else mode_paths(system, modes, steps=steps)
    cycles = math.ceil(steps / timeline.n_stages)  # 1 if the horizon is finite
    default_runs = min(max(_DEFAULT_CYCLES // cycles, 1), _DEFAULT_RUNS)
    runs = _count_runs(runs, default_runs, zeta=zeta, modes=modes)
    require_run_size(runs, steps)

    for_modes, for_zeta, for_noise = _streams(seed)
    if sampled:
        zeta = _draw_zeta(system, uncertainty, runs, cycles, for_zeta)[:, : zeta.shape[-1]]
    if modes is None:
        if chain is not None:
            chain = read_substitute(system.chain, chain, timeline, steps)
        modes = draw_modes(chain or system.chain, runs, steps, for_modes)
    zeta = np.broadcast_to(zeta, (runs, zeta.shape[-1]))
    modes = np.broadcast_to(modes, (runs, steps))
    noise = draw_noise(system, runs, steps, for_noise)
    if callable(controller):
        return run_through(RuleController(controller, system), zeta, modes, noise)
    _warn_of_undetermined(controller, modes)
    return step_through(controller, zeta, modes, noise)


def _rule_system(system: System | None) -> System:
    """Return the system on which a rule is to run, checked to hold numbers."""
    if system is None:
        raise TypeError(
            "system must be given with a rule, but is None. Call simulate(rule, system=plant), or "
            "pass a controller."
        )
    require_type("system", system, System, "Pass the plant, or controller.system.")
    require_numbers("system", system.x0, system.drift)
    return system


def _own_system(controller: AnyController, system: System | None) -> System:
    """Return a controller's system, or raise if another one was asked for."""
    require_controller(controller)
    own = controller.system
    if system is None:
        return own
    require_type("system", system, System, "Leave it out.")
    # The controller has numbers where the system that it was designed for has Pyomo expressions.
    stated = system.stated
    has_own_numbers = all(
        given.dtype == object or np.array_equal(given, held)
        for given, held in ((stated.x0, own.stated.x0), (stated.drift, own.stated.drift))
    )
    if system.layout.token != own.layout.token or not has_own_numbers:
        raise ValueError(
            "system must be the controller's own, but is another. Leave it out. To try the "
            "controller on another plant, pass a rule that calls controller.start() when t is 0, "
            "and run.step(y, mode) at each time."
        )
    return own


def _read_uncertainty(
    controller: AnyController | Rule, system: System, sets: Any, *, sampled: bool
) -> Uncertainty:
    """Return the set of ζ. For a rule, the default holds zero alone."""
    if sets is not None:
        return Uncertainty.of(system, sets)
    if not callable(controller):
        return controller.uncertainty
    if sampled and (system.Bd.any() or system.Dd.any()):
        raise ValueError(
            "uncertainty must be given for a rule with zeta='sample', but is None: a system has no "
            "set to draw from. Pass the sets, or uncertainty=controller.uncertainty."
        )
    return Uncertainty(np.zeros(system.n_zeta), np.zeros((system.n_zeta, 0)), ())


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
    system: System, uncertainty: Uncertainty, runs: int, cycles: int, random: np.random.Generator
) -> Array:
    """Return a ζ for each run: one z, and the d of `cycles` independent draws from the set.

    With an infinite horizon the set holds one cycle's d, so each cycle takes a draw of its own.
    """
    draws = uncertainty.sample(runs * cycles, random).reshape(runs, cycles, -1)
    z, d = np.split(draws, [system.n_x], axis=2)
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
