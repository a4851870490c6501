"""The one block that holds any specification, in either flavour."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_mjls.components.expressions import present_value
from pyomo_mjls.components.flavours import flavour_of, mixed_flavours
from pyomo_mjls.components.limits import Limits, Slack, declare_bound, equal_keys
from pyomo_mjls.components.part import Part, errors_named
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.conic.growth import TRUSTED_GROWTH
from pyomo_mjls.solvers.blocks import Level, Notes
from pyomo_mjls.specifications.base import Candidate, Specification
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.scalar import Scalar


@dataclass(frozen=True, eq=False)
class _Reference:
    """Holds a component that the block must not adopt."""

    policy: PolicyPart


class SpecificationPart(Part):
    """One specification: what every kind, or a member of an indexed one, can do.

    Attributes
    ----------
    exact : bool
        True if the expansion admits every policy that meets the specification. False if it is
        only sufficient: what it admits is safe, but a better policy may exist.
    """

    kind: ClassVar[type[Specification]]
    exact: bool

    @classmethod
    def is_single_valued(cls, keyword: str) -> bool:
        is_number = keyword == "bound" and issubclass(cls.kind, Scalar)
        return is_number or super().is_single_valued(keyword)

    def build(self, *, policy: Any, **keywords: Any) -> None:
        self._reference = _Reference(self._checked(policy))
        read = self.kind.read(policy.design.policies, **keywords)
        bounds = {name: declare_bound(self, name, bound) for name, bound in read.bounds.items()}
        self._specification = replace(read, bounds=bounds)
        self._limits = Limits(self, bounds, equal_keys(bounds) if read.takes_equalities else None)
        policy.design.levels.extend(limit.level for limit in list(self._limits)[:1])
        self._expand()

    @property
    def policy(self) -> PolicyPart:
        """The policy that is being specified."""
        return self._reference.policy

    @property
    def shadow_price(self) -> Any:
        """The change of the optimum for each unit by which the bound rises.

        It has the shape of the bound. Where an entry has two ends, both rise. For a matrix it is
        the symmetric Y by which the optimum changes by trace(Y Δ) as the bound rises by Δ. Declare
        ``model.dual = Suffix(direction=Suffix.IMPORT)`` before the solve.
        """
        return self._limits.prices(self._dual)

    def findings(self, shared: dict[Any, Any]) -> list[Finding]:
        design = self.policy.design
        if design not in shared:
            shared[design] = Candidate(self.policy.controller(), present_value)
        with errors_named(self.name):
            return self._specification.check(design.policies, shared[design])

    def loosen(self) -> list[Slack]:
        """Let each bound give way by a new Var. This is done to a copy of a model."""
        if self._limits.equal:
            # An equality also forbids any response to ζ, which no shift of its value would allow.
            self._limits = Limits(self, self._specification.bounds, equal=[])
            self._expand()
        return self._limits.loosen(self, self._specification.sizes(self.policy.design.policies))

    def solver_notes(self) -> Notes:
        design, caveat = self.policy.design, None
        if design.policies.growth > TRUSTED_GROWTH:
            caveat = "its plant grows so fast that round-off decides. Give the policy a baseline"
        levels = tuple(Level(limit.level, limit.sign) for limit in self._limits)
        return Notes(design.definitions, self.cones, levels, caveat)

    def summary(self) -> list[str]:
        return [
            f"{self.kind.inequality} for every ζ, under {self.policy.name}",
            f"{'Exact' if self.exact else 'Only sufficient'}: {self._contents}",
            *(
                f"{name} = {_shown(b.entries.values())}"
                for name, b in self._specification.bounds.items()
            ),
        ]

    def _checked(self, policy: Any) -> PolicyPart:
        if not isinstance(policy, PolicyPart):
            raise TypeError(
                f"policy must be an AffinePolicy, but is {type(policy).__name__}. "
                "Of an indexed policy, pass one member."
            )
        if flavour_of(policy) is not self._flavour:
            raise mixed_flavours("policy", flavour_of(policy))
        if not hasattr(policy, "design"):
            raise ValueError(
                "policy must have been built, but it is on no model or is declared later. "
                "Assign it to the model before its specifications."
            )
        return policy

    def _expand(self) -> None:
        design = self.policy.design
        expansion = self._specification.expand(design.policies, self._limits.levels)
        self._attach(expansion, design.coordinates)
        self.exact = expansion.exact
        self._definitions = tuple(block.definition for block in design.definitions)
        if caveat := self.solver_notes().caveat:
            self._doubt = caveat

    def _dual(self, constraint: Any) -> float:
        block = self
        while block is not None:
            duals = getattr(block, "dual", None)
            if isinstance(duals, ComponentMap) and constraint in duals:
                return duals[constraint]
            block = self._flavour.parent(block)
        raise ValueError(
            f"{self.name}: the shadow price is a dual value, but none was loaded. Declare "
            "model.dual = Suffix(direction=Suffix.IMPORT), then solve the model."
        )


def _shown(entries: Any) -> str:
    values = np.array([entry(exception=False) for entry in entries], float)
    if np.isnan(values).any():
        return "no value yet"
    return np.array2string(
        values.squeeze(), formatter={"float_kind": "{:.7g}".format}, threshold=9, max_line_width=200
    )
