"""Two independent Markov chains as one, whose modes are the pairs of theirs.

The pair (i, j) has the position i·m + j, where the second chain has m modes.
"""

from __future__ import annotations

from collections.abc import Hashable
from itertools import product

from pyomo_mjls.problem.chain.transitions import by_time
from pyomo_mjls.problem.reading.labels import Labels
from pyomo_mjls.problem.reading.limits import require_chain_size
from pyomo_mjls.support.linalg import Array


def joint_transition(first: Array, second: Array) -> Array:
    """Return the Kronecker product of two transition matrices, by time if either varies."""
    first = by_time(first)
    second = by_time(second)
    if len({len(first), len(second)} - {1}) > 1:
        raise ValueError(
            "Chains that vary with time must have equally many matrices to be multiplied, but have "
            f"{len(first)} and {len(second)}. Give both a transition matrix for each step."
        )
    n_pairs = first.shape[-1] * second.shape[-1]
    require_chain_size("a product of chains", n_pairs, max(len(first), len(second)))
    joint = first[:, :, None, :, None] * second[:, None, :, None, :]
    return joint.reshape(-1, n_pairs, n_pairs)


def joint_labels(first: Labels, second: Labels) -> Labels:
    """Return a flat tuple for each pair, so that (a * b) * c and a * (b * c) have equal labels."""
    return tuple(_parts(one) + _parts(other) for one, other in product(first, second))


def _parts(label: Hashable) -> tuple[Hashable, ...]:
    return label if isinstance(label, tuple) else (label,)
