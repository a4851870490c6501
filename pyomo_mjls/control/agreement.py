"""A check that the controller which users run is the policy that its gains describe.

Certificates and large samples are computed from the gains, with the true modes at hand. Users step
a `Run`, which is told only what the controller may know. So both drive the plant through the same
scenarios (a disturbance ζ, a mode path and noise), and their inputs must agree. If they do not, the
specifications withdraw their certificates, the proven bounds on their worst cases.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.control.controller import AnyController
from pyomo_mjls.control.replay import draw_scenarios, run_through
from pyomo_mjls.control.stepping import step_through
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem.chain.variants import with_even_chances
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import CANCELLED

SCENARIOS = 256
"""The number of scenarios to choose from. In them, all modes that can follow are equally likely."""

LEAST_RUNS = 4
"""At least so many scenarios are run, however long they are."""

MOST_STEPS = 4000
"""More scenarios are run while their steps add up to at most this, since a `Run` is slow."""

SAME_INPUT = 1e-6
"""Two inputs agree if they differ by this share of the input's range, or by round-off."""


def disagreement(controller: AnyController) -> str | None:
    """Return a message on where the running controller departs from its gains, or else None."""
    zeta, modes, noise = draw_scenarios(
        controller, with_even_chances(controller.system.chain), SCENARIOS
    )
    chosen = _covering_runs(controller, modes)
    scenarios = zeta[chosen], modes[chosen], noise[chosen]
    expected = step_through(controller, *scenarios)  # simulated from the gains
    errors = abs(run_through(controller, *scenarios).inputs - expected.inputs)  # by a `Run`
    agrees = errors <= _allowed_errors(controller, expected)
    if agrees.all():
        return None
    t, run, entry = np.argwhere(~agrees.swapaxes(0, 1))[0]  # the earliest
    return (
        f"At time {t} the running controller's {controller.system.input_names[entry]} is "
        f"{errors[run, t, entry]:.2g} away from what its gains give. If the plant is unstable, "
        "round-off is the cause: give the policy a baseline."
    )


def _covering_runs(controller: AnyController, modes: Modes) -> list[int]:
    """Return the rows of `modes` (runs, N) that greedily cover the histories (t, θ_{t-span..t}).

    The span is the policy's memory plus its mode delay. A history thus decides which gains and
    matrices act at time t, so each new one tests something new.
    """
    steps = modes.shape[1]
    affordable = max(MOST_STEPS // steps, LEAST_RUNS)
    chosen: list[int] = []
    met: set[tuple[int, ...]] = set()
    for run, path in enumerate(modes.tolist()):
        histories = {
            (t, *path[max(t - controller.information.span, 0) : t + 1]) for t in range(steps)
        }
        if len(chosen) < LEAST_RUNS or not histories <= met:
            chosen.append(run)
            met |= histories
        if len(chosen) == affordable:
            break
    return chosen


def _allowed_errors(controller: AnyController, runs: Trajectories) -> Array:
    """Return the tolerance (n_u,) of each input: a share of its range, plus its round-off.

    The round-off is a share of the terms that are summed in the input. In those, the largest state
    and output of the runs stand in for the controller's own values.
    """
    terms = controller.input_terms(abs(runs.states).max(), abs(runs.outputs).max(initial=0.0))
    return SAME_INPUT * np.ptp(runs.inputs, axis=(0, 1)) + CANCELLED * terms + np.finfo(float).tiny
