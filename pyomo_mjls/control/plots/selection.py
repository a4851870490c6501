"""Choosing the mode paths that a plot shows, and writing their captions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_mjls.control.arguments import mode_paths
from pyomo_mjls.problem import MarkovChain, System
from pyomo_mjls.scenario_tree.paths import (
    Modes,
    all_paths,
    count_paths,
    draw_modes,
    likeliest_path,
    rarest_chance,
    step_chances,
)

_DRAWS = 200
"""The size of the sample from which paths of middling probability are picked."""

_MOST_SPELLS = 4
"""A caption lists at most so many spells, which are stretches of a path in one mode."""


def chosen_paths(system: System, paths: Any, steps: Any, most: int, few: int = 0) -> Modes:
    """Return the mode paths to plot, as positions in the chain with shape (count, N).

    These are the user's `paths` if given, or else all paths if their number is at most `most`. If
    there are more and `few` is 0, a ValueError is raised. Otherwise up to `few` paths are picked:
    the likeliest, and for each of the first ``few - 1`` modes the path that spends the most steps
    in it. The rest are evenly spaced in a random sample that is sorted from likely to rare.
    """
    N = system.layout.timeline.read_run_length(steps)
    if paths is not None:
        return np.atleast_2d(mode_paths(system, paths, "paths", steps=N))
    if N is None:
        raise ValueError("steps or paths must be given, as the horizon is infinite. Try steps=50.")
    chain = system.chain
    if (count := count_paths(chain, N)) <= most:
        return all_paths(chain, N)
    if not few:
        raise ValueError(
            f"The system has {count:.6g} mode paths, and this plot has room for {most}. "
            "Choose some with paths=[...]."
        )

    # `likeliest_path` maximises log-probability + Σ_t row[θ_t]. With r the least probability of a
    # step, log-probabilities lie in [N log r, 0]. So any reward above -N log r makes one more step
    # in the favoured mode outweigh them. The first row of `rewards` favours no mode.
    reward = N - (N + 1) * math.log(rarest_chance(chain))
    rewards = np.vstack([np.zeros(chain.n_modes), reward * np.eye(chain.n_modes)])
    extremes = dict.fromkeys(likeliest_path(chain, N, row) for row in rewards[:few])
    # The seed is fixed, so that pictures can be compared.
    sample = set(map(tuple, draw_modes(chain, _DRAWS, N, np.random.default_rng(0)).tolist()))
    drawn = sorted(sample - extremes.keys(), key=lambda p: (-_log_chance(chain, p), p))
    ranks = np.linspace(0, len(drawn), few - len(extremes) + 2)[1:-1].astype(int)
    return np.array([*extremes, *(drawn[rank] for rank in dict.fromkeys(ranks) if drawn)])


def caption(system: System, path: Modes) -> str:
    """Return a path and its probability as text.

    A path of up to 4 steps lists its modes. A longer one lists its spells, as in "up ×7, down ×2",
    or if those are too many, the number of steps in each of its three commonest modes.
    """
    labels = system.chain.labels
    spells = np.split(path, np.flatnonzero(np.diff(path)) + 1) if len(path) > 4 else path[:, None]
    if len(spells) <= _MOST_SPELLS:
        words = [f"{labels[s[0]]} ×{len(s)}" if len(s) > 1 else f"{labels[s[0]]}" for s in spells]
    else:
        counts = np.bincount(path)
        words = [
            f"{counts[mode]} {labels[mode]}" for mode in np.argsort(-counts)[:3] if counts[mode]
        ]
        words[-1] += f"{', …' if np.count_nonzero(counts) > 3 else ''} in {len(spells)} spells"
    # Logarithms are used because the probability of a long path can underflow.
    exponent = _log_chance(system.chain, path) / math.log(10)
    chance = f"{10**exponent:.3g}" if exponent > -300 else f"1e{exponent:.0f}"
    return f"{', '.join(words)} ({chance})"


def _log_chance(chain: MarkovChain, path: Any) -> float:
    """Return the natural logarithm of a path's probability."""
    return np.log(step_chances(chain, np.array([path]))).sum()
