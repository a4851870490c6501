"""What the bound and the refinement read from a model: its objective, policies and specifications.

A bound on all policies must fix the disturbance ζ, and under a radius the chain. Each such choice
is a *scenario*. Any scenarios give a valid bound, and the worse they are the tighter it is.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_mjls.components.expressions import guess, present_value
from pyomo_mjls.components.flavours import flavour_of, is_in_disjunct
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.components.specification import SpecificationPart
from pyomo_mjls.control import simulate
from pyomo_mjls.methods.relaxation.guiding import guided_by
from pyomo_mjls.methods.relaxation.means import Means
from pyomo_mjls.policies.guides import Guide
from pyomo_mjls.problem import Form, MarkovChain
from pyomo_mjls.problem.sets.audit import is_stated_member
from pyomo_mjls.solvers.blocks import active_blocks
from pyomo_mjls.specifications.cvar import CVaR
from pyomo_mjls.specifications.scalar import Scalar
from pyomo_mjls.support.linalg import Array

_MOST_WORST_CASES = 3
"""So many costs give a scenario with their worst case. Each is one more copy of the means."""

_RUNS = 2000
"""The runs that are simulated to see which transitions raise a cost."""


class Scenario(NamedTuple):
    """A disturbance and a certain chain, with the specifications that must hold under them."""

    zeta: Array
    chain: MarkovChain
    specifications: list[SpecificationPart]


@dataclass(frozen=True, eq=False)
class Subject:
    """One policy of a model, and its specifications that are in force."""

    policy: PolicyPart
    specifications: list[SpecificationPart]

    @property
    def relaxed(self) -> list[SpecificationPart]:
        """The specifications that the bound takes in."""
        if self.policy.design.policies.timeline.is_endless:
            return []
        return [block for block in self.specifications if block.kind.can_relax]

    def guide(self, means: Means | None = None) -> Guide:
        """Return a guide that follows some means in numbers, or else the motion without inputs."""
        bare = Guide.without_inputs(self.policy.design.policies, guess)
        if means is None:
            return bare
        requirements = (block.requirement.specification for block in self.specifications)
        tails = [spec.form.with_values(guess) for spec in requirements if isinstance(spec, CVaR)]
        return guided_by(bare, means, tails)

    def scenarios(self, *, is_solved: bool) -> list[Scenario]:
        """Return the costs' worst cases under a solved policy, and the centres of the other sets."""
        found: list[Scenario] = []
        shared: dict[Any, Any] = {}
        for block in self.relaxed if is_solved else ():
            spec, uncertainty = block.requirement
            if isinstance(spec, Scalar) and len(found) < _MOST_WORST_CASES:
                findings = block.worst_found(shared) if uncertainty.size else []
                zeta = findings[0].zeta if findings else uncertainty.centre
                chain = self._bad_chain(spec.form, zeta)
                if not any(_is_same(scenario, zeta, chain) for scenario in found):
                    found.append(self._scenario(zeta, chain))
        for block in self.relaxed:
            if not any(block is other for scenario in found for other in scenario.specifications):
                centre = block.requirement.uncertainty.centre
                found.append(self._scenario(centre, self.policy.system.chain.nominal))
        return [scenario for scenario in found if scenario.specifications]

    def _scenario(self, zeta: Array, chain: MarkovChain) -> Scenario:
        """Return a scenario with all specifications whose set holds this ζ."""
        system = self.policy.system
        members = [
            b for b in self.relaxed if is_stated_member(system, b.requirement.uncertainty, zeta)
        ]
        return Scenario(zeta, chain, members)

    def _bad_chain(self, form: Form, zeta: Array) -> MarkovChain:
        """Return the chain within the radius that raises a cost's mean most, to first order.

        The derivative in P_ij is the covariance of the cost with the count of i → j, over P_ij.
        """
        chain = self.policy.system.chain
        if chain.is_certain:
            return chain
        runs = simulate(self.policy.controller(), runs=_RUNS, seed=0, zeta=zeta)
        costs = runs.evaluate(form.with_values(present_value))
        P = chain.at(0)
        sums = np.zeros(P.shape)
        np.add.at(sums, (runs.modes[:, :-1], runs.modes[:, 1:]), (costs - costs.mean())[:, None])
        slopes = np.divide(sums, P, out=sums, where=P > 0)
        return MarkovChain(chain.worst_transition(slopes), chain.initial, chain.labels)


def read_subjects(model: Any) -> list[Subject]:
    """Return each policy that has a specification in force. Raise if the bound cannot be found."""
    blocks = active_blocks(model)
    in_force = [b for b in blocks if isinstance(b, SpecificationPart) and b.cones.active]
    policies = [b for b in blocks if isinstance(b, PolicyPart)] + [b.policy for b in in_force]
    subjects = []
    for policy in {id(policy): policy for policy in policies}.values():
        for block in policy.design.specifications():
            if block.is_on_model() and is_in_disjunct(block):
                raise ValueError(
                    f"{block.name} must not lie in a Disjunct, whose transformation copies its rows "
                    "beyond the reach of the bound. Put a binary Var in its bound instead."
                )
        if own := [block for block in in_force if block.policy is policy]:
            subjects.append(Subject(policy, own))
    if not subjects:
        raise ValueError(
            "model must have an active specification, but has none, so no policy affects its "
            "objective. Add one, such as RobustAverageQuadratic."
        )
    return subjects


def read_objective(model: Any) -> Any:
    """Return the one active objective of a model."""
    objectives = list(flavour_of(model).objectives(model))
    if len(objectives) != 1:
        raise ValueError(
            f"model must have one active objective, but has {len(objectives)}. A gap is measured "
            "in the objective, so add one or deactivate the others."
        )
    return objectives[0]


def _is_same(scenario: Scenario, zeta: Array, chain: MarkovChain) -> bool:
    return np.array_equal(scenario.zeta, zeta) and np.array_equal(scenario.chain.at(0), chain.at(0))
