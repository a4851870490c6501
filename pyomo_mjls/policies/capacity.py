"""Estimates of a model's size, made before anything large is built."""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.coordinates import TreeCoordinates
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.problem import System
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.scenario_tree.tree import count_edges

DEFAULT_MAX_SIZE = 5_000_000
"""About forty times what a minute solves, and several gigabytes to build."""

_WINDOW = 100
"""An edge of the tree takes about as long to build as this many variables."""


class ModelTooLargeError(ValueError):
    """A component would expand into more variables than the policy's ``max_size`` allows."""


def check_policy_size(system: System, information: Information, limit: float) -> None:
    """Refuse a policy whose tree and gains pass the limit."""
    size = 0.0
    for t, edges in enumerate(count_edges(system.chain, information)):
        size += edges * (_WINDOW + system.n_u * (1 + len(information.outputs_read(t)) * system.n_y))
    check_size("the policy", size, limit, information)


def check_sweep_size(
    coordinates: TreeCoordinates,
    readout: Readout,
    limit: float,
    *,
    quadratic: bool,
    copies: int = 1,
) -> None:
    """Refuse a sweep that passes the limit."""
    plant = coordinates.system
    steps = range(readout.steps)
    nodes = np.array([len(coordinates.tree.nodes(t)) for t in steps], float)
    width = copies * np.array([coordinates.width(t) + plant.n_e for t in steps], float)
    if not quadratic:
        size = nodes @ (_WINDOW + len(readout) * width)
    else:
        n_s = copies * np.array([plant.n_x + len(readout.accumulating(t)) for t in steps])
        size = nodes @ (_WINDOW + plant.chain.n_modes * (n_s + plant.n_u) * width)
        if not coordinates.tree.is_single_path(readout.steps):
            size += nodes @ width**2 / 2
    check_size("this specification", size, limit, coordinates.tree.information)


def check_size(what: str, size: float, limit: float, information: Information) -> None:
    """Refuse a number of variables that passes the limit, and name what would reduce it."""
    if size <= limit:
        return
    m = len(information.modes)
    remedies = []
    for name in ("depth", "memory", "mode_delay"):
        if m > 1 and 0 < (steps := getattr(information, name) or 0) < np.inf:
            remedies.append(
                f"the {name} (now {steps}; each step less divides the size by up to {m})"
            )
    if information.timeline.n_stages > 1:
        remedies.append(f"the horizon (now {information.horizon})")
    if information.disturbance_delay is not None:
        remedies.append(f"the disturbance_delay (now {information.disturbance_delay})")
    is_linear = None not in (information.output_memory, information.disturbance_delay)
    hint = " With output_memory and disturbance_delay, say 3 and 3, it is linear in the horizon."
    raise ModelTooLargeError(
        f"{what} is too large: it would take about {size:.1e} variables, and max_size allows "
        f"{limit:.1e}. Reduce {', '.join(remedies)} or the output_memory, or give AffinePolicy a "
        f"larger max_size.{'' if is_linear else hint}"
    )
