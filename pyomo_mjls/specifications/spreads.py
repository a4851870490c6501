"""The sizes against which a violation is measured: an inequality's own data.

A number that the user states, a bound or the width between two ends, is the size. It is capped by
how far the signal moves, so that neither a far origin nor a huge bound excuses anything. Where no
number is stated, or it is zero, the size is the signal's spread under the policy being judged.
A policy can swing wildly where nothing forbids it, so the plant's own motion caps that spread.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_mjls.control import Controller, Trajectories
from pyomo_mjls.control.replay import draw_runs
from pyomo_mjls.problem import Signal
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.scenario_tree.readout import Readout

RUNS = 64
"""A few runs understate a spread, which only makes a verdict stricter."""

STILL = 1e-2
"""What has no spread is measured against this share of the motion of its states and inputs."""

NEGLIGIBLE = 1e-7
"""A stated number that is this much smaller than the spread stands for zero."""

WILD = 1e3
"""No size is more than the bound and this multiple of the plant's own motion."""

DIGITS = 1e-9
"""No size is a smaller share of the numbers that are summed, whose round-off it must cover."""

AT_REST = 1e-3
"""The least motion of a state that nothing but the inputs moves, for which the data has no unit."""


@dataclass(frozen=True)
class Spread:
    """What a quantity does under a policy.

    Attributes
    ----------
    own
        Its scatter over modes, noise and ζ.
    motion
        How far its states and inputs move it over the horizon.
    terms
        The size of the numbers that it is the sum of.
    unforced
        How far the plant's data would move it, whatever the policy. It can only make a size
        smaller, so that a policy that swings wildly does not excuse itself.
    """

    own: float
    motion: float
    terms: float
    unforced: float

    def size(self, stated: Sequence[float], varying: Sequence[float] = ()) -> float:
        """Return the size for an inequality whose bounds and widths are data, or hold Vars.

        Those that hold Vars may end at a solver's idea of zero, so they count for less.
        """
        least, most = max(self.own, STILL * self.motion), max(self.own, self.motion)
        if not most:  # a constant
            least = most = AT_REST
        modest = min(least, self.unforced)
        sizes = [abs(x) for x in stated if abs(x) > NEGLIGIBLE * modest]
        sizes += [max(abs(x), modest) for x in varying]
        size = max(min(*sizes, most) if sizes else least, DIGITS * self.terms)
        # Gains that have run away inflate even the round-off, but not the bound or the plant.
        return min(size, max(map(abs, (*stated, *varying))) + WILD * self.unforced)


@dataclass(frozen=True, eq=False)
class Spreads:
    """Some runs of a closed loop, and for each column of its trajectory what they show."""

    runs: Trajectories
    motion: Array
    scatter: Array
    """The largest deviation that the column's state or input has at any time."""
    magnitude: Array
    sizes: Magnitudes

    @classmethod
    def of(cls, controller: Controller) -> Spreads:
        """Simulate a controller, always with the same draws."""
        runs = draw_runs(controller, RUNS)
        states, inputs = (np.ptp(part, axis=(0, 1)) for part in (runs.states, runs.inputs))
        states = np.maximum(states, AT_REST * _at_rest(controller))
        # An input that is never used takes its unit from the states that it would move.
        effect = (abs(controller.system.B).max(axis=(0, 1)).T * _reciprocal(states)).max(axis=1)
        inputs = np.maximum(inputs, STILL * np.where(effect > 0, _reciprocal(effect), states.min()))

        def columns(x: Array, u: Array) -> Array:
            steps = runs.inputs.shape[1]
            return np.concatenate([np.tile(x, steps + 1), np.tile(u, steps)])

        scatter = (part.std(axis=0).max(axis=0) for part in (runs.states, runs.inputs))
        peaks = (abs(part).max(axis=(0, 1)) for part in (runs.states, runs.inputs))
        sizes = Magnitudes(controller.system, controller.uncertainty, float)
        return cls(runs, columns(states, inputs), columns(*scatter), columns(*peaks), sizes)

    def unforced(self, signal: Signal) -> Array:
        """Return how far the plant's data would move each entry of a signal."""
        return self.sizes.levels(Readout.of(signal))

    def entries(self, signal: Signal, worst: Array | None = None) -> list[Spread]:
        """Return the spread of each entry of a signal, which is known to reach `worst`."""
        if not signal.size:
            return []
        # For ever, each time of each run is one more sample.
        values = self.runs.evaluate(signal).reshape(-1, signal.size)
        own = values.std(axis=0)
        if worst is not None:
            own = np.maximum(own, abs(worst - values.mean(axis=0)))
        weights = abs(signal.matrix)
        terms = weights @ self.magnitude + abs(signal.offset)
        parts = own, weights @ self.motion, terms, self.unforced(signal)
        return list(map(Spread, *(part.tolist() for part in parts)))


def _at_rest(controller: Controller) -> Array:
    """Say of each state whether it stays where it starts unless an input moves it."""
    plant = controller.system
    step = plant.A @ plant.x0 + plant.drift - plant.x0
    moves = abs(step).max(axis=(0, 1)) > DIGITS**1.5 * abs(plant.x0)
    moves |= plant.Bs.any(axis=(0, 1, 3)) | plant.x0_cov.any(axis=0)
    if controller.uncertainty.size:
        moves |= plant.Bd.any(axis=(0, 1, 3))
    for _ in range(plant.n_x):
        moves |= plant.A.any(axis=(0, 1)) @ moves
    return ~moves


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
