"""Fitting a transition matrix to an observed sequence of modes, with confidence intervals."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from pyomo_mjls.problem.plant.transitions import for_each_transition
from pyomo_mjls.problem.reading.arrays import Array, real_number
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.containers.tables import (
    check_time_order,
    column,
    indices,
    table_hint,
)
from pyomo_mjls.problem.reading.labels import Labels, distinct, mode_index
from pyomo_mjls.problem.reading.matching import plain, spelling
from pyomo_mjls.support.warnings import warn

_UNSEEN = 0.5
"""The count of a transition never seen that a radius is to cover: that of Jeffreys' prior."""


def fitted(
    sequence: Any, labels: Any, pseudocount: Any, confidence: Any, possible: Any
) -> tuple[Array, Labels, Any]:
    """Return the transition matrix, labels and radius for `MarkovChain.from_sequence`."""
    pseudocount = real_number("pseudocount", pseudocount)
    if pseudocount < 0:
        raise ValueError(f"pseudocount must not be negative, but is {pseudocount:g}.")
    seen = _observed(sequence := column(sequence))
    if labels is None:
        labels = _labels(sequence, seen, keep_unseen=bool(pseudocount) or confidence is not None)
    labels = distinct("labels", labels)
    counts = _counts(seen, labels)
    possible = for_each_transition("possible", 1 if possible is None else possible, labels) > 0
    if (ruled_out := np.argwhere((counts > 0) & ~possible)).size:
        start, end = (labels[i] for i in ruled_out[0])
        raise ValueError(
            f"possible rules out the transition from {start!r} to {end!r}, but sequence shows it. "
            "Allow it, or correct the sequence."
        )
    weights = counts + pseudocount
    if confidence is not None:
        weights[weights == 0] = _UNSEEN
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
    lower, upper = _intervals(counts, possible, real_number("confidence", confidence))
    return P, labels, np.maximum(P - lower, upper - P) * possible


def _intervals(
    counts: Array, possible: NDArray[np.bool_], confidence: float
) -> tuple[Array, Array]:
    """Return Clopper-Pearson intervals that hold all at once, by Bonferroni's inequality."""
    if not 0 < confidence < 1:
        raise ValueError(
            f"confidence must lie strictly between 0 and 1, as 0.95 does, but is {confidence:g}."
        )
    # In a row with two successors, either interval is the other's mirror image.
    successors = possible.sum(axis=1)
    statements = np.where(successors > 2, successors, successors - 1).sum()
    tail = (1 - confidence) / (2 * max(statements, 1))
    others = counts.sum(axis=1, keepdims=True) - counts

    def least(successes: Array, failures: Array) -> Array:
        return np.where(successes > 0, betaincinv(successes.clip(min=1), failures + 1, tail), 0.0)

    return least(counts, others), 1 - least(others, counts)


def _observed(sequence: Any) -> list[Any]:
    if isinstance(sequence, Mapping | Set) or not isinstance(sequence, Iterable):
        raise TypeError(f"sequence must list modes in order, but is a {type(sequence).__name__}.")
    if is_pandas(sequence):
        if len(found := indices("sequence", sequence)) > 1:
            raise TypeError(f"sequence must be one column of modes.{table_hint(sequence)}")
        check_time_order("sequence", found[0])
    seen = [plain(mode) for mode in sequence]
    if len(seen) < 2:
        raise ValueError(f"sequence must hold at least two modes, but holds {len(seen)}.")
    for t, mode in enumerate(seen):
        if not isinstance(mode, Hashable):
            raise TypeError(f"sequence must be flat, but holds {mode!r} at time {t}.")
        if mode is None or (mode == mode) is not True:
            raise ValueError(f"sequence has a missing value at time {t}. Drop it or fill it.")
    return seen


def _labels(sequence: Any, seen: list[Any], keep_unseen: bool) -> list[Any]:
    """Return the modes in the order of an ordered categorical, or else sorted."""
    unique = list(dict.fromkeys(seen))
    kind = getattr(sequence, "dtype", None)
    categories = list(getattr(kind, "categories", ()))
    used = [category for category in categories if category in unique]
    if getattr(kind, "ordered", False):
        return categories if keep_unseen else used
    # Labels such as enum members have no order but that of first appearance.
    with contextlib.suppress(TypeError):
        unique = sorted(unique)
    if used and used != unique:
        warn(
            f"The categories of sequence are not ordered, so the modes are sorted, as {unique}, "
            f"and not {used}. Pass labels= to choose the order."
        )
    spellings: dict[str, Any] = {}
    for label in unique:
        twin = spellings.setdefault(str(spelling(label)), label)
        if twin is not label:
            warn(
                f"sequence holds both {twin!r} and {label!r}, which count as two modes. If they "
                "are one, clean the column or pass labels=."
            )
    return unique


def _counts(seen: list[Any], labels: Labels) -> Array:
    position: dict[Hashable, int] = {}
    for t, mode in enumerate(seen):
        if mode not in position:
            position[mode] = mode_index(labels, mode, f"sequence at time {t}")
    modes = [position[mode] for mode in seen]
    counts = np.zeros((len(labels), len(labels)))
    np.add.at(counts, (modes[:-1], modes[1:]), 1)
    return counts
