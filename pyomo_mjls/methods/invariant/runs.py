"""Runs of modes that can last for ever, and what they do to a linear recursion.

A *run* is a cycle of steps, each a stage with a mode, that the chain can repeat without end.
However improbable that is, a limit on every path must hold all the while.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import islice

import networkx as nx
import numpy as np

from pyomo_mjls.problem import System
from pyomo_mjls.problem.chain.variants import occurring_by_stage
from pyomo_mjls.support.linalg import Array

At = tuple[int, int]
"""A stage and a mode."""

Run = tuple[At, ...]

_MOST_RUNS = 200
"""So many runs are looked at, the simplest first. They serve only to explain a failure."""


def lasting_runs(system: System) -> list[Run]:
    """Return some runs that begin at stage 0: those of one mode, and then ever longer ones."""
    occurs = occurring_by_stage(system.chain, system.layout.timeline)
    steps = nx.DiGraph(
        ((t, i), ((t + 1) % system.period, j))
        for t in range(system.period)
        for i, j in np.argwhere(occurs[t, :, None] * system.chain.at(t)).tolist()
    )

    def runs() -> Iterator[Run]:
        for mode in range(system.chain.n_modes):
            run = tuple((t, mode) for t in range(system.period))
            if nx.is_path(steps, [*run, run[0]]):
                yield run
        for cycles in range(1, system.chain.n_modes + 1):
            length = cycles * system.period
            for cycle in nx.simple_cycles(steps, length):
                if len(cycle) == length:
                    first = cycle.index(min(cycle))
                    yield tuple(cycle[first:] + cycle[:first])

    return list(dict.fromkeys(islice(runs(), _MOST_RUNS)))


def fastest_run(system: System, matrices: Mapping[At, Array]) -> tuple[Run, float]:
    """Return the run in which x₊ = matrices[stage, mode] x grows most, and its factor per step."""

    def growth(run: Run) -> float:
        with np.errstate(all="ignore"):
            product = np.nan_to_num(reduce(lambda x, A: A @ x, (matrices[at] for at in run)))
        return float(abs(np.linalg.eigvals(product)).max(initial=0.0) ** (1 / len(run)))

    return max(((run, growth(run)) for run in lasting_runs(system)), key=lambda pair: pair[1])


def describe_run(system: System, run: Run) -> str:
    """Return words such as "the mode 'dry' can last for ever"."""
    labels = [system.chain.labels[mode] for _, mode in run]
    if system.chain.n_modes == 1:
        return "the horizon is infinite"
    if len(set(labels)) == 1:
        return f"the mode {labels[0]!r} can last for ever"
    return f"the modes {labels} can repeat for ever"
