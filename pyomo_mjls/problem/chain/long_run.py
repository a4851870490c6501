"""What a Markov chain does in the long run, as designs on an infinite horizon need to know it.

There are m modes, and P_ij = Pr(θ_{t+1} = j | θ_t = i), the transpose of the paper's P. A mode's
*share* is the expected fraction of all time that is spent in it. A *transient* mode can occur, but
every run leaves it for good, so it has a share of zero and a finite expected number of visits.

`occupancy` has the algorithms, on plain matrices. They take the transition matrix to be the same at
every step. This module and `stability` are where that assumption is made for a `MarkovChain`.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pyomo_mjls.problem.chain import occupancy
from pyomo_mjls.problem.chain.markov import MarkovChain
from pyomo_mjls.problem.chain.occupancy import log_occupancy, logarithm, softmax
from pyomo_mjls.support.linalg import Array, Indices, Mask

_LEAST_SHARE = 1e-9
"""The floor of `design_weights`. A lighter mode's second moments would be lost in round-off."""


def occurring_modes(chain: MarkovChain) -> Mask:
    """Say of each mode whether it can ever occur."""
    return occupancy.occurring(chain.transition, chain.initial)


def limit_cycle(chain: MarkovChain) -> Array:
    """Return the D distributions (D, m) through which θ_t cycles in the long run.

    Row t is the limit of the distribution of θ_{kD+t} as k → ∞. An aperiodic chain has D = 1.
    """
    return occupancy.limit_cycle(chain.transition, chain.initial)


def certain_phases(chain: MarkovChain) -> tuple[Indices, int]:
    """Return a phase for each mode, and the largest d such that θ_t always has phase t mod d."""
    return occupancy.phases(chain.transition, chain.initial > 0)


def design_weights(chain: MarkovChain) -> Array:
    """Return how much each mode counts (m,) in the design of a constant feedback or observer.

    It is the mode's share. The transient modes together get a further weight of one, in proportion
    to their visits, since the shares alone would give nothing to the healthy mode of a plant that
    fails for good. The weight is zero only for a mode that cannot occur.
    """
    log_shares, log_visits = log_occupancy(chain.transition, chain.initial)
    shares = softmax(log_shares) + softmax(log_visits)  # the second is zero if none is transient
    return np.maximum(shares, _LEAST_SHARE * occurring_modes(chain))


def reversed_transition(chain: MarkovChain) -> Array:
    """Return the transition matrix (m, m) of the chain run backward: Pr(θ_{t-1} = j | θ_t = i).

    By Bayes' rule, row i is proportional to share_j P_ji, or to visits_j P_ji if i is transient.
    The row of a transient mode sums to less than one if a run can start there.
    """
    log_shares, log_visits = log_occupancy(chain.transition, chain.initial)
    backward = logarithm(chain.transition.T)
    # The last column is for a visit at time 0, which has no past. It is dropped after normalising.
    ways_in = np.column_stack([backward + log_visits, logarithm(chain.initial)])
    is_transient = np.isfinite(log_visits)[:, None]
    return np.where(is_transient, softmax(ways_in)[:, :-1], softmax(backward + log_shares))


def steady_means(chain: MarkovChain, M: Array, b: Array) -> Array:
    """Return the long-run q_j = E[x_t 1{θ_t = j}] of x₊ = M_θ x + b_θ, shaped like b, (m, n).

    With π the long-run shares, it is the fixed point of q_j = Σ_i P_ij (M_i q_i + π_i b_i).
    The recursion must be stable. For a periodic chain, q is the average over its cycle.
    """
    mixing = np.kron(chain.transition.T, np.eye(b.shape[1]))
    system = np.eye(b.size) - mixing @ linalg.block_diag(*M)
    forcing = mixing @ (chain.long_run[:, None] * b).ravel()
    return np.linalg.lstsq(system, forcing, rcond=None)[0].reshape(b.shape)


def describe_average(chain: MarkovChain) -> str:
    """Return text for the user that says which modes a long-run average weighs."""
    if not chain.is_certain:
        return "The average is the worst over all chains, in whichever modes they can stay."
    shares = zip(chain.labels, chain.long_run, strict=True)
    weighed = ", ".join(f"{label!r} {share:.3g}" for label, share in shares if share)
    text = f"The average weighs the modes by their shares of the long run: {weighed}."
    if (period := len(limit_cycle(chain))) > 1:
        text += f" It runs over all {period} phases of the chain's cycle, and bounds no single one."
    _, log_visits = log_occupancy(chain.transition, chain.initial)
    if transient := [chain.labels[i] for i in np.flatnonzero(np.isfinite(log_visits))]:
        text += f" It does not cover {transient}, which every run leaves for good."
    return text
