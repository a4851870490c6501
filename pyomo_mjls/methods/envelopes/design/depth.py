"""How many past modes the envelopes keep apart."""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.methods.envelopes.design.sets.coordinates import Coordinates
from pyomo_mjls.scenario_tree.paths import count_windows

CHEAP = 10_000
"""Envelopes with so many entries take a few seconds to solve."""

CHEAP_TREE = 35_000
"""The same where no paths merge. A tree is far easier to factorise, and it is exact."""

_ROW = 3
"""A row costs as much as so many entries, apart from those it has."""


def count_entries(policy: PolicyStructure, q: Coordinates, depth: int) -> float:
    """Return about how many entries the rows for the states and the inputs have, on all edges."""
    plant = policy.system
    read = np.maximum.accumulate(
        [q.zeta[: plant.layout.d(t).stop, 1:].any(axis=0).sum() for t in range(plant.horizon)]
    )
    size = 0.0
    for t, edges in enumerate(count_windows(plant.chain, plant.horizon, depth)):
        forgotten = q.p[max(t - depth, 0)].start - q.xi.stop
        size += edges * (2 * plant.n_x + plant.n_u) * (_ROW + read[t] + forgotten)
    return size


def choose_depth(policy: PolicyStructure, q: Coordinates) -> int:
    """Return the policy's depth or, if it was left out, the greatest that stays cheap."""
    depth = policy.tree.depth
    full = policy.system.horizon - 1
    if policy.depth is not None:
        return max(depth, min(policy.depth, full))
    if count_entries(policy, q, full) <= CHEAP_TREE:
        return max(depth, full)
    while depth < full and count_entries(policy, q, depth + 1) <= CHEAP:
        depth += 1
    return depth
