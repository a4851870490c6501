"""What a sum, a product or a stack of signals keeps of the names and steps of its parts.

A signal is an affine map of a system's trajectory or of its uncertainty. Beside its coefficients it
may have ``names`` for its entries, or ``step_names`` for those of one step if it stacks several.
They let users index by name, and give data with labels or for one step. `Signal` asks here what
becomes of them. A `DefaultName` is one that labelled data need not agree with.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.containers.tables import indices
from pyomo_mjls.problem.reading.labels import Names
from pyomo_mjls.problem.reading.matching import DefaultName, default_names
from pyomo_mjls.problem.signals.data import EVERY_STEP, SignalData


def row_names(matrix: Any) -> Names | None:
    """Return the labels of a table's rows, which name the entries of ``matrix @ signal``.

    The result is None unless it is a pandas table with distinct labels that do more than count.
    """
    if not is_pandas(matrix) or matrix.ndim != 2:
        return None
    rows = indices("matrix", matrix)[0]
    names = tuple(map(DefaultName, rows.labels))
    return names if rows.counting_order is None and len(set(names)) == len(names) else None


def common_steps(first: Names, second: Names, size: int) -> Names:
    """Return the step names of a sum of ``size`` entries, from those of its two terms.

    Steps of one width stay steps, under default names if theirs differ. A term without steps takes
    those of the other. Otherwise, and if the sum is a single step, the result has none.
    """
    if first == second:
        return first
    width = len(first or second)
    if len(second or first) != width or size == width:
        return ()
    return default_names("entry ", width) if first and second else (first or second)


def common_moment(signals: Sequence[SignalData]) -> float | None:
    """Return the ``moment`` of a combination of signals, or raise if they cannot be combined.

    On an infinite horizon one d stands for the disturbance of any step, and a signal's moment says
    of which: a time, `EVERY_STEP`, or None if it does not matter. The parts must agree on it.
    """
    for signal in signals:
        signals[0].layout.require_same(signal.layout, "A combination of signals")
        if signal.uncertain != signals[0].uncertain:
            raise ValueError(
                "A signal of the trajectory (x, u, w) cannot be combined with one of the "
                "uncertainty (z, d, zeta). To constrain both together, add a state that records "
                "the disturbance."
            )
    moments = {signal.moment for signal in signals}
    if EVERY_STEP in moments and len(moments) > 1:
        for signal in signals:
            signal.require_finite("A signal that is combined with one of a single step")
    if len(moments := moments - {None}) > 1:
        raise ValueError(
            "On an infinite horizon a set bounds each step by itself, so two steps of d cannot be "
            "combined. Use d[0]. To limit how fast a disturbance changes, make it a state that d "
            "drives."
        )
    return next(iter(moments), None)
