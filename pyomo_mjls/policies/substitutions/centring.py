"""A change of variables for purified outputs that lie far from zero.

The controller runs a model copy x̂, whose error is δ = x - x̂, and its purified outputs v are the
outputs less those of the copy. The *mismatch* is the known numbers that the plant takes and the
copy does not. Under ``purify="inputs"``, x0 is such a number. If it is a million, each v_i is a
million and a little. A gain on v_i then acts like the offset h, except in the last digits. With the
means δ̄ and v̄ taken off,

    u = F x̂* + h* + H v*      is the same policy as      u = F x̂ + h + H v,    h = h* - H v̄ + F δ̄,

where x̂* = x̂ + δ̄ and v* = v - v̄. The specifications are stated in h*, and that equation defines
h.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.baseline_loops import error_means
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.closed_loop.zeros import zero_entries
from pyomo_mjls.policies.substitutions.substitution import Substitution, feedback_by_window
from pyomo_mjls.problem.chain.variants import with_even_chances
from pyomo_mjls.problem.policies.errors import ErrorDynamics, Offsets
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.sizes import error_sizes
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, Indices, zero_if_cancelled
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF

_MEAN_TO_SPREAD = 50
"""The change adds an equality for each gain, so it is made only if the mean of some entry of v is
more than this many times the root mean square that is left once the mean is taken off."""


def centring(
    policy: PolicyStructure, numbers: Mapping[Key, Indices], size: int
) -> Substitution | None:
    """Return the change of variables, if some purified output's mean is far beyond its spread.

    For each time and *window*, the recent modes on which the gains switch, `numbers` gives the
    position of each entry of [h H] among `size` gains, or -1 if it is left out. The result is None
    too if F differs between the modes of a window, since one h cannot then make up for F δ̄.
    """
    if not any(offsets.any() for offsets in policy.mismatch):
        return None
    copy = policy.stated_copy
    # If one mode is rare, the true mean is nearly the v of the usual path. Taking it off would
    # leave only a trace of v there, to which a solver would fit a huge gain. So all possible modes
    # count as equally likely.
    plant = copy.system.unchecked_copy(chain=with_even_chances(copy.system.chain))
    delta, v = error_means(replace(copy, system=plant), policy.uncertainty.centre)
    centred = _centred(copy, policy.errors, delta, v)
    errors = centred.errors(policy.uncertainty.centre)
    # Both calls return a pair for δ and for v. Entries of v* that are always zero do not count.
    spread = error_sizes(replace(errors, system=plant), policy.uncertainty)[1]
    if not (abs(v) > _MEAN_TO_SPREAD * spread)[~zero_entries(errors, policy.uncertainty)[1]].any():
        return None

    if (feedback := feedback_by_window(policy)) is None:
        return None
    offset = np.zeros(size)
    terms = []  # of H v̄, as a matrix from the gains to the gains
    for (t, window), band in numbers.items():
        h = band[:, 0]
        H = band[:, 1:]
        inputs, outputs = np.nonzero(H >= 0)
        offset[h] = feedback[t][window] @ delta[t]
        terms.append((policy.by_lag(v, t).ravel()[outputs], h[inputs], H[inputs, outputs]))
    values, rows, columns = map(np.concatenate, zip(*terms, strict=True))
    on_means = sparse.csr_array((values, (rows, columns)), shape=(size, size))
    return Substitution(centred, sparse.csr_array(sparse.identity(size)) - on_means, offset)


def _centred(copy: ModelCopy, errors: ErrorDynamics, delta: Array, v: Array) -> ModelCopy:
    """Return the copy whose error is δ - δ̄, and whose purified outputs are v - v̄.

    `delta` is δ̄ (N + 1, n_x), and `v` is v̄ (N, n_y). In each mode, the mismatch that remains is

        in the output:  mismatch + C δ̄_t - v̄_t
        in the state:   mismatch + A δ̄_t - L v̄_t - δ̄_{t+1}
        at the start:   mismatch - δ̄_0,

    and the new copy takes the rest as offsets of its own.
    """
    n_y = copy.system.n_y
    # Without an observer, the error dynamics are C and A with their mismatch, over (1, δ).
    unobserved = replace(errors, observer=0 * copy.observer).matrix()[..., : 1 + delta.shape[1]]
    # (1, δ̄_t, v̄_t) as a column, for each time and any mode.
    means = np.column_stack([np.ones(len(v)), delta[:-1], v])[:, None, :, None]
    output = product(
        unobserved[:, :, :n_y], means[:, :, : 1 + delta.shape[1]], plus=-v[:, None, :, None]
    )
    to_next = np.concatenate([unobserved[:, :, n_y:], -copy.observer], axis=3)
    state = product(to_next, means, plus=-delta[1:, None, :, None])
    start = errors.mismatch.start
    start = zero_if_cancelled(start - delta[0], abs(start) + abs(delta[0]), SUM_ROUND_OFF)
    remaining = start, state[..., 0], output[..., 0]
    return copy.with_offsets(Offsets(*map(np.subtract, errors.mismatch, remaining)))
