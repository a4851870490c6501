"""A specification whose cones are built only when a solver or a writer needs them.

The cones of a state feedback grow with the fourth power of its states, and Riccati sweeps do
without them. So wherever its specification would expand, it gets a *placeholder* for its sub-block
``cones``: one row that raises an error when it is read.

The package's own solvers and writers replace that through `build_deferred`. *Stock* solvers, those
that come with Pyomo, cause the same by asking the block or its policy for Vars or constraints. So
no solver can overlook the specification: it finds the cones, or else the error.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.components.expanded import ExpandedSpecification
from pyomo_mjls.components.rows import guard_rows
from pyomo_mjls.components.state_feedback import StateFeedbackPart
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.policies.capacity import excess_of_moments
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.support.errors import ModelTooLargeError
from pyomo_mjls.support.interrupts import paused_collection

_NEVER = Membership(Cone.NONNEGATIVE, sparse.csr_array((1, 0)), np.array([-1.0]))
_PLACEHOLDER = Expansion(np.zeros(0, np.intp), (), 0, (_NEVER,), exact=False)
"""The row -1 ≥ 0, which admits no policy."""


class DeferredSpecification(ExpandedSpecification):
    """An expanded specification that puts off its cones, if its policy is a state feedback."""

    _is_waiting = False
    """Whether ``cones`` is a placeholder."""

    def build_deferred(self) -> None:
        if self._is_waiting and self.cones.active:
            self._require_room()
            with paused_collection():
                self._apply_atomically(self._build_waiting_cones)

    def before_reading(self) -> None:
        if self._is_waiting:
            self.build_for_stock_solver()
            self.policy.before_reading()

    def build_for_stock_solver(self) -> None:
        """Build the cones if they are in force and fit. If they do not, the placeholder says so."""
        if self._is_waiting and self.is_in_force() and not self._excess():
            self.refresh()
            self.build_deferred()

    def _expand(self) -> None:
        if isinstance(self.policy, StateFeedbackPart):
            self.exact = self._specification.admit(self.policy.design.policies)
            self._replace_cones(self._put_placeholder)
        else:
            super()._expand()

    def _is_out_of_scale(self) -> bool:
        # A state feedback's cones always read its shared rows, so without those there were none.
        was_never_built = self._is_waiting and self._shared is None
        return not was_never_built and super()._is_out_of_scale()

    def _put_placeholder(self) -> None:
        self._attach(_PLACEHOLDER)
        guard_rows(self.cones.rows, self._refuse_placeholder)
        self._contents = "its cones are not built until a solver needs them"
        self._is_waiting = True

    def _build_waiting_cones(self) -> None:
        assert isinstance(self.policy, StateFeedbackPart)
        self._is_waiting = False
        self.policy.add_moments()
        self._replace_cones(self._build_cones)

    def _excess(self) -> str | None:
        return excess_of_moments(self._policies.system, self._policies.information)

    def _require_room(self) -> None:
        if excess := self._excess():
            raise ModelTooLargeError(
                f"{self.name}: {excess} Reduce one of those, or solve with 'mjls.riccati'."
            )

    def _refuse_placeholder(self) -> None:
        """Raise for a reader who has come to the placeholder."""
        self._require_room()
        raise UnsupportedModelError(
            f"'{self.name}' builds its cones when it is first asked for its active constraints, "
            "but this reader had listed its sub-blocks before that, or came to them directly. "
            "Call model.collect_ctypes(active=True) first."
        )
