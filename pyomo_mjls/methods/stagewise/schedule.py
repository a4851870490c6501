"""When each coordinate of the disturbance enters the state η, and how long it stays there.

η is the part of the closed loop's state that no gain moves. The uncertain ζ = (z, d_0, d_1, ...) is
centre + basis ξ. With ``disturbance_delay=k``, d_t may depend on θ_0..θ_{t-k}. So its coordinates
of ξ enter once θ_{t-k} is known, wait in η until step t, and are dropped after the last step on
which they act. With ``disturbance_delay=None``, ζ cannot depend on the modes at all, and all of ξ
enters at the start.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.methods.stagewise.graph import NOTHING, Entering
from pyomo_mjls.problem.sets.stages import Stages, as_one_stage, split_by_step
from pyomo_mjls.support.linalg import Array, Mask


@dataclass(frozen=True, eq=False)
class HeldCoordinates:
    """The coordinates of ξ at one time: those that η brings along, and then those `entering`.

    Call them `held`. The disturbance of that time is ``centre + action @ held``, and the next η
    takes ``held[kept]``.
    """

    entering: Entering
    centre: Array
    action: Array
    kept: Mask

    @property
    def n_waiting(self) -> int:
        """The number of coordinates that η brings along."""
        return len(self.kept) - len(self.entering.columns)


class Disturbances:
    """The uncertainty set of a policy, spread over time.

    Attributes
    ----------
    uncertainty : Uncertainty
    stages : Stages
        The pieces of the set: piece 0 bounds z, and piece 1 + t bounds d_t. On an infinite horizon,
        piece 1 serves every d_t. If `delay` is None, the whole set is one piece.
    delay : int or None
        The k above. It is None if k reaches the horizon, and otherwise 1 if the modes are certain.
    """

    def __init__(self, policy: PolicyStructure) -> None:
        system = policy.system
        self.uncertainty = policy.uncertainty
        delay = policy.disturbance_delay
        self._system = system
        self._is_endless = policy.timeline.is_endless
        if delay is None or delay >= system.horizon:
            self.delay = None
            self.stages = as_one_stage(self.uncertainty)
            return
        # Where the modes are certain there is nothing to react to, and the shortest η will do.
        self.delay = 1 if policy.tree.is_single_path(system.horizon) else delay
        self.stages = _split(policy)

    @cached_property
    def has_sums(self) -> bool:
        """Whether the set bounds a sum over coordinates that enter at different times."""
        if self._is_endless or self.delay is None or not self.uncertainty.size:
            return False
        # The set is a product of independent factors. Does one reach into two pieces?
        factor = self.uncertainty.region.blocks
        own = np.concatenate([np.unique(factor[piece.columns]) for piece in self.stages.pieces])
        return len(np.unique(own)) < len(own)

    def schedule(self, steps: int) -> dict[int, HeldCoordinates]:
        """Return the coordinates held at each time before `steps`. Time -1 is the start, with z.

        An infinite horizon has no start, and its time 0 stands for every step.
        """
        pieces = self.stages.pieces
        basis = self.uncertainty.sparse_basis
        centre = self.uncertainty.centre
        n_x = self._system.n_x
        n_d = self._system.n_d
        # The s-th piece to enter is ``pieces[numbers[s]]``, with the ``columns[s]`` of `basis`.
        numbers = list(range(len(pieces)))
        columns = [piece.columns for piece in pieces]
        if self._is_endless:
            # Write out a finite horizon with the one piece of d repeated. Its step 1 is like all
            # later ones.
            steps = 2
            numbers = [0] + [1] * ((self.delay or 0) + 2)
            basis = sparse.csr_array(sparse.block_diag([pieces[i].basis for i in numbers]))
            ends = np.cumsum([len(columns[i]) for i in numbers])
            columns = np.split(np.arange(ends[-1]), ends[:-1])
            centre = np.append(centre, centre[n_x:])
        elif self.delay is not None:
            numbers = numbers[: 1 + steps]

        # The last step on which each coordinate acts, or -1 if it acts on z alone.
        terms = basis.tocoo()
        last = np.full(basis.shape[1], -1)
        np.maximum.at(last, terms.col, np.maximum((terms.row - n_x) // max(n_d, 1), -1))
        schedule = {}
        waiting = NOTHING.columns
        for t in range(-1, steps):
            entering = [s for s in self._entering(t) if s < len(numbers)]
            own = tuple(numbers[s] for s in entering)
            entry = Entering(
                own, np.concatenate([NOTHING.columns, *(pieces[i].columns for i in own)])
            )
            held = np.concatenate([waiting, *(columns[s] for s in entering)])
            # Where z or d_t stands in ζ.
            rows = slice(n_x) if t < 0 else slice(n_x + t * n_d, n_x + (t + 1) * n_d)
            kept = last[held] > t
            schedule[t] = HeldCoordinates(entry, centre[rows], basis[rows].toarray()[:, held], kept)
            waiting = held[kept]
        return {0: schedule[1]} if self._is_endless else schedule

    def _entering(self, t: int) -> range:
        """Return the s of the pieces that enter at time t, or at the start if t is -1.

        They enter before θ_t is drawn, or just after it with a delay of 0.
        """
        if t < 0:
            return range(1 + (self.delay or 0))
        if self.delay is None or (t == 0 and self.delay > 0):
            return range(0)
        return range(t + max(self.delay, 1), t + max(self.delay, 1) + 1)


def _split(policy: PolicyStructure) -> Stages:
    """Return the set in pieces by step. If it cannot be split, the error names the delay."""
    try:
        return split_by_step(policy.uncertainty, policy.system)
    except ValueError as error:
        raise ValueError(f"With disturbance_delay={policy.disturbance_delay}, {error}") from None
