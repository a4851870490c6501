"""The Markov chain that switches a system between its modes."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from pyomo_mjls.problem.reading.arrays import Array, Frozen, real_array, real_number, whole_number
from pyomo_mjls.problem.reading.labels import (
    Labels,
    aligned,
    are_positions,
    axis_labels,
    distinct,
    in_mode_order,
    mode_index,
    plain,
)

_SUM_TOLERANCE = 5e-7  # admits single precision, but not probabilities rounded by hand
_NEGATIVE_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False, init=False, repr=False)
class MarkovChain(Frozen):
    """A Markov chain θ_0, θ_1, ... on m modes.

    Parameters
    ----------
    transition : (m, m) array_like
        ``transition[i][j]`` is the chance of going from mode i to mode j, so rows sum to one.
    initial : (m,) array_like, dict, mode or "stationary"
        The distribution of θ_0. A mode starts the chain there for certain, and a dict by label
        gives zero to the modes that it leaves out.
    labels : sequence, optional
        A name for each mode, which serves wherever a mode does. The default is the labels of a
        pandas ``transition``, or else 0..m-1.

    Examples
    --------
    >>> market = MarkovChain([[0.2, 0.8], [0.3, 0.7]], "bull", labels=["bear", "bull"])
    >>> market.initial
    array([0., 1.])
    """

    transition: Array
    initial: Array
    labels: Labels

    def __init__(
        self, transition: Any, initial: Any, labels: Iterable[Hashable] | None = None
    ) -> None:
        matrix, labels = _labelled_matrix(transition, labels)
        if not _sums_to_one(matrix) and _sums_to_one(matrix.T):
            raise ValueError(
                "The rows of transition must sum to one, but its columns sum to one instead. "
                "Pass its transpose, or use MarkovChain.from_columns(transition, initial)."
            )
        self._set(transition=_stochastic(matrix, labels, "row"), labels=labels)
        self._set(initial=self._start(initial))

    @classmethod
    def from_columns(
        cls, transition: Any, initial: Any, labels: Iterable[Hashable] | None = None
    ) -> MarkovChain:
        """Return the chain in which ``transition[j][i]`` is the chance of going from i to j.

        This is the convention of Kotsalis and Lan, and of statsmodels, whose
        ``regime_transition`` of shape (m, m, 1) can be passed as it is.
        """
        matrix, labels = _labelled_matrix(transition, labels)
        if not _sums_to_one(matrix.T) and _sums_to_one(matrix):
            raise ValueError(
                "The columns of transition must sum to one, but its rows sum to one instead. "
                "Use MarkovChain(transition, initial)."
            )
        return cls(_stochastic(matrix.T, labels, "column"), initial, labels)

    @classmethod
    def from_sequence(
        cls,
        sequence: Iterable[Hashable],
        initial: Any = "stationary",
        labels: Iterable[Hashable] | None = None,
        *,
        pseudocount: float = 0.0,
    ) -> MarkovChain:
        """Return the chain that makes an observed sequence of modes most likely.

        Parameters
        ----------
        sequence : iterable
            The modes in the order in which they occurred.
        initial : optional
            As for `MarkovChain`. Pass the last mode seen to go on from it.
        labels : sequence, optional
            All the modes, in order. The default is those seen, sorted.
        pseudocount : float, optional
            Added to the count of every transition, so that one never seen stays possible.
        """
        seen = [plain(mode) for mode in sequence]
        if len(seen) < 2:
            raise ValueError(f"sequence must hold at least two modes, but holds {len(seen)}.")
        for t, mode in enumerate(seen):
            if not isinstance(mode, Hashable):
                raise TypeError(f"sequence must be flat, but holds {mode!r} at time {t}.")
            if mode is None or (mode == mode) is not True:
                raise ValueError(f"sequence has a missing value at time {t}. Drop it or fill it.")
        pseudocount = real_number("pseudocount", pseudocount)
        if pseudocount < 0:
            raise ValueError(f"pseudocount must not be negative, but is {pseudocount:g}.")
        labels = distinct("labels", _sorted(seen) if labels is None else labels)
        modes = [mode_index(labels, mode, f"sequence at time {t}") for t, mode in enumerate(seen)]
        counts = np.full((len(labels), len(labels)), pseudocount)
        np.add.at(counts, (modes[:-1], modes[1:]), 1)
        for label, row in zip(labels, counts, strict=True):
            if not row.any():
                raise ValueError(
                    f"sequence never shows what follows mode {label!r}. Give a longer sequence, "
                    "or a positive pseudocount."
                )
        return cls(counts / counts.sum(axis=1, keepdims=True), initial, labels)

    @property
    def n_modes(self) -> int:
        """The number of modes, m."""
        return len(self.labels)

    @property
    def stationary(self) -> Array:
        """The distribution (m,) that a step leaves unchanged. It must be the only one."""
        possible = self.transition > 0
        count, group = connected_components(possible, connection="strong")
        closed = [i for i in range(count) if not possible[group == i][:, group != i].any()]
        if len(closed) > 1:
            traps = [[self.labels[j] for j in np.flatnonzero(group == i)] for i in closed]
            raise ValueError(
                "The chain has more than one stationary distribution, because it never leaves "
                f"any of {traps}. Give initial as probabilities or as a mode."
            )
        recurrent = group == closed[0]
        distribution = np.zeros(self.n_modes)
        distribution[recurrent] = _equilibrium(self.transition[np.ix_(recurrent, recurrent)])
        return distribution

    def index(self, mode: Hashable) -> int:
        """Return the position, from 0, of a mode given by its label or by that position.

        If some integer is the label of one mode and the position of another, as with the labels
        1, 2, 3, then integers are read as labels only: 1 is the first mode and 0 is an error.
        """
        return mode_index(self.labels, mode)

    def reachable(self, horizon: int) -> NDArray[np.bool_]:
        """Return whether θ_t can be each mode, with shape (horizon, m)."""
        result = np.empty((whole_number("horizon", horizon), self.n_modes), dtype=bool)
        now = self.initial > 0
        for row in result:
            row[:] = now
            now = self.transition[now].sum(axis=0) > 0
        return result

    def starting_from(self, initial: Any) -> MarkovChain:
        """Return the same chain with another start: a distribution, a mode or "stationary"."""
        return MarkovChain(self.transition, initial, self.labels)

    def __repr__(self) -> str:
        return f"MarkovChain(labels={list(self.labels)}, initial={self.initial.round(4).tolist()})"

    def _start(self, initial: Any) -> Array:
        initial = plain(initial)
        if isinstance(initial, str) and initial == "stationary" and initial not in self.labels:
            return self.stationary
        is_label = isinstance(initial, str | tuple) and initial in self.labels
        if is_label or isinstance(initial, str) or not isinstance(initial, Iterable):
            return np.eye(self.n_modes)[mode_index(self.labels, initial, "initial")]
        if isinstance(initial, Mapping):
            chances = np.zeros(self.n_modes)
            for mode, chance in initial.items():
                position = mode_index(self.labels, mode, "Each key of initial")
                chances[position] += real_number(f"initial[{mode!r}]", chance)
        else:
            chances = real_array("initial", aligned("initial", initial, self.labels))
        if chances.size != self.n_modes or chances.squeeze().ndim > 1:
            raise ValueError(
                f"initial must have one probability for each of the {self.n_modes} modes, but "
                f"has shape {chances.shape}."
            )
        return _distribution("initial", chances.ravel(), "p / p.sum()")


def _labelled_matrix(transition: Any, labels: Iterable[Hashable] | None) -> tuple[Array, Labels]:
    if labels is None:
        found = axis_labels("transition", transition)
        labels = next((axis for axis in found if not are_positions(axis)), None)
    labels = None if labels is None else distinct("labels", labels)
    if isinstance(transition, Mapping):
        rows = in_mode_order("transition", transition, labels or tuple(range(len(transition))))
        transition = [aligned("transition", row, labels) for row in rows]
    matrix = real_array("transition", aligned("transition", transition, labels, labels))
    matrix = np.atleast_2d(matrix[..., 0] if matrix.shape[2:] == (1,) else matrix)
    if matrix.shape != (len(matrix), len(matrix)) or not matrix.size:
        raise ValueError(f"transition must be a square matrix, but has shape {matrix.shape}.")
    if labels is not None and len(labels) != len(matrix):
        raise ValueError(
            f"labels must name each of the {len(matrix)} modes, but there are {len(labels)}."
        )
    return matrix, labels or tuple(range(len(matrix)))


def _sums_to_one(matrix: Array) -> bool:
    return bool(np.all(abs(matrix.sum(axis=1) - 1) <= _SUM_TOLERANCE))


def _stochastic(matrix: Array, labels: Labels, line: str) -> Array:
    remedy = f"P / P.sum(axis={int(line == 'row')}, keepdims=True)"
    return np.array(
        [
            _distribution(f"The {line} of transition for mode {label!r}", chances, remedy)
            for label, chances in zip(labels, matrix, strict=True)
        ]
    )


def _distribution(name: str, chances: Array, remedy: str) -> Array:
    if chances.min() < -_NEGATIVE_TOLERANCE:
        raise ValueError(
            f"{name} must hold probabilities, but has the negative entry {chances.min():g}."
        )
    if abs(chances.sum() - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"{name} must sum to one, but sums to {chances.sum():.9g}. If these are rounded "
            f"probabilities or counts, normalise them with {remedy}."
        )
    chances = chances.clip(min=0)
    return chances / chances.sum()


def _equilibrium(transition: Array) -> Array:
    """Return the stationary distribution of an irreducible chain.

    The elimination of Grassmann, Taksar and Heyman never subtracts, so it stays accurate for
    modes that are left once in a billion steps.
    """
    P = transition.copy()
    for k in range(len(P) - 1, 0, -1):
        P[:k, k] /= P[k, :k].sum()
        P[:k, :k] += np.outer(P[:k, k], P[k, :k])
    weights = np.ones(len(P))
    for k in range(1, len(P)):
        weights[k] = weights[:k] @ P[:k, k]
    return weights / weights.sum()


def _sorted(modes: list[Any]) -> list[Any]:
    unique = list(dict.fromkeys(modes))
    try:
        return sorted(unique)
    except TypeError:  # labels such as enum members have no order but that of first appearance
        return unique
