"""What the specifications share that bound one number, computed from a form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.conic.policy import PolicyClass
from pyomo_mjls.control import WorstCase
from pyomo_mjls.problem import Form
from pyomo_mjls.problem.reading.arrays import Array, SymbolicArray
from pyomo_mjls.problem.reading.entries import boxed
from pyomo_mjls.problem.reading.symbols import symbolic_array
from pyomo_mjls.scenario_tree.readout import Readout
from pyomo_mjls.specifications.base import Bound, Candidate, Specification
from pyomo_mjls.specifications.finding import Finding


@dataclass(frozen=True, eq=False)
class Scalar(Specification):
    """A specification with the one bound "bound", whose key is None."""

    form: Form

    @property
    def bound(self) -> SymbolicArray:
        """The bound, as an array without axes."""
        return boxed(self.bounds["bound"].entries[None])

    def sizes(self, policy: PolicyClass) -> Array:
        squares, linear = Readout.of_form(self.form, policy.system)
        return np.array([policy.magnitudes.of_form(squares, linear, self.bound)])

    def findings(
        self, policy: PolicyClass, candidate: Candidate, worst: WorstCase
    ) -> list[Finding]:
        """Return the finding for the worst case of the bounded quantity."""
        bound = candidate.value(self.bound.item())
        return [Finding.of(("bound", None), bound, worst, self.sizes(policy)[0])]


def read_bound(bound: Any) -> dict[str, Bound]:
    """Return the keyword ``bound``, which is one number or expression, or None for a new Var."""
    if bound is not None:
        bound = symbolic_array("bound", bound)
        if bound.size != 1:
            raise ValueError(
                f"bound must be one number or expression, but has shape {bound.shape}. For "
                "several bounds, index the component and give a list, a dict or a rule."
            )
        bound = bound.item()
    return {"bound": Bound({None: bound})}
