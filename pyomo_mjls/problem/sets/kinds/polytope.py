"""Polytopes, as intersections of half-spaces."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.definitions import LEAST, Condition, Intervals
from pyomo_mjls.problem.sets.kinds.base import Cones, EmptySetError, Equalities, Inequalities, Rows
from pyomo_mjls.problem.sets.kinds.stated import UncertaintySet
from pyomo_mjls.problem.sets.matrices import Mask, Sparse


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
        upper = self._entrywise("upper", upper)
        self._define_between(self.signal, -np.inf, upper)
        self.rows.append(Halfspaces.below(self._rows(Rows, self.signal), upper))


class Halfspaces(Inequalities, saved_as="halfspaces"):
    """w ≤ 0, with each row in a group of its own."""

    @classmethod
    def below(cls, rows: Rows, upper: Array) -> Halfspaces:
        """Return rows ≤ upper. A face that all but passes through zero moves outwards."""
        offset = rows.offset - upper
        offset = np.where(abs(offset) < LEAST, -LEAST * (offset < 0), offset)
        return cls(rows.matrix, offset, np.arange(len(rows)), rows.source)

    def conditions(self) -> list[Condition]:
        zeros = np.zeros(len(self))
        return [Intervals(self.matrix, self.offset, zeros - np.inf, zeros)]

    def excess(self, w: Array) -> Array:
        return w

    def reach(self, moves: Array) -> Array:
        return np.divide(-self.offset, moves, out=np.full(moves.shape, np.inf), where=moves > 0)

    def maximiser(self, y: Array) -> Array:
        return np.zeros_like(y)

    def cones(self) -> Cones:
        return Cones.linear([sparse.csr_array((len(self), 1)), -sparse.eye_array(len(self))])

    def support_cones(self) -> tuple[Sparse, Cones]:
        return sparse.csr_array((len(self), len(self))), Cones.linear([sparse.eye_array(len(self))])

    def faces(self) -> Sparse:
        return -self.affine

    def simplified(self) -> list[Rows]:
        if (broken := self.is_constant & (self.offset > 0)).any():
            raise EmptySetError(f"the known values lie outside {self.source[broken.argmax()]}")
        return [self.take(~self.is_constant)]

    def face(self, w: Array, touching: Mask) -> list[Rows]:
        return [self.take(~touching), self.take(touching).cast(Equalities)]
