"""Fitting a transition matrix to an observed sequence of modes, with confidence intervals.

This is the work of `MarkovChain.from_sequence`. With n_ij the number of steps from mode i to mode
j, the estimate is P_ij ∝ n_ij + pseudocount, or zero where the mask ``possible`` rules the step
out. The rows of P sum to one, so it is the transpose of the paper's. At a given confidence, each
entry also gets a *radius*: the distance from P_ij to the farther end of its confidence interval.
Robust designs then cover every chain within that radius.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from pyomo_mjls.problem.chain.distributions import given_labels
from pyomo_mjls.problem.chain.transitions import for_each_transition
from pyomo_mjls.problem.reading.arrays import real_number
from pyomo_mjls.problem.reading.containers.tables import column, indices, table_hint
from pyomo_mjls.problem.reading.containers.times import in_time_order
from pyomo_mjls.problem.reading.labels import Labels, mode_index
from pyomo_mjls.problem.reading.limits import require_chain_size
from pyomo_mjls.problem.reading.matching import is_missing, python_scalar, spelling
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

_UNSEEN_COUNT = 0.5
"""The count given to a possible transition that was never seen, as by Jeffreys' prior.

It is used only with a confidence and no pseudocount. A radius does not apply to a transition of
probability zero, so the estimate must be positive.
"""


def fit_transition(
    sequence: Any, labels: Any, pseudocount: Any, confidence: Any, possible: Any
) -> tuple[Array, Labels, Any]:
    """Return the transition matrix (m, m), the labels of its modes and its radius.

    The arguments are those of `MarkovChain.from_sequence`. The radius is (m, m), or zero without a
    confidence.
    """
    pseudocount = real_number("pseudocount", pseudocount)
    if pseudocount < 0:
        raise ValueError(f"pseudocount must not be negative, but is {pseudocount:g}.")
    seen = _checked_sequence(sequence := column(sequence))  # a table of one column will do
    remedy = "If it holds measurements, sort them into a few classes first, as pandas.qcut does."
    require_chain_size("sequence", len(set(seen)), remedy=remedy)
    if labels is None:
        labels = _inferred_labels(
            sequence, seen, keep_unseen=bool(pseudocount) or confidence is not None
        )
    labels = given_labels(labels) or ()
    counts = _transition_counts(seen, labels)
    possible = for_each_transition("possible", 1 if possible is None else possible, labels) > 0
    if (ruled_out := np.argwhere((counts > 0) & ~possible)).size:
        start, end = (labels[i] for i in ruled_out[0])
        raise ValueError(
            f"possible rules out the transition from {start!r} to {end!r}, but sequence shows it. "
            "Allow it, or correct the sequence."
        )
    weights = counts + pseudocount
    if confidence is not None:
        weights[weights == 0] = _UNSEEN_COUNT
    weights *= possible
    for label, row in zip(labels, weights, strict=True):
        if not row.any():
            raise ValueError(
                f"sequence never shows what follows mode {label!r}. Give a longer sequence, "
                "or a positive pseudocount."
            )
    P = weights / weights.sum(axis=1, keepdims=True)
    if confidence is None:
        return P, labels, 0.0
    lower, upper = _confidence_intervals(counts, possible, real_number("confidence", confidence))
    return P, labels, np.maximum(P - lower, upper - P) * possible


def _confidence_intervals(
    counts: Array, possible: NDArray[np.bool_], confidence: float
) -> tuple[Array, Array]:
    """Return the lower and upper ends (m, m) of a Clopper-Pearson interval for each P_ij.

    Each n_ij is taken as binomial, given the visits to mode i. The risk 1 - confidence is divided
    equally among both tails of all intervals, so by Bonferroni's inequality they hold all at once.
    """
    if not 0 < confidence < 1:
        raise ValueError(
            f"confidence must lie strictly between 0 and 1, as 0.95 does, but is {confidence:g}."
        )
    # A row with two possible successors needs one interval, since the two probabilities sum to one.
    # A row with one successor needs none.
    successors = possible.sum(axis=1)
    n_intervals = np.where(successors > 2, successors, successors - 1).sum()
    tail = (1 - confidence) / (2 * max(n_intervals, 1))
    others = counts.sum(axis=1, keepdims=True) - counts

    def lower_end(successes: Array, failures: Array) -> Array:
        """Return the ``tail`` quantile of Beta(successes, failures + 1), or 0 without successes."""
        return np.where(successes > 0, betaincinv(successes.clip(min=1), failures + 1, tail), 0.0)

    # The upper end for P_ij is one less the lower end for 1 - P_ij.
    return lower_end(counts, others), 1 - lower_end(others, counts)


def _checked_sequence(sequence: Any) -> list[Any]:
    """Return the modes as a list, checked to be flat, without gaps and at least two long."""
    if isinstance(sequence, Mapping | Set) or not isinstance(sequence, Iterable):
        raise TypeError(f"sequence must list modes in order, but is a {type(sequence).__name__}.")
    if len(found := indices("sequence", sequence)) > 1:
        raise TypeError(f"sequence must be one column of modes.{table_hint(sequence)}")
    if found:  # a Series or a Pyomo component
        sequence = in_time_order("sequence", sequence)
    seen = [python_scalar(mode) for mode in sequence]
    if len(seen) < 2:
        raise ValueError(f"sequence must hold at least two modes, but holds {len(seen)}.")
    for t, mode in enumerate(seen):
        if not isinstance(mode, Hashable):
            raise TypeError(f"sequence must be flat, but holds {mode!r} at time {t}.")
        if is_missing(mode):
            raise ValueError(
                f"sequence has a missing value at time {t}: it is masked, None or NaN. Drop it or "
                "fill it."
            )
    return seen


def _inferred_labels(sequence: Any, seen: list[Any], keep_unseen: bool) -> list[Any]:
    """Return the modes in the order of an ordered categorical, or else sorted.

    ``keep_unseen`` keeps the ordered categories that never occur. Warn if unordered categories had
    another order, or if two labels differ only in spelling, as 1 and "1" do.
    """
    unique = list(dict.fromkeys(seen))
    dtype = getattr(sequence, "dtype", None)
    categories = list(getattr(dtype, "categories", ()))
    used = [category for category in categories if category in unique]
    if getattr(dtype, "ordered", False):
        return categories if keep_unseen else used
    # Labels such as enum members have no order but that of first appearance.
    with contextlib.suppress(TypeError):
        unique = sorted(unique)
    if used and used != unique:
        warn(
            f"The categories of sequence are not ordered, so the modes are sorted, as {unique}, "
            f"and not {used}. Pass labels= to choose the order."
        )
    if blanks := [label for label in unique if spelling(label) == ""]:
        warn(f"sequence holds {blanks[0]!r}, which counts as a mode. If it is a gap, fill it.")
    spellings: dict[str, Any] = {}
    for label in unique:
        first = spellings.setdefault(str(spelling(label)), label)
        if first is not label:
            warn(
                f"sequence holds both {first!r} and {label!r}, which count as two modes. If they "
                "are one, clean the column or pass labels=."
            )
    return unique


def _transition_counts(seen: list[Any], labels: Labels) -> Array:
    """Return n (m, m), with n_ij the number of steps from mode i to mode j."""
    position: dict[Any, int] = {}
    modes = []
    for t, mode in enumerate(seen):
        if (key := (type(mode), mode)) not in position:  # the type tells True from 1
            position[key] = mode_index(labels, mode, f"sequence at time {t}")
        modes.append(position[key])
    counts = np.zeros((len(labels), len(labels)))
    np.add.at(counts, (modes[:-1], modes[1:]), 1)
    return counts
