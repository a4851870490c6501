"""Cells that lead back to themselves, for an infinite horizon with a discount.

There is a table for each stage of the cycle, and that of the last gives a cell of the first. A run
begins in cell 0 of stage 0. Modes are reported at once, so a *branch* is a cell with a mode θ_t.

A branch is taken again and again. Its *chance* is the expected number of visits to it, where those
of cycle k count discount^(k·period). Its ``mixing`` has the share of those visits that come from
each branch of the stage before. At stage 0 that sums to less than one if a run can start there, and
the rest is the share of the start.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.scenario_tree.folding import LEAST_CHANCE, NO_CELL, Branches, Folding
from pyomo_mjls.support.linalg import Array, Indices


def stored_folding(
    chain: MarkovChain, information: Information, tables: Sequence[Indices]
) -> Folding:
    """Return the folding that has these tables, on any horizon. Raise if none has."""
    n_stages = information.timeline.n_stages
    if len(tables) != n_stages:
        raise ValueError(
            f"cells must have a table for each of the {n_stages} steps, but has {len(tables)}"
        )
    if information.timeline.discount is None:
        return Folding.of_tables(chain, information, tables)
    fits = all(
        table.ndim == 2 and table.size and table.shape[1] == len(information.labels)
        for table in tables
    ) and all(table.max() < len(tables[(t + 1) % n_stages]) for t, table in enumerate(tables))
    if fits:
        folding = repeating_folding(chain, information, [table.clip(min=0) for table in tables])
        if all(map(np.array_equal, tables, folding.tables)):
            return folding
    raise ValueError(
        "the cells' tables must give a cell of the next step for just the cells and reports that "
        "can occur"
    )


def repeating_folding(
    chain: MarkovChain, information: Information, tables: Sequence[Indices]
) -> Folding:
    """Return the folding by tables that have a next cell for every cell and report.

    The cells that no run reaches are dropped, and the others numbered anew in their order.
    """
    if information.mode_delay:
        raise ValueError(
            "With horizon=math.inf, cells needs each mode at once, but mode_delay is "
            f"{information.mode_delay}. Leave out one of the two, or use a finite horizon."
        )
    m = chain.n_modes
    reports = np.array(information.reports)
    # All conceivable branches are numbered by stage, then by cell, then by mode.
    firsts = list(accumulate((m * len(table) for table in tables), initial=0))
    start = np.pad(chain.initial, (0, firsts[-1] - m))
    flows = _flows(_onward(chain, information, tables, firsts), start)
    chances = start + flows.sum(axis=1)
    occurring = np.flatnonzero(chances)
    by_stage = np.split(occurring, np.searchsorted(occurring, firsts[1:-1]))
    pairs = [np.divmod(own - first, m) for own, first in zip(by_stage, firsts, strict=False)]
    reached = [np.unique(old_cells) for old_cells, _ in pairs]

    def targets(t: int) -> Indices:
        """Return the next cell of each branch of a stage, by its new number."""
        old_cells, modes = pairs[t]
        return np.searchsorted(reached[(t + 1) % len(tables)], tables[t][old_cells, reports[modes]])

    def branches(t: int) -> Branches:
        old_cells, modes = pairs[t]
        cells = np.searchsorted(reached[t], old_cells)
        table = np.full((len(reached[t]), len(information.labels)), NO_CELL)
        table[cells, reports[modes]] = targets(t)
        own = chances[by_stage[t]]
        entering = flows[by_stage[t]][:, by_stage[t - 1]]
        arrivals = np.zeros((len(table), m))
        np.add.at(arrivals, (targets(t - 1), pairs[t - 1][1]), entering.sum(axis=0))
        mixing = sparse.csr_array(entering.multiply(1 / own[:, None]))
        return Branches(
            t, cells, modes, cells, reports[modes], own, arrivals, mixing, table, targets(t)
        )

    return Folding(tuple(map(branches, range(len(tables)))))


def _onward(
    chain: MarkovChain, information: Information, tables: Sequence[Indices], firsts: Sequence[int]
) -> sparse.csr_array:
    """Return the probability that each branch leads to each other, discounted between cycles."""
    timeline = information.timeline
    m = chain.n_modes
    parts = []
    for t, table in enumerate(tables):
        stage = timeline.stage(t + 1)
        modes, following = np.nonzero(chain.at(t))
        sources = firsts[t] + m * np.arange(len(table))[:, None] + modes
        targets = firsts[stage] + m * table[:, np.array(information.reports)[modes]] + following
        chances = chain.at(t)[modes, following] * (1.0 if stage else timeline.cycle_discount)
        parts.append((np.resize(chances, sources.size), sources.ravel(), targets.ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(firsts[-1], firsts[-1]))


def _flows(onward: sparse.csr_array, start: Array) -> sparse.csr_array:
    """Return the visits to each branch (the rows) that come by each other (the columns)."""
    # Built from its entries, a matrix gets the 32-bit indices that older SciPy needs for a graph.
    pairs = onward.nonzero()
    links = sparse.csr_matrix((np.ones(len(pairs[0])), pairs), onward.shape)
    occurs = np.isfinite(dijkstra(links, indices=np.flatnonzero(start), min_only=True))
    visits = spsolve(sparse.csc_matrix(sparse.identity(len(start)) - onward.T), start)
    flows = sparse.csr_array(onward.T.multiply(occurs * np.maximum(visits, LEAST_CHANCE)))
    flows.eliminate_zeros()
    return flows
