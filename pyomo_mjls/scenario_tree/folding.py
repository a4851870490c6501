"""Mode paths folded into cells, by a table that the controller can follow.

A run begins in cell 0. At each time t the controller gets a *report* of a mode θ, which may be late
or may cover several modes, and moves on by

    cell_{t+1} = table_t[cell_t, report_t].

Until the first report comes, report_t counts as 0. A pair (cell, report) is a *decision*, since a
policy has one offset h_t, the constant part of its input, for each.

A *group* is the paths of one cell that agree in the modes that are not yet reported. If modes are
reported at once or never, it is the cell itself. A *branch* is a group together with a value of
θ_t. All paths of a branch make the same decision, take the same step, and enter the same group. So
the methods that work on cells need only the branches, which are held as arrays, a `Branches` for
each time. There are m modes. A *window* is the last few reports, oldest first.

This module folds a finite horizon. ``repeating.py`` has the foldings that lead back to themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.policies.information import Information, Window
from pyomo_mjls.problem.reading.arrays import whole_number
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.support.linalg import Array, Indices, Mask

NO_CELL = -1
"""The entry of a table for a decision that cannot occur."""

LEAST_CHANCE = float(np.finfo(float).tiny)
"""What can occur keeps at least this probability, so that underflow does not rule it out."""


@dataclass(frozen=True, eq=False)
class Branches:
    """The branches of one time t, in the order of their groups and then of their modes.

    Attributes
    ----------
    time : int
    sources, modes, cells, reports : (branches,) arrays of int
        The group that each branch leaves, its θ_t, and its decision.
    chances : (branches,) array
        The probability that a run takes each branch.
    arrivals : (groups, m) array
        The probability that a run is in each group, with each value of θ_{t-1}. Zero at time 0.
    mixing : (branches, branches of time t - 1) sparse array
        The probability that a run on each branch came by each earlier one. Time 0 has one column.
    table : (cells, reports) array of int
        The next cell after each decision, or `NO_CELL`.
    targets : (branches,) array of int
        The group of time t + 1 that each branch enters.
    """

    time: int
    sources: Indices
    modes: Indices
    cells: Indices
    reports: Indices
    chances: Array
    arrivals: Array
    mixing: sparse.csr_array
    table: Indices
    targets: Indices

    def __len__(self) -> int:
        return len(self.modes)

    @property
    def n_groups(self) -> int:
        """The number of groups that the branches leave."""
        return len(self.arrivals)

    @property
    def occurs(self) -> Mask:
        """Whether each decision (cell, report) can occur."""
        return self.table != NO_CELL

    @cached_property
    def positions(self) -> Indices:
        """The position of each decision (cell, report) among those that occur."""
        return self.occurs.cumsum().reshape(self.table.shape) - 1

    @property
    def decisions(self) -> Indices:
        """The position of each branch's decision."""
        return self.positions[self.cells, self.reports]

    @property
    def decision_chances(self) -> Array:
        """The probability that a run makes each decision."""
        return np.bincount(self.decisions, self.chances).astype(float)

    @cached_property
    def leaders(self) -> Indices:
        """The first branch of each decision."""
        return np.unique(self.decisions, return_index=True)[1]

    @cached_property
    def ways_in(self) -> Array:
        """The rows of `mixing` by decision, (decisions, branches of time t - 1).

        The branches of a decision share that row if each mode is reported, at most one step late.
        """
        return self.mixing[self.leaders].toarray()


class Transitions(NamedTuple):
    """The draws of θ_t. Each is made at an *origin*: a group of time t with a value of θ_{t-1}.

    `entered` has the origin that each branch of time t - 1 leads to. The others have an entry for
    each origin and θ_t: the origin, the branch that is then taken, and the least and the greatest
    probability that the chain's radius allows.
    """

    entered: Indices
    origins: Indices
    branches: Indices
    lower: Array
    upper: Array


Assignment = Callable[[Branches], Indices]
"""Gives the next cell of each decision that occurs, numbered from 0 without gaps.

In the `Branches` that it is given, each decision still leads to cell 0.
"""


@dataclass(frozen=True, eq=False)
class Folding:
    """The branches of each stage. After the last step of a finite horizon all are in cell 0."""

    steps: tuple[Branches, ...]

    @classmethod
    def grown(cls, chain: MarkovChain, information: Information, assign: Assignment) -> Folding:
        """Fold the paths forward in time. `assign` is called for each step but the last."""
        return cls(tuple(_grow(chain, information, assign)))

    @classmethod
    def of_tables(
        cls, chain: MarkovChain, information: Information, tables: Sequence[Indices]
    ) -> Folding:
        """Return the folding with these `tables`, or raise if they do not fit the chain."""

        def assign(step: Branches) -> Indices:
            table = tables[step.time]
            if not np.array_equal(table != NO_CELL, step.occurs):
                raise ValueError(
                    f"the cells' table of time {step.time} must have shape {step.table.shape}, and "
                    "an entry for just the reports that can occur in each cell"
                )
            used = np.unique(table[step.occurs])
            if not np.array_equal(used, np.arange(len(used))):
                raise ValueError(
                    f"the cells' table of time {step.time} must number the next cells from 0 "
                    "without gaps"
                )
            return table[step.occurs]

        folding = cls.grown(chain, information, assign)
        if assign(folding.steps[-1]).any():
            raise ValueError("the cells' last table must lead to cell 0 alone")
        return folding

    def __iter__(self) -> Iterator[Branches]:
        return iter(self.steps)

    def __getitem__(self, t: int) -> Branches:
        return self.steps[t % len(self.steps)]  # a cycle repeats

    @property
    def tables(self) -> list[Indices]:
        """The table of each time."""
        return [step.table for step in self]

    @cached_property
    def merges(self) -> bool:
        """Whether two mode paths ever enter the same group before the last step is over."""
        pairs = zip(self.steps, self.steps[1:], strict=False)
        leads_back = bool(self.steps[0].arrivals.any())  # then there is no last step
        return leads_back or any(later.n_groups < len(step) for step, later in pairs)

    def read_cell(self, t: int, window: Window, given: Any) -> int:
        """Return the cell at time t that a user means. None will do if a window has only one."""
        possible = np.flatnonzero(self[t].occurs[:, latest_report(window)]).tolist()
        if given is None and len(possible) == 1:
            return possible[0]
        if given is None or (cell := whole_number("cell", given)) not in possible:
            raise ValueError(
                f"cell must be one in which this window can occur at time {t}, such as "
                f"{possible[:8]}, but is {given!r}. A run has its present one as run.cell."
            )
        return cell

    def next_cell(self, t: int, cell: int, window: Window) -> int:
        """Return the cell after step t, whose report is the last of the `window`."""
        return self[t].table.item(cell, latest_report(window))

    def transitions(self, chain: MarkovChain, t: int) -> Transitions:
        """Return the ways in which the branches of time t - 1 lead to those of time t ≥ 1."""
        earlier, step = self[t - 1], self[t]
        groups, last_modes = np.nonzero(step.arrivals)
        numbers = (step.arrivals > 0).cumsum().reshape(step.arrivals.shape) - 1
        branch_at = np.zeros(step.arrivals.shape, np.intp)
        branch_at[step.sources, step.modes] = np.arange(len(step))
        origins, modes = np.nonzero(chain.at(t - 1)[last_modes])
        return Transitions(
            numbers[earlier.targets, earlier.modes],
            origins,
            branch_at[groups[origins], modes],
            chain.lower[last_modes[origins], modes],
            chain.upper[last_modes[origins], modes],
        )

    def cells_along(self, information: Information, modes: Modes) -> Indices:
        """Return the cell at each time of some paths (count, steps)."""
        cells = np.zeros(modes.shape, np.intp)
        for t in range(1, modes.shape[1]):
            cells[:, t] = self[t - 1].table[cells[:, t - 1], report_at(information, modes, t - 1)]
        return cells


def latest_report(window: Window) -> int:
    """Return the last of some reports, or 0 if none has come yet."""
    return window[-1] if window else 0


def report_at(information: Information, modes: Modes, t: int) -> Indices:
    """Return the report that arrives at time t on some paths (count, steps), or 0 if none does."""
    if t < information.mode_delay:
        return np.zeros(len(modes), np.intp)
    return np.array(information.reports)[modes[:, t - information.mode_delay]]


def _grow(chain: MarkovChain, information: Information, assign: Assignment) -> Iterator[Branches]:
    """Yield the branches of each time."""
    # A group is a row (cell, the unreported modes from the oldest on).
    groups = np.zeros((1, 1), np.intp)
    earlier = None
    for t in range(information.horizon):
        step, unreported = _branched(chain, information, groups, earlier)
        if t < information.horizon - 1:
            step.table[step.occurs] = assign(step)
        entered = np.column_stack([step.table[step.cells, step.reports], unreported])
        groups, targets = np.unique(entered, axis=0, return_inverse=True)
        yield (earlier := replace(step, targets=targets.ravel()))


def _branched(
    chain: MarkovChain, information: Information, groups: Indices, earlier: Branches | None
) -> tuple[Branches, Modes]:
    """Return the branches that leave some groups, and the modes that each leaves unreported."""
    if earlier is None:
        t = 0
        arrivals = np.zeros((1, chain.n_modes))
        sources, modes = np.nonzero(chain.initial[None])
        chances = chain.initial[modes]
        mixing = sparse.csr_array(np.ones((len(modes), 1)))
    else:
        t = earlier.time + 1
        arrivals = _arrivals(earlier, chain.n_modes)
        sources, modes, chances, mixing = _continued(earlier, chain.at(t - 1))

    unreported = np.column_stack([groups[sources, 1:], modes])
    reports = np.zeros(len(modes), np.intp)
    if t >= information.mode_delay:
        reports = np.array(information.reports)[unreported[:, 0]]
    if t >= information.mode_delay or information.is_blind:
        unreported = unreported[:, 1:]  # its report has come, or never will

    cells = groups[sources, 0]
    table = np.full((cells.max() + 1, len(information.labels)), NO_CELL)
    table[cells, reports] = 0
    step = Branches(t, sources, modes, cells, reports, chances, arrivals, mixing, table, 0 * modes)
    return step, unreported


def _continued(earlier: Branches, P: Array) -> tuple[Indices, Indices, Array, sparse.csr_array]:
    """Return the sources, modes, chances and mixing of the branches that follow some others."""
    # One entry for each earlier branch and each mode that can follow it.
    parents, following = np.nonzero(P[earlier.modes])
    flows = earlier.chances[parents] * P[earlier.modes[parents], following]
    flows = np.maximum(flows, LEAST_CHANCE)
    keys, children = np.unique(earlier.targets[parents] * len(P) + following, return_inverse=True)
    chances = np.bincount(children, flows).astype(float)
    mixing = sparse.csr_array((flows / chances[children], (children, parents)))
    sources, modes = np.divmod(keys, len(P))
    return sources, modes, chances, mixing


def _arrivals(step: Branches, n_modes: int) -> Array:
    """Add up the probabilities of a step's branches by the group that they enter, and by mode."""
    arrivals = np.zeros((step.targets.max() + 1, n_modes))
    np.add.at(arrivals, (step.targets, step.modes), step.chances)
    return arrivals
