"""Single mode paths θ_0..θ_{N-1}: their probabilities, and listing, counting and drawing them.

A path is a row of integers, each the position 0..m-1 of a mode. Simulation, plots and the checks of
a design work on paths. ``chain.at(t)[i, j]`` is the probability of going from θ_t = i to mode j,
which is the transpose of the paper's matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.occupancy import logarithm
from pyomo_mjls.problem.chain.transitions import by_time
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
    matrices = by_time(chain.transition)
    times = np.arange(paths.shape[1] - 1) % len(matrices)
    later = matrices[times, paths[:, :-1], paths[:, 1:]]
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
    reachable = chain.reachable(horizon)  # (horizon, m): whether θ_t can be each mode
    n_matrices = len(by_time(chain.transition))
    most = _MOST_COUNTED / chain.n_modes**2

    def extended(counts: Array, t: int) -> Array:
        """Turn the numbers of histories that end in each θ_t into those for θ_{t+1}."""
        return np.minimum(counts @ (chain.at(t) > 0), most)

    @cache
    def count(phase: int, first: tuple[bool, ...]) -> float:
        """Return the number of whole histories that begin with some modes, at a phase in time."""
        return float(reduce(extended, range(phase, phase + memory), np.array(first, float)).sum())

    from_start = (chain.initial > 0).astype(float)
    for t in range(min(memory, horizon)):
        yield float(from_start.sum())
        from_start = extended(from_start, t)
    for start in range(horizon - memory):
        yield count(start % n_matrices, tuple(reachable[start]))


def draw_modes(chain: MarkovChain, runs: int, steps: int, random: np.random.Generator) -> Modes:
    """Return random paths (runs, steps), by inverting the distribution function of each step."""
    modes = np.empty((runs, steps), dtype=np.intp)
    for t, draws in enumerate(random.random((steps, runs, 1))):
        cumulative = next_chances(chain, modes[:, :t]).cumsum(axis=1)
        # It must end at exactly one, or an impossible mode could be drawn.
        modes[:, t] = (draws < cumulative / cumulative[:, -1:]).argmax(axis=1)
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
