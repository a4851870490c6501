"""The base class of `Ball`, `Box`, `Budget`, `Ellipsoid` and `Polytope`: the stated sets.

Each bounds a signal, which is an affine function of the uncertainty ζ = (z, d) of the initial state
and the disturbances. The base checks that signal and the sizes that the user gives. It keeps the
set in two forms. The *reduction* intersects, centres and scales the first form for designs. The
*audit* checks against the second that no point was lost, and so does not rest on the arithmetic
that it checks.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import real_array, real_number
from pyomo_mjls.problem.sets.definitions import Condition, Intervals
from pyomo_mjls.problem.sets.kinds.base import Equalities, GroupedRows, R
from pyomo_mjls.problem.sets.tolerances import SMALLEST_WIDTH
from pyomo_mjls.problem.signals.ends import read_side
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.problem.signals.signal import Signal, as_signal
from pyomo_mjls.support.linalg import Array, Indices

_SMALLEST_RELATIVE_RADIUS = 1e-100
"""A positive radius is raised to this · |centre|, so that centre / radius cannot overflow.

That is far below the last digit of the centre.
"""


class UncertaintySet:
    """A set over ζ = (z, d), as the user states it.

    A set is `entrywise` if it bounds each entry of its signal alone. Only such a set can bound all
    steps of an infinite horizon.

    Attributes
    ----------
    signal
        The signal that the set bounds.
    name
        What messages call the set, such as "Box on d[0][0], d[1][0]".
    conditions
        Its definition, in the user's own numbers. The audit reads these.
    rows
        The same set as rows w = matrix @ ζ + offset of the kinds in `base.py`, such as ‖w‖ ≤ 1. The
        reduction reads these.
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
        if not entrywise:  # over an infinite horizon, a sum over all steps would have no end
            signal.require_finite(f"{kind}'s signal")
        self.signal: Signal = signal
        self.name = f"{kind} on {coordinate_names(signal.layout, np.unique(signal.matrix.indices))}"
        self.conditions: list[Condition] = []
        self.rows: list[GroupedRows] = []

    def _add_intervals(self, signal: Signal, lower: Any, upper: Any) -> None:
        """Add lower ≤ signal ≤ upper to the `conditions`."""
        ends = (np.full(signal.size, end, float) for end in (lower, upper))
        self.conditions.append(Intervals(signal.matrix, signal.offset, *ends))

    def _rows(self, kind: type[R], signal: Any, together: bool = False, **fields: Any) -> R:
        """Return the entries of a signal as rows of a kind, which messages name after this set.

        They form one inequality if `together`, and otherwise one each.
        """
        return kind.of(f"the {self.name}", signal, together=together, **fields)

    def _add_normalised(self, rows: GroupedRows, radii: Array) -> None:
        """Divide rows by their radii and add them to the set. A radius of zero is an equality."""
        positive = radii > 0
        rows = rows.divided(np.where(positive, radii, 1.0))
        self.rows += (
            [rows]
            if positive.all()
            else [rows.take(positive), rows.take(~positive).cast(Equalities)]
        )

    def _read_entrywise(self, name: str, value: Any, *, signed: bool = True) -> Array:
        """Read one number for each entry of the signal. They may be negative only if `signed`."""
        name = f"{type(self).__name__}'s {name}"
        values = real_array(name, self.signal.entrywise(name, value))
        if not signed and (values < 0).any():
            raise ValueError(
                f"{name} must not be negative, but entry {values.argmin()} is {values.min():g}."
            )
        return values

    def _read_ends(self, name: str, value: Any, sign: int) -> Array:
        """Read an upper end (`sign` 1) or a lower one (-1) for each entry. It may be infinite."""
        name = f"{type(self).__name__}'s {name}"
        values, is_closed = read_side(name, self.signal, value, sign)
        return np.where(is_closed, real_array(name, values), sign * np.inf)

    def _read_nonnegative(self, name: str, value: Any) -> float:
        """Read an argument as one number that is not negative."""
        name = f"{type(self).__name__}'s {name}"
        if (number := real_number(name, value)) < 0:
            raise ValueError(f"{name} must not be negative, but is {number:g}.")
        return number

    def __repr__(self) -> str:
        return f"<{self.name}>"


def safe_radii(radii: Array, offset: Array | float = 0.0) -> Array:
    """Round positive radii up until rows with this offset can be divided by them. Keep zeros."""
    least = np.maximum(SMALLEST_WIDTH, _SMALLEST_RELATIVE_RADIUS * np.abs(offset))
    return np.where(radii > 0, np.maximum(radii, least), 0.0)


def coordinate_names(layout: Layout, columns: Indices) -> str:
    """Return how a user writes some columns of ζ, shortened if they are many."""
    shown = (
        columns.tolist() if len(columns) <= 4 else [*columns[:3].tolist(), None, int(columns[-1])]
    )
    return ", ".join("..." if j is None else layout.zeta_name(j) for j in shown) or "nothing"
