"""Whether the running controller is the policy that its gains describe.

Certificates and large samples are computed from the gains, while users step a `Run`. So both drive
the plant through the same scenarios, in closed loop, and their inputs must agree.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.control.controller import Controller
from pyomo_mjls.control.replay import draw_scenarios, run_through
from pyomo_mjls.control.stepping import step_through
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem.chain.variants import with_even_chances
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import CANCELLED

SCENARIOS = 256
"""So many are drawn, with every possible transition equally likely."""

LEAST_RUNS = 4
MOST_STEPS = 4000
"""A `Run` takes at least `LEAST_RUNS` of them, and more while their steps fit in `MOST_STEPS`."""

SAME_INPUT = 1e-6
"""Two inputs agree if they differ by this share of the input's range, or by round-off."""


def disagreement(controller: Controller) -> str | None:
    """Say where the running controller departs from its gains, if it does."""
    plant = controller.system
    zeta, modes, noise = draw_scenarios(controller, with_even_chances(plant.chain), SCENARIOS)
    chosen = _covering_runs(controller, modes)
    scenarios = zeta[chosen], modes[chosen], noise[chosen]
    expected = step_through(controller, *scenarios)  # simulated from the gains
    found = run_through(controller, *scenarios)

    errors = abs(found.inputs - expected.inputs)
    agrees = errors <= _allowed_errors(controller, expected)
    if agrees.all():
        return None
    t, run, entry = np.argwhere(~agrees.swapaxes(0, 1))[0]
    return (
        f"At time {t} the running controller's {plant.input_names[entry]} is "
        f"{errors[run, t, entry]:.2g} away from what its gains give. If the plant is unstable, "
        "round-off is the cause: give the policy a baseline."
    )


def _covering_runs(controller: Controller, modes: Modes) -> list[int]:
    """Return the runs that meet a new time, mode or window, as far as they are affordable."""
    information = controller.information
    steps = modes.shape[1]
    affordable = max(MOST_STEPS // steps, LEAST_RUNS)
    chosen: list[int] = []
    met: set[tuple[int, ...]] = set()
    for run, path in enumerate(modes.tolist()):
        histories = {(t, *path[max(t - information.span, 0) : t + 1]) for t in range(steps)}
        if len(chosen) < LEAST_RUNS or not histories <= met:
            chosen.append(run)
            met |= histories
        if len(chosen) == affordable:
            break
    return chosen


def _allowed_errors(controller: Controller, runs: Trajectories) -> Array:
    """Return, for each input, a share of its range plus the round-off in F x̂ + h + H v.

    The largest state and output stand in for the model copy x̂ and the purified outputs v.
    """
    state = abs(runs.states).max()
    output = abs(runs.outputs).max(initial=0.0)
    terms = state * abs(controller.model_copy.feedback).sum(axis=3).max(axis=(0, 1))
    bands = map(abs, controller.gains.bands.values())  # each is [h H], for one time and window
    terms += np.max([band[:, 0] + output * band[:, 1:].sum(axis=1) for band in bands], axis=0)
    ranges = np.ptp(runs.inputs, axis=(0, 1))
    return SAME_INPUT * ranges + CANCELLED * terms + np.finfo(float).tiny
