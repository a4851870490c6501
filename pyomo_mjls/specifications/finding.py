"""What a specification reports when its inequalities are checked."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_mjls.control import WorstCase
from pyomo_mjls.problem.reading.arrays import Array


@dataclass(frozen=True, eq=False)
class Finding:
    """One inequality of a specification, recomputed from a policy's numbers.

    Attributes
    ----------
    label : str
        Which inequality it is, if the specification has several.
    bound, certified, attained : float
        The true worst case lies between ``attained`` and ``certified``.
    zeta : ndarray
        The ζ at which ``attained`` is reached.
    factor : float
        Theorem 1's Θ: by how much the certificate can overstate the part that depends on ζ.
    size : float
        What a tolerance is relative to: the bound, the width between two ends, or the spread of
        the quantity.
    sign : int
        +1 for an upper bound, -1 for a lower.
    necessary : bool
        False if the specification can hold although this inequality fails.
    key : tuple
        The name of the bound, and the position of the entry or None.
    matrix : ndarray or None
        For a bound that is a matrix, a matrix that the covariance is certified not to pass.
    """

    label: str
    bound: float
    certified: float
    attained: float
    zeta: Array
    factor: float
    size: float
    sign: int = 1
    necessary: bool = True
    key: tuple[str, Any] = ("bound", None)
    matrix: Array | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, key: tuple[str, Any], bound: float, worst: WorstCase, size: float, sign: int = 1
    ) -> Finding:
        """Return the finding for the worst case of ``sign`` times the bounded quantity."""
        certified, attained = sign * worst.certified, sign * worst.attained
        figures = bound, certified, attained, worst.zeta, worst.factor, size, sign
        return cls(label_of(*key), *figures, key=key)

    def seen(self, value: float, zeta: Array) -> Finding:
        """Return the finding, given that ``sign`` times the quantity reaches a value at a ζ."""
        if value <= self.sign * self.attained:
            return self
        certified = self.sign * max(value, self.sign * self.certified)
        return replace(self, certified=certified, attained=self.sign * value, zeta=zeta)

    def excess(self, value: float) -> float:
        """Return by how much a value passes the bound, relative to its size."""
        return self.sign * (value - self.bound) / self.size


def label_of(name: str, position: int | None) -> str:
    """Return what tells one inequality from the others of its specification."""
    return "" if position is None else f"{name}[{position}]"
