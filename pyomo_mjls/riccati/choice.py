"""Whether the sweeps suit a model, and whether they are likely to be faster than its cones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pyomo_mjls.components.flavours import is_in_disjunct
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.components.specification import SpecificationPart
from pyomo_mjls.components.state_feedback import StateFeedbackPart
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.pyomo_internals import restricted_positions
from pyomo_mjls.riccati.reading import PricedTranslation
from pyomo_mjls.scenario_tree.moments import chances_by_phase
from pyomo_mjls.specifications.covariance import Covariance

MOST_QUANTITIES = 6000
"""The master problem is dense in the quantities. With this many it takes several gigabytes."""


def unsuitable_blocks(
    policies: Sequence[PolicyPart], specifications: Sequence[SpecificationPart]
) -> Iterator[str]:
    """Yield what rules the sweeps out before the model is read, each with a remedy."""
    for policy in policies:
        if not isinstance(policy, StateFeedbackPart):
            yield f"'{policy.name}' is an AffinePolicy. Use a StateFeedbackPolicy"
        design = policy.design
        for position in restricted_positions(design.variables):
            yield f"the moment '{design.variables[position].name}' is fixed or bounded. Free it"
        for block in filter(is_in_disjunct, design.specifications()):
            yield f"'{block.name}' lies in a Disjunct. Solve for each choice in turn"
        for cause in design.policies.remedies():
            yield f"'{policy.name}' has no stable gains to start from. {cause.removesuffix('.')}"
    for block in specifications:
        if isinstance(block.requirement.specification, Covariance) and _has_phases(block.policy):
            yield (
                f"'{block.name}' bounds a covariance under a periodic chain that runs for ever. "
                "Bound a mean square"
            )


def _has_phases(policy: PolicyPart) -> bool:
    """Say whether the chances of the modes differ from one cycle to the next, and never settle."""
    policies = policy.design.policies
    assert isinstance(policies, StateFeedbackClass)
    (phases,) = chances_by_phase(policies.system.chain, policies.timeline, [policies.steps[0]])
    return len(phases) > 1


def unsuitable_columns(translation: PricedTranslation) -> Iterator[str]:
    """Yield what rules the sweeps out among the variables that were read, each with a remedy."""
    for variable in translation.free_variables(translation.integers):
        yield f"'{variable.name}' is an integer. Fix it"
    moments = {id(v) for policy in translation.policies for v in policy.block.design.variables}
    for variable in translation.variables:
        if id(variable) in moments:
            yield f"the model's own rows read the moment '{variable.name}'. Use a specification"
    if (count := len(translation.sizes)) > MOST_QUANTITIES:
        yield (
            f"its specifications read {count} means and entries of covariances, and at most "
            f"{MOST_QUANTITIES} can be priced. Bound fewer steps or entries"
        )


# Both estimates are in seconds. They were fitted to plants of 2 to 30 states, and only choose.


def time_of_cones(policies: Sequence[StateFeedbackPart]) -> float:
    """Estimate a solve on the cones: Python's work on each branch, and each stage's factors."""
    seconds = 0.0
    for policy in policies:
        system = policy.system
        for step in policy.design.policies.steps:
            covariances = len(step.leaders) * (system.n_x + system.n_u) ** 2 / 2
            seconds += len(step) / 100 + 3 * (covariances / 1000) ** 2
    return seconds


def time_of_sweeps(policies: Sequence[StateFeedbackPart], quantities: int) -> float:
    """Estimate a solve by sweeps: Python's work on each stage, and dense master problems."""
    stages = sum(len(policy.design.policies.steps.steps) for policy in policies)
    return 0.1 + stages / 200 + 10 * (quantities / 1000) ** 2
