"""Chains that are made from another, with the same modes."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.problem.chain.markov import MarkovChain
from pyomo_mjls.problem.reading.arrays import require_type
from pyomo_mjls.problem.reading.labels import mode_index
from pyomo_mjls.problem.reading.matching import are_positions
from pyomo_mjls.support.linalg import Array, Mask


def with_even_chances(chain: MarkovChain, own_weight: float = 0.0) -> MarkovChain:
    """Return the certain chain in which all that can happen next is equally likely.

    With an `own_weight` w, each probability is (w p + the even one) / (w + 1).
    """

    def evened(p: Array) -> Array:
        even = (p > 0) / np.count_nonzero(p, axis=-1, keepdims=True)
        return (own_weight * p + even) / (own_weight + 1)

    return chain.nominal.unchecked_copy(
        transition=evened(chain.transition), initial=evened(chain.initial)
    )


def with_rare_transitions_raised(chain: MarkovChain, below: float, to: float) -> MarkovChain:
    """Return the certain chain whose positive probabilities `below` a level are raised `to` one."""
    P = chain.transition
    raised = np.where((P > 0) & (below > P), to, P)
    return MarkovChain(raised / raised.sum(axis=1, keepdims=True), chain.initial)


def with_rows(chain: MarkovChain, modes: Mask, transition: Array) -> MarkovChain:
    """Return the certain chain that leaves some modes by another transition matrix."""
    mixed = np.where(modes[:, None], transition, chain.transition)
    return MarkovChain(mixed, chain.initial, labels=chain.labels)


def read_substitute(own: MarkovChain, other: Any, steps: int) -> MarkovChain:
    """Return a user's chain with its modes in the order of `own`, to stand in for some steps.

    It may give no chance to a step that `own` rules out.
    """
    require_type("chain", other, MarkovChain, "Pass MarkovChain(transition, initial).")
    if other.n_modes != own.n_modes:
        raise ValueError(
            f"chain must have the modes {list(own.labels)}, but has {list(other.labels)}."
        )
    order = np.arange(own.n_modes)
    if other.labels != tuple(order) or are_positions(own.labels):
        order = np.argsort(
            [mode_index(own.labels, mode, "Each mode of chain") for mode in other.labels]
        )
    # The last row stands for the start.
    designed = np.vstack([own.transition, own.initial])
    chances = np.vstack([other.transition[order], other.initial])[:, order]
    left = np.append(other.reachable(min(steps - 1, own.n_modes))[:, order].any(axis=0), True)
    for before, mode in np.argwhere(left[:, None] & (chances > 0) & (designed == 0))[:1]:
        event = f"follow {own.labels[before]!r}" if before < own.n_modes else "come first"
        raise ValueError(
            f"chain lets {own.labels[mode]!r} {event}, but the system's chain rules that out, so "
            "the controller is not made for it. Give it a positive probability there, and design "
            "the policy again."
        )
    return own.nominal.unchecked_copy(transition=chances[:-1], initial=chances[-1])
