"""Markov chains of awkward kinds, and their long run in exact arithmetic."""

import itertools
import math
from fractions import Fraction

import numpy as np

from benchmarks.verdicts.dice import Dice

RARE = 1e-4, 1e-6, 1e-9, 1e-13, 1e-40, 1e-160, 1e-310, 5e-324
"""Probabilities of rare transitions. The square of 1e-160 and the last two are subnormal."""


def random_chain(dice: Dice, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return an initial distribution and a transition matrix."""
    rng = dice.rng
    chances = rng.uniform(0.2, 1, (m + 1, m))
    initial = chances[0]
    transition = chances[1:]
    if dice("periodic", 0.2, m > 1):
        cycles = [np.roll(np.eye(m), 1, axis=1)]
        if m == 3:  # period 2: through one of two modes, after a first mode, or beside a trap
            cycles += [[[0, 1, 1], [1, 0, 0], [1, 0, 0]], [[1, 1, 0], [0, 0, 1], [0, 1, 0]]]
            cycles += [[[1, 0, 0], [0, 0, 1], [0, 1, 0]]]
        transition *= dice.pick(*cycles)
    elif dice("reducible", 0.17, m > 1):
        transition[-1, :-1] = transition[:-1, -1] = 0
    elif dice("transient mode", 0.25, m > 1):
        transition[1:, 0] = 0
        if rng.random() < 0.5:
            transition[1:, 1:] = np.eye(m - 1)
    elif dice("impossible mode", 0.15, m > 1):
        chances[rng.integers(m + 1), 0] = 0
    if m > 1 and rng.random() < 0.35:
        initial[1:] = 0
        initial[0] = 1

    branching = np.flatnonzero((chances > 0).sum(axis=1) > 1)
    chances /= chances.sum(axis=1, keepdims=True)
    if dice("rare mode", 0.25, len(branching)):
        rare = dice.pick(*RARE)
        absorbing = dice("nearly absorbing", 0.5)
        for row in branching if absorbing else [rng.choice(branching)]:
            possible = np.flatnonzero(chances[row])
            likely = row - 1 if absorbing and row - 1 in possible else rng.choice(possible)
            chances[row, possible] = rare
            chances[row, likely] = 1 - rare * (len(possible) - 1)
        dice("subnormal", 1, rare < 1e-308)
    return initial, transition


def random_corner(rng: np.random.Generator, nominal: np.ndarray, radius: float) -> np.ndarray:
    """Return a vertex of the distributions within a radius of one row, on the row's support."""
    row = (nominal - radius).clip(0)
    most = (nominal + radius) * (nominal > 0)
    for mode in rng.permutation(len(row)):
        if (missing := 1 - row.sum()) > 1e-12:
            row[mode] = min(most[mode], row[mode] + missing)
    return row


def reaches(transition: np.ndarray) -> np.ndarray:
    """Return whether mode j can follow mode i after one step or more."""
    steps = (transition > 0).astype(int)
    return sum(np.linalg.matrix_power(steps, k + 1) for k in range(len(steps))) > 0


def classes(initial: np.ndarray, transition: np.ndarray, closed: bool) -> list[tuple[int, ...]]:
    """Return the communicating classes that a run can reach and stay in, or just the closed."""
    reach = reaches(transition)
    reached = (initial > 0) | reach[initial > 0].any(axis=0)
    mutual = reach & reach.T
    kept = reached & reach.diagonal()
    if closed:
        kept &= (mutual == reach).all(axis=1)
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in mutual[kept]})


def period(initial: np.ndarray, transition: np.ndarray) -> int:
    """Return the least common multiple of the periods of the closed classes."""
    periods = []
    for modes in classes(initial, transition, closed=True):
        steps = (transition[np.ix_(modes, modes)] > 0).astype(int)
        lengths = range(1, len(modes) + 1)
        periods.append(math.gcd(*(k for k in lengths if np.linalg.matrix_power(steps, k).trace())))
    return math.lcm(*periods)


def exact(chances: np.ndarray) -> np.ndarray:
    """Return distributions, along the last axis, as fractions that sum to one."""
    fractions = np.frompyfunc(Fraction, 1, 1)(chances)
    return fractions / fractions.sum(axis=-1, keepdims=True)


def time_shares(initial: np.ndarray, transition: np.ndarray) -> np.ndarray:
    """Return lim (1/T) Σ_t initial Pᵗ for a chain in fractions, by state reduction.

    States are censored one by one, as in the algorithm of Grassmann, Taksar and Heyman. One state
    of each closed class is left, with the chance of ending up in that class.
    """
    n = len(initial)
    flows = np.vstack([transition, initial])
    remaining = list(range(n))
    censored = []
    for state in range(n):
        others = [other for other in remaining if other != state]
        if outflow := flows[state, others].sum():
            flows[[*others, n], state] /= outflow
            for source, target in itertools.product([*others, n], others):
                flows[source, target] += flows[source, state] * flows[state, target]
            remaining = others
            censored.append((state, others))
    shares = np.full(n, Fraction(0))
    for root in remaining:
        visits = np.full(n, Fraction(0))
        visits[root] = Fraction(1)
        for state, others in reversed(censored):
            visits[state] = visits[others] @ flows[others, state]
        shares += flows[n, root] * visits / visits.sum()
    return shares


def second_moment_radius(matrices: np.ndarray, transition: np.ndarray) -> float:
    """Return the spectral radius of the second moments of x' = matrices[θ] x."""
    squares = [np.kron(matrix, matrix) for matrix in matrices]
    blocks = [[p * square for p, square in zip(row, squares, strict=True)] for row in transition.T]
    return float(abs(np.linalg.eigvals(np.block(blocks))).max())
