"""Where a Markov chain spends its time, and in what rhythm.

A transition may have a probability of 1e-300, and still decide where the chain ends up. Products
and ratios of such numbers leave the range of a float, so they are kept as logarithms.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components, dijkstra

from pyomo_mjls.problem.reading.arrays import Array

Mask = NDArray[np.bool_]


def logarithm(probabilities: ArrayLike) -> Array:
    """Return the logarithms of probabilities, with -inf for zero."""
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(probabilities, float))


def normalised(logs: Array) -> Array:
    """Return the weights with these logarithms, each row divided by its sum unless that is zero."""
    peak = logs.max(axis=-1, keepdims=True, initial=-np.inf)
    weights = np.exp(logs - np.where(np.isfinite(peak), peak, 0))
    sums = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(sums > 0, sums, 1)


def occurring(P: Array, initial: Array) -> Mask:
    """Say of each mode whether it can ever occur."""
    return np.isfinite(_first_times(P, initial > 0))


def closed_classes(P: Array) -> list[Mask]:
    """Return the sets of modes that reach each other and are never left."""
    count, group = connected_components(P > 0, connection="strong")
    return [group == i for i in range(count) if not P[group == i][:, group != i].any()]


def long_run_shares(P: Array, initial: Array) -> Array:
    """Return each mode's expected share of a run without end."""
    return normalised(log_occupancy(P, initial)[0])


def log_occupancy(P: Array, initial: Array) -> tuple[Array, Array]:
    """Return the logarithms of `long_run_shares`, and of the expected visits to transient modes.

    The first is -inf for a transient mode, and the second for any other.
    """
    closed = closed_classes(P)
    transient = occurring(P, initial) & ~np.any(closed, axis=0)

    # Add a state 0 that starts each run, and to which a run returns when it leaves the transient
    # modes. Their visits in a run are then their stationary weights over that of state 0.
    renewed = np.zeros((1 + np.count_nonzero(transient),) * 2)
    renewed[0, 1:] = initial[transient]
    renewed[1:, 0] = P[np.ix_(transient, ~transient)].sum(axis=1)
    renewed[1:, 1:] = P[np.ix_(transient, transient)]
    weights = log_stationary(renewed)
    visits = np.full(len(P), -np.inf)
    visits[transient] = weights[1:] - weights[0]

    flows = np.vstack([logarithm(initial), visits[:, None] + logarithm(P)])
    shares = np.full(len(P), -np.inf)
    for modes in closed:
        arriving = np.logaddexp.reduce(flows[:, modes], axis=None)
        shares[modes] = arriving + log_stationary(P[np.ix_(modes, modes)])
    return shares, visits


def log_stationary(P: Array) -> Array:
    """Return the logarithm of the stationary distribution of an irreducible chain.

    The elimination of Grassmann, Taksar and Heyman never subtracts and never reads the diagonal,
    so it stays accurate for modes that are hardly ever left.
    """
    logs = logarithm(P)
    for k in range(len(P) - 1, 0, -1):
        sources = np.flatnonzero(np.isfinite(logs[:k, k]))
        targets = np.flatnonzero(np.isfinite(logs[k, :k]))
        logs[sources, k] -= np.logaddexp.reduce(logs[k, targets])
        block = np.ix_(sources, targets)
        logs[block] = np.logaddexp(logs[block], np.add.outer(logs[sources, k], logs[k, targets]))
    weights = np.zeros(len(P))
    for k in range(1, len(P)):
        weights[k] = np.logaddexp.reduce(weights[:k] + logs[:k, k])
    return weights - np.logaddexp.reduce(weights)


def phases(P: Array, start: Mask) -> tuple[NDArray[np.intp], int]:
    """Return a phase for each mode, and the largest d such that the phase of θ_t is t mod d.

    θ_0 is any mode of ``start``. From one mode of a closed class, d is the period of that class.
    """
    first = _first_times(P, start)
    occurs = np.isfinite(first)
    times = np.where(occurs, first, 0).astype(np.intp)
    sources, targets = np.nonzero((P > 0) & occurs[:, None])
    period = int(np.gcd.reduce(times[sources] + 1 - times[targets]))
    return times % period, period


def limit_cycle(P: Array, initial: Array) -> Array:
    """Return the distributions (D, m) through which θ_t cycles in the end, from t = 0 mod D.

    D is the least common multiple of the periods of the closed classes that can be reached.
    """
    shares = long_run_shares(P, initial)
    closed = closed_classes(P)
    transient = ~np.any(closed, axis=0)
    cycles = []
    for modes in (modes for modes in closed if shares[modes].any()):
        phase, period = phases(P, np.arange(len(P)) == modes.argmax())
        times = np.arange(period)[:, None]
        # A run in the class keeps its lead, which is the phase of θ_t less t.
        leads = (phase - times) % period
        chances = _lead_probabilities(P, initial, transient, np.where(modes, leads, -1))
        cycles.append(period * chances[leads] * shares * modes)
    length = math.lcm(*map(len, cycles))
    return np.sum([np.tile(cycle, (length // len(cycle), 1)) for cycle in cycles], axis=0)


def _lead_probabilities(
    P: Array, initial: Array, transient: Mask, leads: NDArray[np.intp]
) -> Array:
    """Return the probability of each lead, given that a run ends up in a class of period d.

    ``leads[t, i]`` is that of a run in mode i at a time t mod d, or -1 outside the class. The chain
    of the pairs (t mod d, transient mode) is absorbed in one of the d leads, or outside.
    """
    period = len(leads)
    if period == 1:
        return np.ones(1)
    n_transient = np.count_nonzero(transient)
    size = period * n_transient + period + 1
    states = np.where(leads < 0, size - 1, period * n_transient + leads)
    states[:, transient] = np.arange(period * n_transient).reshape(period, n_transient)

    timed = np.diag((np.arange(size) >= period * n_transient).astype(float))
    for now, following in zip(states, np.roll(states, -1, axis=0), strict=True):
        np.add.at(timed, np.ix_(now[transient], following), P[transient])
    start = np.bincount(states[0], initial, size).astype(float)
    return normalised(log_occupancy(timed, start)[0][-period - 1 : -1])


def _first_times(P: Array, start: Mask) -> Array:
    """Return the first time at which each mode can occur, which is infinite if it never can."""
    return dijkstra(P > 0, indices=np.flatnonzero(start), unweighted=True, min_only=True)
