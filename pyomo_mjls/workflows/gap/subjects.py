"""What the bound and the refinement read from a model: its objective, policies and specifications.

A bound on all policies must fix the disturbance ζ. If the transition probabilities are known only
within a radius, it must fix those too. Each such choice is a *scenario*. Any scenarios give a valid
bound, and the worse they are the tighter it is.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.components.affine_policy import AffinePart
from pyomo_mjls.components.expressions import guess, present_value
from pyomo_mjls.components.flavours import flavour_of, is_in_disjunct
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.components.specification import SpecificationPart, specifications_in_force
from pyomo_mjls.control import simulate
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.options import cycles_for_ever, runs_for_ever
from pyomo_mjls.methods.relaxation.guiding import guided_by, means_of
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import count_moment_terms
from pyomo_mjls.policies.guides import Guide
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem import Form, MarkovChain
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.sets.audit import is_stated_member
from pyomo_mjls.solvers.blocks import active_blocks
from pyomo_mjls.specifications.base import Specification
from pyomo_mjls.specifications.cvar import CVaR
from pyomo_mjls.specifications.scalar import Scalar
from pyomo_mjls.support.linalg import Array

_MOST_WORST_CASES = 3
"""So many costs give a scenario with their worst case. Each is one more copy of the means."""

_MOST_MOMENT_TERMS = 3e6
"""A bound takes covariances up to this `count_moment_terms`, which is about a minute's work."""

_RUNS = 2000
"""The runs that are simulated to see which transitions raise a cost."""


class Scenario(NamedTuple):
    """A disturbance and a chain with no radius, and the specifications that must hold then."""

    zeta: Array
    chain: MarkovChain
    specifications: list[SpecificationPart]


@dataclass(eq=False)
class Subject:
    """One policy of a model, with what has been learnt about it so far.

    Attributes
    ----------
    policy : PolicyPart
    specifications : list
        Those that are in force.
    scenarios : list of Scenario
    means : Means or None
        The solution that guides the next folding.
    units_agree, is_loose : bool
        Whether that folding takes all states to be in one unit, and follows the means only loosely.
    """

    policy: PolicyPart
    specifications: list[SpecificationPart]
    scenarios: list[Scenario] = field(default_factory=list)
    means: Means | None = None
    units_agree: bool = True
    is_loose: bool = False

    def __post_init__(self) -> None:
        self._add_centres()

    @property
    def relaxed(self) -> list[SpecificationPart]:
        """The specifications that the bound can take in."""
        # Under a periodic chain, a policy that counts the steps may beat any constant moments.
        if cycles_for_ever(self.policy.design.policies):
            return []
        return [block for block in self.specifications if block.kind.can_relax]

    @property
    def cells(self) -> int | None:
        """The cells of the policy itself, if it has any."""
        return self.policy.design.policies.cells

    @property
    def foldable(self) -> PolicyClass | None:
        """The class of policies, if its bound can be folded into cells."""
        policies = self.policy.design.policies
        if not isinstance(policies, PolicyClass):
            return None
        # Cells that lead back to themselves need a discount, and each mode at once.
        can_repeat = policies.system.discount is not None and not policies.mode_delay
        return policies if can_repeat or not runs_for_ever(policies) else None

    @property
    def wants_covariances(self) -> bool:
        """Whether some specification reads covariances, and a bound can afford them."""
        system = self.policy.system
        terms = count_moment_terms(system, Information.read(system)) * len(self.scenarios)
        return bool(self._squared_rows()) and terms <= _MOST_MOMENT_TERMS

    @property
    def is_best_of_all(self) -> bool:
        """Whether no causal policy beats the best of its class, under the same specifications."""
        policies = self.policy.design.policies
        is_feedback = isinstance(policies, StateFeedbackClass) and policies.filter.is_optimal
        return is_feedback and not self.left_out

    @property
    def needs_only_moments(self) -> bool:
        """Whether the moments on the latest mode say all that finer cells could."""
        squared = self._squared_rows()
        reads_paths = any(
            block.kind.on_every_path or _is_piecewise(block.requirement.specification)
            for block in self.relaxed
        )
        is_covered = not squared or self.wants_covariances
        spans_steps = any(rows.spans_steps.any() for rows in squared)
        return self.foldable is None or (is_covered and not reads_paths and not spans_steps)

    @property
    def affine(self) -> AffinePart:
        """The policy as an affine one. Read this only where it has cells."""
        assert isinstance(self.policy, AffinePart)
        return self.policy

    @property
    def all_specifications(self) -> list[SpecificationPart]:
        """The policy's specifications on the model, in force or not."""
        return [block for block in self.policy.design.specifications() if block.is_on_model()]

    @property
    def left_out(self) -> list[str]:
        """The names of the specifications that are in no scenario."""
        relaxed = {id(block) for scenario in self.scenarios for block in scenario.specifications}
        return [block.name for block in self.specifications if id(block) not in relaxed]

    def guide(self, *, split: bool = False) -> Guide:
        """Return a guide that follows the `means`, or else the motion without inputs.

        With `split` the means must be a design's, and its cells are only split further.
        """
        assert self.foldable is not None
        guide = Guide.without_inputs(self.foldable, guess)
        if self.means is not None:
            specs = (block.requirement.specification for block in self.specifications)
            tails = [spec.form.with_values(guess) for spec in specs if isinstance(spec, CVaR)]
            guide = guided_by(guide, self.means, tails)
            guide = replace(guide, to_split=self.means.folding if split else None)
        return replace(guide, n_alike=guide.n_alike * self.units_agree, is_loose=self.is_loose)

    def learn_from_design(self) -> None:
        """Take the scenarios, and with cells the means, from the policy's present values."""
        if self.cells:
            self.means = means_of(self.affine.controller())
        self.scenarios = []
        shared: dict[Any, Any] = {}
        for block in self.relaxed:
            spec, uncertainty = block.requirement
            if isinstance(spec, Scalar) and len(self.scenarios) < _MOST_WORST_CASES:
                findings = block.worst_found(shared) if uncertainty.size else []
                zeta = findings[0].zeta if findings else uncertainty.centre
                self._add_scenario(zeta, self._bad_chain(spec.form, zeta))
        self._add_centres()

    def _squared_rows(self) -> list[Readout]:
        """Return the rows whose covariances count, for each specification that has any."""
        specifications = (block.requirement.specification for block in self.relaxed)
        found = (specification.squared_rows(self.policy.system) for specification in specifications)
        return [rows for rows in found if rows is not None]

    def _add_centres(self) -> None:
        """Give each specification that is in no scenario one at the centre of its set."""
        for block in self.relaxed:
            if not any(block is b for scenario in self.scenarios for b in scenario.specifications):
                centre = block.requirement.uncertainty.centre
                self._add_scenario(centre, self.policy.system.chain.nominal)

    def _add_scenario(self, zeta: Array, chain: MarkovChain) -> None:
        """Add a scenario, if it is new, with all specifications whose set holds its ζ."""
        sets = {block.requirement.uncertainty for block in self.relaxed}
        holding = {one for one in sets if is_stated_member(self.policy.system, one, zeta)}
        members = [block for block in self.relaxed if block.requirement.uncertainty in holding]
        if members and not any(_is_same(scenario, zeta, chain) for scenario in self.scenarios):
            self.scenarios.append(Scenario(zeta, chain, members))

    def _bad_chain(self, form: Form, zeta: Array) -> MarkovChain:
        """Return the chain within the radius that raises a cost's mean most, to first order.

        The derivative in P_ij is the covariance of the cost with the count of i → j, over P_ij.
        """
        chain = self.policy.system.chain
        if chain.is_certain:
            return chain
        steps = self.policy.system.layout.horizon
        runs = simulate(self.policy.controller(), runs=_RUNS, seed=0, zeta=zeta, steps=steps)
        costs = runs.evaluate(form.with_values(present_value))
        P = chain.at(0)
        sums = np.zeros(P.shape)
        np.add.at(sums, (runs.modes[:, :-1], runs.modes[:, 1:]), (costs - costs.mean())[:, None])
        slopes = np.divide(sums, P, out=sums, where=P > 0)
        return MarkovChain(chain.worst_transition(slopes), chain.initial, chain.labels)


def read_subjects(model: Any) -> list[Subject]:
    """Return each policy that has a specification in force. Raise if the bound cannot be found."""
    if isinstance(model, PolicyPart):
        raise TypeError(f"model must be a model, but is the policy {model.name}. Pass its model.")
    blocks = active_blocks(model)
    in_force = specifications_in_force(model)
    policies = [b for b in blocks if isinstance(b, PolicyPart)] + [b.policy for b in in_force]
    subjects = []
    for policy in {id(policy): policy for policy in policies}.values():
        for block in policy.design.specifications():
            if block.is_on_model() and is_in_disjunct(block):
                raise ValueError(
                    f"{block.name} must not lie in a Disjunct, whose transformation copies its "
                    "rows beyond the reach of the bound. Put a binary Var in its bound instead."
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


def _is_piecewise(specification: Specification) -> bool:
    """Say whether a specification bounds a cost with maxima, or the tail of one."""
    has_maxima = isinstance(specification, Scalar) and specification.form.has_maxima
    return has_maxima or isinstance(specification, CVaR)


def _is_same(scenario: Scenario, zeta: Array, chain: MarkovChain) -> bool:
    return np.array_equal(scenario.zeta, zeta) and np.array_equal(scenario.chain.at(0), chain.at(0))
