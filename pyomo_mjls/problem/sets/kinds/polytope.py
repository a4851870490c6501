"""Polytopes: the `Polytope` that users state, and the `Halfspaces` that it stands for.

`Halfspaces` implements the interface in `base.py`, for rows w = matrix @ x + offset and the set
U = {w ≤ 0}. The support function max y'w of U is zero for y ≥ 0, and infinite otherwise.
x is not the state: it is the uncertainty ζ = (z, d), or coordinates for it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.sets.definitions import Condition, Intervals
from pyomo_mjls.problem.sets.kinds.base import (
    ConeRows,
    EmptySetError,
    Equalities,
    GroupedRows,
    Inequalities,
)
from pyomo_mjls.problem.sets.kinds.stated import UncertaintySet
from pyomo_mjls.problem.sets.matrices import Sparse
from pyomo_mjls.problem.sets.tolerances import SMALLEST_WIDTH
from pyomo_mjls.support.linalg import Array, Mask


class Polytope(UncertaintySet):
    """The set signal ≤ upper, entry by entry.

    It need not be bounded by itself, as long as its intersection with the other sets is. It may
    be flat: two opposite inequalities state an equality.

    Parameters
    ----------
    signal : Signal of k entries, or a list of signals
        A signal of z and d. For a lower limit, negate both sides.
    upper : float or (k,) array_like
        For all of ``plant.d``, it may also be (n_d,) for every step alike, or (N, n_d).

    Examples
    --------
    Losses that are not negative, and add up to 3 at most:

    >>> from pyomo_mjls.problem import System, Uncertainty
    >>> plant = System(A=1, B=1, Bd=1, horizon=2)
    >>> losses = [Polytope(-plant.d, 0), Polytope(plant.d.sum(), 3)]
    >>> Uncertainty.of(plant, losses).centre.round(9)
    array([0., 1., 1.])
    """

    def __init__(self, signal: Any, upper: Any) -> None:
        super().__init__(signal, entrywise=True)
        upper = self._read_entrywise("upper", upper)
        # The set is kept twice: as plain intervals for the audit, and as rows for designs.
        self._add_intervals(self.signal, -np.inf, upper)
        self.rows.append(Halfspaces.below(self._rows(GroupedRows, self.signal), upper))


class Halfspaces(Inequalities, saved_as="halfspaces"):
    """w ≤ 0, with each row in a group of its own."""

    @classmethod
    def below(cls, rows: GroupedRows, upper: Array) -> Halfspaces:
        """Return the half-spaces rows ≤ upper.

        An offset smaller than `SMALLEST_WIDTH` is rounded to zero or to minus that, whichever makes
        the set larger.
        """
        offset = rows.offset - upper
        offset = np.where(abs(offset) < SMALLEST_WIDTH, -SMALLEST_WIDTH * (offset < 0), offset)
        return cls(rows.matrix, offset, np.arange(len(rows)), rows.source)

    def conditions(self) -> list[Condition]:
        return [
            Intervals(self.matrix, self.offset, np.full(len(self), -np.inf), np.zeros(len(self)))
        ]

    def excess(self, w: Array) -> Array:
        return w

    def max_step(self, direction: Array) -> Array:
        """The largest t with offset + t·direction ≤ 0."""
        return np.divide(
            -self.offset, direction, out=np.full(direction.shape, np.inf), where=direction > 0
        )

    def maximiser(self, y: Array) -> Array:
        """w = 0 maximises y'w wherever the maximum is finite."""
        return np.zeros_like(y)

    def cones(self) -> ConeRows:
        """-w ≥ 0, as rows over (1, w)."""
        return ConeRows.linear([sparse.csr_array((len(self), 1)), -sparse.eye_array(len(self))])

    def support_cones(self) -> tuple[Sparse, ConeRows]:
        """The support function is zero, under the condition y ≥ 0."""
        return sparse.csr_array((len(self), len(self))), ConeRows.linear(
            [sparse.eye_array(len(self))]
        )

    def faces(self) -> Sparse:
        """-w ≥ 0, as rows over (1, x)."""
        return -self.affine

    def simplified(self) -> list[GroupedRows]:
        if (violated := self.is_constant & (self.offset > 0)).any():
            raise EmptySetError(f"the known values lie outside {self.source[violated.argmax()]}")
        return [self.take(~self.is_constant)]

    def face(self, w: Array, active: Mask) -> list[GroupedRows]:
        """The half-spaces that are `active` at a point become equalities."""
        return [self.take(~active), self.take(active).cast(Equalities)]
