"""Simulation of the controller on the plant's plain equations, as a check on the analysis.

Nothing here uses the scenario tree or the closed loop's maps, which the design and the worst cases
share. A *replay* is a set of weighted runs at one value of ζ, the uncertain start and disturbances.
A small problem is replayed on every mode path, so that its means and covariances are exact. A
larger one is sampled, and shows only faults that stand out from the sampling error. The
specifications compare their certified bounds with the result.

A `Run` is the controller as users step it. In the plant, d is the disturbance and e white noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pyomo_mjls.control.controller import AnyController
from pyomo_mjls.control.stepping import count_noises, draw_noise, step_through
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem import MarkovChain, System
from pyomo_mjls.problem.chain.variants import with_even_chances
from pyomo_mjls.problem.plant.multiplicative import multiplying_noises
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.reading.arrays import psd_factor
from pyomo_mjls.scenario_tree.paths import (
    Modes,
    all_paths,
    count_paths,
    draw_modes,
    step_chances,
)
from pyomo_mjls.support.linalg import Array

MOST_STEPS = 1000
"""A full replay may take this many steps of the controller."""

BATCHES = 16
"""A sample is cut into so many batches, whose differences estimate its error."""

STANDARD_ERRORS = 8.0
"""The margin of a sample, in standard errors. From 16 batches, it fails under once in a million."""


class Steppable(Protocol):
    """What can drive a plant one step at a time: a controller, or a user's rule."""

    @property
    def system(self) -> System:
        """The plant."""

    @property
    def information(self) -> Information:
        """What each step is told of the modes."""

    def start(self, *, strict: bool) -> Any:
        """Begin a run, which has a method ``step(y, mode)``."""


@dataclass(frozen=True, eq=False)
class Replay:
    """Runs at one ζ, with their probabilities.

    Attributes
    ----------
    runs : Trajectories
    weights : (1, runs) array, or (1 + BATCHES, runs) for a sample
        Each row sums to one. The first weighs all runs, and each other one those of a batch.
    """

    runs: Trajectories
    weights: Array

    @classmethod
    def in_full(
        cls,
        controller: AnyController,
        zeta: Array,
        chain: MarkovChain,
        *,
        second_order: bool = True,
    ) -> Replay | None:
        """Run a controller on every path of a chain, or return None if that takes too many steps.

        `second_order` says that only the mean and the covariance of the noise matter. If it is
        False and there is noise, no finite set of runs is exact, and the result is None too.
        """
        plant = controller.system
        if plant.horizon > MOST_STEPS:
            return None
        n_noise = count_noises(plant, plant.horizon)
        affordable = MOST_STEPS // (plant.horizon * max(2 * n_noise, 1))
        if count_paths(chain, plant.horizon) > affordable or (n_noise and not second_order):
            return None
        paths = all_paths(chain, plant.horizon)
        # The 2n points ±√n e_i, equally likely, have the mean and the covariance of white noise.
        # They may leave a bounded noise's range, which no mean or covariance can tell.
        # If noise multiplies they miss its products over time, and so understate a variance.
        points = math.sqrt(n_noise) * np.vstack([np.eye(n_noise), -np.eye(n_noise)])
        points = points if n_noise else np.zeros((1, 0))
        modes = np.repeat(paths, len(points), axis=0)
        noise = np.tile(points, (len(paths), 1))
        runs = run_through(controller, np.tile(zeta, (len(modes), 1)), modes, noise)
        return cls(runs, step_chances(chain, modes).prod(axis=1)[None] / len(points))

    @classmethod
    def sampled(cls, controller: AnyController, zeta: Array, chain: MarkovChain) -> Replay:
        """Return an importance sample, in which rare transitions are drawn far more often.

        The modes are drawn from a proposal. At each step, it follows `chain` with probability
        N / (N + 1), and otherwise picks evenly among the modes that can follow.

        A run's weight is its probability under `chain` over that under the proposal, normalised.
        The runs are simulated all at once from the gains. ``agreement.py`` ties that to the running
        controller.
        """
        count = affordable_runs(controller)
        proposal = with_even_chances(chain, own_weight=controller.system.horizon)
        zetas, modes, noise = draw_scenarios(controller, proposal, count, zeta)
        if controller.system.noise is not None:
            # All batches may miss a rare large value. They would then agree on a wrong mean.
            by_batch = noise.reshape(BATCHES, count // BATCHES, -1)
            noise = (by_batch - by_batch.mean(axis=1, keepdims=True)).reshape(noise.shape)
        runs = step_through(controller, zetas, modes, noise)
        ratios = step_chances(chain, runs.modes) / step_chances(proposal, runs.modes)
        batches = np.repeat(np.eye(BATCHES), count // BATCHES, axis=1)
        weights = np.vstack([np.ones(count), batches]) * ratios.prod(axis=1)
        return cls(runs, weights / weights.sum(axis=1, keepdims=True))

    def at_least(self, statistic: Callable[[Array], Array | float]) -> Array:
        """Return a lower confidence bound on a statistic, which is a function of the runs' weights.

        It is the estimate from all runs, less its bias and `STANDARD_ERRORS` standard errors, both
        of which are estimated from the batches. For a full replay it is the exact value.
        """
        whole, *batches = (np.asarray(statistic(weights)) for weights in self.weights)
        if not batches:
            return whole
        bias = abs(np.mean(batches, axis=0) - whole)
        return whole - bias - STANDARD_ERRORS * np.std(batches, axis=0, ddof=1) / math.sqrt(BATCHES)


def run_through(controller: Steppable, zeta: Array, modes: Modes, noise: Array) -> Trajectories:
    """Return a run for each row of ζ, modes and noise, from a `Run` that takes one step at a time.

    `step_through` returns the same, computed for all runs at once.
    """
    stepped = [_run(controller, *draw) for draw in zip(zeta, modes, noise, strict=True)]
    states, inputs, outputs = map(np.array, zip(*stepped, strict=True))
    return Trajectories(controller.system, states, inputs, outputs, modes, zeta)


def _run(controller: Steppable, zeta: Array, path: Modes, noise: Array) -> tuple[Array, ...]:
    """Return the states, inputs and outputs of the plant's equations under one `Run`."""
    plant = controller.system
    multiplies = len(multiplying_noises(plant)) > 0
    root = psd_factor(plant.x0_cov)  # root'root = x0_cov, and the first noises drive its rows
    disturbances = zeta[plant.n_x :].reshape(len(path), plant.n_d)
    noises = noise[len(root) :].reshape(len(path), plant.n_e)

    run = controller.start(strict=False)
    x = plant.x0 + zeta[: plant.n_x] + noise[: len(root)] @ root
    steps = []
    for t, (mode, d, e) in enumerate(zip(path, disturbances, noises, strict=True)):
        at = plant.layout.timeline.stage(t), mode
        y = plant.C[at] @ x + plant.Dd[at] @ d + plant.Ds[at] @ e + plant.bias[at]
        u = run.step(y, controller.information.seen(path, t))
        steps.append((x, u, y))
        exogenous = plant.drift[at] + plant.Bd[at] @ d + plant.Bs[at] @ e
        A = plant.A[at] + plant.A_noise[at] @ e if multiplies else plant.A[at]
        B = plant.B[at] + plant.B_noise[at] @ e if multiplies else plant.B[at]
        x = A @ x + B @ u + exogenous
    states, inputs, outputs = zip(*steps, strict=True)
    return np.array([*states, x]), np.array(inputs), np.array(outputs)


def affordable_runs(controller: AnyController) -> int:
    """Return the size of a sample: 4096 runs, or down to 256 where they are long."""
    return BATCHES * int(np.clip(8192 // controller.system.horizon, 16, 256))


def draw_runs(controller: AnyController, count: int, zeta: Array | None = None) -> Trajectories:
    """Simulate, always with the same draws. If ζ is left out, each run has its own from the set."""
    return step_through(
        controller, *draw_scenarios(controller, controller.system.chain, count, zeta)
    )


def draw_scenarios(
    controller: AnyController, chain: MarkovChain, count: int, zeta: Array | None = None
) -> tuple[Array, Modes, Array]:
    """Return ζ, the modes and the noise, with a row for each run, always from the same seed."""
    plant = controller.system
    random = np.random.default_rng(0)
    steps = plant.layout.horizon  # finite, even if the plant's horizon is not
    zetas = (
        controller.uncertainty.sample(count, random) if zeta is None else np.tile(zeta, (count, 1))
    )
    modes = draw_modes(chain, count, steps, random)
    return plant.layout.unrolled(zetas, steps), modes, draw_noise(plant, count, steps, random)
