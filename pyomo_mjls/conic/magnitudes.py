"""The sizes of ``problem.sizes``, for a closed loop."""

from collections.abc import Callable
from typing import Any

from pyomo_mjls.problem import sizes
from pyomo_mjls.scenario_tree import ClosedLoop


class Magnitudes(sizes.Magnitudes):
    """The sizes for the loop's system and uncertainty."""

    def __init__(self, loop: ClosedLoop, guess: Callable[[Any], float]) -> None:
        super().__init__(loop.system, loop.uncertainty, guess)
