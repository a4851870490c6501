"""Words for the entries of a signal.

They are read off its matrix, so they stay true through any slice, product or sum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.support.linalg import Array, Indices

_MOST_TERMS = 3


class EntryLabel(NamedTuple):
    """What an entry of a signal reads, and the latest time that it reads, if it reads any.

    Entries that differ only by a shift in time have one name. Offsets are left out.
    """

    name: str
    time: int | None

    def __str__(self) -> str:
        return self.name if self.time is None else f"{self.name}, t = {self.time}"


def time_spans(
    layout: Layout, matrix: sparse.csr_array, uncertain: bool
) -> tuple[Indices, Indices]:
    """Return the earliest and the latest time that each row reads. z, or nothing, is at time -1."""
    rows, columns = matrix.nonzero()
    times = _places(layout, columns, uncertain)[0]
    latest = np.full(matrix.shape[0], -1, np.intp)
    np.maximum.at(latest, rows, times)
    np.minimum.at(earliest := latest.copy(), rows, times)
    return earliest, latest


def entry_labels(layout: Layout, matrix: sparse.csr_array, uncertain: bool) -> list[EntryLabel]:
    """Return the label of each row."""
    names = [*layout.state_names, *layout.input_names]
    if uncertain:
        names = [*(f"initial {name}" for name in layout.state_names), *layout.disturbance_names]
    matrix = matrix.copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    times, variables = _places(layout, matrix.indices, uncertain)
    labels = []
    for row, latest in enumerate(time_spans(layout, matrix, uncertain)[1].tolist()):
        own = slice(*matrix.indptr[row : row + 2])
        name = _name(names, variables[own], latest - times[own], matrix.data[own])
        labels.append(EntryLabel(name, None if latest < 0 else latest))
    return labels


def _places(layout: Layout, columns: Indices, uncertain: bool) -> tuple[Indices, Indices]:
    """Return the time of each column, and its place in (x, u) or in (z, d)."""
    states = layout.n_x if uncertain else layout.x(-1).stop
    times, places = np.divmod(columns, layout.n_x)
    others = np.divmod(columns - states, max(layout.n_d if uncertain else layout.n_u, 1))
    return (
        np.where(columns < states, times - uncertain, others[0]),
        np.where(columns < states, places, layout.n_x + others[1]),
    )


def _name(names: list[str], variables: Indices, lags: Indices, weights: Array) -> str:
    if not len(weights):
        return "constant"
    read = [names[i] for i in np.unique(variables)]
    summed = len(weights) > 1 and (weights == 1).all() and (lags.any() or len(read) > _MOST_TERMS)
    if summed or len(weights) > _MOST_TERMS or (abs(weights) != 1).any():
        kind = "sum" if summed else "multiple" if len(weights) == 1 else "combination"
        shown = read if len(read) <= _MOST_TERMS + 1 else [*read[:2], "...", read[-1]]
        return f"{kind} of {', '.join(shown)}"
    text = ""
    for k in np.lexsort((variables, lags, -weights)):
        when = (f"[t-{lags[k]}]" if lags[k] else "[t]") if lags.any() else ""
        text += f" {'+' if weights[k] > 0 else '-'} {names[variables[k]]}{when}"
    return text[3:] if text[1] == "+" else f"-{text[3:]}"
