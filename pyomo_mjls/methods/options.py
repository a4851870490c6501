"""What the world may do beyond the paper's setting, and when that takes the stagewise method."""

from __future__ import annotations

import enum

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.policies.state_feedback.structure import StateFeedback
from pyomo_mjls.problem.chain.long_run import limit_cycle
from pyomo_mjls.problem.chain.variants import once_a_cycle

Structure = PolicyStructure | StateFeedback
"""Either kind of policy, as a class of them or as a controller."""


class Option(enum.Enum):
    """What the world may do beyond the paper's setting, by the name that a user knows it by."""

    DELAY = "disturbance_delay"  # the disturbance may react to earlier modes
    RADIUS = "a chain with a radius"  # the transition probabilities are known only within intervals
    FOR_EVER = "horizon=math.inf"
    DISCOUNT = "a discount"


def options_in_force(policy: PolicyStructure) -> list[Option]:
    """Return the options that change what a specification means, for a policy or a controller."""
    can_react = _has_delay(policy) and policy.uncertainty.size > 0
    in_force = {
        Option.DISCOUNT: policy.system.discount is not None,
        Option.FOR_EVER: runs_for_ever(policy),
        Option.RADIUS: not policy.system.chain.is_certain,
        Option.DELAY: can_react and not policy.window_tree.is_single_path(policy.system.horizon),
    }
    return [option for option, holds in in_force.items() if holds]


def is_stagewise(policy: PolicyStructure) -> bool:
    """Say whether to use the stagewise method.

    A disturbance delay selects it even where that changes no meaning, as its program is smaller.
    """
    return _has_delay(policy) or bool(options_in_force(policy))


def runs_for_ever(policy: Structure) -> bool:
    """Say whether the horizon is infinite."""
    return policy.timeline.is_endless


def cycles_for_ever(policy: Structure) -> bool:
    """Say whether the horizon is infinite and the modes' probabilities differ between cycles.

    With a discount the long run does not count.
    """
    if not policy.timeline.forgets_start:
        return False
    plant = policy.system
    return len(limit_cycle(once_a_cycle(plant.chain, plant.period, 0))) > 1


def _has_delay(policy: PolicyStructure) -> bool:
    """Say whether a disturbance delay is given that ends within the horizon."""
    delay = policy.disturbance_delay
    return delay is not None and delay < policy.system.horizon
