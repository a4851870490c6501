"""The sizes of ``problem.sizes``, for a closed loop."""

from collections.abc import Callable
from typing import Any

from pyomo_mjls.problem import sizes
from pyomo_mjls.scenario_tree import ClosedLoop


def Magnitudes(loop: ClosedLoop, guess: Callable[[Any], float]) -> sizes.Magnitudes:  # noqa: N802
    """Return the sizes for the loop's system and uncertainty."""
    return sizes.Magnitudes(loop.system, loop.uncertainty, guess)
