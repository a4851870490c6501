"""Words for the entries of a signal, such as "stock - demand, t = 3", for reports and plots.

A signal is ``matrix @ columns + offset``. The columns are the trajectory (x_0..x_N, u_0..u_{N-1}),
or if it is ``uncertain`` they are (z, d_0..d_{N-1}): the unknown part of x_0, and the disturbances.
The words are read off the matrix, so they stay true through any slice, product or sum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.support.linalg import Array, Indices

_MOST_TERMS = 3
"""A row with more terms is named by a summary, such as "sum of a, b", and not written out."""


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
    """Return the earliest and the latest time that each row reads.

    z counts as time -1, and a row that reads nothing gets -1 for both.
    """
    rows, columns = matrix.nonzero()
    times = _times_and_variables(layout, columns, uncertain)[0]
    latest = np.full(matrix.shape[0], -1, np.intp)
    np.maximum.at(latest, rows, times)
    np.minimum.at(earliest := latest.copy(), rows, times)
    return earliest, latest


def entry_labels(layout: Layout, matrix: sparse.csr_array, uncertain: bool) -> list[EntryLabel]:
    """Return the label of each row."""
    names = [*layout.state_names, *layout.input_names]
    if uncertain:
        names = [*(f"initial {name}" for name in layout.state_names), *layout.disturbance_names]
    matrix = matrix.copy()  # the next two calls work in place
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    times, variables = _times_and_variables(layout, matrix.indices, uncertain)
    labels = []
    for row, latest in enumerate(time_spans(layout, matrix, uncertain)[1].tolist()):
        terms = slice(*matrix.indptr[row : row + 2])
        name = _describe(names, variables[terms], latest - times[terms], matrix.data[terms])
        labels.append(EntryLabel(name, None if latest < 0 else latest))
    return labels


def _times_and_variables(
    layout: Layout, columns: Indices, uncertain: bool
) -> tuple[Indices, Indices]:
    """Return the time of each column, and its position in one step's (x, u) or (z, d)."""
    # The states, or z, come first. The columns of u or of d follow them.
    n_first = layout.n_x if uncertain else layout.x(-1).stop
    times, variables = np.divmod(columns, layout.n_x)
    step_width = max(layout.n_d if uncertain else layout.n_u, 1)
    other_times, other_variables = np.divmod(columns - n_first, step_width)
    return (
        np.where(columns < n_first, -1 if uncertain else times, other_times),
        np.where(columns < n_first, variables, layout.n_x + other_variables),
    )


def _describe(names: list[str], variables: Indices, lags: Indices, weights: Array) -> str:
    """Name the row Σ_k weights_k · names[variables_k] at the time t - lags_k.

    A few terms with weights ±1 are written out, as in "a[t] - a[t-1]", unless they are a plain sum
    over several times. Any other row is called the sum, a multiple or a combination of the
    variables that it reads.
    """
    if not len(weights):
        return "constant"
    read = [names[i] for i in np.unique(variables)]
    is_sum = len(weights) > 1 and (weights == 1).all() and (lags.any() or len(read) > _MOST_TERMS)
    if is_sum or len(weights) > _MOST_TERMS or (abs(weights) != 1).any():
        kind = "sum" if is_sum else "multiple" if len(weights) == 1 else "combination"
        shown = read if len(read) <= _MOST_TERMS + 1 else [*read[:2], "...", read[-1]]
        return f"{kind} of {', '.join(shown)}"
    text = ""
    for k in np.lexsort((variables, lags, -weights)):  # plus before minus, then the latest first
        when = (f"[t-{lags[k]}]" if lags[k] else "[t]") if lags.any() else ""
        text += f" {'+' if weights[k] > 0 else '-'} {names[variables[k]]}{when}"
    # The text begins with " + " or " - ".
    return text[3:] if text[1] == "+" else f"-{text[3:]}"
