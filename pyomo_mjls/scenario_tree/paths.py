"""Single mode paths θ_0..θ_{N-1}: their probabilities, and listing, counting and drawing them.

A path is a row of integers, each the position 0..m-1 of a mode. Simulation, plots and the checks of
a design work on paths. ``chain.transition[i, j]``, like ``chain.at(t)[i, j]``, is the probability
of going from mode i to mode j, which is the transpose of the paper's matrix.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.occupancy import logarithm
from pyomo_mjls.support.linalg import Array

Modes = NDArray[np.intp]

_MOST_COUNTED = 1e300
"""Counts stop short of this, so that they do not overflow."""


def next_chances(chain: MarkovChain, paths: Modes) -> Array:
    """Return the distribution of the next mode (count, m) after some paths (count, t)."""
    count, t = paths.shape
    return chain.at(t - 1)[paths[:, -1]] if t else np.tile(chain.initial, (count, 1))


def step_chances(chain: MarkovChain, paths: Modes) -> Array:
    """Return Pr(θ_t | θ_{t-1}) along paths (count, N), whose product is a path's probability."""
    later = chain.transition[paths[:, :-1], paths[:, 1:]]
    return np.column_stack([chain.initial[paths[:, 0]], later])


def rarest_chance(chain: MarkovChain) -> float:
    """Return the least positive probability of a first mode or of a transition."""
    chances = np.append(chain.transition, chain.initial)
    return float(chances[chances > 0].min())


def all_paths(chain: MarkovChain, steps: int) -> Modes:
    """Return every path that can occur, in lexicographic order. There may be m^steps."""
    paths = np.empty((1, 0), np.intp)
    for _ in range(steps):
        rows, modes = np.nonzero(next_chances(chain, paths))
        paths = np.column_stack([paths[rows], modes])
    return paths


def count_paths(chain: MarkovChain, steps: int) -> float:
    """Return the number of paths that can occur."""
    return max(count_windows(chain, steps, steps))  # the counts of θ_0..θ_t, which grow with t


def count_windows(chain: MarkovChain, horizon: int, memory: int) -> Iterator[float]:
    """Yield for each t < horizon the number of histories θ_{max(t-memory, 0)..t} that can occur."""
    possible = (chain.transition > 0).astype(float)
    reachable = chain.reachable(horizon)  # (horizon, m): whether θ_t can be each mode
    continuations = np.ones(chain.n_modes)  # the number of histories that begin with each mode
    for t in range(horizon):
        if 0 < t <= memory:
            continuations = np.minimum(possible @ continuations, _MOST_COUNTED / chain.n_modes**2)
        yield float(reachable[max(t - memory, 0)] @ continuations)


def draw_modes(chain: MarkovChain, runs: int, steps: int, random: np.random.Generator) -> Modes:
    """Return random paths (runs, steps), by inverting the distribution function of each step."""
    cumulative = np.vstack([chain.transition, chain.initial]).cumsum(axis=1)
    cumulative /= cumulative[:, -1:]  # exactly one at the end, or an impossible mode could be drawn
    modes = np.empty((runs, steps), dtype=np.intp)
    previous = np.full(runs, -1)  # the last row of `cumulative`, from which θ_0 is drawn
    for t, draws in enumerate(random.random((steps, runs, 1))):
        modes[:, t] = previous = (draws < cumulative[previous]).argmax(axis=1)
    return modes


def likeliest_path(chain: MarkovChain, steps: int, rewards: Array) -> tuple[int, ...]:
    """Return the path with the most log-probability plus Σ_t rewards[θ_t], by Viterbi's method."""
    scores = logarithm(chain.initial) + rewards
    pointers = []  # for each step and each mode, the best mode before it
    for t in range(steps - 1):
        extended = scores[:, None] + logarithm(chain.at(t)) + rewards
        scores = extended.max(axis=0)
        pointers.append(extended.argmax(axis=0))
    path = [int(scores.argmax())]
    for previous in reversed(pointers):
        path.append(int(previous[path[-1]]))
    return tuple(path[::-1])
