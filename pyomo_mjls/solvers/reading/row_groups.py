"""Groups of rows that lie in one cone, with the components that they came from."""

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
    """A membership, the variables of its columns, and the component that it came from."""

    membership: Membership
    variables: Sequence[Any]
    source: Any

    def __len__(self) -> int:
        return len(self.membership.offset)

    def component(self, row: int) -> Any:
        """Return the component that a row came from."""
        return self.source

    def duals(self, y: Vector, values: Vector) -> Duals:
        """Pair components with their duals, given the rows' multipliers and values."""
        return [(self.source, tuple(y.tolist()))]


@dataclass(frozen=True, eq=False)
class LinearGroup(RowGroup):
    """Linear rows, each from its own entry of `source`. An upper bound has the sign -1."""

    signs: Vector

    def component(self, row: int) -> Any:
        return self.source[row]

    def duals(self, y: Vector, values: Vector) -> Duals:
        return zip(self.source, (self.signs * y).tolist(), strict=True)


@dataclass(frozen=True, eq=False)
class SparseGroup(RowGroup):
    """The rows of a `SparseRows` that have the given `numbers`."""

    numbers: Indices

    def component(self, row: int) -> Any:
        return self.source[int(self.numbers[row])]

    def duals(self, y: Vector, values: Vector) -> Duals:
        return zip(map(self.source.__getitem__, self.numbers.tolist()), y.tolist(), strict=True)


@dataclass(frozen=True, eq=False)
class NonlinearGroup(RowGroup):
    """The cone of one non-linear inequality.

    Its bound shifts the first row, unless the constraint is the cone's inequality `squared`.
    """

    sign: float
    squared: bool = False

    def duals(self, y: Vector, values: Vector) -> Duals:
        if not self.squared:
            return [(self.source, self.sign * float(y[0]))]
        # y is the multiplier times the gradient of the squared inequality, which is 0 at the apex.
        heads = slice(2 if self.membership.cone is Cone.ROTATED else 1)
        slope = 2 * float(values[heads].sum())
        return [(self.source, self.sign * float(y[heads].sum()) / slope if slope > 0 else math.nan)]
