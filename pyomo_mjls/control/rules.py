"""A user's own control rule, u_t = rule(t, y_t, θ_t), on the plant's plain equations.

`RuleController` gives the rule the few things that `run_through` asks of a controller. So a rule
and a controller drive the same plant.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from pyomo_mjls.control.vectors import read_vector
from pyomo_mjls.problem import System
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.support.linalg import Array

Rule = Callable[[int, Array, Hashable], Any]
"""The input from the time, the output and the label of the present mode."""


class RuleController:
    """A rule as a controller that sees each mode at once, and makes one run at a time."""

    def __init__(self, rule: Rule, system: System) -> None:
        self.system = system
        self.information = Information.read(system)
        self._rule = rule
        self._run = -1
        self._time = 0

    def start(self, *, strict: bool = True) -> RuleController:
        """Begin the next run. A rule has no undetermined gains, so `strict` has no effect."""
        self._run += 1
        self._time = 0
        return self

    def step(self, y: Array, mode: Hashable) -> Array:
        """Return the rule's input, checked, and move on to the next time."""
        where = f"in run {self._run} at time {self._time}"
        try:
            u = self._rule(self._time, np.array(y), mode)  # a copy, as the rule may change it
        except Exception as error:
            raise ValueError(
                f"rule(t, y, mode) failed {where}, for y = {y} and the mode {mode!r}, with "
                f"{type(error).__name__}: {error}"
            ) from error
        self._time += 1
        return read_vector(f"The rule's input {where}", u, self.system.input_names)
