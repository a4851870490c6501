"""The limit on a model's size, which is checked before anything large is built.

The scenario tree grows exponentially in the number of past modes that it keeps apart, and the gains
quadratically in the horizon. An innocent keyword could so exhaust the memory. The policy and each
design method therefore estimate their number of variables first, and `check_size` compares it with
the policy's ``max_size``.
"""

from __future__ import annotations

import sys

import numpy as np

from pyomo_mjls.problem import System
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.scenario_tree.paths import count_windows
from pyomo_mjls.scenario_tree.tree import count_edges
from pyomo_mjls.support.errors import ModelTooLargeError

DEFAULT_MAX_SIZE = 5_000_000
"""About forty times as many variables as are solved in a minute, and several gigabytes to build."""

EDGE_OVERHEAD = 100
"""An edge of the tree takes about as long to build as this many variables."""


BRANCH_OVERHEAD = 10
"""A branch of the cells takes about as much memory as this many variables, besides its own."""

IMPROBABLE = 1e-8
"""The probability of a window below which its gains hardly show beside the solvers' tolerance.

They come out to 1% at this probability, and are arbitrary at 1e-10.
"""

MOST_MOMENT_TERMS = 4e7
"""The limit on `count_moment_terms`. A model of this size takes several gigabytes to build."""


def check_policy_size(system: System, information: Information, limit: float) -> None:
    """Refuse a policy whose tree and gains pass the limit.

    Each edge of the tree counts for `EDGE_OVERHEAD`, plus the entries of one matrix of gains [h H].
    That has n_u rows, and a column for h and for each entry of the purified outputs that are read.
    """
    # Counting the edges takes time in proportion to the stages, each of which has at least one.
    least = information.timeline.n_stages * EDGE_OVERHEAD
    check_size("the policy", least, limit, information)
    size = sum(
        edges * (EDGE_OVERHEAD + system.n_u * (1 + len(information.outputs_read(t)) * system.n_y))
        for t, edges in enumerate(count_edges(system.chain, information))
    )
    check_size("the policy", size + count_cell_variables(system, information), limit, information)


def count_cell_variables(system: System, information: Information) -> float:
    """Return about how many variables the cells take: offsets, and two ends for each state."""
    if information.cells is None:
        return 0.0
    # A branch is a cell with the present mode and those not yet reported, or else a whole path.
    chain = system.chain
    delay = 0 if information.is_blind else information.mode_delay
    cells = float(min(information.cells, sys.maxsize))
    if system.discount is None:
        paths = count_windows(chain, system.horizon, system.horizon)
        recent = count_windows(chain, system.horizon, delay)
        branches = sum(min(p, cells * r) for p, r in zip(paths, recent, strict=True))
    else:  # the paths never end, and the cost is swept over each branch with each last mode
        branches = cells * sum(count_edges(chain, information)) * chain.n_modes
    return branches * (BRANCH_OVERHEAD + system.n_u + 2 * system.n_x)


def count_moment_terms(system: System, information: Information) -> float:
    """Return about how many coefficients tie each step's covariances to the next.

    On each branch, every entry of the next state's covariance reads every entry of that of (x, u).
    """
    branches = sum(count_edges(system.chain, information))
    return branches * (system.n_x * (system.n_x + system.n_u)) ** 2 / 4


def excess_of_moments(system: System, information: Information) -> str | None:
    """Say why a state feedback's semidefinite program would exhaust the memory, if it would."""
    if (terms := count_moment_terms(system, information)) <= MOST_MOMENT_TERMS:
        return None
    return (
        f"the policy is too large for cones: its covariances would take about {terms:.1e} "
        f"coefficients, and at most {MOST_MOMENT_TERMS:.1e} are built. They grow with the fourth "
        "power of the states, and linearly with the modes and the horizon."
    )


def check_size(what: str, size: float, limit: float, information: Information) -> None:
    """Refuse a number of variables that passes the limit, and name what would reduce it.

    `what` begins the message, and `information` has the policy's keywords, such as its memory.
    """
    if size <= limit:
        return
    m = len(information.modes)
    # Each of these adds past modes to a node of the tree, which multiplies its size by up to m.
    remedies = [
        f"the {name} (now {steps}; each step less divides the size by up to {m})"
        for name in ("depth", "memory", "mode_delay")
        if m > 1 and 0 < (steps := getattr(information, name) or 0) < np.inf
    ]
    if information.cells is not None:
        remedies.insert(0, f"the cells (now {information.cells})")
    if information.timeline.period > 1:
        remedies.append(f"the period (now {information.timeline.period})")
    elif information.timeline.n_stages > 1:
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
