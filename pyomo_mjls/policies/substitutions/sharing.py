"""One H for all modes, under a policy with cells whose modes change only what is added.

A policy is u = F x̂ + h + H v, where the purified outputs v show the disturbance. If neither the
plant's matrices nor H switch with the modes, the response to the disturbance is the same on all
mode paths. One margin for each limit and step then serves every cell, which makes the design many
times smaller. So H[window] = K for every window, and the specifications are stated in K.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.closed_loop.superposition import responds_alike
from pyomo_mjls.policies.substitutions.substitution import Substitution
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.support.linalg import Indices


def should_share(policy: PolicyStructure) -> bool:
    """Say whether sharing pays: paths merge, and all respond alike to a bounded disturbance.

    A user who asks for a memory wants H to switch, and gets that.
    """
    return (
        policy.merges_in_cells
        and policy.memory == 0
        and policy.uncertainty.size > 0
        and responds_alike(policy.stated_copy, policy.uncertainty.centre)
    )


def sharing(
    policy: PolicyStructure, numbers: Mapping[Key, Indices], size: int
) -> tuple[dict[Key, Indices], Substitution]:
    """Return the numbers of K for each time and window, and the change of variables H = K.

    `numbers` has the position of each entry of [h H] among `size` gains, or -1 if it is left out.
    K takes the numbers of each time's first window.
    """
    first: dict[int, Indices] = {}
    shared = {(t, window): first.setdefault(t, band) for (t, window), band in numbers.items()}
    sources = np.concatenate([band[band >= 0] for band in shared.values()])
    copying = sparse.csr_array((np.ones(size), (np.arange(size), sources)), shape=(size, size))
    return shared, Substitution(policy.stated_copy, copying, np.zeros(size))
