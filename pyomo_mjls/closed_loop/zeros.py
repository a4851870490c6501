"""Which entries of the model copy's error δ and of the purified outputs v are always zero."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.problem.policies.errors import ErrorDynamics
from pyomo_mjls.problem.reading.arrays import psd_factor
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, Mask


def zero_entries(errors: ErrorDynamics, uncertainty: Uncertainty) -> tuple[Mask, Mask]:
    """Return which entries of δ_0..δ_N and of v_0..v_{N-1} are zero on every path, for all ζ.

    A gain on such an output would be fitted to round-off that the running controller never sees.
    We follow the span of δ in each mode, and so see terms that cancel. No probability enters, and
    disturbances of different steps count as unrelated. For ever, time 0 stands for all times.
    """
    plant = errors.system
    N = plant.layout.timeline.n_stages
    n_x = plant.n_x
    n_d = plant.n_d
    n_y = plant.n_y
    basis = uncertainty.sparse_basis
    # On a cycle, a span grows at most once for each dimension of each mode, and is then complete.
    times = plant.layout.timeline.unrolled((n_x + 1) * plant.chain.n_modes)

    first = np.vstack([errors.mismatch.start, _columns(basis[:n_x]), psd_factor(plant.x0_cov)])
    spans = dict.fromkeys(np.flatnonzero(plant.chain.initial).tolist(), first)
    moving = np.zeros((N + 1, n_y + n_x), bool)
    moving[0, n_y:] = first.any(axis=0)
    for t in times:
        d = _columns(basis[n_x + t * n_d : n_x + (t + 1) * n_d])
        following = {}
        for mode, delta in spans.items():
            one, on_delta, on_d, on_e = np.hsplit(
                errors.matrix((t, mode)), np.cumsum([1, n_x, n_d])
            )
            rows = np.vstack([product(delta, on_delta.T), product(d, on_d.T), one.T, on_e.T])
            moving[t + 1] |= rows.any(axis=0)
            following[mode] = rows[:, n_y:]
        possible = plant.chain.at(t) > 0
        spans = {
            mode: _basis(np.vstack([R for last, R in following.items() if possible[last, mode]]))
            for mode in np.flatnonzero(possible[list(following)].any(axis=0)).tolist()
        }
    return ~moving[:, n_y:], ~moving[1:, :n_y]


def _columns(rows: sparse.csr_array) -> Array:
    """Return the non-zero columns of a sparse matrix, as rows."""
    return rows[:, np.unique(rows.indices)].toarray().T


def _basis(vectors: Array) -> Array:
    """Return a basis of the span of some rows.

    Elimination, unlike rotation, keeps exact zeros and does not depend on the vectors' lengths.
    """
    basis = [vectors[:0]]
    while len(vectors := vectors[vectors.any(axis=1)]):
        vectors = vectors / abs(vectors).max(axis=1, keepdims=True)
        basis.append(pivot := vectors[:1])
        column = abs(pivot).argmax()
        vectors = product(-vectors[1:, [column]] / pivot[0, column], pivot, plus=vectors[1:])
    return np.vstack(basis)
