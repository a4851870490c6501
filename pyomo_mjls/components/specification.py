"""The one block that holds any specification, in either flavour."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.numvalue import is_fixed

from pyomo_mjls.components.expressions import guess, present_value, symmetric_matrix
from pyomo_mjls.components.flavours import ancestry, flavour_of, mixed_flavours
from pyomo_mjls.components.limits import Limits, Slack, declare_bound, equal_keys
from pyomo_mjls.components.part import Part, errors_named
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.components.rows import flag_unreadable
from pyomo_mjls.components.shared import SharedBlock
from pyomo_mjls.conic.stagewise import coverage, is_stagewise, refuse_options
from pyomo_mjls.control.stagewise import spectral_radius
from pyomo_mjls.problem.reading.symbols import is_symbol
from pyomo_mjls.problem.signals.describing import EntryLabel
from pyomo_mjls.solvers.blocks import Level, Notes, Recomputed
from pyomo_mjls.specifications.base import Specification
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.entrywise import Entrywise
from pyomo_mjls.specifications.finding import Finding, label_of
from pyomo_mjls.specifications.scalar import Scalar

RESIZED = 4.0
"""A specification is expanded again once its Params have changed a size by this factor."""


@dataclass(frozen=True, eq=False)
class _Reference:
    """Holds the components that the block must not adopt: its policy, and the model of that."""

    policy: PolicyPart
    model: Any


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
    _shared: SharedBlock | None = None

    @classmethod
    def is_single_valued(cls, keyword: str) -> bool:
        is_number = keyword == "bound" and issubclass(cls.kind, Scalar)
        return is_number or super().is_single_valued(keyword)

    def build(self, *, policy: Any, uncertainty: Any = None, **keywords: Any) -> None:
        self._reference = _Reference(self._checked(policy), list(ancestry(policy))[-1])
        self._policies = policy.design.policies.over(uncertainty)
        refuse_options(type(self).__qualname__.partition(".")[0], self._policies, self.kind.honours)
        read = self.kind.read(self._policies, **keywords)
        bounds = {name: declare_bound(self, name, bound) for name, bound in read.bounds.items()}
        self._specification = replace(read, bounds=bounds)
        self._limits = Limits(self, bounds, equal_keys(bounds) if read.takes_equalities else None)
        policy.design.levels.extend(limit.level for limit in list(self._limits)[:1])
        self._expand()
        policy.design.kinds.append(self.kind)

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
        for_ever = self._policies.information.for_ever  # no run of finite length shows its mean
        findings = self._check(shared, thorough=True, sampled=not for_ever)
        described = self.describe([finding.key for finding in findings])
        radius = spectral_radius(self.policy.controller()) if for_ever else None
        return [
            replace(f, entry=entry, spectral_radius=radius)
            for f, (_, entry) in zip(findings, described, strict=True)
        ]

    def recompute(self, shared: dict[Any, Any], *, thorough: bool = False) -> list[Recomputed]:
        if not self.cones.active:
            return []
        return [
            Recomputed(
                f"{self.name} {finding.label}".rstrip(),
                finding.excess(finding.certified),
                finding.excess(finding.attained),
                self._limits.certified_levels(finding),
            )
            for finding in self._check(shared, thorough=thorough, sampled=False)
            if self._limits.is_active(finding)
        ]

    def refresh(self) -> None:
        self._require_policy()
        bounds = self._specification.bounds
        with errors_named(self.name):
            for name, bound in bounds.items():
                if bound.is_matrix and not hasattr(self, "symmetry"):
                    symmetric_matrix(
                        name, np.fromiter(bound.entries.values(), object).reshape(bound.shape)
                    )
            if self._limits.equal and (equal := equal_keys(bounds)) != self._limits.equal:
                self._limits = Limits(self, bounds, equal)
                self._expand()
            self._resize()

    def loosen(self) -> list[Slack]:
        """Let each bound give way by a new Var. This is done to a copy of a model."""
        if self._limits.equal:
            # An equality also forbids any response to ζ, which no shift of its value would allow.
            self._limits = Limits(self, self._specification.bounds, equal=[])
            self._expand()
        slacks = self._limits.loosen(self, self._specification.sizes(self._policies))
        self._specification = replace(self._specification, bounds=self._limits.bounds)
        return slacks

    def describe(self, keys: Sequence[tuple[str, Any]]) -> list[tuple[str, EntryLabel | None]]:
        """Return, for the keys of some findings or slacks, a label and the entry that is meant."""
        spec = self._specification
        entries = spec.signal.entry_labels() if isinstance(spec, Entrywise) else []
        return [(label_of(name, k), None if k is None else entries[k]) for name, k in keys]

    def solver_notes(self) -> Notes:
        levels = tuple(Level(limit.level, limit.sign) for limit in self._limits)
        hint = " ".join(self.policy.design.policies.remedies()) or None
        caveat, is_chain = self._policies.caveat(), is_stagewise(self._policies)
        return Notes(self._definitions(), self.cones, levels, caveat, hint, is_chain)

    def summary(self) -> list[str]:
        return [
            f"{self.kind.inequality} for every ζ, under {self.policy.name}",
            f"{'Exact' if self.exact else 'Only sufficient'}: {self._contents}",
            *([coverage(self._policies)] if self._policies.information.for_ever else []),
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

    def _require_policy(self) -> None:
        above = list(ancestry(self.policy))
        if (
            not any(block is self._reference.model for block in above)
            and above[-1] is not list(ancestry(self))[-1]
        ):
            raise ValueError(
                f"{self.name}: its policy must be on the model, but has been deleted or replaced. "
                "Delete this specification too, and add it again with the new policy."
            )

    def _check(self, shared: dict[Any, Any], **effort: bool) -> list[Finding]:
        self._require_policy()
        if (key := (self._policies, *effort.items())) not in shared:
            controller = self.policy.controller()
            if self._policies is not self.policy.design.policies:
                controller = controller.over(self._policies.uncertainty)
            shared[key] = Candidate(controller, present_value, is_fixed, guess, **effort)
        with errors_named(self.name):
            return self._specification.check(self._policies, shared[key])

    def _definitions(self) -> tuple[Any, ...]:
        shared = () if self._shared is None else (self._shared.block,)
        return self.policy.design.definitions + shared

    def _present_guesses(self) -> list[float]:
        plant, bounds = self._policies.system, self._specification.bounds.values()
        symbols = [x for a in (plant.x0, plant.drift) if a.dtype == object for x in a.flat]
        symbols += [*self._offsets, *(x for bound in bounds for x in bound.entries.values())]
        return [guess(symbol) for symbol in {id(x): x for x in symbols if is_symbol(x)}.values()]

    def _expand(self) -> None:
        policy, policies, earlier = self.policy, self._policies, self._shared
        expansion = self._specification.expand(policies, self._limits.levels)
        self._shared, columns = None, policy.design.coordinates
        if (expansion.gains >= policies.size).any():
            self._shared = shared = SharedBlock.current(policy)
            shared.readers, columns = shared.readers + 1, shared.columns(policy)
        self._attach(expansion, columns)
        if earlier is not None:
            earlier.release(policy)
        for number, block in enumerate(self._definitions()):
            self._flavour.include(self.cones, f"shared_{number}", block)
        self.exact, self._sizes = expansion.exact, self._specification.sizes(policies)
        chances = np.append(policies.system.chain.transition, policies.system.chain.initial)
        rarest = 1.0 if self.kind.on_every_path else chances[chances > 0].min()
        flag_unreadable(self.cones.rows, self._sizes, rarest)
        levels = {id(limit.level) for limit in self._limits}
        self._offsets = tuple(x for x in expansion.symbols if id(x) not in levels)
        self._guesses = self._present_guesses()

    def _resize(self) -> None:
        """Expand again if Params have moved so far that the cones are out of scale."""
        design, guesses = self.policy.design, self._present_guesses()
        is_outdated = self._shared is not None and self._shared is not design.shared[-1]
        if guesses == self._guesses and not is_outdated:
            return
        self._policies.forget_sizes()
        ratios = self._specification.sizes(self._policies) / self._sizes
        if is_outdated or max(ratios.max(), 1 / ratios.min()) > RESIZED:
            if self._shared is not None and not is_outdated:
                design.policies.shared.forget()
                SharedBlock.begin(self.policy)
            self._expand()
        self._guesses = guesses

    def _dual(self, constraint: Any) -> float:
        for block in ancestry(self):
            duals = getattr(block, "dual", None)
            if isinstance(duals, ComponentMap) and constraint in duals:
                return duals[constraint]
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
