"""The model that one step of a receding horizon solves, which later steps may use again.

The user's ``build`` makes a Pyomo model for a plant that starts at the present state x0, with the
present probabilities of the modes. Building is slow, so x0 is given as mutable parameters where
possible, and a later step only sets their values. The probabilities are numbers in the cones'
coefficients, so a model can be used again only with the same ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.kernel.parameter import parameter

from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.problem import System
from pyomo_mjls.solvers.blocks import active_blocks
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF
from pyomo_mjls.workflows.solving import checked_model


@dataclass(frozen=True, eq=False)
class StepModel:
    """A user's model for a plant that starts from given chances of the modes.

    Attributes
    ----------
    model
        The Pyomo model that ``build`` returned.
    policy
        The model's one active policy, whose first input is applied.
    initial
        The probability of each mode at the start, shaped (n_modes,).
    x0
        The parameters that hold the state, or None if the model has it as numbers.
    """

    model: Any
    policy: PolicyPart
    initial: Array
    x0: list[parameter] | None

    @classmethod
    def of(
        cls,
        build: Callable[[System], Any],
        system: System,
        state: Array,
        initial: Array,
        *,
        mutable: bool,
    ) -> StepModel:
        """Build the model, and check that its policy starts where the plant does.

        If `mutable`, the plant's x0 holds parameters with the values `state`, and else those
        numbers.
        """
        # A pyomo.kernel parameter needs no model to live on, and serves in pyomo.environ too.
        x0 = [parameter(entry) for entry in state.tolist()] if mutable else None
        plant = system.replace(x0=x0 or state, chain=system.chain.starting_from(initial))
        model = checked_model(build(plant))
        return cls(model, _policy_for(plant, model), initial, x0)

    def is_reusable_for(self, initial: Array) -> bool:
        """Say whether x0 can be set anew, and the model starts with these chances of the modes."""
        return self.x0 is not None and np.array_equal(self.initial, initial)

    def move_to(self, state: Array) -> None:
        """Start the model from another state."""
        for symbol, entry in zip(self.x0 or (), state.tolist(), strict=True):
            symbol.value = entry


def require_finite(system: System) -> None:
    """Refuse a system with an infinite horizon."""
    system.layout.timeline.require(
        endless=False,
        otherwise="A RecedingHorizon needs a finite horizon, but the system has horizon=inf, and "
        "so a policy that does not depend on where it starts. Design that once and run it with "
        "controller.start(), or give the system a horizon.",
    )


def _policy_for(plant: System, model: Any) -> PolicyPart:
    """Return a model's one active policy, or raise unless it starts as `plant` does."""
    policies = [block for block in active_blocks(model) if isinstance(block, PolicyPart)]
    if len(policies) != 1:
        raise ValueError(
            f"build must return a model with one active policy, but it has {len(policies)}. "
            "Give it just the policy whose input is to be applied."
        )
    system = policies[0].system
    require_finite(system)
    if not (
        _comparable(system.x0) == _comparable(plant.x0)
        and system.chain.labels == plant.chain.labels
        and np.allclose(system.chain.initial, plant.chain.initial, rtol=DATA_ROUND_OFF, atol=0)
    ):
        raise ValueError(
            "build must design for the plant that it is given, but its policy has another x0 or "
            "starts in other modes. Pass that plant to the policy, or a plant.replace(...) that "
            "keeps both."
        )
    return policies[0]


def _comparable(x0: Any) -> list[Any]:
    """Return x0 with each parameter as its id, since == on parameters builds an expression."""
    return [id(entry) if isinstance(entry, parameter) else entry for entry in x0.tolist()]
