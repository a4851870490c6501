"""Markov chains that are made from another, with the same modes in the same order.

Row i of a transition matrix is the distribution of the mode that follows mode i. Each result is
*certain*: it has no ``radius``, the amount by which a chain's probabilities may be off.
"""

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

    The first mode is evened likewise. With an `own_weight` w, a probability p that is one of k
    positive ones in its row becomes (w p + 1/k) / (w + 1).
    """

    def evened(p: Array) -> Array:
        even = (p > 0) / np.count_nonzero(p, axis=-1, keepdims=True)
        return (own_weight * p + even) / (own_weight + 1)

    return chain.nominal.unchecked_copy(
        transition=evened(chain.transition), initial=evened(chain.initial)
    )


def with_rare_transitions_raised(chain: MarkovChain, below: float, to: float) -> MarkovChain:
    """Return the certain chain in which each P_ij with 0 < P_ij < ``below`` is set to ``to``.

    The rows are then normalised again. The result has the default labels 0..m-1.
    """
    P = chain.transition
    raised = np.where((P > 0) & (below > P), to, P)
    return MarkovChain(raised / raised.sum(axis=1, keepdims=True), chain.initial)


def with_rows(chain: MarkovChain, modes: Mask, transition: Array) -> MarkovChain:
    """Return the certain chain that has the rows of ``transition`` for the modes in a mask."""
    mixed = np.where(modes[:, None], transition, chain.transition)
    return MarkovChain(mixed, chain.initial, labels=chain.labels)


def read_substitute(own: MarkovChain, other: Any, steps: int) -> MarkovChain:
    """Return the user's chain `other`, in the order of the modes of `own`, to simulate with.

    Raise if, in a run of so many ``steps``, it allows a first mode or a transition that `own` rules
    out. The controller was designed for `own`.
    """
    require_type("chain", other, MarkovChain, "Pass MarkovChain(transition, initial).")
    if other.n_modes != own.n_modes:
        raise ValueError(
            f"chain must have the modes {list(own.labels)}, but has {list(other.labels)}."
        )
    order = np.arange(own.n_modes)
    # Modes are matched by label, unless only `other` has the default labels 0..m-1.
    if other.labels != tuple(order) or are_positions(own.labels):
        order = np.argsort(
            [mode_index(own.labels, mode, "Each mode of chain") for mode in other.labels]
        )
    # The last row stands for the start.
    designed = np.vstack([own.transition, own.initial])
    chances = np.vstack([other.transition[order], other.initial])[:, order]
    # The rows that a run uses: the modes that it can be in before its last step, and the start.
    # Whatever can be reached at all is reached within m steps.
    left = np.append(other.reachable(min(steps - 1, own.n_modes))[:, order].any(axis=0), True)
    for before, mode in np.argwhere(left[:, None] & (chances > 0) & (designed == 0))[:1]:
        event = f"follow {own.labels[before]!r}" if before < own.n_modes else "come first"
        raise ValueError(
            f"chain lets {own.labels[mode]!r} {event}, but the system's chain rules that out, so "
            "the controller is not made for it. Give it a positive probability there, and design "
            "the policy again."
        )
    return own.nominal.unchecked_copy(transition=chances[:-1], initial=chances[-1])
