"""What a Markov chain does in the long run, as designs on an infinite horizon need to know it.

There are m modes, and P_ij = Pr(θ_{t+1} = j | θ_t = i), the transpose of the paper's P. A mode's
*share* is the expected fraction of all time that is spent in it. A *transient* mode can occur, but
every run leaves it for good, so it has a share of zero and a finite expected number of visits.

`occupancy` has the algorithms, on plain matrices. They take the transition matrix to be the same at
every step, and so do the functions here that take no period. Those serve a cycle of several stages
through `over_cycle`, the constant chain of the pairs (stage, mode).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pyomo_mjls.problem.chain import occupancy
from pyomo_mjls.problem.chain.markov import MarkovChain
from pyomo_mjls.problem.chain.occupancy import log_occupancy, logarithm, softmax
from pyomo_mjls.problem.chain.transitions import by_time
from pyomo_mjls.problem.chain.variants import over_cycle
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.support.linalg import Array, Indices, Mask

_LEAST_SHARE = 1e-9
"""The floor of `design_weights`. A lighter mode's second moments would be lost in round-off."""


class Visits(NamedTuple):
    """How much each mode weighs at each stage s of a cycle, in the cost of an infinite horizon.

    Attributes
    ----------
    occurs : (period, m) array of bool
    weights : (period, m) array
        The share of the cycles that have this mode at this stage, in the long run. With a discount
        it is Σ_k discount^(k·period) Pr(θ_{k·period+s} = i).
    backward : (period, m, m + 1) array
        The part of each weight that comes by each mode of the stage before, and then the part that
        is the start of a run. For a weight of zero they are the parts of the expected visits.
    """

    occurs: Mask
    weights: Array
    backward: Array

    @classmethod
    def of(cls, chain: MarkovChain, timeline: Timeline) -> Visits:
        """Return the visits of a chain on an infinite horizon."""
        period = timeline.period
        m = chain.n_modes
        pairs = over_cycle(chain, period)
        P = pairs.transition
        initial = pairs.initial
        if timeline.discount is None:
            weights = period * pairs.long_run
        else:
            # Discounted visits are those of a run that may stop, in a further mode, after a cycle.
            P = linalg.block_diag(P, 1.0)
            P[-1 - m : -1] *= timeline.cycle_discount
            P[-1 - m : -1, -1] = 1 - timeline.cycle_discount
            initial = np.append(initial, 0.0)
            weights = np.exp(log_occupancy(P, initial)[1])
        at = np.arange(period * m).reshape(period, m)
        # The pairs of the stage before each, and then the last column, which is the start.
        before = np.column_stack([np.roll(at, 1, axis=0), np.full(period, -1)])
        backward = _ways_back(P, initial)[at[:, :, None], before[:, None]]
        return cls(occupancy.occurring(P, initial)[at], weights[at], backward)


def mean_over_time(chain: MarkovChain) -> MarkovChain:
    """Return the constant chain with the mean of a chain's matrices, from which to make guesses."""
    return chain.unchecked_copy(transition=by_time(chain.transition).mean(axis=0))


def occurring_modes(chain: MarkovChain) -> Mask:
    """Say of each mode whether it can ever occur."""
    return occupancy.occurring(chain.transition, chain.initial)


def limit_cycle(chain: MarkovChain, period: int = 1) -> Array:
    """Return the D distributions (D, m) through which θ_t cycles in the long run.

    Row t is the limit of the distribution of θ_{kD+t} as k → ∞. D is a multiple of the period, and
    of the number of the chain's matrices. It is larger only if the modes cycle by themselves.
    """
    period = math.lcm(period, len(by_time(chain.transition)))
    whole = chain.at(0)  # the transition matrix of a whole period
    for t in range(1, period):
        is_possible = (whole > 0) @ (chain.at(t) > 0)
        whole = np.maximum(whole @ chain.at(t), np.finfo(float).tiny * is_possible)
    limits = [occupancy.limit_cycle(whole, chain.initial)]
    for t in range(period - 1):
        limits.append(limits[-1] @ chain.at(t))
    return np.stack(limits, axis=1).reshape(-1, chain.n_modes)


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
    return _ways_back(chain.transition, chain.initial)[:, :-1]


def steady_means(chain: MarkovChain, M: Array, b: Array) -> Array:
    """Return the long-run q_j = E[x_t 1{θ_t = j}] of x₊ = M_θ x + b_θ, shaped like b, (m, n).

    With π the long-run shares, it is the fixed point of q_j = Σ_i P_ij (M_i q_i + π_i b_i).
    The recursion must be stable. For a periodic chain, q is the average over its cycle. M and b may
    have a first axis for the stages of a period, and q is then the mean at each stage.
    """
    *_, m, n = b.shape
    period = b.size // (m * n)
    pairs = over_cycle(chain, period)
    mixing = np.kron(pairs.transition.T, np.eye(n))
    system = np.eye(b.size) - mixing @ linalg.block_diag(*M.reshape(-1, n, n))
    forcing = mixing @ (period * pairs.long_run[:, None] * b.reshape(-1, n)).ravel()
    return np.linalg.lstsq(system, forcing, rcond=None)[0].reshape(b.shape)


def describe_average(chain: MarkovChain, period: int = 1) -> str:
    """Return text for the user that says which modes a long-run average weighs."""
    if not chain.is_certain:
        return "The average is the worst over all chains, in whichever modes they can stay."
    shares = zip(chain.labels, chain.long_run, strict=True)
    weighed = ", ".join(f"{label!r} {share:.3g}" for label, share in shares if share)
    text = f"The average weighs the modes by their shares of the long run: {weighed}."
    if (phases := len(limit_cycle(chain, period))) > period:
        text += f" It runs over all {phases} phases of the chain's cycle, and bounds no single one."
    pairs = over_cycle(chain, len(by_time(chain.transition)))
    recurs, passes = (
        np.isfinite(logs).reshape(-1, chain.n_modes).any(axis=0)
        for logs in log_occupancy(pairs.transition, pairs.initial)
    )
    if transient := [chain.labels[i] for i in np.flatnonzero(passes & ~recurs)]:
        text += f" It does not cover {transient}, which every run leaves for good."
    return text


def _ways_back(P: Array, initial: Array) -> Array:
    """Return the `reversed_transition`, with a last column for a visit at time 0."""
    log_shares, log_visits = log_occupancy(P, initial)
    backward = logarithm(P.T)
    of_visits = np.column_stack([backward + log_visits, logarithm(initial)])
    of_shares = np.pad(softmax(backward + log_shares), [(0, 0), (0, 1)])
    return np.where(np.isfinite(log_visits)[:, None], softmax(of_visits), of_shares)
