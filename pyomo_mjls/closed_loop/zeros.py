"""Which entries of the model copy's error δ and of the purified outputs v are always zero.

The controller runs a copy x̂ of the plant. δ = x - x̂, and v is the output less that of the copy.
Both are driven by the disturbance ζ, the noise e and the known numbers that the copy leaves out
(the *mismatch*), but by no gain. An output that none of those reach would be computed as round-off,
and a solver would fit a gain to that, though the running controller never sees it. So such entries
are found here, and the closed loop holds them at exactly zero.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.problem.policies.errors import ErrorDynamics
from pyomo_mjls.problem.reading.arrays import psd_factor
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, Mask


def zero_entries(errors: ErrorDynamics, uncertainty: Uncertainty) -> tuple[Mask, Mask]:
    """Return masks (N + 1, n_x) and (N, n_y) of the entries of δ and v that are always zero.

    We follow the span of δ in each mode, and so see terms that cancel. No probability enters, and
    disturbances of different steps count as unrelated. With an infinite horizon N is the period,
    and one cycle stands for all.
    """
    plant = errors.system
    n_x = plant.n_x
    n_d = plant.n_d
    n_y = plant.n_y
    # The columns of `basis` span ζ less its centre. Its rows are first x_0, and then each d_t.
    basis = uncertainty.sparse_basis

    # For each mode that can occur, rows that span the values of δ in it.
    first = np.vstack([errors.mismatch.start, _columns(basis, 0, n_x), psd_factor(plant.x0_cov)])
    spans = dict.fromkeys(np.flatnonzero(plant.chain.initial).tolist(), first)
    # Row t is for (v_{t-1}, δ_t).
    nonzero = np.zeros((plant.layout.timeline.n_stages + 1, n_y + n_x), bool)
    nonzero[0, n_y:] = first.any(axis=0)
    # t runs over the horizon. If that is infinite, the cycle repeats until the spans are complete:
    # they grow at most once for each dimension of each mode.
    for t in plant.layout.timeline.unrolled((n_x + 1) * plant.chain.n_modes):
        d = _columns(basis, n_x + t * n_d, n_d)
        following = {}
        for mode, delta in spans.items():
            # (v_t, δ_{t+1}) = one + on_delta δ_t + on_d d_t + on_e e_t.
            one, on_delta, on_d, on_e = np.hsplit(
                errors.matrix((t, mode)), np.cumsum([1, n_x, n_d])
            )
            # These span its values. `product` is @ with exact zeros where terms cancel.
            rows = np.vstack([product(delta, on_delta.T), product(d, on_d.T), one.T, on_e.T])
            nonzero[t + 1] |= rows.any(axis=0)
            following[mode] = rows[:, n_y:]
        possible = plant.chain.at(t) > 0  # [i, j] says whether mode j can follow mode i
        spans = {
            mode: _basis(np.vstack([R for last, R in following.items() if possible[last, mode]]))
            for mode in np.flatnonzero(possible[list(following)].any(axis=0)).tolist()
        }
    return ~nonzero[:, n_y:], ~nonzero[1:, :n_y]


def _columns(matrix: sparse.csr_array, first: int, count: int) -> Array:
    """Return the non-zero columns of so many rows of a sparse matrix, as rows."""
    starts = matrix.indptr[first : first + count + 1]
    entries = slice(starts[0], starts[-1])
    used, columns = np.unique(matrix.indices[entries], return_inverse=True)
    result = np.zeros((len(used), count))
    np.add.at(result, (columns, np.repeat(np.arange(count), np.diff(starts))), matrix.data[entries])
    return result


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
