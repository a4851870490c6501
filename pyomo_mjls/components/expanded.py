"""A specification's cones on a model, kept up to date as the user edits the model.

To *expand* a specification is to turn it into cones on the policy's gains, in the sub-block
``cones``. They keep each worst case within a Var ``level``, which a constraint ``limit`` compares
with the bound. Most edits need no new cones, but these do:

- Params have moved so far that the cones are badly scaled. The scaling rests on *guesses*, which
  are plausible values of the user's Pyomo expressions (the *symbols*).
- The lower and the upper *end* of an entry, which share one equality if they are the same, have
  become equal or unequal.
- The block was copied without its policy, or the policy has rebuilt its *envelopes*: the rows that
  its limits on every mode path share. The recursion of a state feedback's moments counts as such.

The package's own solvers call `refresh` before each solve. *Stock* solvers, those that come with
Pyomo, do not. For them, checks run when they ask whether the block is active, and read its rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from pyomo.core import Model

from pyomo_mjls.components.expressions import distinct_symbols, guess
from pyomo_mjls.components.flavours import (
    ancestry,
    flavour_of,
    is_transformed,
    mixed_flavours,
    root_of,
)
from pyomo_mjls.components.limits import (
    Limit,
    Limits,
    Slack,
    declare_bound,
    equal_keys,
    require_symmetric,
)
from pyomo_mjls.components.part import Part, errors_named
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.components.rows import flag_bad_scaling, guard_rows
from pyomo_mjls.components.shared import SharedBlock, saved_policy
from pyomo_mjls.methods.choose import choose
from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.pyomo_internals import saved_block
from pyomo_mjls.scenario_tree.paths import rarest_chance
from pyomo_mjls.solvers.blocks import IncompleteModelError, is_switched_on
from pyomo_mjls.specifications.base import Levels, Specification
from pyomo_mjls.specifications.scalar import Scalar
from pyomo_mjls.support.interrupts import all_or_nothing

RESCALING_RATIO = 4.0
"""A specification is expanded again once its Params have changed a size by this factor.

The rows are right for any values of the Params, and only their scaling suffers.
"""


@dataclass(frozen=True, eq=False)
class _PolicyReference:
    """Holds the policy, and the model that it was on when the specification was built.

    A Pyomo block tries to adopt any component that is assigned to it, so these are wrapped.
    """

    policy: PolicyPart
    model: Any


class Requirement(NamedTuple):
    """A specification as plain data, and the set of ζ for which it must hold."""

    specification: Specification
    uncertainty: Uncertainty


class ExpandedSpecification(Part):
    """A block that expands a specification into cones, and again whenever those are out of date.

    Each change is all or nothing: after an error or Ctrl-C, the block and its policy are as before.

    Attributes
    ----------
    kind, _specification
        The class of the requirement, and the requirement itself as plain data.
    exact
        Whether the cones admit every policy that meets the requirement.
    _policies
        The class of policies, over this specification's set of disturbances ζ.
    _limits
        The levels and limits. Its ``equal`` lists the entries whose two ends share one equality, or
        is None if no entries can.
    _sizes
        Rough sizes of the bounded quantities, for which the present cones are scaled.
    _guesses
        The guesses at which those sizes were last found to fit.
    _stated_equal
        The entries for which the present cones state an equality.
    """

    kind: ClassVar[type[Specification]]
    exact: bool
    _shared: SharedBlock | None = None
    """The policy's block of envelopes that the cones read, if they read one."""
    _has_equalities = False
    """Whether some entry's ends share an equality. It is False while limits or cones are being
    replaced, so that `active` starts no second update."""

    def build(self, *, policy: Any, uncertainty: Any = None, **keywords: Any) -> None:
        """Check the keywords, declare the bounds with their levels and limits, and expand."""
        self._reference = _PolicyReference(self._checked_policy(policy), root_of(policy))
        self._policies = policy.design.policies.over(uncertainty)
        # Called only to raise if no design method takes the policy's options. The class may be a
        # nested one, such as RobustBound.Scalar, and the message uses the outer name.
        choose(self._policies, self.kind.quantity, type(self).__qualname__.partition(".")[0])
        read = self.kind.read(self._policies, **keywords)
        bounds = {name: declare_bound(self, name, bound) for name, bound in read.bounds.items()}
        self._specification = replace(read, bounds=bounds)
        self._limits = Limits(self, bounds, equal_keys(bounds) if read.takes_equalities else None)
        self._symbols = _symbols_of(self._specification)
        self._apply_atomically(self._expand_first)

    @property
    def active(self) -> bool:
        """Whether the block is active.

        Stock solvers never call `refresh`, but each asks this before it reads the block. So here
        an equality is stated anew if one of its ends was edited, or its limit was deactivated.
        """
        is_active = super().active  # type: ignore[misc]
        if is_active and self._has_equalities:
            self._update_equalities()
        return is_active

    @property
    def policy(self) -> PolicyPart:
        """The policy that is being specified."""
        return self._reference.policy

    @property
    def requirement(self) -> Requirement:
        """What the block asks, and for which set of ζ."""
        return Requirement(self._specification, self._policies.uncertainty)

    @property
    def levels(self) -> Levels:
        """The Vars within which the cones must keep the bounded quantities."""
        return self._limits.levels

    def refresh(self) -> None:
        """Bring the cones up to date with the user's edits, or raise if that cannot be done."""
        self._require_valid()
        # These differ if the block was copied without its policy, or the policy was refolded.
        if self._policies.shared is not self.policy.design.policies.shared:
            self._apply_atomically(self._join_policy)
        self._update_equalities()
        self._rescale()

    def is_on_model(self) -> bool:
        """Say whether the block is on a model: not deleted, by itself or with a block above it."""
        return isinstance(root_of(self), Model) or root_of(self) is root_of(self.policy)

    def is_in_force(self) -> bool:
        """Say whether the block is on a model, with no block above it switched off."""
        return self.is_on_model() and all(map(is_switched_on, ancestry(self)))

    def limits_in_force(self) -> list[Limit]:
        """Return the limits that a policy must meet at present: active, and with a finite bound."""
        if not (self.is_in_force() and self.cones.active):
            return []
        # A transformation of pyomo.gdp deactivates the constraints, and states copies of them.
        is_replaced = is_transformed(self)
        return [x for x in self._limits if (x.is_active or is_replaced) and not x.is_open]

    def loosen(self) -> list[Slack]:
        """Relax each bound by a new slack Var. `find_conflicts` does this to a copy of a model."""
        if self._limits.equal:
            # An equality forces the signal to be the same for every disturbance ζ, whatever its
            # value. Only two ends that move apart can relax that.
            self._restate(equal=[])
        self._limits.equal = None  # so that the ends are never merged again
        slacks = self._limits.loosen(self, self._specification.sizes(self._policies))
        self._specification = replace(self._specification, bounds=self._limits.bounds)
        return slacks

    def _replace_specification(self, specification: Specification) -> None:
        """Expand another specification with the same bounds."""

        def change() -> None:
            self._specification = specification
            self._expand()

        self._apply_atomically(change)

    def _checked_policy(self, policy: Any) -> PolicyPart:
        """Return the keyword ``policy``, if it is one built policy for the same kind of model."""
        if not isinstance(policy, PolicyPart):
            raise TypeError(
                f"policy must be an AffinePolicy or a StateFeedbackPolicy, but is "
                f"{type(policy).__name__}. Of an indexed policy, pass one member."
            )
        if flavour_of(policy) is not self._flavour:
            raise mixed_flavours("policy", flavour_of(policy))
        if not hasattr(policy, "design"):
            raise ValueError(
                "policy must have been built, but it is on no model or is declared later. "
                "Assign it to the model before its specifications."
            )
        return policy

    def _require_valid(self) -> None:
        """Raise if the model was changed in a way that no expansion can follow."""
        self._require_policy()
        if lost := self._limits.lost_bound():
            raise ValueError(
                f"{self.name}: {lost} must hold a number or an expression, but was emptied, "
                "deleted or replaced. Set its expr instead, to an infinity if it is to be open."
            )
        for name, bound in self._specification.bounds.items():
            if bound.is_matrix:
                with errors_named(self.name):
                    require_symmetric(name, bound)

    def _require_complete_for_stock_solver(self) -> None:
        """Raise if a stock solver would not see all the rows that state the specification."""
        if not self.is_in_force():  # the reader is then not a solver, but pprint or the like
            return
        self._require_valid()
        for number, block in enumerate(self._definitions()):
            is_included = hasattr(self.cones, f"shared_{number}")  # a reference that `_expand` made
            is_on_policy = self._flavour.parent(block) is self.policy
            is_active = all(above.active for above in ancestry(block))
            if not (is_included or (is_on_policy and is_active)):
                raise ValueError(
                    f"{self.name}: it needs rows of its policy that this solver would leave out, "
                    "as they are deactivated or gone. Activate the policy, or use 'mjls'."
                )

    def _require_policy(self) -> None:
        """Raise unless the policy is on the model that it was on at `build`, or on this block's."""
        is_in_place = any(block is self._reference.model for block in ancestry(self.policy))
        if not is_in_place and root_of(self.policy) is not root_of(self):
            raise IncompleteModelError(
                f"{self.name}: its policy must be on the model, but has been deleted or replaced. "
                "Delete this specification too, and add it again with the new policy."
            )

    def _definitions(self) -> tuple[Any, ...]:
        """Return the policy's sub-blocks whose rows define Vars that the cones use."""
        shared = () if self._shared is None else (self._shared.block,)
        return (*self.policy.design.definitions, *shared)

    def _present_guesses(self) -> list[float]:
        """Return a guess of each symbol in the plant and in the specification, as Params stand."""
        return self.policy.design.guesses() + [guess(symbol) for symbol in self._symbols]

    def _apply_atomically(self, change: Callable[[], None]) -> None:
        """Change the block and its policy. After an error or Ctrl-C, both are as they were."""
        all_or_nothing(change, saved_block(self), *saved_policy(self.policy))

    def _expand_first(self) -> None:
        """Register with the policy and expand, with sizes that fit the present Params."""
        # Params may have moved since earlier specifications of the policy estimated its sizes.
        if guesses := self.policy.design.guesses():
            self._policies.forget_sizes()
            shared = SharedBlock.current(self.policy)
            if shared is not None and shared.guesses != guesses:
                self._policies.shared.forget()  # so that the envelopes are built anew
        self._register()
        self._expand()

    def _join_policy(self) -> None:
        """Become one more specification of the policy as it now is, with cones on its gains."""
        self._policies = self.policy.design.policies.over(self._policies.uncertainty)
        self._shared = None
        self._expand_first()

    def _register(self) -> None:
        """Let the policy find this block, through its first level."""
        if limit := next(iter(self._limits), None):
            self.policy.design.levels.append((limit.level, limit.level_component))

    def _expand(self) -> None:
        """Put new cones in the place of any earlier ones."""
        self._replace_cones(self._build_cones)

    def _replace_cones(self, build: Callable[[], None]) -> None:
        """Have ``cones`` built anew, and record the state of the model that it fits."""
        self._has_equalities = False
        is_deactivated = hasattr(self, "cones") and not self.cones.active
        build()
        if is_deactivated:
            self.cones.deactivate()
        self._guesses = self._present_guesses()
        self._stated_equal = list(self._limits.levels.get("equal", ()))
        self._has_equalities = bool(self._limits.equal)

    def _build_cones(self) -> None:
        """Expand the specification, into ``cones`` and the policy's shared rows."""
        earlier = self._shared
        expansion = self._specification.expand(self._policies, self._limits.levels)

        reads_shared = self._policies.reads_shared(expansion)
        self._shared = shared = SharedBlock.acquire(self.policy) if reads_shared else None
        self._attach(
            expansion, shared.columns(self.policy) if shared else self.policy.design.coordinates
        )
        if earlier is not None:
            earlier.release(self.policy)
        # With these references, a stock solver finds the rows even if the policy is deactivated.
        for number, block in enumerate(self._definitions()):
            self._flavour.include(self.cones, f"shared_{number}", block)

        self.exact = expansion.exact
        self._sizes = self._specification.sizes(self._policies)
        # Make the rows warn a stock solver of extreme sizes or tiny probabilities, and raise if it
        # would miss rows. No probability enters the rows of a limit on every path.
        rarest = 1.0 if self.kind.on_every_path else rarest_chance(self._policies.system.chain)
        flag_bad_scaling(self.cones.rows, self._sizes, rarest)
        guard_rows(self.cones.rows, self._require_complete_for_stock_solver)

    def _restate(self, equal: list[Any]) -> None:
        """Make new limits, with one equality for both ends of these entries, and cones to match."""
        self._has_equalities = False
        inactive = self._limits.inactive_ends()
        self._limits = Limits(self, self._limits.bounds, equal)
        self._limits.deactivate(inactive)
        self._register()
        self._expand()

    def _update_equalities(self) -> None:
        """Follow the edits of ends, and the limits that were deactivated or activated."""
        if self._limits.equal is None or self._limits.lost_bound() or is_transformed(self):
            return
        equal = self._limits.mergeable_keys()
        if set(equal) != set(self._limits.equal):
            self._apply_atomically(lambda: self._restate(equal))
        elif list(self._limits.levels["equal"]) != self._stated_equal:
            # The limits stand, but one was switched on or off, and its rows must follow.
            self._apply_atomically(self._expand)

    def _rescale(self) -> None:
        """Expand again if Params have moved so far that the cones are out of scale."""
        guesses = self._present_guesses()
        if self._shared is not None and self._shared is not SharedBlock.current(self.policy):
            # Another specification has begun new envelopes, so this one moves to them.
            self._policies.forget_sizes()
            self._apply_atomically(self._expand)
        elif guesses != self._guesses:
            self._policies.forget_sizes()
            if self._is_out_of_scale():
                self._apply_atomically(self._expand_with_new_envelopes)
            self._guesses = guesses

    def _is_out_of_scale(self) -> bool:
        """Say whether the bounded quantities have sizes far from those that the cones expect."""
        ratios = self._specification.sizes(self._policies) / self._sizes
        return max(ratios.max(), 1 / ratios.min()) > RESCALING_RATIO

    def _expand_with_new_envelopes(self) -> None:
        """Expand again, and rebuild any envelopes that the cones read, whose scale is outdated."""
        if self._shared is not None:
            self._policies.shared.forget()
        self._expand()


def _symbols_of(specification: Any) -> list[Any]:
    """Return the Pyomo expressions in a specification's bounds, and in its form or signal."""
    found = [end for bound in specification.bounds.values() for end in bound.entries.values()]

    def record(symbol: Any) -> float:
        found.append(symbol)
        return 0.0

    subject = specification.form if isinstance(specification, Scalar) else specification.signal
    subject.with_values(record)  # which calls it on each symbol
    return distinct_symbols(found)
