"""Markov chains that are made from another.

Row i of a transition matrix is the distribution of the mode that follows mode i. A chain is
*certain* if it has no ``radius``, the amount by which its probabilities may be off.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np

from pyomo_mjls.problem.chain.markov import MarkovChain
from pyomo_mjls.problem.chain.transitions import by_time
from pyomo_mjls.problem.reading.arrays import require_type
from pyomo_mjls.problem.reading.labels import mode_index
from pyomo_mjls.problem.reading.matching import are_positions
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.support.linalg import Array, Mask


def require_steps(chain: MarkovChain, timeline: Timeline) -> None:
    """Raise unless a chain is constant, or has a transition matrix for each step of a timeline."""
    count = len(by_time(chain.transition))
    if chain.is_cyclic:
        needed = timeline.n_stages
        each = "row of chances"
        meaning = "row t is the distribution of the mode of step t"
    else:
        needed = timeline.n_stages - bool(timeline.once)  # no step follows a last one
        each = "transition matrix"
        meaning = "matrix t leads from the mode of step t to that of the next"
    if count not in (1, needed):
        choices = f"one {each}, or {needed} by time" if needed > 1 else f"one {each}"
        raise ValueError(
            f"chain must have {choices}, but has {count}. The horizon is {timeline.describe()} and "
            f"{meaning}."
        )


def varies_with_time(chain: MarkovChain) -> bool:
    """Say whether a chain's transition matrices differ from one time to another."""
    return bool(np.ptp(by_time(chain.transition), axis=0).any())


def over_cycle(chain: MarkovChain, period: int) -> MarkovChain:
    """Return the constant chain of the pairs (t mod period, θ_t), with the chain's radius.

    The pair (s, i) has the position s·m + i. So data by stage and mode, of shape (period, m, ...),
    becomes data by the mode of this chain if its first two axes are joined.
    """
    if period == 1:
        return chain
    onward = np.roll(np.eye(period), 1, axis=1)  # from each stage to the next
    return chain.unchecked_copy(
        transition=np.vstack([np.kron(onward[t], chain.at(t)) for t in range(period)]),
        initial=np.kron(np.eye(period)[0], chain.initial),
        labels=tuple((t, label) for t in range(period) for label in chain.labels),
        radius=np.kron(onward, chain.radius),
    )


def once_a_cycle(chain: MarkovChain, period: int, t: int) -> MarkovChain:
    """Return the chain of θ_t, θ_{t+period}, θ_{t+2·period} and so on, for t < period."""
    if period == 1:
        return chain
    transition = reduce(np.matmul, map(chain.at, range(t, t + period)))
    initial = chain.distributions(t + 1)[t]
    return chain.nominal.unchecked_copy(transition=transition, initial=initial)


def occurring_by_stage(chain: MarkovChain, timeline: Timeline) -> Mask:
    """Say of each stage and mode whether a run can ever be in them together."""
    # Whatever can be reached at all is reached within m cycles.
    reachable = chain.reachable(len(timeline.unrolled(chain.n_modes)))
    return np.asarray(reachable.reshape(-1, timeline.n_stages, chain.n_modes).any(axis=0))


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
    normalised = MarkovChain(raised / raised.sum(axis=-1, keepdims=True), chain.initial)
    return normalised.unchecked_copy(is_cyclic=chain.is_cyclic)


def with_rows(chain: MarkovChain, modes: Mask, transition: Array) -> MarkovChain:
    """Return the certain chain that has the rows of ``transition`` for the modes in a mask."""
    mixed = np.where(modes[:, None], transition, chain.transition)
    return chain.nominal.unchecked_copy(transition=mixed)


def read_substitute(own: MarkovChain, other: Any, timeline: Timeline, steps: int) -> MarkovChain:
    """Return the user's chain `other`, in the order of the modes of `own`, to simulate with.

    Raise if, in a run of so many ``steps``, it allows a first mode or a transition that `own` rules
    out. The controller was designed for `own`.
    """
    require_type("chain", other, MarkovChain, "Pass MarkovChain(transition, initial).")
    require_steps(other, timeline)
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
    ordered = own.nominal.unchecked_copy(
        transition=other.transition[..., order, :][..., order], initial=other.initial[order]
    )
    for event in islice(_ruled_out(own, ordered, steps), 1):
        raise ValueError(
            f"chain lets {event}, but the system's chain rules that out, so the controller is not "
            "made for it. Give it a positive probability there, and design the policy again."
        )
    return ordered


def _ruled_out(own: MarkovChain, other: MarkovChain, steps: int) -> Iterator[str]:
    """Yield, in words, what can happen in a run of `other` and not in one of `own`."""
    for mode in np.flatnonzero((other.initial > 0) & (own.initial == 0)):
        yield f"{own.labels[mode]!r} come first"
    # Whatever can be reached at all is reached within m rounds of the matrices.
    n_matrices = max(len(by_time(chain.transition)) for chain in (own, other))
    for t, occurs in enumerate(other.reachable(min(steps - 1, own.n_modes * n_matrices))):
        for before, mode in np.argwhere(occurs[:, None] & (other.at(t) > 0) & (own.at(t) == 0)):
            when = f" after step {t}" if n_matrices > 1 else ""
            yield f"{own.labels[mode]!r} follow {own.labels[before]!r}{when}"
