"""Reading the lower or the upper ends of a signal's entries, of which some may be open.

An end is *open* if it is None, or infinite on its own side.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.entries import materialised
from pyomo_mjls.problem.signals.data import SignalData
from pyomo_mjls.support.linalg import Mask


def read_side(name: str, signal: SignalData, given: Any, sign: int) -> tuple[SymbolicArray, Mask]:
    """Return an end for each entry, with 0 for an open one, and which of them are closed.

    `sign` is 1 for upper ends, and -1 for lower ones.
    """
    has_open_end = False

    def filled(value: Any, mark: Any = None) -> Any:
        """Return nested data with 0 for each open end, and `mark`, if given, for each other one."""
        nonlocal has_open_end
        if hasattr(value, "iloc"):  # pandas
            return value.map(lambda item: filled(item, mark))
        # An indexed Pyomo component may be a Mapping too, and is passed on whole.
        if isinstance(value, Mapping) and not hasattr(value, "is_indexed"):
            return {key: filled(item, mark) for key, item in value.items()}
        # So is a masked array, to be refused: as a list it would have None for a missing entry.
        if isinstance(value, np.ndarray) and not np.ma.is_masked(value):
            return filled(value.tolist(), mark)
        if isinstance(value, list | tuple):
            return [filled(item, mark) for item in value]
        if value is None or (isinstance(value, float | Real) and value == sign * math.inf):
            has_open_end = True
            return 0.0
        return value if mark is None else mark

    given = materialised(given)
    marks = filled(given, 1.0)
    if not has_open_end:
        return signal.entrywise(name, given), np.ones(signal.size, bool)
    # The ends and their marks are broadcast in the same way.
    return signal.entrywise(name, filled(given)), signal.entrywise(name, marks) != 0
