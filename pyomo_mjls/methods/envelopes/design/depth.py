"""The depth of the envelopes: how many of the last modes a node of the scenario tree remembers.

Paths that agree in those modes share one affine bound on the state, an envelope. A greater depth is
less conservative, but multiplies the edges by the number of modes. So the size of the conic program
is estimated. Each bound is a row of coefficients on q = (1, ξ, p), and the size is the number of
those *entries*. The uncertain vector is ζ = centre + basis ξ, and p_i stands for the mode of step i
once that is forgotten.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.methods.envelopes.design.sets.coordinates import EnvelopeCoordinates
from pyomo_mjls.scenario_tree.paths import count_windows

_CHEAP_ENTRIES = 10_000
"""Envelopes with so many entries take a few seconds to solve."""

_CHEAP_TREE_ENTRIES = 35_000
"""The same at full depth, where no paths merge. That is exact, and far easier to factorise."""

_ROW_OVERHEAD = 3
"""The fixed cost of a row, in entries."""


def count_entries(policy: PolicyStructure, q: EnvelopeCoordinates, depth: int) -> float:
    """Return about how many entries the rows for the states and the inputs have, on all edges."""
    plant = policy.system
    # How many coordinates of ξ have entered the plant by each time. `q.zeta` is ζ as rows over q.
    n_xi = np.maximum.accumulate(
        [q.zeta[: plant.layout.d(t).stop, 1:].any(axis=0).sum() for t in range(plant.horizon)]
    )
    size = 0.0
    for t, edges in enumerate(count_windows(plant.chain, plant.horizon, depth)):
        forgotten = q.p[max(t - depth, 0)].start - q.xi.stop  # the length of all p_i, i < t - depth
        # An edge has an upper and a lower row for each state, and one for each input.
        size += edges * (2 * plant.n_x + plant.n_u) * (_ROW_OVERHEAD + n_xi[t] + forgotten)
    return size


def choose_depth(policy: PolicyStructure, q: EnvelopeCoordinates) -> int:
    """Return the policy's depth or, if it was left out, the greatest that stays cheap.

    It is never less than the depth of the policy's own tree, whose modes the gains depend on.
    Cells come here only if no paths merge in them, and then none merge in the envelopes either.
    """
    depth = policy.window_tree.depth
    full = policy.system.horizon - 1
    if policy.depth is not None:
        return max(depth, min(policy.depth, full))
    if policy.folding or count_entries(policy, q, full) <= _CHEAP_TREE_ENTRIES:
        return max(depth, full)
    while depth < full and count_entries(policy, q, depth + 1) <= _CHEAP_ENTRIES:
        depth += 1
    return depth
