"""What a step of a receding horizon returns, or raises.

At each step a `RecedingHorizon` designs a policy from the present state, and gives its first input
in a `Step`. If the solve fails, the input comes from the last policy that was solved. If there is
none, or it has reached the end of its horizon, the step raises `NoPolicyError`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo_mjls.control import AnyController
from pyomo_mjls.support.linalg import Array


class NoPolicyError(RuntimeError):
    """A step was not solved, and there is no earlier policy to go on with.

    Attributes
    ----------
    status : str
        How the solve ended, such as "infeasible".
    model
        The model that was not solved, for `find_conflicts`.
    """

    status: str
    model: Any


@dataclass(frozen=True, eq=False)
class Step:
    """The input for one step of a `RecedingHorizon`, and where it came from.

    Attributes
    ----------
    u : (n_u,) array
        The input to apply.
    status : str
        How this step's solve ended: "optimal", or for example "infeasible" or "time limit".
    objective : float or None
        This step's optimum, if it has one.
    age : int
        How many steps ago the policy that gave `u` was solved.
    controller : Controller
        That policy.
    model
        The model that this step solved or tried to solve. A later step may change its values.
    """

    u: Array
    status: str
    objective: float | None
    age: int
    controller: AnyController = field(repr=False)
    model: Any = field(repr=False)

    @property
    def solved(self) -> bool:
        """Whether `u` comes from this step's own optimum, and not from an older policy."""
        return self.age == 0
