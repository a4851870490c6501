"""Inequalities that lie far from an intersection. They do not shape it, but would set its scale."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.kinds.base import ROUND_OFF, Inequalities, NormBounds, Rows, joined

_FAR = 1e6  # in widths of the set. A nearer inequality keeps its pull on the analytic centre.


def without_far(families: Sequence[Rows], low: Array, high: Array) -> list[Rows]:
    """Return the same set, given a box around it whose ends may be infinite.

    A convex set that lies strictly within one of its inequalities is the same without it.
    """
    bounded = np.isfinite(low) & np.isfinite(high) & (low <= high)
    low = np.where(bounded, low, 0.0)
    high = np.where(bounded, high, 0.0)
    middle = low / 2 + high / 2
    reach = np.where(bounded, _FAR * (high / 2 - low / 2) + ROUND_OFF * abs(middle), np.inf)

    def near(family: Inequalities) -> Rows:
        w = family.matrix @ middle + family.offset
        highest = (abs(w) if isinstance(family, NormBounds) else w) + abs(family.matrix) @ reach
        far = family.excess(highest) < 0
        return family.take(~far[family.group]) if far.any() else family

    return joined(near(part) if isinstance(part, Inequalities) else part for part in families)
