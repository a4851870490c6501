"""The depth of the envelopes: how many of the last modes a node of the scenario tree remembers.

Paths that agree in those modes share one affine bound on the state, an envelope. A greater depth is
less conservative, but multiplies the edges by the number of modes. So the size of the conic program
is estimated. Each bound is a row of coefficients on q = (1, ξ, p), and the size is the number of
those *entries*. The uncertain vector is ζ = centre + basis ξ, and p_i stands for the mode of step i
once that is forgotten.

Even at depth 1, the size grows with the third power of the modes. Where many modes would make it
too large, limits are kept by *coarse* envelopes: in coarse coordinates, and with no mode remembered
that the gains do not read. Their size is linear in the modes.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.methods.envelopes.design.sets.coordinates import EnvelopeCoordinates
from pyomo_mjls.policies.capacity import DEFAULT_MAX_SIZE
from pyomo_mjls.problem.reading.entries import numeric_part
from pyomo_mjls.scenario_tree import Edge, Node, ScenarioTree
from pyomo_mjls.scenario_tree.paths import count_windows

_CHEAP_ENTRIES = 10_000
"""Envelopes with so many entries take a few seconds to solve."""

_CHEAP_TREE_ENTRIES = 35_000
"""The same at full depth, where no paths merge. That is exact, and far easier to factorise."""

_ROW_OVERHEAD = 3
"""The fixed cost of a row, in entries."""

VARIABLES_PER_ENTRY = 4
"""About how many variables an entry takes, with its absolute value and its share of the rows."""

_MOST_ENTRIES = 1.5e5
"""With many modes, envelopes of more entries than this take a solver many minutes."""

_LEAST_SAVING = 20
"""Coarse envelopes are more conservative, so they must divide the size by at least this."""


class ForgetfulTree:
    """The tree of depth 0: one node for each time, which any mode that can then occur may leave.

    Its edges have no probabilities, so it serves only what must hold on every path.
    """

    depth = 0

    def __init__(self, policy: PolicyStructure) -> None:
        self.chain = policy.system.chain
        self._window = policy.information.window
        self._occurs = self.chain.reachable(policy.system.horizon)

    def nodes(self, t: int) -> tuple[Node, ...]:
        """Return the one node at time t."""
        return (Node(t, ()),)

    def edges(self, t: int) -> list[Edge]:
        """Return an edge for each value that θ_t can take."""
        ends = Node(t, ()), Node(t + 1, ())
        modes = np.flatnonzero(self._occurs[t]).tolist()
        return [Edge(t, i, self._window((i,)), math.nan, *ends, 0.0, 1.0) for i in modes]


def count_entries(
    policy: PolicyStructure, q: EnvelopeCoordinates, depth: int, *, with_hulls: bool = False
) -> float:
    """Return about how many entries the rows for the states and the inputs have, on all edges.

    A forgotten step lies in a hull over its modes (see `sets/reachable.py`). `with_hulls` adds what
    that takes: an entry for each mode and each entry of z_i.
    """
    plant = policy.system
    # How many coordinates of ξ have entered the plant by each time. `q.zeta` is ζ as rows over q.
    n_xi = np.maximum.accumulate(
        [q.zeta[: plant.layout.d(t).stop, 1:].any(axis=0).sum() for t in range(plant.horizon)]
    )
    size = 0.0
    for t, edges in enumerate(count_windows(plant.chain, plant.horizon, depth)):
        forgotten = q.p[max(t - depth, 0)].start - q.xi.stop  # the length of all p_i, i < t - depth
        if with_hulls:
            forgotten += plant.chain.n_modes * sum(map(len, q.z[: max(t - depth, 0)]))
        # An edge has an upper and a lower row for each state, and one for each input.
        size += edges * (2 * plant.n_x + plant.n_u) * (_ROW_OVERHEAD + n_xi[t] + forgotten)
    return size


def coordinates_for_limits(policy: PolicyStructure, q: EnvelopeCoordinates) -> EnvelopeCoordinates:
    """Return the usual coordinates q, or coarse ones if q is too large and no depth was asked.

    The choice ignores the policy's own ``max_size``, so that a check makes the design's choice.
    """
    if policy.depth or policy.folding:  # a depth of 0 asks for no mode, and cells fold by the state
        return q
    size = count_entries(policy, q, policy.window_tree.depth, with_hulls=True)
    # Modes that only change the drift are followed well by the usual coordinates, in sparse rows,
    # and poorly by coarse ones. So those serve only where the usual ones would be refused.
    drift = numeric_part(policy.system.drift)
    only_drifts = (drift != drift[:, :1]).any() and not any(map(len, q.z))
    if size <= (DEFAULT_MAX_SIZE / VARIABLES_PER_ENTRY if only_drifts else _MOST_ENTRIES):
        return q
    coarse = EnvelopeCoordinates(policy, is_coarse=True)
    coarse_size = count_entries(policy, coarse, choose_depth(policy, coarse))
    return coarse if _LEAST_SAVING * coarse_size <= size else q


def tree_of_depth(policy: PolicyStructure, depth: int) -> ScenarioTree | ForgetfulTree:
    """Return the tree whose nodes remember so many modes."""
    return policy.deepened(depth).tree if depth else ForgetfulTree(policy)


def choose_depth(policy: PolicyStructure, q: EnvelopeCoordinates) -> int:
    """Return the policy's depth or, if it was left out, the greatest that stays cheap.

    It is never less than the depth of the policy's own tree, whose modes the gains depend on.
    Cells come here only if no paths merge in them, and then none merge in the envelopes either.
    """
    if q.is_coarse:
        return policy.information.span
    depth = policy.window_tree.depth
    full = policy.system.horizon - 1
    if policy.depth is not None:
        return max(depth, min(policy.depth, full))
    if policy.folding or count_entries(policy, q, full) <= _CHEAP_TREE_ENTRIES:
        return max(depth, full)
    while depth < full and count_entries(policy, q, depth + 1) <= _CHEAP_ENTRIES:
        depth += 1
    return depth
