"""The long-run behaviour of a Markov chain: closed classes, time shares, visits and periods.

The mode θ_t has the transition matrix P (m, m), whose rows sum to one (the transpose of the
paper's), and θ_0 the distribution ``initial``. The chain may be reducible or periodic. Problems on
an infinite horizon weigh their modes by these results.

A transition may have a probability of 1e-300, and still decide where the chain ends up. Products
and ratios of such numbers leave the range of a float, so they are kept as logarithms.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from pyomo_mjls.support.linalg import Array, Mask


def logarithm(probabilities: ArrayLike) -> Array:
    """Return the logarithms of probabilities, with -inf for zero."""
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(probabilities, float))


def softmax(logs: Array) -> Array:
    """Return exp(logs) with each row divided by its sum. A row of only -inf gives zeros."""
    peak = logs.max(axis=-1, keepdims=True, initial=-np.inf)
    weights = np.exp(logs - np.where(np.isfinite(peak), peak, 0))
    sums = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(sums > 0, sums, 1)


def occurring(P: Array, initial: Array) -> Mask:
    """Say of each mode whether it can ever occur."""
    return np.isfinite(_earliest_times(P, initial > 0))


def closed_classes(P: Array) -> list[Mask]:
    """Return the sets of modes that reach each other and are never left."""
    count, group = connected_components(P > 0, connection="strong")
    return [group == i for i in range(count) if not P[group == i][:, group != i].any()]


def long_run_shares(P: Array, initial: Array) -> Array:
    """Return each mode's expected share of time, lim (1/T) Σ_{t<T} Pr(θ_t = i), shaped (m,)."""
    return softmax(log_occupancy(P, initial)[0])


def log_occupancy(P: Array, initial: Array) -> tuple[Array, Array]:
    """Return the logarithms of `long_run_shares`, and of the expected visits to transient modes.

    Each is (m,). A transient mode is one that can occur but lies in no closed class. The first is
    -inf for such a mode and the second for any other, so both are for a mode that cannot occur.
    """
    closed = closed_classes(P)
    transient = occurring(P, initial) & ~np.any(closed, axis=0)

    # Add a state 0 that starts each run, and to which a run returns when it leaves the transient
    # modes. Their visits in a run are then their stationary weights over that of state 0.
    renewal = np.zeros((1 + np.count_nonzero(transient),) * 2)
    renewal[0, 1:] = initial[transient]
    renewal[1:, 0] = P[np.ix_(transient, ~transient)].sum(axis=1)
    renewal[1:, 1:] = P[np.ix_(transient, transient)]
    log_weights = log_stationary(renewal)
    log_visits = np.full(len(P), -np.inf)
    log_visits[transient] = log_weights[1:] - log_weights[0]

    # A closed class is entered at time 0 or from a transient mode. The probability of that is
    # spread over its modes by its stationary distribution.
    log_flows = np.vstack([logarithm(initial), log_visits[:, None] + logarithm(P)])
    log_shares = np.full(len(P), -np.inf)
    for modes in closed:
        log_absorption = np.logaddexp.reduce(log_flows[:, modes], axis=None)
        log_shares[modes] = log_absorption + log_stationary(P[np.ix_(modes, modes)])
    return log_shares, log_visits


def log_stationary(P: Array) -> Array:
    """Return the logarithm of the stationary distribution of an irreducible chain.

    The elimination of Grassmann, Taksar and Heyman never subtracts and never reads the diagonal,
    so it stays accurate for modes that are hardly ever left.
    """
    logs = logarithm(P)
    # Censor the modes from the last down: P_ij += P_ik P_kj / Σ_{l<k} P_kl for i, j < k.
    for k in range(len(P) - 1, 0, -1):
        sources = np.flatnonzero(np.isfinite(logs[:k, k]))
        targets = np.flatnonzero(np.isfinite(logs[k, :k]))
        logs[sources, k] -= np.logaddexp.reduce(logs[k, targets])
        block = np.ix_(sources, targets)
        logs[block] = np.logaddexp(logs[block], np.add.outer(logs[sources, k], logs[k, targets]))
    # Substitute back, from π_0 = 1: π_k = Σ_{i<k} π_i P_ik / Σ_{l<k} P_kl.
    weights = np.zeros(len(P))
    for k in range(1, len(P)):
        weights[k] = np.logaddexp.reduce(weights[:k] + logs[:k, k])
    return weights - np.logaddexp.reduce(weights)


def phases(P: Array, start: Mask) -> tuple[NDArray[np.intp], int]:
    """Return a phase for each mode, and the largest d such that the phase of θ_t is t mod d.

    θ_0 is any mode of ``start``. From one mode of a closed class, d is the period of that class.
    """
    first = _earliest_times(P, start)
    occurs = np.isfinite(first)
    times = np.where(occurs, first, 0).astype(np.intp)
    sources, targets = np.nonzero((P > 0) & occurs[:, None])
    # Each possible step i → j must advance the phase by one, so d divides t_i + 1 - t_j.
    period = int(np.gcd.reduce(times[sources] + 1 - times[targets]))
    return times % period, period


def cyclic_classes(P: Array) -> list[NDArray[np.intp]]:
    """Split the modes into the most sets such that each step leads from one to the next, in a ring.

    The pairs (stage, mode) of a period fall into at least so many. Most other chains have one.
    """
    if P.diagonal().any():
        return [np.arange(len(P))]
    # Give each mode a time, one more along a step and one less against it, over a spanning forest.
    graph = sparse.csr_array(P > 0)
    times = np.zeros(len(P), np.intp)
    for root in np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]:
        order, parents = breadth_first_order(graph, root, directed=False)
        for mode in order[1:]:
            times[mode] = times[parents[mode]] + (1 if P[parents[mode], mode] > 0 else -1)
    sources, targets = graph.nonzero()
    count = int(np.gcd.reduce(times[sources] + 1 - times[targets])) or 1
    return [np.flatnonzero(times % count == phase) for phase in range(count)]


def limit_cycle(P: Array, initial: Array) -> Array:
    """Return the limits (D, m) of the distribution of θ_{kD+t} as k → ∞, for t = 0..D-1.

    D is the least common multiple of the periods of the closed classes that can be reached.
    """
    shares = long_run_shares(P, initial)
    closed = closed_classes(P)
    transient = ~np.any(closed, axis=0)
    cycles = []
    for modes in (modes for modes in closed if shares[modes].any()):
        # Phases are counted from the first mode of the class.
        phase, period = phases(P, np.arange(len(P)) == modes.argmax())
        times = np.arange(period)[:, None]
        # Once in the class, a run keeps its offset: the phase of θ_t less t, mod the period d.
        # So it can be in mode i at only one time in d. Hence Pr(θ_t = i) tends to
        # d · (i's share) · Pr(the offset is the phase of i less t).
        offsets = (phase - times) % period
        probabilities = _offset_probabilities(P, initial, transient, np.where(modes, offsets, -1))
        cycles.append(period * probabilities[offsets] * shares * modes)
    length = math.lcm(*map(len, cycles))
    return np.sum([np.tile(cycle, (length // len(cycle), 1)) for cycle in cycles], axis=0)


def _offset_probabilities(
    P: Array, initial: Array, transient: Mask, offsets: NDArray[np.intp]
) -> Array:
    """Return the probability (d,) of each offset, given that a run ends in a class of period d.

    ``offsets[t, i]`` is (phase of i - t) mod d for a mode i of the class, and -1 for any other. The
    result is found from an absorbing chain, whose states are in this order: the pairs
    (t mod d, transient mode), the d offsets, and one state for all other closed classes.
    """
    period = len(offsets)
    if period == 1:
        return np.ones(1)
    n_transient = np.count_nonzero(transient)
    size = period * n_transient + period + 1
    # states[t, i] is the state of that chain for mode i at a time t mod d.
    states = np.where(offsets < 0, size - 1, period * n_transient + offsets)
    states[:, transient] = np.arange(period * n_transient).reshape(period, n_transient)

    # The last d + 1 states absorb, and the others follow P while t advances.
    P_pairs = np.diag((np.arange(size) >= period * n_transient).astype(float))
    for now, following in zip(states, np.roll(states, -1, axis=0), strict=True):
        np.add.at(P_pairs, np.ix_(now[transient], following), P[transient])
    start = np.bincount(states[0], initial, size).astype(float)
    # The long-run shares of the d offset states are the chances of being absorbed in them.
    return softmax(log_occupancy(P_pairs, start)[0][-period - 1 : -1])


def _earliest_times(P: Array, start: Mask) -> Array:
    """Return the first time at which each mode can occur, which is infinite if it never can."""
    return dijkstra(P > 0, indices=np.flatnonzero(start), unweighted=True, min_only=True)
