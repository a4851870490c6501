"""The result of checking one inequality of a specification.

The worst case over the uncertain ζ is seldom known exactly, so it is enclosed: ``attained`` is the
value at some ζ of the set, and ``certified`` a bound that is proven for all of them. The inequality
is proven if the `excess` of ``certified`` is within the tolerance, and refuted if that of
``attained`` is not. `verify` and the solver base their verdicts on these.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.signals.describing import EntryLabel
from pyomo_mjls.specifications.tolerances import REFUTING_EXCESS
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.worst_case.result import WorstCase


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
        By how much the certificate can overstate the part that depends on ζ: the paper's Θ.
    size : float
        What a tolerance is relative to: the bound, the width between a lower and an upper bound, or
        how much the quantity varies.
    sign : int
        +1 for an upper bound, -1 for a lower.
    necessary : bool
        False if the specification can hold although this inequality fails, as a chance constraint
        can although Cantelli's condition fails.
    key : tuple
        The name of the bound, and the position of the entry or None.
    matrix : ndarray or None
        For a bound that is a matrix, a matrix M for which Cov ⪯ M is certified.
    entry
        The ``name`` and the ``time`` of the signal's entry, which print as "charge, t = 7".
    modes : tuple or None
        The mode path on which ``attained`` is reached, for a limit on every path.
    noise : (steps, n_e) array or None
        The e_t under which ``attained`` is reached, for such a limit on a system with a `Noise`.
    chain : MarkovChain or None
        The chain under which ``attained`` is reached, if the chain is uncertain.
    single_run : float or None
        For a bound on a mean, the furthest that the quantity was found to go in a single run.
    spectral_radius : float or None
        With an infinite horizon, that of the recursion for the closed loop's second moments.
    doubt : str or None
        Why nothing is certified, if a check failed or could not be made.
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
    entry: EntryLabel | None = None
    modes: tuple[Any, ...] | None = None
    chain: MarkovChain | None = None
    single_run: float | None = None
    spectral_radius: float | None = None
    doubt: str | None = None
    noise: Array | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, key: tuple[str, Any], bound: float, worst: WorstCase, size: float, sign: int = 1
    ) -> Finding:
        """Return the finding for the worst case of ``sign`` times the bounded quantity."""
        return cls(
            label=label_of(*key),
            bound=bound,
            certified=sign * worst.certified,
            attained=sign * worst.attained,
            zeta=worst.zeta,
            factor=worst.factor,
            size=size,
            sign=sign,
            key=key,
            modes=getattr(worst, "modes", None),
            noise=getattr(worst, "noise", None),
            chain=getattr(worst, "chain", None),
        )

    @classmethod
    def unchecked(cls, doubt: str) -> Finding:
        """Return the finding for a specification of which nothing could be computed."""
        return cls("", math.nan, math.inf, math.nan, np.empty(0), math.inf, math.nan, doubt=doubt)

    def doubted(self, doubt: str) -> Finding:
        """Return the finding without its certificate, and with the reason as its ``doubt``."""
        return replace(self, certified=self.sign * math.inf, factor=math.inf, doubt=doubt)

    def with_run(self, value: float, **where: Any) -> Finding:
        """Return the finding, given that ``sign`` times the quantity reaches `value` in simulation.

        For a statistic such as a mean, `value` is exact or a lower confidence bound, not that of a
        single run. A value that is worse than ``attained`` replaces it. If it also passes
        ``certified`` by mere round-off, ``certified`` moves to it. If by more, the certificate is
        withdrawn. `where` gives the ``zeta`` of the simulation, and its ``chain`` or ``modes``.
        """
        if not math.isfinite(value):
            return replace(self.doubted("The running controller overflows."), attained=math.nan)
        if not value > self.sign * self.attained:
            return self
        beyond = self.excess(self.sign * value) - self.excess(self.certified)
        if beyond > REFUTING_EXCESS:
            corrected = self.doubted("The running controller does worse than was certified.")
        else:
            certified = np.maximum(value, self.sign * self.certified)
            corrected = replace(self, certified=self.sign * float(certified))
        return replace(corrected, attained=self.sign * value, **where)

    def excess(self, value: float) -> float:
        """Return sign · (value - bound) / size, which is positive for a violation.

        It is NaN unless the value and the size are finite. NaN fails both ``excess <= tolerance``
        and ``excess > tolerance``, so such a value neither proves the inequality nor refutes it.
        """
        if not (math.isfinite(value) and math.isfinite(self.size)):
            return math.nan
        # Below the least normal number, round-off is no longer relative.
        size = max(float(self.size), sys.float_info.min)
        return self.sign * (float(value) - float(self.bound)) / size

    def severity(self, value: float) -> float:
        """Return the `excess` as a key for sorting, in which NaN is the worst."""
        excess = self.excess(value)
        return math.inf if math.isnan(excess) else excess


def label_of(name: str, position: int | None) -> str:
    """Return what tells one inequality from the others of its specification."""
    return "" if position is None else f"{name}[{position}]"
