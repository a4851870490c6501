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
        those of one cycle serve all. If `delay` is None, the whole set is one piece.
    delay : int or None
        The k above. It is None if k reaches the horizon, and otherwise 1 if the modes are certain.
    """

    def __init__(self, policy: PolicyStructure) -> None:
        system = policy.system
        self.uncertainty = policy.uncertainty
        delay = policy.disturbance_delay
        self._system = system
        self._is_endless = policy.timeline.is_endless
        self._forgets_start = policy.timeline.forgets_start  # and with it z
        if delay is None or delay >= system.horizon:
            self.delay = None
            self.stages = as_one_stage(self.uncertainty)
            return
        # Where the modes are certain there is nothing to react to, and the shortest η will do.
        self.delay = 1 if policy.tree.is_single_path(system.horizon) else delay
        self.stages = _split(policy)
        if system.discount is not None and self.has_sums:
            raise ValueError(
                "With a discount, uncertainty must bound z and each step's d by itself, but it "
                "bounds a sum over several of them. Use a Box, or a set for each step."
            )

    @cached_property
    def has_sums(self) -> bool:
        """Whether the set bounds a sum over coordinates that enter at different times."""
        if self.delay is None or not self.uncertainty.size:
            return False
        # The set is a product of independent factors. Does one reach into two pieces?
        factor = self.uncertainty.region.blocks
        pieces = self.stages.pieces[self._forgets_start :]
        own = np.concatenate([np.unique(factor[piece.columns]) for piece in pieces])
        return len(np.unique(own)) < len(own)

    def schedule(self, steps: int) -> dict[int, HeldCoordinates]:
        """Return the coordinates held at each time before `steps`. Time -1 is the start, with z.

        An infinite horizon has the times of one cycle, and a start only if it has a discount.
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
            # Write out all the pieces that have entered by the end of the first cycle.
            steps = self._system.period
            numbers = [0] + [1 + t % steps for t in range(self._entering(steps - 1).start)]
            basis = sparse.csr_array(sparse.block_diag([pieces[i].basis for i in numbers]))
            ends = np.cumsum([len(columns[i]) for i in numbers])
            columns = np.split(np.arange(ends[-1]), ends[:-1])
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
        return {t: held for t, held in schedule.items() if t >= 0 or not self._forgets_start}

    def _entering(self, t: int) -> range:
        """Return the s of the pieces that enter at time t, or at the start if t is -1.

        They enter before θ_t is drawn, or just after it with a delay of 0.
        """
        if self.delay is None:
            return range(t < 0)
        lead = max(self.delay, 1)
        # What could enter at time 0 does so at the start, unless that step must be like later ones.
        n_first = lead if self._is_endless else 1 + self.delay
        return range(n_first) if t < 0 else range(max(t + lead, n_first), t + lead + 1)


def _split(policy: PolicyStructure) -> Stages:
    """Return the set in pieces by step. If it cannot be split, the error names the delay."""
    try:
        return split_by_step(policy.uncertainty, policy.system)
    except ValueError as error:
        raise ValueError(f"With disturbance_delay={policy.disturbance_delay}, {error}") from None
