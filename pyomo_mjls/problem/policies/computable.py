"""Which purified outputs a controller can compute, when it sees the modes late or in part.

The controller runs a copy of the plant (`ModelCopy`), whose matrices are those of the mode θ_t. In
terms of the inputs u and the measured outputs y, with d_c the centre of the disturbances,

    x̂_{t+1} = (A - L C) x̂_t + B u_t + L y_t + drift + Bd d_c - L Dd d_c
    v_t     = y_t - C x̂_t - Dd d_c

The observer gain L and the feedback gain F are fixed, and are called the *baseline*. The controller
needs the purified output v_t and the baseline's input F x̂_t. But it is told only a *report* of
each mode, which several modes may share, and only ``mode_delay`` steps late. Two mode paths are
*indistinguishable* while the reports received agree. An entry of x̂, v or F x̂ is *ambiguous* if,
for the same u and y, it can differ between two such paths. Otherwise it can be computed. Its *lag*
is the number of steps that the controller must wait until it can.

`computing_lags` follows all pairs of paths at once, as a chain on pairs of modes. It works with
patterns of non-zeros: an entry becomes ambiguous if its row of a matrix differs between the two
modes, or if it reads an ambiguous entry. That may overstate a lag, but never understates one. The
matrices to blame, the *causes*, are kept for messages. Policies leave out the gains on late entries
of v, and a baseline must not be late at all. There are N times and m modes.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.entries import is_symbol, numeric_part
from pyomo_mjls.support.linalg import Array, Mask, clean_product, zero_if_cancelled
from pyomo_mjls.support.tolerances import CANCELLED

CAUSES = ("A", "B", "C", "drift", "Bd", "Dd", "L", "F")
"""What can make an entry ambiguous. Bd and Dd count only through Bd d_c and Dd d_c."""


@dataclass(frozen=True, eq=False)
class Lags:
    """How long after time t each entry of v_t, or of F x̂_t, can be computed.

    Attributes
    ----------
    steps : (N, entries) array
        Zero for at once, and infinite for never.
    is_cause : (N, entries, causes) array of bool
        Which of `CAUSES` keep an entry from being computed at once.
    """

    steps: Array
    is_cause: Mask

    def causes(self, entries: Mask) -> list[str]:
        """Return the names of the matrices that delay any of the entries in a mask (N, entries)."""
        return [CAUSES[i] for i in np.flatnonzero(self.is_cause[entries].any(axis=0))]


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
        Says whether two symbols, which are Pyomo expressions in the drift, are equal.
    possible : (m, m) array of bool, optional
        Which mode can follow which. The default is what the chain says.
    """
    plant = copy.system
    stages = range(information.timeline.n_stages)
    steps = np.zeros((len(stages), plant.n_y + plant.n_u))
    is_cause = np.zeros((*steps.shape, len(CAUSES)), bool)
    if not information.sees_modes:
        by_stage = [plant.chain.at(t) > 0 if possible is None else possible for t in stages]
        pairs = _PathPairs(copy, information, by_stage, _symbol_ids(copy.drift, same))
        # On an infinite horizon, time 0 stands for all times, so iterate to a fixed point first. On
        # a finite one, `cycle` is empty.
        while any(pairs.advance(t, accumulate=True) for t in information.timeline.cycle):
            pass
        for t in stages:
            steps[t], is_cause[t] = pairs.lags(t)
            pairs.advance(t)
    v = slice(plant.n_y)
    u = slice(plant.n_y, None)
    return Lags(steps[:, v], is_cause[:, v]), Lags(steps[:, u], is_cause[:, u])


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


class _PathPairs:
    """All pairs of mode paths up to the present time t, and what can differ between the two.

    Pairs are pooled by (k, i, j): their reports agree up to time t - k, and their present modes are
    i and j. At time t the controller cannot separate those with k = mode_delay. Each step that it
    waits brings one more report, and lowers that k by one. If no report ever arrives, all modes
    count as alike, and k = 0 alone serves.

    Attributes
    ----------
    copy : ModelCopy
    errors : ErrorDynamics
        The recursion of x - x̂, which supplies A - L C.
    possible : list of (m, m) arrays of bool
        Which mode can follow which, after each stage.
    drift_symbols : (N, m, n_x) array
        The `_symbol_ids` of the drift.
    alike : (m, m) array of bool
        Which modes give the same report.
    steps_alike : (m, m) array
        For how many more steps two paths in these modes can go on giving the same reports.
    reached : (k, m, m) array of bool
        Whether there is a pair of paths with this (k, i, j).
    ambiguous : (k, m, m, n_x, causes) array of bool
        Whether an entry of x̂_t can differ within such a pair, because of each of `CAUSES`.
    nonzero : (n_x,) array of bool
        Whether an entry of x̂_t can be non-zero. If not, what multiplies it does not matter.
    """

    def __init__(
        self, copy: ModelCopy, information: Information, possible: list[Mask], drift_symbols: Array
    ) -> None:
        self.copy = copy
        self.errors = copy.errors(copy.centre)
        self.possible = possible
        self.drift_symbols = drift_symbols
        self.alike = np.equal.outer(information.reports, information.reports) | information.is_blind
        # Pooling the stages can only lengthen a lag, which is safe.
        self.steps_alike = _steps_alike(self.alike, reduce(np.logical_or, possible))
        first = copy.system.chain.initial > 0
        n_delays = 1 if information.is_blind else information.mode_delay + 1
        self.reached = np.tile(np.outer(first, first), (n_delays, 1, 1))
        self.reached[0] &= self.alike
        self.ambiguous = np.zeros((*self.reached.shape, copy.system.n_x, len(CAUSES)), bool)
        self.nonzero = (copy.offsets.start != 0) | (_symbol_ids(copy.x0, operator.is_) != 0)

    def lags(self, t: int) -> tuple[Array, Mask]:
        """Return one time's `Lags.steps` and `Lags.is_cause`, for the stack (v_t, F x̂_t)."""
        C = self.copy.system.C[t]
        F = self.copy.feedback[t]
        Dd_d = self.copy.offsets.output[t][..., None]
        # The factor `nonzero` blanks the columns that multiply entries of x̂ which are always zero.
        of_v = self._ambiguous_in(C, {"C": _differs(C * self.nonzero), "Dd": _differs(Dd_d)})
        of_u = self._ambiguous_in(F, {"F": _differs(F * self.nonzero)})
        by_cause = np.concatenate([of_v, of_u], axis=3)
        ambiguous = np.asarray(by_cause.any(axis=4))
        # An entry waits one step for each k at which it is ambiguous. If that includes k = 0, it
        # also waits for as long as the two paths can go on giving the same reports.
        for_past_reports = ambiguous.any(axis=(1, 2)).sum(axis=0)
        for_future_reports = np.where(ambiguous[0], self.steps_alike[..., None], 0).max(axis=(0, 1))
        # The causes are those at the last k, which is what the controller knows at time t.
        return for_past_reports + for_future_reports, by_cause[-1].any(axis=(0, 1))

    def advance(self, t: int, *, accumulate: bool = False) -> bool:
        """Move from time t to t + 1, and say whether any flag is set that was not before.

        With ``accumulate`` the flags of time t stay set as well.
        """
        plant = self.copy.system
        B = plant.B[t]
        L = self.copy.observer[t]
        # The block of the error dynamics that maps δ_t to δ_{t+1}, with δ = x - x̂.
        A_LC = self.errors.matrix(t, CANCELLED)[:, plant.n_y :, 1 : 1 + plant.n_x]
        # Two drifts are equal if both their numbers and the ids of their symbols are.
        drift = np.stack([numeric_part(self.copy.drift[t]), self.drift_symbols[t]], axis=2)
        offset = self.copy.offsets.state[t][..., None]  # drift + Bd d_c
        L_Dd_d = clean_product(L, self.copy.offsets.output[t][..., None])
        in_A_LC = _differs(A_LC * self.nonzero)
        in_A = _differs(plant.A[t] * self.nonzero)
        in_L = _differs(L)
        # Only a difference in a whole term counts. It is blamed on one of that term's matrices.
        differences = {
            "A": in_A_LC & in_A,
            "B": _differs(B),
            "C": in_A_LC & ~in_A & ~in_L,
            "drift": _differs(drift),
            "Bd": _differs(offset) & ~_differs(drift),
            "Dd": _differs(L_Dd_d) & ~in_L,
            "L": in_L,
        }
        # An entry of x̂_{t+1} can be non-zero if any term in its row can.
        is_term = np.concatenate([A_LC * self.nonzero, B, L, drift, offset], axis=2) != 0
        old = (self.reached, self.ambiguous, self.nonzero)
        new = (
            self._successors(t, self.reached),
            self._successors(t, self._ambiguous_in(A_LC, differences)),
            is_term[self.reached[0].any(axis=0)].any(axis=(0, 2)),  # in any mode that can occur
        )
        self.reached, self.ambiguous, self.nonzero = (
            map(np.logical_or, old, new) if accumulate else new
        )
        return any((after & ~before).any() for before, after in zip(old, new, strict=True))

    def _ambiguous_in(self, matrices: Array, differences: dict[str, Mask]) -> Mask:
        """Return the flags (k, m, m, rows, causes) of ``matrices[mode] @ x̂`` plus other terms.

        A row inherits those of each entry of x̂ that it reads in either mode. ``differences`` has a
        mask (m, m, rows) for each cause that makes rows differ at this step.
        """
        reads = matrices != 0
        flags = (reads[:, None] | reads) @ self.ambiguous
        for cause, differs in differences.items():
            flags[..., CAUSES.index(cause)] |= differs & self.reached[..., None]
        return flags

    def _successors(self, t: int, flags: Mask) -> Mask:
        """Pass flags (k, m, m, ...) on to the pairs of modes that can follow, at time t + 1.

        Reports that agree up to t - k do so up to (t + 1) - (k + 1), so each flag moves to k + 1.
        One at k = 0 also stays there, if the two new modes are alike.
        """
        possible = self.possible[t]
        moved = possible.T @ np.moveaxis(flags, (1, 2), (-2, -1)) @ possible
        shifted = np.concatenate([moved[:1] & self.alike, moved[:-1]])
        return np.moveaxis(shifted, (-2, -1), (1, 2))


def _differs(matrices: Array) -> Mask:
    """Say which rows of matrices (m, rows, columns) differ beyond round-off, as (m, m, rows)."""
    terms = abs(matrices[:, None]) + abs(matrices)
    return np.asarray(zero_if_cancelled(matrices[:, None] - matrices, terms).any(axis=3))


def _steps_alike(alike: Mask, possible: Mask) -> Array:
    """Return for how many more steps paths in the modes i and j can give the same reports, (m, m).

    After n rounds, ``lasting`` holds the pairs that can do so for n steps. Those that remain at the
    fixed point can do so for ever.
    """
    steps = np.zeros(alike.shape)
    lasting = alike
    while ((longer := alike & (possible @ lasting @ possible.T)) != lasting).any():
        steps = steps + longer
        lasting = longer
    return np.where(lasting, np.inf, steps)


def _symbol_ids(array: SymbolicArray, same: Callable[[Any, Any], bool]) -> Array:
    """Replace each symbol (a Pyomo expression) by a positive id, and each number by zero.

    In a drift (N, m, n_x) the id is 1 + the first mode with the same symbol at that time and entry,
    so that modes can be compared by their ids. In x0 (n_x,) it is 1.
    """
    ids = np.zeros(array.shape)
    for at in np.ndindex(array.shape if array.dtype == object else (0,)):  # floats hold no symbol
        if is_symbol(entry := array[at]):
            by_mode = array[at[0], :, at[2]] if array.ndim == 3 else [entry]
            is_same = [is_symbol(other) and same(entry, other) for other in by_mode]
            ids[at] = 1 + is_same.index(True)
    return ids
