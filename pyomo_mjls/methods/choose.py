"""The options that call for the stagewise sweep, and what they ask of a policy."""

from __future__ import annotations

import enum
from collections.abc import Collection

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.problem.chain.long_run import describe_average
from pyomo_mjls.problem.reading.arrays import Array


class Option(enum.Enum):
    """What the world may do beyond the paper's setting, by the name that a user knows it by."""

    DELAY = "disturbance_delay"
    RADIUS = "a chain with a radius"
    FOR_EVER = "horizon=math.inf"


def options_in_force(policy: PolicyStructure) -> list[Option]:
    """Return the options that change what a specification means, for a policy or a controller."""
    horizon = policy.system.horizon
    delay = policy.disturbance_delay
    can_react = delay is not None and delay < horizon and policy.uncertainty.size > 0
    in_force = {
        Option.FOR_EVER: policy.timeline.is_endless,
        Option.RADIUS: not policy.system.chain.is_certain,
        Option.DELAY: can_react and not policy.tree.is_single_path(horizon),
    }
    return [option for option, holds in in_force.items() if holds]


def is_stagewise(policy: PolicyStructure) -> bool:
    """Say whether an option calls for the stagewise sweep, if only for its smaller size."""
    delay = policy.disturbance_delay
    return bool(options_in_force(policy)) or (delay is not None and delay < policy.system.horizon)


def refuse_options(what: str, policy: PolicyStructure, honoured: Collection[Option] = ()) -> None:
    """Raise if an option is in force that something does not honour."""
    if refused := [option for option in options_in_force(policy) if option not in honoured]:
        raise ValueError(f"{what} does not take {refused[0].value}. {_REMEDIES[refused[0]]}")


_REMEDIES = {
    Option.DELAY: "Leave that out, or use RobustAverageQuadratic or RobustMeanBound, which do.",
    Option.RADIUS: "Use chain.nominal, or RobustAverageQuadratic or RobustMeanBound, which do.",
    Option.FOR_EVER: (
        "Only averages can be bounded in the long run. Use a finite horizon, or bound a mean "
        "square with RobustAverageQuadratic or a variance with CovarianceBound."
    ),
}


def coverage(policy: PolicyStructure) -> list[str]:
    """Return the lines of a summary that say what an average covers, where that is not plain."""
    return [describe_average(policy.system.chain)] if policy.timeline.is_endless else []


def require_settled_mean(policy: PolicyStructure) -> None:
    """Refuse a bound on a mean that has no limit."""
    chain = policy.system.chain
    causes = ["a disturbance"] * any(_disturbed(policy)) + [Option.RADIUS.value] * (
        not chain.is_certain
    )
    if policy.timeline.is_endless and causes:
        raise ValueError(
            f"With horizon=math.inf and {' and '.join(causes)}, a mean never settles, so "
            "RobustMeanBound has no long-run meaning. RobustAverageQuadratic bounds the long-run "
            "average of an entry, or of its square."
        )


def _disturbed(policy: PolicyStructure) -> Array:
    """Return the weights of ξ in d."""
    return policy.uncertainty.sparse_basis[policy.system.n_x :].data
