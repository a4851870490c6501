"""Choosing mode paths to draw, and naming them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_mjls.control.arguments import Modes, mode_paths
from pyomo_mjls.control.stepping import draw_modes
from pyomo_mjls.problem import MarkovChain, System
from pyomo_mjls.problem.reading.arrays import Array, whole_number
from pyomo_mjls.scenario_tree import ScenarioTree
from pyomo_mjls.scenario_tree.tree import count_windows

_DRAWS = 200
_MOST_SPELLS = 4


def chosen_paths(system: System, paths: Any, steps: Any, most: int, few: int = 0) -> Modes:
    """Return the user's paths, or all if there are at `most` so many, or else a `few`."""
    steps = None if steps is None else whole_number("steps", steps, minimum=1)
    if system.horizon < math.inf and steps not in (None, system.horizon):
        raise ValueError(
            f"steps is for systems with horizon=math.inf, but this one has {system.horizon}."
        )
    if paths is not None:
        return np.atleast_2d(mode_paths(system, paths, "paths", steps=steps))
    chain = system.chain
    N = steps or system.horizon
    if math.inf == N:
        raise ValueError("steps or paths must be given, as the horizon is infinite. Try steps=50.")
    if (count := max(count_windows(chain, N, N - 1))) <= most:
        return np.array(ScenarioTree(chain, N, N - 1).windows(N - 1))
    if not few:
        raise ValueError(
            f"The system has {count:.6g} mode paths, and this plot has room for {most}. "
            "Choose some with paths=[...]."
        )

    # A step in the favoured mode outweighs any difference between the paths' probabilities.
    logs = _logs(chain.transition)
    reward = N * (1 - logs[np.isfinite(logs)].min()) - _logs(chain.initial[chain.initial > 0]).min()
    rewards = np.vstack([np.zeros(chain.n_modes), reward * np.eye(chain.n_modes)])
    extremes = dict.fromkeys(_likeliest(chain, N, row) for row in rewards[:few])
    drawn = sorted(_drawn(chain, N) - extremes.keys(), key=lambda p: (-_log_chance(chain, p), p))
    ranks = np.linspace(0, len(drawn), few - len(extremes) + 2)[1:-1].astype(int)
    return np.array([*extremes, *(drawn[rank] for rank in dict.fromkeys(ranks) if drawn)])


def caption(system: System, path: Modes) -> str:
    """Name a path and its probability. A long one counts its repeats, or else its modes."""
    labels = system.chain.labels
    spells = np.split(path, np.flatnonzero(np.diff(path)) + 1) if len(path) > 4 else path[:, None]
    if len(spells) <= _MOST_SPELLS:
        words = [f"{labels[s[0]]}{f' ×{len(s)}' * (len(s) > 1)}" for s in spells]
    else:
        counts = np.bincount(path)
        words = [
            f"{counts[mode]} {labels[mode]}" for mode in np.argsort(-counts)[:3] if counts[mode]
        ]
        words[-1] += f"{', …' * int(np.count_nonzero(counts) > 3)} in {len(spells)} spells"
    # The probability of a thousand steps is below the least float.
    exponent = _log_chance(system.chain, path) / math.log(10)
    chance = f"{10**exponent:.3g}" if exponent > -300 else f"1e{exponent:.0f}"
    return f"{', '.join(words)} ({chance})"


def _logs(chances: Array) -> Array:
    return np.log(chances, out=np.full(chances.shape, -np.inf), where=chances > 0)


def _log_chance(chain: MarkovChain, path: Any) -> float:
    return math.log(chain.initial[path[0]]) + np.log(chain.transition[path[:-1], path[1:]]).sum()


def _likeliest(chain: MarkovChain, steps: int, rewards: Array) -> tuple[int, ...]:
    """Return the path with the most log-probability plus rewards, by Viterbi's recursion."""
    logs = _logs(chain.transition)
    scores = _logs(chain.initial) + rewards
    pointers = []
    for _ in range(steps - 1):
        extended = scores[:, None] + logs + rewards
        scores = extended.max(axis=0)
        pointers.append(extended.argmax(axis=0))
    path = [int(scores.argmax())]
    for previous in reversed(pointers):
        path.append(int(previous[path[-1]]))
    return tuple(path[::-1])


def _drawn(chain: MarkovChain, steps: int) -> set[tuple[int, ...]]:
    """Draw paths from the chain. They are the same each time, so that pictures can be compared."""
    chances = np.vstack([chain.transition, chain.initial])
    return set(map(tuple, draw_modes(chances, _DRAWS, steps, np.random.default_rng(0)).tolist()))
