"""When each coordinate of ξ enters η, and for how long it is held there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.methods.stagewise.graph import NOTHING, Entry
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.stages import Stages, as_one_stage, split_by_step
from pyomo_mjls.support.linalg import Mask


@dataclass(frozen=True, eq=False)
class Held:
    """The coordinates of ξ at one time: those that η brings along, and then those that enter.

    The disturbance of that time is ``centre + action @ held``, and η₊ takes ``held[kept]``.
    """

    entry: Entry
    centre: Array
    action: Array
    kept: Mask

    @property
    def n_pending(self) -> int:
        """The number of coordinates that η brings along."""
        return len(self.kept) - len(self.entry.columns)


class Disturbances:
    """The uncertainty set of a policy, spread over time.

    With a delay k, d_t enters once θ_{t-k} is known. Without one, all of ξ enters at the start.

    Attributes
    ----------
    stages : Stages
        The pieces of the set.
    delay : int or None
    """

    def __init__(self, policy: PolicyStructure) -> None:
        system = policy.system
        self.uncertainty = policy.uncertainty
        delay = policy.disturbance_delay
        self._system = system
        self._for_ever = policy.timeline.is_endless
        if delay is None or delay >= system.horizon:
            self.delay = None
            self.stages = as_one_stage(self.uncertainty)
            return
        # Where the modes are certain there is nothing to react to, and the shortest η will do.
        self.delay = 1 if policy.tree.is_single_path(system.horizon) else delay
        self.stages = _split(policy)

    @cached_property
    def has_sums(self) -> bool:
        """Whether the set ties together coordinates that enter at different times."""
        if self._for_ever or self.delay is None or not self.uncertainty.size:
            return False
        factor = self.uncertainty.region.blocks
        own = np.concatenate([np.unique(factor[piece.columns]) for piece in self.stages.pieces])
        return len(np.unique(own)) < len(own)

    def schedule(self, steps: int) -> list[Held]:
        """Return what is held at the start, where z acts, and then in each step.

        For ever, return what is held in a typical step.
        """
        pieces = self.stages.pieces
        basis = self.uncertainty.sparse_basis
        centre = self.uncertainty.centre
        n_x = self._system.n_x
        n_d = self._system.n_d
        numbers = list(range(len(pieces)))
        columns = [piece.columns for piece in pieces]
        if self._for_ever:
            # Step 1 of a long enough horizon is typical.
            steps = 2
            numbers = [0] + [1] * ((self.delay or 0) + 2)
            basis = sparse.csr_array(sparse.block_diag([pieces[i].basis for i in numbers]))
            ends = np.cumsum([len(columns[i]) for i in numbers])
            columns = np.split(np.arange(ends[-1]), ends[:-1])
            centre = np.append(centre, centre[n_x:])
        elif self.delay is not None:
            numbers = numbers[: 1 + steps]

        terms = basis.tocoo()
        last = np.full(basis.shape[1], -1)
        np.maximum.at(last, terms.col, np.maximum((terms.row - n_x) // max(n_d, 1), -1))
        schedule = []
        pending = NOTHING.columns
        for t in range(-1, steps):
            entering = [s for s in self._entering(t) if s < len(numbers)]
            own = tuple(numbers[s] for s in entering)
            entry = Entry(own, np.concatenate([NOTHING.columns, *(pieces[i].columns for i in own)]))
            held = np.concatenate([pending, *(columns[s] for s in entering)])
            rows = slice(n_x) if t < 0 else slice(n_x + t * n_d, n_x + (t + 1) * n_d)
            schedule.append(
                Held(entry, centre[rows], basis[rows].toarray()[:, held], last[held] > t)
            )
            pending = held[last[held] > t]
        return schedule[-1:] if self._for_ever else schedule

    def _entering(self, t: int) -> range:
        """Return the stages that enter at a time. Stage 0 is z, and stage 1 + t is d_t."""
        if t < 0:
            return range(1 + (self.delay or 0))
        if self.delay is None or (t == 0 and self.delay > 0):
            return range(0)
        return range(t + max(self.delay, 1), t + max(self.delay, 1) + 1)


def _split(policy: PolicyStructure) -> Stages:
    try:
        return split_by_step(policy.uncertainty, policy.system)
    except ValueError as error:
        raise ValueError(f"With disturbance_delay={policy.disturbance_delay}, {error}") from None
