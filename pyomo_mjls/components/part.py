"""What our components have in common, whichever of Pyomo's two layers they are made for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.components.attach import attach
from pyomo_mjls.components.expressions import require_linear
from pyomo_mjls.components.flavours import Flavour, flavour_of
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.solvers.blocks import ExpandedBlock
from pyomo_mjls.specifications.finding import Finding


class Part(ExpandedBlock):
    """The content of one block. It is mixed into a block class of either flavour."""

    name: str
    cones: Any

    @classmethod
    def is_single_valued(cls, keyword: str) -> bool:
        """Say whether a list for this keyword can only mean one value for each member."""
        return keyword in ("policy", "form", "system", "memory", "baseline")

    @property
    def _flavour(self) -> Flavour:
        return flavour_of(self)

    def build(self, *args: Any, **keywords: Any) -> None:
        """Check the keywords and fill the block."""
        raise NotImplementedError

    def findings(self, shared: dict[Any, Any]) -> list[Finding]:
        """Check each inequality at the present values. `shared` is as for `recompute`."""
        return []

    def summary(self) -> list[str]:
        """Return a few lines that say what the block holds."""
        raise NotImplementedError

    def _attach(self, expansion: Expansion, gains: Sequence[Any] = ()) -> None:
        """Put an expansion's cones in the sub-block ``cones``."""
        flavour = self._flavour
        require_linear("x0, drift or a signal", np.fromiter(expansion.symbols, object), flavour)
        flavour.put(self, "cones", flavour.block())
        # The cones' coefficients are plain numbers. So an expression enters through a Var that an
        # ordinary constraint equates to it, and its Params are read afresh at each solve.
        columns = list(expansion.symbols)
        expressions = [i for i, symbol in enumerate(columns) if not symbol.is_variable_type()]
        if expressions:
            self.cones.known = known = flavour.variables(expressions)
            self.cones.definition = flavour.constraints(
                {i: known[i] - columns[i] == 0 for i in expressions}
            )
            for i in expressions:
                columns[i] = known[i]
        self.cones.rows = flavour.block()
        variables = [*map(gains.__getitem__, expansion.gains.tolist()), *columns]
        attach(self.cones.rows, variables, expansion.n_auxiliary, expansion.memberships)
        self._contents = _describe(expansion)


@contextmanager
def errors_named(name: str) -> Iterator[None]:
    """Begin the message of each error about input with the name of a component."""
    try:
        yield
    except (ValueError, TypeError, LookupError) as error:
        if len(error.args) == 1:
            error.args = (f"{name}: {error.args[0]}",)
        raise


def _describe(expansion: Expansion) -> str:
    parts = []
    for cone in Cone:
        sizes = [len(part.offset) for part in expansion.memberships if part.cone is cone]
        if sizes and cone in (Cone.ZERO, Cone.NONNEGATIVE):
            parts.append(
                f"{sum(sizes)} linear {'equalities' if cone is Cone.ZERO else 'inequalities'}"
            )
        elif sizes:
            parts.append(f"{len(sizes)} {cone.value} cone{'s' * (len(sizes) > 1)}")
    return ", ".join([*parts, f"{expansion.n_auxiliary} auxiliary variables"])
