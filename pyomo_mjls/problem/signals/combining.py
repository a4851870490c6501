"""What a sum, a product or a stack of signals keeps of the names and steps of its parts.

A signal is an affine map of a system's trajectory or of its uncertainty. Beside its coefficients it
may have ``names`` for its entries, or ``step_names`` for those of one step if it stacks several.
The names let users index by name, give labelled data such as a pandas Series, or give the data of
one step for all steps. A `DefaultName` is a name that the labels of such data need not agree with.
The operators of `Signal` call these functions to find the names of their results.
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

    The result is None unless ``matrix`` is a pandas table whose row labels are distinct, and do
    not merely number the rows.
    """
    if not is_pandas(matrix) or matrix.ndim != 2:
        return None
    rows = indices("matrix", matrix)[0]
    names = tuple(map(DefaultName, rows.labels))
    return names if rows.counting_order is None and len(set(names)) == len(names) else None


def common_steps(first: Names, second: Names, size: int) -> Names:
    """Return the step names of a sum of ``size`` entries, from those of its two terms.

    An empty tuple says that a signal is not a stack of steps. If both terms have the same step
    names, the sum keeps them. Otherwise it has none if it is a single step, or if the terms have
    steps of different widths. In the remaining cases it takes the names of the one term that has
    any, or default names if both have some.
    """
    if first == second:
        return first
    width = len(first or second)
    if len(second or first) != width or size == width:
        return ()
    return default_names("entry ", width) if first and second else (first or second)


def common_moment(signals: Sequence[SignalData]) -> float | None:
    """Return the ``moment`` of a combination of signals, or raise if they cannot be combined.

    They must be of one system, and all be of the trajectory or all of the uncertainty.

    A moment is a point in time, not a statistic, and matters on an infinite horizon only. There all
    cycles share the columns of d, so a signal that reads some keeps their cycle as its moment. A
    signal that stands for all steps, as ``plant.x`` does, has `EVERY_STEP`. Any other has None.
    The moments must be equal, except that None goes with any single time.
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
        for signal in signals:  # one of these calls raises
            signal.require_finite("A signal that is combined with one of a single step")
    if len(moments := moments - {None}) > 1:
        raise ValueError(
            "On an infinite horizon a set bounds each step by itself, or with a period each cycle, "
            "so two steps of d in different cycles cannot be combined. Use d[0], or the first "
            "cycle. To limit how fast a disturbance changes, make it a state that d drives."
        )
    return next(iter(moments), None)
