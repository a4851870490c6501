"""An upper bound on the support function of the q that can reach a node of the scenario tree.

The *envelopes* are bounds on the state that are linear in q = (1, ξ, p_0 .. p_{N-1}). Each of their
inequalities must hold for all q at its node. ξ is the disturbance, in its uncertainty set.
p_i = Δ_i[θ_i] (1, z_i) is what the mode of step i changes, where z_i is linear in the earlier
coordinates (see `coordinates.py`). A node remembers only its last modes, and their p_i have been
substituted.

Each forgotten p_i ranges over the convex hull, over the modes θ that step i can have had, of the
image of a box around z_i. With a multiplier ν_i on the definition of each z_i, the largest value of
a row a'q is at most

    c_0 + max over ξ of c_ξ'ξ + Σ_i max over θ and its box of (c_i'Δ_i[θ] (1, z) - ν_i'z),

where c'q = a'q + Σ ν_i'z_i, and c_0, c_ξ and c_i are the parts of c on 1, ξ and p_i. With an
epigraph variable γ_i for each term of the sum, that is linear in a, ν and γ. If the modes change
only what is added, there is no z_i and the hull is a simplex. A row that reads no p at all needs
only the support function of the set of ξ. In coarse coordinates each entry of p is an interval, and
needs only an absolute value.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.methods.envelopes.design.sets.coordinates import EnvelopeCoordinates
from pyomo_mjls.methods.envelopes.design.stacks import (
    absolute,
    masked,
    once_for_multiples,
    pattern,
    variables,
)
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.linalg import Mask


class ReachableSets:
    """The sets of q that can reach the nodes of a policy's tree, at any depth."""

    def __init__(self, policy: PolicyStructure, q: EnvelopeCoordinates) -> None:
        self._uncertainty = policy.uncertainty
        self._q = q
        self._occurs = policy.system.chain.reachable(len(q.p))  # by step and mode
        # By step i: whether θ_i (the row) can be followed by θ_{i+1} (the column).
        self._follows = np.array([policy.system.chain.at(t) > 0 for t in range(len(q.p))])
        self._all_can_follow = self._follows.all()
        self._tables: dict[tuple[int, ...], Mask] = {}  # the results of `_possible`

        # Coordinates that are just an interval need only an absolute value, which rows can share.
        self._centre, self._radius = np.zeros((2, q.width))
        region = self._uncertainty.region
        # The set of ξ is a product of blocks, and a coordinate that is a block alone is an
        # interval. All others keep a radius of zero.
        alone = np.bincount(region.blocks)[region.blocks] == 1
        low, high = (end * alone for end in region.extent)
        self._centre[q.xi] = (high + low) / 2
        self._radius[q.xi] = (high - low) / 2
        for p, z, modes in zip(q.p, q.z, self._occurs, strict=True):
            if q.is_coarse:
                self._radius[p] = 1.0
            elif modes.sum() == 2 and not len(z) and self._all_can_follow:
                self._radius[p] = 0.5  # the indicator of two modes is ±1/2

        # Stack (1, z_i) over all steps. `_step` has the i of each entry. For each mode, `_boxes`
        # has the map from that stack to q, and the centre and the radius of the box around it.
        self._step = np.repeat(np.arange(len(q.p)), [1 + len(z) for z in q.z])
        self._z = sparse.csr_array(np.vstack(q.z))
        self._boxes = [
            (
                sparse.csr_array(
                    linalg.block_diag(np.zeros((q.xi.stop, 0)), *(s.Delta[mode] for s in q.steps))
                ),
                np.concatenate([np.append(1.0, step.centres[mode]) for step in q.steps]),
                np.concatenate([np.append(0.0, step.radii[mode]) for step in q.steps]),
            )
            for mode in range(policy.system.chain.n_modes)
        ]

    def largest(self, program: Program, rows: Affine, nodes: Sequence[Node]) -> Affine:
        """Return a column that is at least each row's largest value over what reaches its node.

        The nodes are all of one time.
        """
        slopes = rows.terms(rows.columns > 0)
        tables = np.array(list(map(self._possible, nodes)))
        # Rows that are positive multiples of each other, over the same set, share one bound.
        return rows[:, 0] + once_for_multiples(
            lambda own: self._largest(program, slopes[own, :], tables[own]),
            slopes,
            even=False,
            # Nodes share a set if they have the same oldest mode, or if any mode can follow any.
            # The sum is that mode, or 0 for a node that remembers none.
            kinds=[0 if self._all_can_follow else sum(node.history[:1]) for node in nodes],
        )

    def _largest(self, program: Program, rows: Affine, possible: Mask) -> Affine:
        """Return the bound of the module's docstring for each row.

        `possible` (rows, N, modes) says which modes each forgotten step can have had.
        """
        q = self._q
        # A `pattern` says which entries have a term. Only the ν that can matter get a variable.
        nu = variables(program, self._multiplied(pattern(rows) & (self._radius == 0)))
        rows = program.lift(rows + nu @ self._z)
        # First the intervals, then the rest of ξ, and last the rest of p.
        bound = rows[:, 0] + rows @ self._centre[:, None]
        bound += absolute(program, masked(rows, self._radius > 0)) @ self._radius[:, None]
        rows = masked(rows, self._radius == 0)
        reads = pattern(rows)
        on_xi = rows[:, q.xi]
        if reads[:, q.xi].any():
            bound += once_for_multiples(
                lambda own: largest_deviation(program, self._uncertainty, on_xi[own, :]),
                on_xi,
                even=self._uncertainty.region.is_symmetric,
            )
        if not reads[:, q.xi.stop :].any():
            return bound

        step = self._step
        # Which steps need a γ in each row: those whose p_i or ν_i it reads.
        forgotten = np.column_stack([reads[:, p].any(axis=1) for p in q.p])
        # Where all z_i stand in the stack of the (1, z_i): everywhere but first in a step.
        is_z = np.flatnonzero(np.diff(step, prepend=-1) == 0)
        forgotten[nu.rows, step[is_z][nu.columns]] = True
        nu = nu.placed((len(possible), len(step)), np.arange(len(possible)), is_z)
        possible = possible & forgotten[:, :, None]
        gamma = variables(program, forgotten)
        by_step = np.eye(len(q.p))[step]  # adds up the stack's entries of each step
        for mode, (in_mode, centre, radius) in enumerate(self._boxes):
            # The coefficients of each (1, z_i) in this mode, and then each term's largest value.
            slopes = masked(rows @ in_mode - nu, possible[:, step, mode])
            worst = slopes.scaled(1.0, centre) + absolute(program, slopes.scaled(1.0, radius))
            program.require(Cone.NONNEGATIVE, masked(gamma, possible[..., mode]) - worst @ by_step)
        return bound + gamma @ np.ones((len(q.p), 1))

    def _multiplied(self, reads: Mask) -> Mask:
        """Say which entries of all z_i need a multiplier, given the coordinates that rows read."""
        needed = [reads[:, :0]]
        # Going backward, a z_i that is needed reads earlier coordinates in turn.
        for step, p, z in reversed(list(zip(self._q.steps, self._q.p, self._q.z, strict=True))):
            if len(z):
                needed.append(reads[:, p] @ step.Delta[:, :, 1:].any(axis=0))
                reads = reads | needed[-1] @ (z != 0)
        return np.hstack(needed[::-1])

    def _possible(self, node: Node) -> Mask:
        """Return a mask (N, modes) of the modes that each step a node has forgotten can have had.

        They must lead, by possible transitions, to the oldest mode that it remembers, if any.
        """
        steps = node.time - len(node.history)
        oldest = node.history[:1]
        if (key := (steps, *oldest)) not in self._tables:
            possible = self._tables[key] = np.zeros_like(self._occurs)
            # Going backward, `later` has the modes that the step after i can have had.
            later = np.isin(np.arange(possible.shape[1]), oldest) | (not oldest)
            for i in reversed(range(steps)):
                later = possible[i] = self._occurs[i] & (self._follows[i] @ later)
        return self._tables[key]
