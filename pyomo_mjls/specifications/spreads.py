"""The size against which the violation of an inequality is measured.

"value ≤ bound" passes if value - bound ≤ tolerance · size. The size must change with the units, yet
neither a far origin, a huge bound nor a diverging policy may inflate it. So it is the number that
the user states (a bound, or the width between two), capped by how far the quantity moves. If that
number is zero or a variable, the quantity's variation between simulated runs takes its place.

`ColumnSpreads` holds statistics of the trajectory w = (x_0..x_N, u_0..u_{N-1}), whose entries are
called columns. From them comes the `Spread` of each bounded quantity, and from that `Spread.size`.
The runs differ in their modes, their noise and ζ = (z, d), the uncertain start and disturbances.

In a receding horizon, a loop that comes to rest on a limit moves less and less, while the error
with which it arrived stays. So sizes do not shrink from one start to the next, and that of a
quantity which the start alone determines does not shrink with the motion at all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control import AnyController, Trajectories
from pyomo_mjls.control.replay import draw_runs
from pyomo_mjls.control.trajectories import signal_values
from pyomo_mjls.problem import Signal, System
from pyomo_mjls.problem.reading.schedules import stored_part
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.specifications.tolerances import (
    EQUILIBRIUM_ROUND_OFF,
    LEAST_SHARE_OF_MOTION,
    LEAST_SHARE_OF_TERMS,
    MOST_PLANT_MOTIONS,
    NEGLIGIBLE_BOUND,
    NOMINAL_SIZE,
)
from pyomo_mjls.support.linalg import Array, Mask, as_unit

RUNS = 64
"""The number of simulated runs. A small sample understates a range, which makes a test stricter."""


@dataclass(frozen=True)
class Spread:
    """How much a bounded quantity varies under a policy. The formulas are for a row a'w + c.

    Attributes
    ----------
    scatter
        Its standard deviation over the runs, or |worst case - mean| if that is known and larger.
    motion
        Σ |a_j| · (range of column j's state or input over all runs and times).
    terms
        Σ |a_j| · (largest absolute value of that state or input) + |c|. Round-off is a share of it.
    plant_motion
        How far one step of the plant's data would move it, whatever the policy. It serves only as a
        cap, so that a diverging policy does not excuse itself.
    is_predetermined
        Whether it follows from x0 and the drift alone, with no input, noise or ζ to move it.
    value_at_x0
        |a'w + c| if the plant were held at x0: the part of a bound that is only an origin.
    """

    scatter: float
    motion: float
    terms: float
    plant_motion: float
    is_predetermined: bool = False
    value_at_x0: float = 0.0

    def size(self, stated: Sequence[float], variable: Sequence[float] = ()) -> float:
        """Return the size of an inequality on this quantity, from its bound and width.

        The width is the distance between a lower and an upper bound. Of these numbers, `stated` has
        those that are data, and `variable` the present values of those that hold variables. With b
        the largest absolute value among them all, these rules apply in turn:

            typical = max(scatter, LEAST_SHARE_OF_MOTION · motion)
            size = min(|stated|, |variable|, max(scatter, motion)), or typical if no number counts
            size ≥ LEAST_SHARE_OF_TERMS · terms
            size ≤ min(b, |b - value_at_x0|) + MOST_PLANT_MOTIONS · plant_motion + round-off in b
            size ≥ NOMINAL_SIZE · min(b, 1), with 1 for b = 0, if the quantity is predetermined

        A stated number that is negligible beside min(typical, plant_motion) stands for zero, and
        does not count. A variable may end at zero plus a solver's error, so it counts as no less
        than that minimum.
        """
        typical = max(self.scatter, LEAST_SHARE_OF_MOTION * self.motion)
        widest = max(self.scatter, self.motion)
        if not widest:  # a constant
            typical = widest = NOMINAL_SIZE
        capped = min(typical, self.plant_motion)
        sizes = [abs(x) for x in stated if abs(x) > NEGLIGIBLE_BOUND * capped]
        sizes += [max(abs(x), capped) for x in variable]
        size = max(min(*sizes, widest) if sizes else typical, LEAST_SHARE_OF_TERMS * self.terms)
        # Diverging gains inflate all of the above, even `terms`, but not the bound or the plant.
        largest = max(map(abs, (*stated, *variable)))
        distance = min(largest, abs(largest - self.value_at_x0))
        size = min(
            size, distance + MOST_PLANT_MOTIONS * self.plant_motion + LEAST_SHARE_OF_TERMS * largest
        )
        if self.is_predetermined:
            # No policy can mend the error with which a receding horizon reached this start. A bound
            # of zero suggests no unit, so it counts as 1.
            size = max(size, NOMINAL_SIZE * min(largest or 1.0, 1.0))
        return size


@dataclass(frozen=True, eq=False)
class ColumnSpreads:
    """Simulated runs of a closed loop, and statistics with an entry for each column of w.

    Attributes
    ----------
    motion, scatter, peak
        Over all times, the range of the column's state or input, its largest standard deviation
        between runs, and its largest absolute value.
    earlier_motion
        In a receding horizon, the motion of the column's state before this start. Otherwise zero.
    is_reached
        Whether an input, noise or ζ can reach the column.
    estimates
        The sizes that the plant's data suggest, whatever the policy.
    """

    runs: Trajectories
    motion: Array
    scatter: Array
    peak: Array
    earlier_motion: Array
    is_reached: Mask
    estimates: Magnitudes

    @classmethod
    def of(cls, controller: AnyController, earlier_motion: Array) -> ColumnSpreads:
        """Simulate a controller, always with the same draws. `earlier_motion` has shape (n_x,)."""
        plant = controller.system
        runs = draw_runs(controller, RUNS)
        # The motion of each state and input. An input that the policy hardly uses gets a floor.
        states = np.maximum(state_motion(controller, runs), earlier_motion)
        inputs = np.maximum(
            np.ptp(runs.inputs, axis=(0, 1)), LEAST_SHARE_OF_MOTION * _input_units(plant, states)
        )

        def columns(x: Array, u: Array) -> Array:
            """Repeat a value for each state and each input over time, in the order of w."""
            return np.concatenate([np.tile(x, runs.steps + 1), np.tile(u, runs.steps)])

        motion = columns(states, inputs)
        return cls(
            runs,
            # A positive motion is raised to the smallest unit, since no solver resolves less.
            motion=np.where(motion > 0, as_unit(motion), 0.0),
            scatter=columns(*(part.std(axis=0).max(axis=0) for part in (runs.states, runs.inputs))),
            peak=columns(*(abs(part).max(axis=(0, 1)) for part in (runs.states, runs.inputs))),
            earlier_motion=columns(earlier_motion, np.zeros(plant.n_u)),
            is_reached=_reached_columns(controller),
            estimates=Magnitudes(plant, controller.uncertainty, float),  # the data are all numbers
        )

    def plant_motion(self, signal: Signal) -> Array:
        """Return `Spread.plant_motion` for each entry, or its earlier motion if that is larger."""
        return np.maximum(
            self.estimates.levels(Readout.of(signal)), abs(signal.matrix) @ self.earlier_motion
        )

    def entries(self, signal: Signal, worst: Array | None = None) -> list[Spread]:
        """Return the spread of each entry of a signal. `worst` has their worst cases, if known."""
        if not signal.size:
            return []
        # With an infinite horizon, each time of each run is one more sample.
        values = signal_values(self.runs, signal).reshape(-1, signal.size)
        scatter = values.std(axis=0)
        if worst is not None:
            scatter = np.maximum(scatter, abs(worst - values.mean(axis=0)))
        weights = abs(signal.matrix)
        # The fields of `Spread` in order, each with a value for every entry.
        fields = (
            scatter,
            weights @ self.motion,
            weights @ self.peak + abs(signal.offset),
            self.plant_motion(signal),
            weights @ self.is_reached == 0,
            abs(self.estimates.at_rest(Readout.of(signal))),
        )
        return list(map(Spread, *(field.tolist() for field in fields)))


def state_motion(controller: AnyController, runs: Trajectories | None = None) -> Array:
    """Return the range (n_x,) of each state over all times of some runs, by default seeded ones.

    A state that only inputs move counts as moving by at least `NOMINAL_SIZE`. A receding horizon
    passes the result on to later starts, as their ``earlier_motion``.
    """
    runs = draw_runs(controller, RUNS) if runs is None else runs
    return np.maximum(np.ptp(runs.states, axis=(0, 1)), NOMINAL_SIZE * _in_equilibrium(controller))


def _input_units(plant: System, states: Array) -> Array:
    """Return min_i states_i / |B_ij| for each input j, with |B| the peak over times and modes.

    That is the least input which moves some state i by its size `states[i]` in one step. An input
    that moves none of them takes the least of those sizes.
    """
    effects = abs(plant.B).max(axis=(0, 1))
    moves = (effects > 0) & (states[:, None] > 0)
    needed = np.divide(states[:, None], effects, out=np.full(effects.shape, np.inf), where=moves)
    return np.where(moves.any(axis=0), needed.min(axis=0), states.min())


def _in_equilibrium(controller: AnyController) -> Mask:
    """Say of each state whether it stays where it starts unless an input moves it."""
    plant = controller.system
    # The first two axes of the plant's matrices are the time and the mode.
    step = plant.A @ plant.x0 + plant.drift - plant.x0
    moves = abs(step).max(axis=(0, 1)) > EQUILIBRIUM_ROUND_OFF * abs(plant.x0)
    moves |= _disturbed(controller) | plant.x0_cov.any(axis=0)
    for _ in range(plant.n_x):  # a state also moves if A couples it to one that does
        moves |= plant.A.any(axis=(0, 1)) @ moves
    return ~moves


def _reached_columns(controller: AnyController) -> Mask:
    """Say of each column of the trajectory whether an input, noise or ζ can reach it."""
    plant = controller.system
    reached = np.ones(plant.layout.width, bool)
    driven = _disturbed(controller) | plant.B.any(axis=(0, 1, 3))
    coupling = plant.A.any(axis=(0, 1))
    # The first n_x entries of ζ are z, and a zero row of the set's basis is a certain entry.
    uncertain_start = abs(controller.uncertainty.sparse_basis[: plant.n_x]).sum(axis=1) > 0
    states = uncertain_start | plant.x0_cov.any(axis=0)
    # With an infinite horizon this loop is empty, and every column counts as reached.
    for t in controller.timeline.once:
        reached[plant.layout.x(t)] = states
        states = coupling @ states | driven
        reached[plant.layout.x(t + 1)] = states
    return reached


def _disturbed(controller: AnyController) -> Mask:
    """Say of each state whether noise or an uncertain d enters it directly."""
    plant = controller.system
    added = (
        np.concatenate([plant.Bs, plant.Bd], axis=3) if controller.uncertainty.size else plant.Bs
    )
    entering = [added, stored_part(plant.A_noise), stored_part(plant.B_noise)]
    return np.any([M.swapaxes(0, 2).reshape(plant.n_x, -1).any(axis=1) for M in entering], axis=0)
