"""Groups of rows that lie in one cone, with the Pyomo components that they came from.

`translate` stacks the groups into one conic problem. Afterwards they lead back from a row to its
component, to name it in a message and to give it its dual. Pyomo's dual is the derivative of the
optimum by the constraint's bound, while the solver's multiplier y of a row is minus the derivative
by the row's offset. Each kind of group knows how its offsets depend on the bounds.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.standard_form import Indices, Vector

Duals = Iterable[tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class RowGroup:
    """The rows ``matrix @ variables + offset ∈ cone`` of the component `source`.

    `membership` holds the matrix, the offset and the cone. This base class serves a constraint from
    ``pyomo.kernel.conic``, whose dual is the tuple of its rows' multipliers.
    """

    membership: Membership
    variables: Sequence[Any]
    source: Any

    def __len__(self) -> int:
        return len(self.membership.offset)

    def component(self, row: int) -> Any:
        """Return the component that a row came from."""
        return self.source

    def duals(self, y: Vector, values: Vector) -> Duals:
        """Pair components with their duals, given each row's multiplier y and value A x + b."""
        return [(self.source, tuple(y.tolist()))]


@dataclass(frozen=True, eq=False)
class LinearGroup(RowGroup):
    """Linear rows ``signs[i] * (body - bound)``, where row i comes from ``source[i]``.

    The sign is -1 for an upper bound, and 1 for a lower bound or an equality.
    """

    signs: Vector

    def component(self, row: int) -> Any:
        return self.source[row]

    def duals(self, y: Vector, values: Vector) -> Duals:
        return zip(self.source, (self.signs * y).tolist(), strict=True)


@dataclass(frozen=True, eq=False)
class SparseGroup(RowGroup):
    """Linear rows from a `SparseRows` container: row i is the constraint ``source[numbers[i]]``."""

    numbers: Indices

    def component(self, row: int) -> Any:
        return self.source[int(self.numbers[row])]

    def duals(self, y: Vector, values: Vector) -> Duals:
        return zip(map(self.source.__getitem__, self.numbers.tolist()), y.tolist(), strict=True)


@dataclass(frozen=True, eq=False)
class StandInGroup(RowGroup):
    """Rows that a solver puts in the place of the cones of the block `source`.

    They are no constraints of the model, and so give it no duals.
    """

    def duals(self, y: Vector, values: Vector) -> Duals:
        return []


@dataclass(frozen=True, eq=False)
class NonlinearGroup(RowGroup):
    """The second-order cone that stands for one non-linear inequality.

    Attributes
    ----------
    sign
        -1 if the inequality is an upper bound, and 1 if it is a lower bound.
    squared
        Whether the inequality was written as g = t² - ‖w‖² ≥ 0 or g = 2 u v - ‖w‖² ≥ 0, for the
        rows (t, w) or (u, v, w). Otherwise its bound enters the first row alone, as
        ``-sign * bound``.
    """

    sign: float
    squared: bool = False

    def duals(self, y: Vector, values: Vector) -> Duals:
        if not self.squared:
            return [(self.source, self.sign * float(y[0]))]
        # y = λ ∇g for the multiplier λ of g ≥ 0. The heads are the rows t or (u, v). Summed
        # over them, ∇g is 2 t or 2 (u + v). At the cone's apex ∇g = 0, and λ is not defined.
        heads = slice(2 if self.membership.cone is Cone.ROTATED else 1)
        slope = 2 * float(values[heads].sum())
        return [(self.source, self.sign * float(y[heads].sum()) / slope if slope > 0 else math.nan)]
