"""Values for unread variables: those that a block needs, but no constraint or objective holds.

An example is a gain on which no specification depends. No solver sees it, yet the controller cannot
be built without its value. Any value within its bounds and its domain is optimal, so it gets the
one nearest to its present value, or to zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from pyomo_mjls.solvers.reading.constraints import read_bounds


def nearest_value(variable: Any, target: float) -> float:
    """Return the value nearest to a target that a variable's bounds and integrality allow.

    If they allow none, the result violates a bound.
    """
    lower, upper = read_bounds(variable)
    if variable.is_integer():
        target = round(target)
        lower = lower if lower is None or math.isinf(lower) else math.ceil(lower)
        upper = upper if upper is None or math.isinf(upper) else math.floor(upper)
    if lower is not None and target < lower:
        return float(lower)
    if upper is not None and target > upper:
        return float(upper)
    return float(target)


def admissible_value(variable: Any) -> float:
    """Return the allowed value nearest to a variable's present one, or to zero if it has none."""
    has_value = variable.value is not None and math.isfinite(variable.value)
    return nearest_value(variable, variable.value if has_value else 0.0)


def needs_value(variable: Any) -> bool:
    """Say whether a variable is free, and has no value or one that is not allowed."""
    return not variable.fixed and variable.value != admissible_value(variable)


def fill_missing_values(variables: Iterable[Any]) -> None:
    """Give a value to each free variable that has none, as after a solve by another plugin."""
    for variable in variables:
        if variable.value is None and not variable.fixed:
            variable.value = admissible_value(variable)
