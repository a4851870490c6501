"""What a worst-case analysis returns: an upper bound, and a value that is attained.

ζ is the uncertain vector, of the initial state and all disturbances. θ_t is the mode at time t.
"Theorem 1" is that of Kotsalis and Lan, on the tightness of the S-lemma.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.arrays import Frozen
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class WorstCase(Frozen):
    """The largest value of a quantity over the uncertainty set, enclosed from both sides.

    Attributes
    ----------
    certified : float
        An upper bound: no ζ in the set gives more, up to round-off. Where a solver helps to find
        it, the solver's answer is checked and its status is not trusted. It is infinite where a
        `quick` analysis left it out, or where it could not be computed.
    attained : float
        The exact value at `zeta`, and so a lower bound.
    zeta : (n_zeta,) array
        The worst member of the set that was found.
    factor : float
        How loose theory allows `certified` to be. It is 1 if the bound is exact, and infinite if
        theory says nothing. Otherwise it is the Θ of Theorem 1: the bound exceeds the value at
        the centre by at most Θ times as much as the true worst case does.
    chain : MarkovChain or None
        Where the chain is uncertain, the worst fixed chain that was found. `attained` is the
        value under it.
    """

    certified: float
    attained: float
    zeta: Array = field(repr=False)
    factor: float
    chain: MarkovChain | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        # `Frozen` stores arrays read-only.
        self._set(**vars(self))
        computed = math.isfinite(self.certified) and math.isfinite(self.attained)
        # Where the two meet, round-off may put them in either order.
        certified = max(self.certified, self.attained) if computed else math.inf
        self._set(certified=float(certified), attained=float(self.attained))

    @property
    def gap(self) -> float:
        """The width of the enclosure, ``certified - attained``."""
        return self.certified - self.attained


@dataclass(frozen=True, eq=False)
class WorstCovariance(WorstCase):
    """The `WorstCase` of a covariance against its bound.

    Attributes
    ----------
    covariance : (k, k) array
        The exact covariance at `zeta`, in the signal's own units.
    """

    covariance: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class WorstPath(WorstCase):
    """The `WorstCase` of an entry over the mode paths as well.

    Attributes
    ----------
    modes : tuple
        The label of θ_0..θ_{N-1} on the worst path that was found, for ``simulate(modes=)``.
    """

    modes: tuple[Hashable, ...] = field(repr=False)


def finite(response: Array) -> Array:
    """Return a response of the closed loop as it is, or raise if it has overflowed."""
    if not np.isfinite(response).all():
        raise OverflowError(
            "The closed loop's response overflows, so it has no worst case to report. Check "
            "for huge gains, stabilise the plant with a baseline, or shorten the horizon."
        )
    return response
