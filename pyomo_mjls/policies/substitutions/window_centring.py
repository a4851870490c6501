"""A change of variables for purified outputs that lie far from zero, by amounts that the modes set.

The purified outputs v are the outputs less those of the controller's model copy x̂, and F is its
fixed feedback. `centring` takes one mean off v on all mode paths. That is not enough where the
modes scatter v far more than they scatter the state. Take x₊ = A x + (1 - A) 1e6 from x0 = 1e6,
with A set by the mode. The state rests. But if x0 is a Pyomo Param, x̂ can take x0 and not the
drift (1 - A) 1e6, so the error δ = x - x̂ is 1e6 (1 - Π A). The gains must then pick the noise out
of large, nearly equal outputs v_i = C δ_i.

So for each window, the recent modes on which the gains switch, the regressors r = (1, v_i..v_t) are
centred and decorrelated, as W r. Then

    u = F x̂ + (K W + G) r      is the same policy as      u = F x̂ + [h H] r,    [h H] = K W + G,

where G r is the best prediction of F δ from r, which F x̂ = F x - F δ would otherwise leave in u.
W is invertible, so nothing is lost, whatever moments it was made from.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.policies.substitutions.substitution import Substitution
from pyomo_mjls.problem.policies.errors import Sources
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.problem.sizes import noise_matrices, zeta_deviations
from pyomo_mjls.support.decorrelation import Decorrelation
from pyomo_mjls.support.factors import compress, product
from pyomo_mjls.support.linalg import Array, Indices
from pyomo_mjls.support.tolerances import CANCELLED

_LEAST_CANCELLATION = 1e3
"""The change makes the cones denser, so it is made only if some regressor is more than this many
times as large as the part of it that the earlier regressors do not predict."""


def window_centring(
    policy: PolicyStructure, numbers: Mapping[Key, Indices], size: int
) -> Substitution | None:
    """Return the change of variables, if it is of use.

    `numbers` gives the position of each entry of [h H] among `size` gains, or -1 if it is left out.
    """
    # The mismatch is the known numbers that the plant takes and the copy does not.
    if policy.output_memory == 0 or not any(offsets.any() for offsets in policy.mismatch):
        return None
    roots = _window_moments(policy)
    if not all(np.isfinite(root).all() for root in roots.values()):
        return None

    offset = np.zeros(size)
    blocks = []
    order = []
    cancellation = 1.0
    for key, band in numbers.items():
        regressors, targets = np.hsplit(roots[key], [band.shape[1]])
        # A mask can give each input other regressors.
        patterns, pattern_of = np.unique(band >= 0, axis=0, return_inverse=True)
        # The `inverse` of a decorrelation turns its regressors into white coordinates.
        by_pattern = [Decorrelation.of(regressors[:, read], CANCELLED) for read in patterns]
        for entry, pattern in enumerate(pattern_of.ravel()):
            read = patterns[pattern]
            coordinates = by_pattern[pattern]
            # G is the least-squares fit of this input's F δ, found in the white coordinates.
            white = regressors[:, read] @ coordinates.inverse.T
            offset[band[entry, read]] = targets[:, entry] @ white @ coordinates.inverse
            blocks.append(sparse.csr_array(_invertible(coordinates).T))
            order.append(band[entry, read])
            cancellation = max(cancellation, coordinates.cancellation)
    if cancellation <= _LEAST_CANCELLATION:
        return None
    # The blocks stand in the order in which they were made. Put them in that of the gains.
    places = np.argsort(np.concatenate(order))
    matrix = sparse.csr_array(sparse.block_diag(blocks))[places][:, places]
    return Substitution(policy.stated_copy, matrix, offset)


def _invertible(coordinates: Decorrelation) -> Array:
    """Return W. A regressor that holds nothing new is only scaled, so that its gain stays free."""
    sizes = np.where(coordinates.sizes > 0, coordinates.sizes, 1.0)
    return coordinates.inverse + np.diag(~coordinates.is_new / sizes)


def _window_moments(policy: PolicyStructure) -> dict[Key, Array]:
    """Return, for each time and window, rows R with R'R the second moments of (r, F δ).

    The disturbance d counts as white, like the noise e, and all ways into a node of the scenario
    tree as equally likely: the gains must be well scaled on a rare one too. With an infinite
    horizon, δ starts at zero, and the one step is repeated until every mode has had time to affect
    every state, and every state to show in all outputs that are remembered.
    """
    plant = policy.system
    d_sizes = zeta_deviations(plant, policy.uncertainty)[1]
    # Rows R with R'R the second moments of (1, δ, the earlier v that are read again), by node.
    # At the root, δ is the mismatch in x_0, plus z and the noise in x_0, both taken as white.
    first = linalg.block_diag(1.0, noise_matrices(plant, policy.uncertainty)[0].T)
    first[0, 1:] = policy.mismatch.start
    at_rest = np.eye(1, 1 + plant.n_x + _remembered(policy, 0))
    roots = {policy.tree.root: first} | dict.fromkeys(policy.tree.recurring, at_rest)
    repeats = _remembered(policy, 0) + policy.tree.depth + plant.chain.n_modes + plant.n_x

    by_window: dict[Key, Array] = {}
    for t in policy.timeline.unrolled(repeats):
        maps = {mode: _step_maps(policy, t, mode, d_sizes[t]) for mode in policy.tree.modes(t)}
        observed = defaultdict(list)
        entering = defaultdict(list)
        for edge in policy.tree.edges(t):
            to_regressors, to_next = maps[edge.mode]
            root = linalg.block_diag(roots[edge.source], np.eye(plant.n_d + plant.n_e))
            observed[t, edge.window].append(product(root, to_regressors.T))
            entering[edge.target].append(product(root, to_next.T))
        by_window |= {key: _root_of_mean(parts) for key, parts in observed.items()}
        roots |= {node: _root_of_mean(parts) for node, parts in entering.items()}
    return by_window


def _step_maps(policy: PolicyStructure, t: int, mode: int, d_sizes: Array) -> tuple[Array, Array]:
    """Return (r, F δ) and the next (1, δ, earlier v), over the present ones and white (d, e)."""
    plant = policy.system
    ends = np.cumsum([1, plant.n_x, _remembered(policy, t), plant.n_d, plant.n_e])
    one, delta, earlier, d, e = np.split(np.eye(ends[-1]), ends[:-1])
    v, next_delta = policy.errors.step(t, mode, Sources(one, delta, d_sizes[:, None] * d, e))
    v[policy.zero_outputs[t]] = 0.0
    outputs = np.vstack([earlier, v])
    kept = outputs[len(outputs) - _remembered(policy, t + 1) :]
    observed = np.vstack([one, outputs, policy.stated_copy.feedback[t, mode] @ delta])
    return observed, np.vstack([one, next_delta, kept])


def _remembered(policy: PolicyStructure, t: int) -> int:
    """Return how many entries of earlier purified outputs u_t reads."""
    return (len(policy.information.outputs_read(t)) - 1) * policy.system.n_y


def _root_of_mean(roots: list[Array]) -> Array:
    """Return a square root of the mean of some second moments, given theirs."""
    return compress(np.vstack(roots)) / np.sqrt(len(roots))
