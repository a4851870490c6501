"""The sizes against which a violation is measured: an inequality's own data.

A number that the user states, a bound or the width between two ends, is the size. It is capped by
how far the signal moves, so that neither a far origin nor a huge bound excuses anything. Where no
number is stated, or it is zero, the size is the signal's spread under the policy being judged.
A policy can swing wildly where nothing forbids it, so the plant's own motion caps that spread.

A loop that comes to rest on a limit moves less and less, while the error with which it arrived
stays. So sizes do not shrink along a receding horizon, and one that the start alone decides does
not shrink with the motion at all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control import Controller, Trajectories
from pyomo_mjls.control.replay import draw_runs
from pyomo_mjls.problem import Signal, System
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Array, Mask, as_unit

RUNS = 64
"""A few runs understate a spread, which only makes a verdict stricter."""

STILL = 1e-2
"""What has no spread is measured against this share of the motion of its states and inputs."""

NEGLIGIBLE = 1e-7
"""A stated number that is this much smaller than the spread stands for zero."""

WILD = 1e3
"""No size is more than the way to the bound and this multiple of the plant's own motion."""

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
    is_given
        Whether it follows from x0 and the drift alone, with no input, noise or ζ to move it.
    at_rest
        Its absolute value if the plant were held at x0: the part of a bound that is only an origin.
    """

    own: float
    motion: float
    terms: float
    unforced: float
    is_given: bool = False
    at_rest: float = 0.0

    def size(self, stated: Sequence[float], varying: Sequence[float] = ()) -> float:
        """Return the size for an inequality whose bounds and widths are data, or hold Vars.

        Those that hold Vars may end at a solver's idea of zero, so they count for less.
        """
        least = max(self.own, STILL * self.motion)
        most = max(self.own, self.motion)
        if not most:  # a constant
            least = most = AT_REST
        modest = min(least, self.unforced)
        sizes = [abs(x) for x in stated if abs(x) > NEGLIGIBLE * modest]
        sizes += [max(abs(x), modest) for x in varying]
        size = max(min(*sizes, most) if sizes else least, DIGITS * self.terms)
        largest = max(map(abs, (*stated, *varying)))
        # Gains that have run away inflate even the round-off, but not the bound or the plant.
        distance = min(largest, abs(largest - self.at_rest))
        size = min(size, distance + WILD * self.unforced + DIGITS * largest)
        if self.is_given:
            # No policy can mend the error with which the start was reached. Zero has no unit.
            size = max(size, AT_REST * min(largest or 1.0, 1.0))
        return size


@dataclass(frozen=True, eq=False)
class Spreads:
    """Some runs of a closed loop, and what they show of each column of its trajectory.

    Attributes
    ----------
    motion, scatter, magnitude
        Over all times, the range of the column's state or input, its largest standard deviation,
        and its largest absolute value.
    earlier_motion
        The motion of the column's state in the policies that led to this start, or else zero.
    is_moved
        Whether an input, noise or ζ can reach the column.
    sizes
        What the plant's data suggest, whatever the policy.
    """

    runs: Trajectories
    motion: Array
    scatter: Array
    magnitude: Array
    earlier_motion: Array
    is_moved: Mask
    sizes: Magnitudes

    @classmethod
    def of(cls, controller: Controller, earlier_motion: Array) -> Spreads:
        """Simulate a controller, always with the same draws."""
        plant = controller.system
        runs = draw_runs(controller, RUNS)
        states = np.maximum(_state_motion(controller, runs), earlier_motion)
        inputs = np.maximum(np.ptp(runs.inputs, axis=(0, 1)), STILL * _input_units(plant, states))

        def columns(x: Array, u: Array) -> Array:
            return np.concatenate([np.tile(x, runs.steps + 1), np.tile(u, runs.steps)])

        motion = columns(states, inputs)
        parts = runs.states, runs.inputs
        return cls(
            runs,
            motion=np.where(motion > 0, as_unit(motion), 0.0),  # no solver resolves less
            scatter=columns(*(part.std(axis=0).max(axis=0) for part in parts)),
            magnitude=columns(*(abs(part).max(axis=(0, 1)) for part in parts)),
            earlier_motion=columns(earlier_motion, np.zeros(plant.n_u)),
            is_moved=_moved_columns(controller),
            sizes=Magnitudes(plant, controller.uncertainty, float),
        )

    def unforced(self, signal: Signal) -> Array:
        """Return how far the plant's data would move each entry of a signal, or has moved it."""
        levels = self.sizes.levels(Readout.of(signal))
        return np.maximum(levels, abs(signal.matrix) @ self.earlier_motion)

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
        is_given = weights @ self.is_moved == 0
        at_rest = abs(self.sizes.at_rest(Readout.of(signal)))
        parts = own, weights @ self.motion, terms, self.unforced(signal), is_given, at_rest
        return list(map(Spread, *(part.tolist() for part in parts)))


def state_motion(controller: Controller) -> Array:
    """Return how far each state moves under a controller, for `Spreads.of` at a later start."""
    return _state_motion(controller, draw_runs(controller, RUNS))


def _state_motion(controller: Controller, runs: Trajectories) -> Array:
    return np.maximum(np.ptp(runs.states, axis=(0, 1)), AT_REST * _at_rest(controller))


def _input_units(plant: System, states: Array) -> Array:
    """Return the least value of each input that moves some state by its given size, in one step.

    An input that moves none of them takes the least of those sizes.
    """
    effects = abs(plant.B).max(axis=(0, 1))
    moves = (effects > 0) & (states[:, None] > 0)
    needed = np.divide(states[:, None], effects, out=np.full(effects.shape, np.inf), where=moves)
    return np.where(moves.any(axis=0), needed.min(axis=0), states.min())


def _at_rest(controller: Controller) -> Mask:
    """Say of each state whether it stays where it starts unless an input moves it."""
    plant = controller.system
    step = plant.A @ plant.x0 + plant.drift - plant.x0
    moves = abs(step).max(axis=(0, 1)) > DIGITS**1.5 * abs(plant.x0)
    moves |= _disturbed(controller) | plant.x0_cov.any(axis=0)
    for _ in range(plant.n_x):
        moves |= plant.A.any(axis=(0, 1)) @ moves
    return ~moves


def _moved_columns(controller: Controller) -> Mask:
    """Say of each column of the trajectory whether an input, noise or ζ can reach it."""
    plant = controller.system
    moved = np.ones(plant.layout.width, bool)
    pushed = _disturbed(controller) | plant.B.any(axis=(0, 1, 3))
    coupling = plant.A.any(axis=(0, 1))
    uncertain_start = abs(controller.uncertainty.sparse_basis[: plant.n_x]).sum(axis=1) > 0
    states = uncertain_start | plant.x0_cov.any(axis=0)
    for t in controller.timeline.once:  # a stage that repeats lies long after the start
        moved[plant.layout.x(t)] = states
        states = coupling @ states | pushed
        moved[plant.layout.x(t + 1)] = states
    return moved


def _disturbed(controller: Controller) -> Mask:
    """Say of each state whether noise or d is added to it."""
    plant = controller.system
    has_disturbance = controller.uncertainty.size > 0
    added = np.concatenate([plant.Bs, plant.Bd * has_disturbance], axis=3)
    return np.count_nonzero(added, axis=(0, 1, 3)) > 0
