"""The controller's own copy of the plant, which turns outputs into purified outputs."""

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
    """The recursion of a policy, with (z_c, d_c) its `centre`:

        x̂_0 = x0 + z_c
        v_t = y_t - C x̂_t - Dd d_c,t
        u_t = F x̂_t + gain (1, v_0..v_t)
        x̂_{t+1} = A x̂_t + B u_t + drift + Bd d_c,t + L v_t

    Its `x0`, `drift` and `centre` are what it takes of the plant's. The rest shows in v.

    Vectors are rows, so one call serves one run or a stack of them. `one` is the number that
    offsets are multiplied by: a column (1, 0, .., 0) makes the stack an affine map.
    """

    system: System
    feedback: Array
    observer: Array
    x0: SymbolicArray
    drift: SymbolicArray
    centre: Array
    earlier: Any = 0.0
    """What stands for each v_i before time 0, in a run without end."""
    extra: Offsets | None = None
    """More numbers that it takes. Only a copy in which specifications are stated has them."""

    def __post_init__(self) -> None:
        self._set(**vars(self) | {"earlier": self.earlier + np.zeros(self.system.n_y)})

    @classmethod
    def of(cls, system: System, F: Array, L: Array, centre: Array, purify: str) -> ModelCopy:
        """Return the copy that takes all that is known, or for "inputs" only the symbols.

        A gain times a symbol would not be linear, so no symbol may show in v.
        """
        x0 = system.x0
        drift = system.drift
        if purify == "inputs":
            x0 = _symbols(x0)
            drift = _symbols(drift)
            centre = np.zeros(len(centre))
        return cls(system, F, L, x0, drift, centre)

    def with_values(self, value: Callable[[Any], float]) -> ModelCopy:
        """Return this copy with ``value(symbol)`` in the place of each Pyomo expression."""
        x0 = with_values(self.x0, value)
        drift = with_values(self.drift, value)
        return replace(self, system=self.system.with_values(value), x0=x0, drift=drift)

    @cached_property
    def offsets(self) -> Offsets:
        """The numbers that the copy takes."""
        taken = self._offsets(numeric_part(self.x0), numeric_part(self.drift), self.centre)
        return taken if self.extra is None else Offsets(*map(np.add, taken, self.extra))

    def mismatch(self, centre: Array) -> Offsets:
        """Return the numbers that the plant takes and the copy does not, when ζ is this centre."""
        x0 = numeric_part(self.system.x0) - numeric_part(self.x0)
        drift = numeric_part(self.system.drift) - numeric_part(self.drift)
        # A gain would be fitted to an offset in x_0 that the running controller loses in round-off.
        z, d = np.split(centre - self.centre, [len(x0)])
        z = zero_if_cancelled(z, abs(numeric_part(self.system.x0)), SUM_ROUND_OFF)
        left = self._offsets(x0, drift, np.concatenate([z, d]))
        return left if self.extra is None else Offsets(*map(np.subtract, left, self.extra))

    def errors(self, centre: Array) -> ErrorDynamics:
        """Return how x - x̂ moves, with ζ measured from this centre."""
        return ErrorDynamics(self.system, self.observer, self.mismatch(centre))

    def taking(self, more: Offsets) -> ModelCopy:
        """Return the copy that takes these numbers as well."""
        extra = more if self.extra is None else Offsets(*map(np.add, self.extra, more))
        return replace(self, extra=extra)

    def taking_round_off(self, centre: Array) -> ModelCopy:
        """Return the copy that also takes each known number that is lost in its state's digits.

        A drift of 1e-17 in one mode would show that mode in v, and a design would fit a huge gain
        to it. But the running controller finds v as a difference of states, and never sees it.
        """
        states = state_sizes(self.system)
        sizes = states, states, abs(self.system.C) @ states
        lost = [
            left - zero_if_cancelled(left, size, SUM_ROUND_OFF)
            for left, size in zip(self.mismatch(centre), sizes, strict=True)
        ]
        return self.taking(Offsets(*lost)) if any(part.any() for part in lost) else self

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

    def _offsets(self, x0: Array, drift: Array, zeta: Array) -> Offsets:
        plant = self.system
        N = len(drift)
        z = zeta[: plant.n_x]
        d = zeta[plant.n_x :][: N * plant.n_d].reshape(N, plant.n_d)
        pushed, seen = (np.einsum("tmij,tj->tmi", matrix, d) for matrix in (plant.Bd, plant.Dd))
        return Offsets(x0 + z, drift + pushed, seen)


def _symbols(array: SymbolicArray) -> SymbolicArray:
    """Return an array with zero in the place of each number."""
    if array.dtype != object:
        return np.zeros(array.shape)
    return float_if_numeric(np.where(np.vectorize(is_symbol, otypes=[bool])(array), array, 0.0))
