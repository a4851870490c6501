"""The model that one step solves, which later steps may use again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.kernel.parameter import parameter

from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.problem import System
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.solvers.blocks import active_blocks
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.workflows.solving import checked_model


@dataclass(frozen=True, eq=False)
class StepModel:
    """A user's model for a plant that starts from given chances of the modes.

    Attributes
    ----------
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
        """Build the model, and check that its policy starts where the plant does."""
        # A kernel parameter needs no model to live on, and serves in expressions of both flavours.
        x0 = [parameter(entry) for entry in state.tolist()] if mutable else None
        plant = system.replace(x0=x0 or state, chain=system.chain.starting_from(initial))
        model = checked_model(build(plant))
        return cls(model, _policy_for(plant, model), initial, x0)

    @property
    def information(self) -> Information:
        """What the model's policy knows."""
        return self.policy.design.policies.information

    def serves(self, initial: Array) -> bool:
        """Return whether the model can be moved to any state, with these chances of the modes."""
        return self.x0 is not None and np.array_equal(self.initial, initial)

    def move_to(self, state: Array) -> None:
        """Start the model from another state."""
        for symbol, entry in zip(self.x0 or (), state.tolist(), strict=True):
            symbol.value = entry


def require_finite(system: System) -> None:
    """Refuse a system without a horizon."""
    system.layout.timeline.require(
        endless=False,
        otherwise="A RecedingHorizon needs a finite horizon, but the system has horizon=inf, and "
        "so a policy that does not depend on where it starts. Design that once and run it with "
        "controller.start(), or give the system a horizon.",
    )


def _policy_for(plant: System, model: Any) -> PolicyPart:
    policies = [block for block in active_blocks(model) if isinstance(block, PolicyPart)]
    if len(policies) != 1:
        raise ValueError(
            f"build must return a model with one active AffinePolicy, but it has {len(policies)}. "
            "Give it just the policy whose input is to be applied."
        )
    system = policies[0].system
    require_finite(system)
    if not (
        _entries(system.x0) == _entries(plant.x0)
        and system.chain.labels == plant.chain.labels
        and np.allclose(system.chain.initial, plant.chain.initial, rtol=1e-12, atol=0)
    ):
        raise ValueError(
            "build must design for the plant that it is given, but its policy has another x0 or "
            "starts in other modes. Pass that plant to AffinePolicy, or a plant.replace(...) that "
            "keeps both."
        )
    return policies[0]


def _entries(x0: Any) -> list[Any]:
    """Return numbers by value and parameters by identity."""
    return [id(entry) if isinstance(entry, parameter) else entry for entry in x0.tolist()]
