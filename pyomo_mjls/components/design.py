"""A class of policies joined to its Pyomo Vars, and the controller that their values give.

A class of policies numbers its free gains, or for a state feedback its moments, and knows no Pyomo.
`Design` adds a Var for each number. A policy's block keeps it as ``design``, and its specifications
register there.

Pyomo does not record whether a model was solved. That is read here from the *levels*: the Vars by
which specifications bound their worst cases, which have no value until a solve. `last_change` gives
the time at which Vars were last set, so a level no older than the gains shows that they are still
the solver's. A gain is *idle* if it multiplies an output that is always zero.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from pyomo_mjls.components.expressions import distinct_symbols, guess, present_value
from pyomo_mjls.components.flavours import ancestry
from pyomo_mjls.components.part import Part
from pyomo_mjls.control import Controller, StateFeedbackController
from pyomo_mjls.policies.affine import ABSENT, PolicyClass
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.policies.state_feedback.gains import Gains, solved_gains
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.pyomo_internals import last_change, overwrite_values
from pyomo_mjls.solvers.blocks import IncompleteModelError
from pyomo_mjls.solvers.reading.constraints import variables_in
from pyomo_mjls.solvers.reading.unread import (
    admissible_value,
    fill_missing_values,
    nearest_value,
    needs_value,
)
from pyomo_mjls.support.linalg import Array

_NOT_SOLVED = (
    "the gains have no values, so the model has not been solved. Solve it, and check that the "
    "result is optimal, before asking for a controller."
)


@dataclass(frozen=True, eq=False)
class Design:
    """A class of policies, with a Var for each of its numbers."""

    policies: Policies
    variables: list[Any]
    coordinates: list[Any]
    """The Vars in which specifications are stated.

    They are `variables`, such as h and H, unless the policy changes variables so that solvers
    get better numbers. Then variables = M coordinates + b.
    """
    definitions: list[Any] = field(default_factory=list)
    """The blocks whose rows all specifications need, such as those that define `variables`."""
    levels: list[tuple[Any, Any]] = field(default_factory=list)
    """A pair for each specification that was ever built: one level, and its Var component.

    Pyomo's links to parents are weak, so a level leads to its block without keeping a deleted block
    alive. If a level has a value there has been a solve, even one that needed no gain.
    """
    shared: list[Any] = field(default_factory=list)
    """The `SharedBlock` objects, which hold rows that several specifications use."""
    was_solved: bool = False
    """In a copy of a model: whether a deleted specification, which it lacks, showed a solve."""
    earlier_motion: Array = field(init=False)
    """How far each state moved in the steps that led to x0. A receding horizon fills it in.

    Violations are measured against it, so that tolerances do not vanish as a loop comes to rest.
    """

    def __post_init__(self) -> None:
        object.__setattr__(self, "earlier_motion", np.zeros(self.policies.system.n_x))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the levels of deleted specifications, whose remains Pyomo cannot copy."""
        kept = []
        was_solved = self.was_solved
        gains_changed = last_change(self.variables)
        for level, component in self.levels:
            specification = self._specification_of(level)
            if specification is not None and specification.is_on_model():
                kept.append((level, component))
            elif level.value is not None and last_change([level]) >= gains_changed:
                was_solved = True
        return vars(self) | {"levels": kept, "was_solved": was_solved}

    def symbols(self) -> list[Any]:
        """Return the Pyomo expressions in x0 and drift."""
        system = self.policies.system
        arrays = [array for array in (system.x0, system.drift) if array.dtype == object]
        return distinct_symbols(entry for array in arrays for entry in array.flat)

    def guesses(self) -> list[float]:
        """Return a plausible value of each of the `symbols`, at the present Params."""
        return [guess(symbol) for symbol in self.symbols()]

    def specifications(self) -> list[Any]:
        """Return the blocks of the specifications that still exist, active or not."""
        blocks = (self._specification_of(level) for level, _ in self.levels)
        return list({id(block): block for block in blocks if block is not None}.values())

    def _is_solved(self, gains_changed: int) -> bool:
        """Say whether a solver has chosen the gains, which were last set at time `gains_changed`.

        Any level with a value shows that. One whose specification is deactivated or deleted counts
        only until a gain is changed.
        """
        for level, _ in self.levels:
            if level.value is None:
                continue
            if last_change([level]) >= gains_changed:
                return True
            specification = self._specification_of(level)
            if specification is not None and specification.is_in_force():
                return True
        return self.was_solved

    def _specification_of(self, level: Any) -> Any:
        """Return the block that holds a level, or None if it is gone or is another policy's."""
        block: Any = next((above for above in ancestry(level) if isinstance(above, Part)), None)
        # A copy of a policy still lists the levels that were not copied along with it.
        return block if block is not None and block.policy.design is self else None


class SweptGains(float):
    """The number 1, with the gains that Riccati sweeps have found attached to it.

    As the value of one Var, the gains are tried, loaded, put back, copied and pickled like any
    other part of a solution. A Var for each would take longer to make than the gains take to find.
    """

    gains: Gains

    @classmethod
    def of(cls, gains: Gains) -> SweptGains:
        """Attach some gains."""
        value = cls(1.0)
        value.gains = gains
        return value


@dataclass(frozen=True, eq=False)
class MomentDesign(Design):
    """A class of state feedbacks. Its `variables` are the moments, once cones are built."""

    policies: StateFeedbackClass
    swept: Any = None
    """The Var that says which route solved last. It is `SweptGains`, or 0 after the cones."""

    def controller(self) -> StateFeedbackController:
        """Return the policy of the last solve, or raise if there was none."""
        gains = self._gains()
        fill_missing_values(variables_in(self.symbols()))
        return StateFeedbackController.of_design(self.policies, present_value, gains)

    def _gains(self) -> Gains:
        """Return the gains that sweeps found, or else those that attain the solved moments.

        A moment that no constraint read has no value, and counts as zero.
        """
        if isinstance(self.swept.value, SweptGains):
            return self.swept.value.gains
        if self.swept.value:  # the number has passed through a file
            raise IncompleteModelError(
                "the model was solved by Riccati sweeps, whose gains a results file does not hold. "
                "Solve it again, and keep the gains with controller().save(path)."
            )
        if not (self.variables and self._is_solved(last_change(self.variables))):
            raise IncompleteModelError(_NOT_SOLVED)
        moments = np.array([variable.value or 0.0 for variable in self.variables])
        return solved_gains(self.policies.estimated, self.policies.unknowns, moments)


@dataclass(frozen=True, eq=False)
class AffineDesign(Design):
    """A class of affine policies, with the Var of each free gain."""

    policies: PolicyClass

    def controller(self) -> Controller:
        """Return the policy with the present values of its Vars.

        A gain without a value counts as the number nearest to zero that it may take. In a solved
        model, a Var in x0 or drift that no constraint read is given such a value. This raises if
        there was no solve and the user has given the gains no values either.
        """
        gains_changed = last_change(self.variables)
        is_solved = self._is_solved(gains_changed)
        if is_solved:
            fill_missing_values(variables_in(self.symbols()))
            # Pyomo's own solvers leave an idle gain at its initial zero, whatever its bounds.
            idle = [self.variables[number] for number in self.policies.idle().tolist()]
            overwrite_values([(gain, admissible_value(gain)) for gain in idle if needs_value(gain)])
        elif not self._has_given_gains():
            raise IncompleteModelError(_NOT_SOLVED)
        values = [nearest_value(v, 0.0) if v.value is None else v.value for v in self.variables]
        undetermined = self._undetermined_windows() if is_solved else []
        return Controller.of_design(
            self.policies,
            present_value,
            self.policies.gains(values),
            undetermined,
            is_limited=self._meets_path_limits(gains_changed),
            offsets=self.policies.offsets(values),
        )

    def _has_given_gains(self) -> bool:
        """Say whether a gain that is neither fixed nor idle has a value, or no such gain exists."""
        needs_choice = np.array([not variable.fixed for variable in self.variables], bool)
        needs_choice[self.policies.idle()] = False
        has_value = (gain.value is not None for gain in compress(self.variables, needs_choice))
        return not needs_choice.any() or any(has_value)

    def _undetermined_windows(self) -> list[Key]:
        """Return each (time, recent modes) so improbable that a solver's gains are arbitrary.

        Those whose gains the user has all fixed are left out. ABSENT marks an entry of [h H] that
        has no Var.
        """
        return [
            key
            for key in self.policies.improbable()
            if self.policies.folding  # its offsets are no part of the window's band
            or not all(
                self.variables[n].fixed for n in self.policies.numbers[key].flat if n != ABSENT
            )
        ]

    def _meets_path_limits(self, gains_changed: int) -> bool:
        """Say whether limits on every mode path are in force, and the gains were chosen under all.

        A *limit* is the constraint that keeps a level within its bound. Limits on every path bind
        the gains of a path however improbable it is, so those gains are not arbitrary.
        """
        limits = [
            limit
            for specification in self.specifications()
            if specification.kind.on_every_path
            for limit in specification.limits_in_force()
        ]
        return bool(limits) and all(
            last_change([limit.level]) >= gains_changed and limit.is_met() for limit in limits
        )
