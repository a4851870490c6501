"""Estimates of a model's size, made before anything large is built."""

from __future__ import annotations

import numpy as np

from pyomo_mjls.problem import System
from pyomo_mjls.scenario_tree import ClosedLoop
from pyomo_mjls.scenario_tree.readout import Readout
from pyomo_mjls.scenario_tree.tree import count_windows

DEFAULT_MAX_SIZE = 5_000_000
"""About forty times what a minute solves, and several gigabytes to build."""

_WINDOW = 100
"""An edge of the tree takes about as long to build as this many variables."""


class ModelTooLargeError(ValueError):
    """A component would expand into more variables than the policy's ``max_size`` allows."""


def check_policy_size(system: System, memory: int, outputs_read: int, limit: float) -> None:
    """Refuse a policy whose tree and gains pass the limit."""
    size = 0.0
    for t, windows in enumerate(count_windows(system.chain, system.horizon, memory)):
        size += windows * (_WINDOW + system.n_u * (1 + min(t + 1, outputs_read) * system.n_y))
    _check("the policy", size, limit, system, memory)


def check_sweep_size(
    loop: ClosedLoop, readout: Readout, limit: float, *, quadratic: bool, copies: int = 1
) -> None:
    """Refuse a sweep that passes the limit."""
    plant, steps = loop.system, range(readout.steps)
    nodes = np.array([len(loop.tree.nodes(t)) for t in steps], float)
    width = copies * np.array([loop.width(t) + plant.n_e for t in steps], float)
    if not quadratic:
        size = nodes @ (_WINDOW + len(readout) * width)
    else:
        n_s = copies * np.array([plant.n_x + len(readout.accumulating(t)) for t in steps])
        size = nodes @ (_WINDOW + plant.chain.n_modes * (n_s + plant.n_u) * width)
        if not loop.tree.is_single_path(readout.steps):
            size += nodes @ width**2 / 2
    _check("this specification", size, limit, plant, loop.tree.memory)


def _check(what: str, size: float, limit: float, system: System, memory: int) -> None:
    if size <= limit:
        return
    m = system.chain.n_modes
    remedies = [f"memory (now {memory}; each step less divides the size by up to {m})"] * (
        m > 1 and memory > 0
    ) + [f"horizon (now {system.horizon})", "output_memory"]
    raise ModelTooLargeError(
        f"{what} is too large: it would take about {size:.1e} variables, and max_size allows "
        f"{limit:.1e}. Reduce the {', the '.join(remedies[:-1])} or the {remedies[-1]}, or give "
        "AffinePolicy a larger max_size."
    )
