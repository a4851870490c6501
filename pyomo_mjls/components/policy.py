"""What the blocks of all policies have in common, in ``pyomo.environ`` and ``pyomo.kernel`` alike.

A policy holds the Vars that decide a feedback law. It states no requirement: specifications do.
"""

from __future__ import annotations

from pyomo_mjls.components.design import Design
from pyomo_mjls.components.expressions import require_linear
from pyomo_mjls.components.flavours import is_in_disjunct
from pyomo_mjls.components.part import Part
from pyomo_mjls.control import AnyController
from pyomo_mjls.problem import System
from pyomo_mjls.pyomo_internals import restricted_positions
from pyomo_mjls.solvers.blocks import SolverNotes
from pyomo_mjls.solvers.reading.constraints import variables_in


class PolicyPart(Part):
    """One policy, of any kind."""

    design: Design

    @property
    def system(self) -> System:
        """The system. In a cloned model, its Pyomo expressions are the clone's."""
        return self.design.policies.system.stated

    @property
    def n_parameters(self) -> int:
        """The number of Vars that decide the policy: its gains, or on the cones its moments."""
        return self.design.policies.size

    def controller(self) -> AnyController:
        """Return the policy with the present values of its Vars, ready to run."""
        raise NotImplementedError

    def solver_notes(self) -> SolverNotes:
        """Tell the package's solvers which Vars need values, and which rows they may skip."""
        design = self.design
        # A bounded, fixed or integer gain needs an allowed value even if no row reads it.
        gains = [design.variables[number] for number in restricted_positions(design.variables)]
        # Our solvers read the rows that specifications share only on demand: if the notes of an
        # active specification name them. A transformation of pyomo.gdp replaces a specification in
        # a Disjunct by plain constraints without notes, so the rows must then always be read.
        is_read_in_disjunct = any(map(is_in_disjunct, design.specifications()))
        return SolverNotes(
            on_demand=() if is_read_in_disjunct else tuple(s.block for s in design.shared),
            variables=(*gains, *variables_in(design.symbols())),
        )

    def _require_linear_data(self, system: System) -> None:
        """Raise unless the Pyomo expressions in a system are linear, and of this block's layer."""
        require_linear("x0", system.x0, self._flavour)
        require_linear("drift", system.drift, self._flavour)
