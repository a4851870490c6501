"""The Markov chain that switches a system between its modes.

The mode θ_t is one of m, and the transition matrix is P_ij = Pr(θ_{t+1} = j | θ_t = i), which is
the transpose of the paper's. It may vary with time, so read it through `at`. Or it may be
uncertain: a `radius` admits every stochastic matrix Q with |Q_ij - P_ij| ≤ radius_ij, and with
Q_ij = 0 wherever P_ij = 0. Robust designs read that set of matrices through `lower`, `upper` and
`worst_transition`.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pyomo_mjls.problem.chain.distributions import read_chances, read_initial
from pyomo_mjls.problem.chain.estimation import fit_transition
from pyomo_mjls.problem.chain.occupancy import closed_classes, long_run_shares
from pyomo_mjls.problem.chain.products import joint_labels, joint_transition
from pyomo_mjls.problem.chain.transitions import (
    by_time,
    for_each_transition,
    read_radius,
    read_transition,
)
from pyomo_mjls.problem.reading.arrays import Frozen, real_array, whole_number
from pyomo_mjls.problem.reading.labels import Labels, aligned, mode_index
from pyomo_mjls.problem.reading.limits import MOST_PROBABILITIES, require_at_most
from pyomo_mjls.problem.reading.matching import python_scalar
from pyomo_mjls.support.linalg import Array, Mask, zero_if_cancelled


@dataclass(frozen=True, eq=False, init=False, repr=False)
class MarkovChain(Frozen):
    """A Markov chain θ_0, θ_1, ... on m modes.

    Parameters
    ----------
    transition : (m, m) or (N - 1, m, m) array_like
        ``transition[i][j]`` is the chance of going from mode i to mode j, so rows sum to one. If
        there is a matrix for each time, entry t leads from θ_t to θ_{t+1}. A system with a
        ``period`` takes so many matrices, and the last leads into the next cycle. They may be a
        list of tables or dicts, a dict by step or by date, or one table whose rows are pairs
        (time, mode). There may be up to 2,000 modes.
    initial : (m,) array_like, dict, mode or "stationary"
        The distribution of θ_0. A mode starts the chain there for certain, and a dict by label
        gives zero to the modes that it leaves out.
    labels : sequence, optional
        A name for each mode, which serves wherever a mode does. The default is the labels of a
        pandas ``transition``, or else 0..m-1.
    radius : float or (m, m) array_like, optional
        How far each non-zero probability of a transition may be off, anew at each step and
        depending on the past. Specifications hold for all such chains, or refuse them.
        Impossible transitions stay impossible, and ``initial`` is certain. A chain that varies with
        time takes no radius.

    Examples
    --------
    >>> market = MarkovChain([[0.2, 0.8], [0.3, 0.7]], "bull", labels=["bear", "bull"])
    >>> market.initial
    array([0., 1.])
    >>> MarkovChain([[0.9, 0.1], [0, 1]], 0, radius=0.2).lower
    array([[0.7, 0. ],
           [0. , 1. ]])
    """

    transition: Array
    initial: Array
    labels: Labels
    radius: Array
    is_cyclic: bool = False
    """Whether the last matrix is known to lead back to time 0, so that N of them serve N steps."""

    def __init__(
        self, transition: Any, initial: Any, labels: Any = None, radius: Any = 0.0
    ) -> None:
        if _is_radius(labels) and np.isscalar(radius) and radius == 0:
            # The call was MarkovChain(transition, initial, radius).
            radius = labels
            labels = None
        matrix, labels = read_transition(transition, labels)
        self._set(transition=matrix, labels=labels)
        initial = python_scalar(initial)
        is_stationary = (
            isinstance(initial, str) and initial == "stationary" and initial not in labels
        )
        self._set(initial=self.stationary if is_stationary else read_initial(initial, labels))
        self._set(radius=read_radius(radius, matrix, labels))

    @classmethod
    def from_columns(
        cls,
        transition: Any,
        initial: Any,
        labels: Iterable[Hashable] | None = None,
        radius: Any = 0.0,
    ) -> MarkovChain:
        """Return the chain in which ``transition[j][i]`` is the chance of going from i to j.

        This is the convention of Kotsalis and Lan, and of statsmodels, whose
        ``regime_transition`` of shape (m, m, 1) can be passed as it is. A matrix ``radius`` is
        laid out like ``transition``.
        """
        matrix, labels = read_transition(transition, labels, "column")
        radius = for_each_transition("radius", radius, labels).T
        return cls(matrix, initial, labels, radius)

    @classmethod
    def from_sequence(
        cls,
        sequence: Iterable[Hashable],
        initial: Any = "stationary",
        labels: Iterable[Hashable] | None = None,
        *,
        pseudocount: float = 0.0,
        confidence: float | None = None,
        possible: Any = None,
    ) -> MarkovChain:
        """Return the chain that makes an observed sequence of modes most likely.

        Parameters
        ----------
        sequence : iterable
            The modes in the order in which they occurred.
        initial : optional
            As for `MarkovChain`. Pass the last mode seen to go on from it.
        labels : sequence, optional
            All the modes, in order. The default is the order of an ordered categorical, or else
            those seen, sorted.
        pseudocount : float, optional
            Added to the count of every transition, so that one never seen stays possible.
        confidence : float, optional
            Sets `radius` so that the true transition matrix lies within it with this
            probability. A transition never seen then gets half a count, so that the radius
            covers it.
        possible : (m, m) array_like of bool, optional
            False for the transitions that are known to be impossible. They keep probability zero.

        Notes
        -----
        Each radius reaches the farther end of a Clopper-Pearson interval, and the intervals hold
        all at once by Bonferroni's inequality. They take the number of visits to each mode as
        fixed, which it is not, so the confidence is approximate. In simulations the radius covers
        the true matrix more often than stated.

        Examples
        --------
        >>> weather = MarkovChain.from_sequence(50 * "sssr", confidence=0.95)
        >>> weather.labels, weather.radius.round(2).tolist()
        (('r', 's'), [[0.08, 0.08], [0.09, 0.09]])
        """
        transition, labels, radius = fit_transition(
            sequence, labels, pseudocount, confidence, possible
        )
        return cls(transition, initial, labels, radius)

    @classmethod
    def independent(cls, chances: Any, labels: Iterable[Hashable] | None = None) -> MarkovChain:
        """Return the chain whose mode is drawn anew at each step, the first included.

        Parameters
        ----------
        chances : (m,) or (N, m) array_like, or dict by label
            The distribution of θ_t. It may have a row for each time, or for each step of a period.
            That may be a table with a column for each mode, a list of dicts, a dict by date, or a
            dict that gives each mode its chances over time.
        labels : sequence, optional
            As for `MarkovChain`. The default is the labels of `chances`.

        Examples
        --------
        >>> MarkovChain.independent({"wet": 0.25, "dry": 0.75})
        MarkovChain(labels=['wet', 'dry'], initial=[0.25, 0.75])
        """
        rows, labels = read_chances(chances, labels)
        following = np.roll(rows, -1, axis=0)
        chain = cls(np.stack([following] * len(labels), axis=1), rows[0], labels)
        return chain.unchecked_copy(is_cyclic=len(rows) > 1)

    def __mul__(self, other: MarkovChain) -> MarkovChain:
        """Return two independent chains as one. Its labels are flat tuples of theirs.

        Examples
        --------
        >>> coin = MarkovChain.independent([0.5, 0.5], labels=["heads", "tails"])
        >>> (coin * coin * coin).labels[1]
        ('heads', 'heads', 'tails')
        """
        if not isinstance(other, MarkovChain):
            return NotImplemented
        if not (self.is_certain and other.is_certain):
            raise ValueError(
                "Chains that are multiplied must have no radius, but one has: the products of "
                "uncertain probabilities do not vary one by one. Multiply their .nominal, and give "
                "the result a radius by MarkovChain(both.transition, both.initial, both.labels, r)."
            )
        transition = joint_transition(self._matrices_beside(other), other._matrices_beside(self))
        labels = joint_labels(self.labels, other.labels)
        chain = MarkovChain(transition, np.kron(self.initial, other.initial), labels)
        is_cyclic = any(
            own.is_cyclic and len(own.transition) == len(transition) for own in (self, other)
        )
        return chain.unchecked_copy(is_cyclic=is_cyclic)

    def _matrices_beside(self, other: MarkovChain) -> Array:
        """Return the matrices, without one that closes the cycle if `other` ends just before it."""
        is_finite = other.transition.ndim > 2 and not other.is_cyclic
        has_spare = self.is_cyclic and len(self.transition) == len(other.transition) + 1
        return self.transition[:-1] if is_finite and has_spare else self.transition

    @property
    def n_modes(self) -> int:
        """The number of modes, m."""
        return len(self.labels)

    @property
    def stationary(self) -> Array:
        """The distribution (m,) that a step leaves unchanged. It must be the only one.

        If the chain varies with time, it is the one that all its matrices in turn leave unchanged.
        """
        P = reduce(np.matmul, by_time(self.transition))
        if len(closed := closed_classes(P)) > 1:
            classes = [[self.labels[j] for j in np.flatnonzero(modes)] for modes in closed]
            raise ValueError(
                "The chain has more than one stationary distribution, because it never leaves "
                f"any of {classes}. Give initial as probabilities or as a mode."
            )
        # A closed class is a set of modes that reach each other and are never left. With only one,
        # the result is the long run from any of its modes, such as the first.
        return long_run_shares(P, np.eye(self.n_modes)[closed[0].argmax()])

    @property
    def long_run(self) -> Array:
        """The expected share of time (m,) in each mode, over a run without end from `initial`.

        If the chain varies with time, its matrices repeat.
        """
        matrices = by_time(self.transition)
        shares = [long_run_shares(reduce(np.matmul, matrices), self.initial)]
        for P in matrices[:-1]:
            shares.append(shares[-1] @ P)
        return np.mean(shares, axis=0)

    @property
    def lower(self) -> Array:
        """The least probability (m, m) that each transition has in a chain within the radius."""
        return zero_if_cancelled(self.transition - self._largest_changes()[0], self.transition)

    @property
    def upper(self) -> Array:
        """The greatest probability (m, m) that each transition has in a chain within the radius."""
        return self.transition + self._largest_changes()[1]

    @property
    def is_certain(self) -> bool:
        """Whether the radius admits no other chain."""
        return not self.radius.any() or not np.any(self._largest_changes())

    @property
    def nominal(self) -> MarkovChain:
        """The same chain with radius zero."""
        return self.unchecked_copy(radius=np.zeros(self.radius.shape))

    def worst_transition(self, values: Any) -> Array:
        """Return the matrix within the radius whose row i has the greatest ``row @ values[i]``.

        ``values`` is (m, m), or (m,) for the same values in every row.
        """
        if self.transition.ndim > 2:  # such a chain has no radius
            return self.transition
        lower = self.lower
        values = real_array("values", aligned("values", values, self.labels, self.labels))
        if values.shape not in (lower.shape, lower.shape[1:]):
            raise ValueError(
                f"values must have shape {lower.shape} or {lower.shape[1:]}, but has shape "
                f"{values.shape}."
            )
        # A continuous knapsack: each row starts from its lower bounds, and hands the probability
        # that this frees to the greatest values first, each up to its upper bound.
        order = np.argsort(-np.broadcast_to(values, lower.shape), axis=1, kind="stable")
        decrease, increase = self._largest_changes()
        capacity = np.take_along_axis(decrease + increase, order, axis=1)
        freed = decrease.sum(axis=1, keepdims=True)
        # What is left for each entry, once those before it in the order are full.
        remaining = zero_if_cancelled(freed - (capacity.cumsum(axis=1) - capacity), freed)
        # The inverse permutation puts the entries back in the order of the modes.
        return lower + np.take_along_axis(
            remaining.clip(0, capacity), order.argsort(axis=1), axis=1
        )

    def index(self, mode: Hashable) -> int:
        """Return the position, from 0, of a mode given by its label or by that position.

        If some integer is the label of one mode and the position of another, as with the labels
        1, 2, 3, then integers are read as labels only: 1 is the first mode and 0 is an error.
        """
        return mode_index(self.labels, mode)

    def at(self, t: int) -> Array:
        """Return the transition matrix (m, m) from θ_t to θ_{t+1}. Matrices by time repeat."""
        P = self.transition
        return P if P.ndim == 2 else P[t % len(P)]

    def distributions(self, horizon: int) -> Array:
        """Return the probability that θ_t is each mode, with shape (horizon, m)."""
        result = np.empty(self._shape_over(horizon))
        for t in range(len(result)):
            result[t] = result[t - 1] @ self.at(t - 1) if t else self.initial
        return result

    def reachable(self, horizon: int) -> Mask:
        """Return whether θ_t can be each mode, with shape (horizon, m)."""
        result = np.empty(self._shape_over(horizon), dtype=bool)
        for t in range(len(result)):
            result[t] = (result[t - 1] @ self.at(t - 1) if t else self.initial) > 0
        return result

    def starting_from(self, initial: Any) -> MarkovChain:
        """Return the same chain with another start: a distribution, a mode or "stationary"."""
        chain = MarkovChain(self.transition, initial, self.labels, self.radius)
        return chain.unchecked_copy(is_cyclic=self.is_cyclic)

    def __repr__(self) -> str:
        start = f"labels={list(self.labels)}, initial={self.initial.round(4).tolist()}"
        radius = "" if self.is_certain else f", radius up to {self.radius.max():.4g}"
        return f"MarkovChain({start}{radius})"

    def _largest_changes(self) -> tuple[Array, Array]:
        """Return how far each probability can decrease and increase, each (m, m).

        By itself P_ij can lose min(radius_ij, P_ij) and gain radius_ij. Since the row sums to one,
        it can also lose no more than the others can gain, and gain no more than they can lose.
        The sums over the others are formed by addition alone. Subtracting an entry near one from
        the row's total would lose the digits of the rare transitions.
        """
        others = 1 - np.eye(self.n_modes)  # X @ others sums the other entries of each row
        radius = np.minimum(self.radius, 1)
        decrease = np.minimum(radius, self.transition)
        return np.minimum(decrease, radius @ others), np.minimum(radius, decrease @ others)

    def _shape_over(self, horizon: Any) -> tuple[int, int]:
        """Return the shape (horizon, m) of a result by time and mode."""
        horizon = whole_number("horizon", horizon)
        most = MOST_PROBABILITIES // self.n_modes
        require_at_most("horizon", horizon, most, "For the limit, see long_run.")
        return horizon, self.n_modes


def _is_radius(third: Any) -> bool:
    """Say whether the third argument is a number or a matrix, and so a radius and not labels."""
    nested = isinstance(third, list) and any(isinstance(row, list | np.ndarray) for row in third)
    return nested or isinstance(third, numbers.Real) or getattr(third, "ndim", 1) == 2
