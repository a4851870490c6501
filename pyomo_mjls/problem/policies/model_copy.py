"""The controller's own copy of the plant, which turns outputs into purified outputs.

The copy gets the same input u as the plant, so the *purified output* v, which is the measured y
less the copy's prediction, does not depend on u. A policy that is affine in v therefore gives a
trajectory that is affine in its gains, and a convex design. The running controller steps this
recursion, and designs read the dynamics of x - x̂ from it. The paper's copy starts from rest and
has no F, L or known terms. Here a fixed feedback F and observer L, the *baseline*, may be added.

The uncertainty ζ = (z, d_0..d_{N-1}) is the unknown part of x_0 and the disturbances. A *symbol* is
a Pyomo expression in x0 or drift. The copy *takes* a known term if it adds that term as the plant
does. A known term that it does not take is a *mismatch*, and shows in v.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.policies.errors import ErrorDynamics, Offsets
from pyomo_mjls.problem.reading.arrays import Frozen, SymbolicArray
from pyomo_mjls.problem.reading.entries import is_symbol, numeric_part
from pyomo_mjls.problem.reading.symbols import float_if_numeric, with_values
from pyomo_mjls.problem.sizes import state_sizes
from pyomo_mjls.support.linalg import Array, zero_if_cancelled
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF


@dataclass(frozen=True, eq=False, repr=False)
class ModelCopy(Frozen):
    """The recursion of a policy, with the matrices of time t and mode θ_t:

        x̂_0 = x0 + z_c
        v_t = y_t - C x̂_t - Dd d_c,t - bias
        u_t = F x̂_t + h_t + Σ_{i≤t} H_t,i v_i
        x̂_{t+1} = A x̂_t + B u_t + drift + Bd d_c,t + L v_t

    In the methods, ``estimate`` is x̂_t. Vectors are rows, so one call serves one run or a stack of
    them. ``one`` multiplies the offsets: a column (1, 0, .., 0) makes the stack an affine map,
    whose first row is the constant term.

    Attributes
    ----------
    system : System
        The plant, in its standard form.
    feedback, observer : arrays
        F of shape (N, m, n_u, n_x) and L of shape (N, m, n_x, n_y), for N times and m modes.
    x0, drift : arrays
        What the copy takes of the plant's x0 and drift.
    centre : array
        The value (z_c, d_c) that it takes for ζ.
    """

    system: System
    feedback: Array
    observer: Array
    x0: SymbolicArray
    drift: SymbolicArray
    centre: Array
    earlier: Any = 0.0
    """The value (n_y,) of each v_i with i < 0, which gains for an infinite horizon may read."""
    extra: Offsets | None = None
    """Further offsets, as a change of variables within a design. A running controller has none."""
    takes_bias: bool = True
    """Whether it takes the plant's `bias`, which a noise's mean adds to y."""

    def __post_init__(self) -> None:
        # All fields are set anew, which makes their arrays read-only.
        self._set(**vars(self) | {"earlier": self.earlier + np.zeros(self.system.n_y)})

    @classmethod
    def of(cls, system: System, F: Array, L: Array, centre: Array, purify: str) -> ModelCopy:
        """Return the copy that takes all that is known, or with purify="inputs" only the symbols.

        A gain times a symbol would not be linear, so no symbol may show in v.
        """
        if purify == "inputs":
            x0 = _symbols(system.x0)
            drift = _symbols(system.drift)
            return cls(system, F, L, x0, drift, np.zeros(len(centre)), takes_bias=False)
        return cls(system, F, L, system.x0, system.drift, centre)

    def with_values(self, value: Callable[[Any], float]) -> ModelCopy:
        """Return this copy with ``value(symbol)`` in the place of each Pyomo expression."""
        return replace(
            self,
            system=self.system.with_values(value),
            x0=with_values(self.x0, value),
            drift=with_values(self.drift, value),
        )

    @cached_property
    def offsets(self) -> Offsets:
        """The numbers that the copy adds: x0 + z_c, drift + Bd d_c, Dd d_c + bias, and `extra`."""
        x0 = numeric_part(self.x0)
        drift = numeric_part(self.drift)
        taken = self._offsets(x0, drift, self.centre, self.takes_bias)
        return taken if self.extra is None else Offsets(*map(np.add, taken, self.extra))

    def mismatch(self, centre: Array) -> Offsets:
        """Return the numbers that the plant takes and the copy does not, when ζ is this centre."""
        x0 = numeric_part(self.system.x0) - numeric_part(self.x0)
        drift = numeric_part(self.system.drift) - numeric_part(self.drift)
        z, d = np.split(centre - self.centre, [len(x0)])
        # Drop a z that is round-off beside x0. A design would fit a gain to it, but the running
        # controller could not see it.
        z = zero_if_cancelled(z, abs(numeric_part(self.system.x0)), SUM_ROUND_OFF)
        untaken = self._offsets(x0, drift, np.concatenate([z, d]), not self.takes_bias)
        return untaken if self.extra is None else Offsets(*map(np.subtract, untaken, self.extra))

    def errors(self, centre: Array) -> ErrorDynamics:
        """Return the dynamics of x - x̂, with ζ measured from this centre."""
        return ErrorDynamics(self.system, self.observer, self.mismatch(centre))

    def taking_all(self, system: System, centre: Array) -> ModelCopy:
        """Return a copy with this F and L that takes all of a system's known terms, and this ζ.

        At that ζ and without noise, its purified outputs are zero.
        """
        known = system.x0, system.drift, centre
        return ModelCopy(system, self.feedback, self.observer, *known, self.earlier)

    def with_offsets(self, more: Offsets) -> ModelCopy:
        """Return the copy that takes these numbers as well."""
        extra = more if self.extra is None else Offsets(*map(np.add, self.extra, more))
        return replace(self, extra=extra)

    def with_round_off_offsets(self, centre: Array) -> ModelCopy:
        """Return the copy that also takes each mismatch that is round-off beside its x or y.

        A drift of 1e-17 in one mode would show that mode in v, and a design would fit a huge gain
        to it. But the running controller finds v as a difference of states, and never sees it.
        """
        states = state_sizes(self.system)
        sizes = states, states, abs(self.system.C) @ states  # of x_0, x_{t+1} and y_t
        # The entries of the mismatch that are round-off, with zeros for the others.
        lost = [
            part - zero_if_cancelled(part, size, SUM_ROUND_OFF)
            for part, size in zip(self.mismatch(centre), sizes, strict=True)
        ]
        return self.with_offsets(Offsets(*lost)) if any(part.any() for part in lost) else self

    def output(self, t: int, mode: int, estimate: Array, one: Array | float = 1.0) -> Array:
        """Return the output that the copy expects, y_t - v_t."""
        return estimate @ self.system.C[t, mode].T + one * self.offsets.output[t, mode]

    def baseline_input(self, t: int, mode: int, estimate: Array) -> Array:
        """Return F x̂_t."""
        return estimate @ self.feedback[t, mode].T

    def advance(
        self, t: int, mode: int, estimate: Array, u: Array, v: Array, one: Array | float = 1.0
    ) -> Array:
        """Return x̂_{t+1}."""
        return (
            estimate @ self.system.A[t, mode].T
            + u @ self.system.B[t, mode].T
            + v @ self.observer[t, mode].T
            + one * self.offsets.state[t, mode]
        )

    def _offsets(self, x0: Array, drift: Array, zeta: Array, with_bias: bool) -> Offsets:
        """Return x0 + z, drift + Bd d and Dd d, for ζ = (z, d). The last may have the bias too."""
        z, d = np.split(zeta, [len(x0)])
        d = d[: len(drift) * self.system.n_d].reshape(len(drift), self.system.n_d)
        return Offsets(
            start=x0 + z,
            state=drift + np.einsum("tmij,tj->tmi", self.system.Bd, d),
            output=np.einsum("tmij,tj->tmi", self.system.Dd, d) + with_bias * self.system.bias,
        )


def _symbols(array: SymbolicArray) -> SymbolicArray:
    """Return an array with zero in the place of each number."""
    if array.dtype != object:
        return np.zeros(array.shape)
    return float_if_numeric(np.where(np.vectorize(is_symbol, otypes=[bool])(array), array, 0.0))
