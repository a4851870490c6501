"""What the sets that users write have in common."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import Array, real_array, real_number
from pyomo_mjls.problem.sets.definitions import LEAST, Condition, Intervals
from pyomo_mjls.problem.sets.kinds.base import Equalities, R, Rows
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.problem.signals.signal import Signal, as_signal
from pyomo_mjls.support.linalg import Indices

_LEAST_SHARE = 1e-100  # of its centre: the least radius, far below the centre's last digit


class UncertaintySet:
    """A set over ζ = (z, d), as the user states it.

    Attributes
    ----------
    conditions
        Its definition, in the user's own numbers. The audit reads these.
    rows
        The same set in the kinds of inequalities that designs use. The reduction reads these.
    """

    def __init__(self, signal: Any, *, entrywise: bool = False) -> None:
        kind = type(self).__name__
        signal = as_signal(signal, f"{kind}'s signal")
        if not signal.uncertain:
            raise ValueError(
                f"{kind}'s signal must be one of the uncertainty (z, d or zeta), but is "
                f"{signal!r}. To bound states or inputs, use a specification such as "
                "RobustMeanBound."
            )
        if signal.offset.dtype == object:
            raise TypeError(
                f"{kind}'s centre must be numbers, but its signal holds a Pyomo expression. Centre "
                "the set at zero and put the expression in the system's x0 or drift."
            )
        if not signal.size and not signal.layout.n_d:
            raise ValueError(f"{kind}'s signal is empty: the system has no d. Give it Bd or Dd.")
        if not entrywise:  # for ever, a sum over all steps would have no end
            signal.require_finite(f"{kind}'s signal")
        self.signal: Signal = signal
        self.name = f"{kind} on {coordinate_names(signal.layout, np.unique(signal.matrix.indices))}"
        self.conditions: list[Condition] = []
        self.rows: list[Rows] = []

    def _define_between(self, signal: Signal, lower: Any, upper: Any) -> None:
        ends = (np.full(signal.size, end, float) for end in (lower, upper))
        self.conditions.append(Intervals(signal.matrix, signal.offset, *ends))

    def _rows(self, kind: type[R], signal: Any, together: bool = False, **fields: Any) -> R:
        return kind.of(f"the {self.name}", signal, together=together, **fields)

    def _add(self, kind: type[Rows], signal: Any, together: bool = False, **fields: Any) -> None:
        self.rows.append(self._rows(kind, signal, together, **fields))

    def _add_within(self, rows: Rows, radii: Array) -> None:
        """Add the rows divided by their radii. Those of radius zero are known."""
        wide = radii > 0
        rows = rows.divided(np.where(wide, radii, 1.0))
        self.rows += [rows] if wide.all() else [rows.take(wide), rows.take(~wide).cast(Equalities)]

    def _entrywise(self, name: str, value: Any, *, signed: bool = True) -> Array:
        name = f"{type(self).__name__}'s {name}"
        values = real_array(name, self.signal.entrywise(name, value))
        if not signed and (values < 0).any():
            raise ValueError(
                f"{name} must not be negative, but entry {values.argmin()} is {values.min():g}."
            )
        return values

    def _size(self, name: str, value: Any) -> float:
        name = f"{type(self).__name__}'s {name}"
        if (number := real_number(name, value)) < 0:
            raise ValueError(f"{name} must not be negative, but is {number:g}.")
        return number

    def __repr__(self) -> str:
        return f"<{self.name}>"


def divisible(radii: Array, offset: Array | float = 0.0) -> Array:
    """Return radii by which rows with this offset can be divided. Zero stays zero."""
    least = np.maximum(LEAST, _LEAST_SHARE * np.abs(offset))
    return np.where(radii > 0, np.maximum(radii, least), 0.0)


def coordinate_names(layout: Layout, columns: Indices) -> str:
    """Return how a user writes some columns of ζ, shortened if they are many."""
    shown = (
        columns.tolist() if len(columns) <= 4 else [*columns[:3].tolist(), None, int(columns[-1])]
    )
    return ", ".join("..." if j is None else layout.zeta_name(j) for j in shown) or "nothing"
