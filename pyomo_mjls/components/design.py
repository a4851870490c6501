"""A class of policies joined to its Vars, and the controller that their values give."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from pyomo_mjls.components.expressions import present_value
from pyomo_mjls.conic.policy import ABSENT, PolicyClass
from pyomo_mjls.control import Controller
from pyomo_mjls.problem.policies.gains import Key


@dataclass(frozen=True, eq=False)
class Design:
    """A class of policies, with the Var of each free gain."""

    policies: PolicyClass
    variables: list[Any]
    coordinates: list[Any]
    """The Vars in which specifications are stated: the same, or those of a substitution."""
    definitions: tuple[Any, ...] = ()
    """The blocks whose rows define the one by the other."""
    levels: list[Any] = field(default_factory=list)
    """A Var of each specification. Its value shows a solve, even one that needed no gain."""
    shared: list[Any] = field(default_factory=list)
    """The sub-blocks that hold rows which several specifications use."""
    kinds: list[Any] = field(default_factory=list)
    """The class of each specification."""

    def controller(self) -> Controller:
        """Return the policy with the present values of its Vars, and zero where there is none."""
        if not self._has_values():
            raise ValueError(
                "the gains have no values, so the model has not been solved. Solve it, and "
                "check that the result is optimal, before asking for a controller."
            )
        gains = self.policies.gains([variable.value or 0.0 for variable in self.variables])
        is_limited = any(kind.on_every_path for kind in self.kinds)
        return Controller.of_design(
            self.policies, present_value, gains, self._undetermined(), is_limited
        )

    def _undetermined(self) -> list[Key]:
        """Return the improbable windows, unless their gains are the user's and not a solver's."""
        if all(level.value is None for level in self.levels):
            return []
        numbers = self.policies.numbers
        return [
            key
            for key in self.policies.improbable()
            if not all(self.variables[n].fixed for n in numbers[key].flat if n != ABSENT)
        ]

    def _has_values(self) -> bool:
        """Say whether the model was solved, or the user has given the gains values."""
        is_open = np.array([not variable.fixed for variable in self.variables], bool)
        is_open[self.policies.idle()] = False
        read = [*compress(self.variables, is_open), *self.levels]
        return not is_open.any() or any(variable.value is not None for variable in read)
