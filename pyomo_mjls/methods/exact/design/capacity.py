"""The size of an exact sweep, estimated before it is built, so that one too large is refused.

A sweep is a recursion over the scenario tree for the moments of a *readout*: some rows that are
affine in the trajectory. At each node it adds matrices of variables whose columns belong to η, the
part of the closed loop's state that no gain moves. The gains move the other part, s, which is x and
the partial sums of the rows that read several steps.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import EDGE_OVERHEAD, check_size
from pyomo_mjls.support.linalg import Array

_TERMS_PER_VARIABLE = 10
"""So many coefficients take about as much memory as one variable does with its usual rows."""


def check_sweep_size(
    policy: PolicyClass, readout: Readout, *, quadratic: bool, copies: int = 1, sweeps: int = 1
) -> None:
    """Raise `ModelTooLargeError` if the sweep would take more variables than ``max_size`` allows.

    With w the length of (η, the noise), a sweep for means takes w variables for each row at each
    node. One for second moments (`quadratic`) takes w for each entry of s and u in each mode, and
    under switching a symmetric matrix of order w. Each node also counts for `EDGE_OVERHEAD`
    variables, for the time that it takes to build. `copies` of the loop, which a covariance needs,
    multiply w and the length of s. The size is that of all the specification's `sweeps` together.

    With many modes, the coefficients of a quadratic sweep take more memory than its variables. So
    its size is at least the number of coefficients divided by `_TERMS_PER_VARIABLE`.
    """
    plant = policy.system
    steps = range(readout.steps)
    nodes = np.array([len(policy.tree.nodes(t)) for t in steps], float)
    width = copies * np.array([policy.coordinates.width(t) + plant.n_e for t in steps], float)
    if not quadratic:
        size = nodes @ (EDGE_OVERHEAD + len(readout) * width)
    else:
        n_s = copies * np.array([plant.n_x + len(readout.accumulating(t)) for t in steps])
        size = nodes @ (EDGE_OVERHEAD + plant.chain.n_modes * (n_s + plant.n_u) * width)
        if not policy.tree.is_single_path(readout.steps):
            size += nodes @ width**2 / 2
        terms = _mixed_terms(policy, steps) @ width
        size = max(size, terms / _TERMS_PER_VARIABLE)
    check_size("this specification", sweeps * size, policy.max_size, policy.information)


def _mixed_terms(policy: PolicyClass, steps: range) -> Array:
    """Return for each step the fill-in of its QR factorisations, per entry of (η, the noise).

    Each edge that leaves a node has n_x + n_u rows, and the node's factorisation mixes those of
    every pair of edges. The matrices are taken to be dense.
    """
    tree = policy.tree
    pairs = [sum(math.comb(len(tree.leaving(node)), 2) for node in tree.nodes(t)) for t in steps]
    return np.array(pairs, float) * (policy.system.n_x + policy.system.n_u) ** 2
