"""Which purified outputs a controller can compute, when it sees the modes late or in part.

Two mode paths look alike at time t if their reports agree up to t - mode_delay. A quantity can be
computed if, given the inputs and outputs, it is the same on any two such paths. In those terms

    x̂_{t+1} = (A - L C) x̂_t + B u_t + L y_t + known offsets,

so we follow all pairs of paths at once, as a chain on pairs of modes, and mark each entry of x̂
that can differ between the two. A mark carries its causes: the matrices that differed.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.entries import is_symbol, numeric_part
from pyomo_mjls.support.linalg import Array, Mask, clean_product, zero_if_cancelled
from pyomo_mjls.support.tolerances import CANCELLED

CAUSES = ("A", "B", "C", "drift", "Bd", "Dd", "L", "F")
"""Bd and Dd count only where they multiply the centre of the set."""


@dataclass(frozen=True, eq=False)
class Lags:
    """How long after time t each entry of some vector of time t can be computed.

    Attributes
    ----------
    steps : (N, entries) array
        Infinite for never.
    marks : (N, entries, causes) array of bool
        Which of `CAUSES` keep an entry from being computed at once.
    """

    steps: Array
    marks: Mask

    def causes(self, entries: Mask) -> list[str]:
        """Return the names of the matrices that delay some entries."""
        return [CAUSES[i] for i in np.flatnonzero(self.marks[entries].any(axis=0))]


def computing_lags(
    copy: ModelCopy,
    information: Information,
    same: Callable[[Any, Any], bool] = operator.is_,
    possible: Mask | None = None,
) -> tuple[Lags, Lags]:
    """Return the lags of v_t and of F x̂_t.

    Parameters
    ----------
    copy, information
    same : callable
        Says whether two symbols are equal.
    possible : (m, m) array of bool, optional
        Which mode can follow which. The default is what the chain says.
    """
    plant = copy.system
    N = information.timeline.n_stages
    steps = np.zeros((N, plant.n_y + plant.n_u))
    marks = np.zeros((*steps.shape, len(CAUSES)), bool)
    if not information.sees_modes:
        possible = _possible_at_some_stage(plant) if possible is None else possible
        pairs = _Pairs(copy, information, possible, _numbered(copy.drift, same))
        # A stage that repeats has the marks of all its times, so they are gathered first.
        while any(pairs.advance(t, accumulate=True) for t in information.timeline.cycle):
            pass
        for t in range(N):
            steps[t], marks[t] = pairs.lags(t)
            pairs.advance(t)
    v = slice(plant.n_y)
    u = slice(plant.n_y, None)
    return Lags(steps[:, v], marks[:, v]), Lags(steps[:, u], marks[:, u])


def remedy_by_purify(causes: list[str], information: Information) -> str | None:
    """Return the advice to leave the known numbers out of the copy, if only they are to blame."""
    if information.purify == "known" and {"drift", "Bd", "Dd"}.issuperset(causes):
        return (
            "Give the policy purify='inputs', so that the model copy needs none of their numbers."
        )
    return None


def baseline_error(part: str, causes: list[str], information: Information) -> ValueError:
    """Return the error for a feedback or an observer that needs modes which are not seen."""
    otherwise = f"Pass the same mode_delay and observed to Baseline.lqg, or leave the {part} out."
    return ValueError(
        f"baseline needs more than the controller knows: its {part} depends on modes that are not "
        f"seen in time, through {' and '.join(causes)}. "
        f"{remedy_by_purify(causes, information) or otherwise}"
    )


class _Pairs:
    """All pairs of paths up to the present step.

    The axes are the number of latest steps whose reports are still to come, 0 to mode_delay, then
    the present mode of each path. `marks` goes on with the entry of x̂ and the cause.
    """

    def __init__(
        self, copy: ModelCopy, information: Information, possible: Mask, symbols: Array
    ) -> None:
        plant = copy.system
        blind = information.is_blind
        self.copy = copy
        self.errors = copy.errors(copy.centre)
        self.possible = possible
        self.symbols = symbols
        self.alike = np.equal.outer(information.reports, information.reports) | blind
        self.survival = _survival(self.alike, possible)
        first = plant.chain.initial > 0
        self.reached = np.tile(
            np.outer(first, first), (1 if blind else information.mode_delay + 1, 1, 1)
        )
        self.reached[0] &= self.alike
        self.marks = np.zeros((*self.reached.shape, plant.n_x, len(CAUSES)), bool)
        self.nonzero = (copy.offsets.start != 0) | (_numbered(copy.x0, operator.is_) != 0)

    def lags(self, t: int) -> tuple[Array, Mask]:
        """Return the lags and marks of (v_t, F x̂_t)."""
        C = self.copy.system.C[t]
        F = self.copy.feedback[t]
        offset = self.copy.offsets.output[t]
        of_v = self._through(
            C, {"C": _differs(C * self.nonzero), "Dd": _differs(offset[..., None])}
        )
        of_u = self._through(F, {"F": _differs(F * self.nonzero)})
        marks = np.concatenate([of_v, of_u], axis=3)
        marked = np.asarray(marks.any(axis=4))
        # Each report that is still to come may settle it. After that, only a later report that
        # no pair of marked paths can share.
        later = np.where(marked[0], self.survival[..., None], 0).max(axis=(0, 1))
        return marked.any(axis=(1, 2)).sum(axis=0) + later, marks[-1].any(axis=(0, 1))

    def advance(self, t: int, *, accumulate: bool = False) -> bool:
        """Move on by a step, or add what a step leads to. Say whether anything changed."""
        copy = self.copy
        plant = self.copy.system
        A = plant.A[t]
        B = plant.B[t]
        L = copy.observer[t]
        M = self.errors.matrix(t, CANCELLED)[:, plant.n_y :, 1 : 1 + plant.n_x]  # A - L C
        drift = np.stack([numeric_part(copy.drift[t]), self.symbols[t]], axis=2)
        state = copy.offsets.state[t][..., None]
        output = copy.offsets.output[t][..., None]
        in_M = _differs(M * self.nonzero)
        in_A = _differs(A * self.nonzero)
        in_L = _differs(L)
        differences = {
            "A": in_M & in_A,
            "B": _differs(B),
            "C": in_M & ~in_A & ~in_L,
            "drift": _differs(drift),
            "Bd": _differs(state) & ~_differs(drift),
            "Dd": _differs(clean_product(L, output)) & ~in_L,
            "L": in_L,
        }
        reached = self._following(self.reached)
        marks = self._following(self._through(M, differences))
        driven = np.concatenate([M * self.nonzero, B, L, drift, state], axis=2) != 0
        nonzero = driven[self.reached[0].any(axis=0)].any(axis=(0, 2))
        old = (self.reached, self.marks, self.nonzero)
        new = (reached, marks, nonzero)
        self.reached, self.marks, self.nonzero = map(np.logical_or, old, new) if accumulate else new
        return any((now & ~before).any() for before, now in zip(old, new, strict=True))

    def _through(self, matrices: Array, differences: dict[str, Mask]) -> Mask:
        """Return the marks of ``matrices[mode] @ x̂``, with those that differences add."""
        reads = matrices != 0
        marks = (reads[:, None] | reads) @ self.marks
        for cause, differs in differences.items():
            marks[..., CAUSES.index(cause)] |= differs & self.reached[..., None]
        return marks

    def _following(self, marks: Mask) -> Mask:
        """Pass marks on to the pairs of modes that can follow, with one more report to come."""
        moved = self.possible.T @ np.moveaxis(marks, (1, 2), (-2, -1)) @ self.possible
        shifted = np.concatenate([moved[:1] & self.alike, moved[:-1]])
        return np.moveaxis(shifted, (-2, -1), (1, 2))


def _possible_at_some_stage(system: System) -> Mask:
    """Say which mode can follow which. More such pairs can only lengthen a lag, which is safe."""
    stages = range(system.layout.timeline.n_stages)
    return np.logical_or.reduce([system.chain.at(t) > 0 for t in stages])


def _differs(matrices: Array) -> Mask:
    """Say for each pair of modes which rows differ by more than round-off."""
    differences = zero_if_cancelled(
        matrices[:, None] - matrices, abs(matrices[:, None]) + abs(matrices)
    )
    return np.asarray(differences.any(axis=3))


def _survival(alike: Mask, possible: Mask) -> Array:
    """Return for how many more steps two paths that are in a pair of modes can look alike."""
    steps = np.zeros(alike.shape)
    lasting = alike
    while ((longer := alike & (possible @ lasting @ possible.T)) != lasting).any():
        steps = steps + longer
        lasting = longer
    return np.where(lasting, np.inf, steps)


def _numbered(array: SymbolicArray, same: Callable[[Any, Any], bool]) -> Array:
    """Return zero for each number, and for each symbol a count that equal ones share."""
    counts = np.zeros(array.shape)
    for at in np.ndindex(array.shape if array.dtype == object else (0,)):
        if is_symbol(entry := array[at]):
            rivals = array[at[0], :, at[2]] if array.ndim == 3 else [entry]
            counts[at] = 1 + [is_symbol(other) and same(entry, other) for other in rivals].index(
                True
            )
    return counts
