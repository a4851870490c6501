"""The running controller on the plant's plain equations: a check on the algebra of the analysis.

Nothing here uses the scenario tree or the closed loop's maps, which the design and the worst cases
share. A small problem is replayed in full, so that its means and covariances are exact. A larger
one is sampled, and shows only faults that stand out from the sampling error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_mjls.control.arguments import Modes
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.control.stepping import draw_modes, step_through
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.arrays import Array, psd_factor

MOST_STEPS = 1000
"""A full replay may take this many steps of the controller."""

BATCHES = 16

STANDARD_ERRORS = 8.0
"""With 16 batches, an estimate is off by more than this less than once in a million."""


@dataclass(frozen=True, eq=False)
class Replay:
    """Runs at one ζ, with a row of weights for the whole and, in a sample, for each batch."""

    runs: Trajectories
    weights: Array

    @classmethod
    def in_full(
        cls, controller: Controller, zeta: Array, chain: MarkovChain, *, second_order: bool = True
    ) -> Replay | None:
        """Run a controller on every path of a chain, if that takes few steps.

        Without `second_order`, more than two moments of the noise matter.
        """
        if (plant := controller.system).horizon > MOST_STEPS:
            return None
        n_noise = len(psd_factor(plant.x0_cov)) + plant.horizon * plant.n_e
        room = MOST_STEPS // (plant.horizon * max(2 * n_noise, 1))
        paths = _all_paths(chain, plant.horizon, room)
        if paths is None or (n_noise and not second_order):
            return None
        # These points have the mean and the covariance of white noise.
        points = math.sqrt(n_noise) * np.vstack([np.eye(n_noise), -np.eye(n_noise)])
        points = points if n_noise else np.zeros((1, 0))
        modes, noises = np.repeat(paths, len(points), axis=0), np.tile(points, (len(paths), 1))
        stepped = [_run(controller, zeta, *draw) for draw in zip(modes, noises, strict=True)]
        states, inputs, outputs = map(np.array, zip(*stepped, strict=True))
        runs = Trajectories(plant, states, inputs, outputs, modes, np.tile(zeta, (len(modes), 1)))
        chances = _chances(chain.initial, chain.transition, modes).prod(axis=1)
        return cls(runs, chances[None] / len(points))

    @classmethod
    def sampled(cls, controller: Controller, zeta: Array, chain: MarkovChain) -> Replay:
        """Draw each rare transition about once a run, and weigh the runs to make up for that."""
        N, count = controller.system.horizon, affordable_runs(controller)
        rows, random = np.vstack([chain.transition, chain.initial]), np.random.default_rng(0)
        rows = (N * rows + (rows > 0) / np.count_nonzero(rows, axis=1, keepdims=True)) / (N + 1)
        modes = draw_modes(rows, count, N, random)
        runs = step_through(controller, np.tile(zeta, (count, 1)), modes, random)
        _require_same_inputs(runs, controller)
        ratios = _chances(chain.initial, chain.transition, modes) / _chances(rows[-1], rows, modes)
        batches = np.repeat(np.eye(BATCHES), count // BATCHES, axis=1)
        weights = np.vstack([np.ones(count), batches]) * ratios.prod(axis=1)
        return cls(runs, weights / weights.sum(axis=1, keepdims=True))

    def at_least(self, statistic: Callable[[Array], Array | float]) -> Array:
        """Return a lower bound on a statistic, which is a function of the runs' weights."""
        whole, *batches = (np.asarray(statistic(weights)) for weights in self.weights)
        if not batches:
            return whole
        bias = abs(np.mean(batches, axis=0) - whole)
        return whole - bias - STANDARD_ERRORS * np.std(batches, axis=0, ddof=1) / math.sqrt(BATCHES)


def _run(controller: Controller, zeta: Array, path: Modes, noise: Array) -> tuple[Array, ...]:
    plant, run, root = (
        controller.system,
        controller.start(strict=False),
        psd_factor(controller.system.x0_cov),
    )
    states, inputs, outputs = [plant.x0 + zeta[: plant.n_x] + noise[: len(root)] @ root], [], []
    for t, e in enumerate(noise[len(root) :].reshape(plant.horizon, plant.n_e)):
        at, x, d = (t, path[t]), states[-1], zeta[plant.layout.d(t)]
        outputs.append(plant.C[at] @ x + plant.Dd[at] @ d + plant.Ds[at] @ e)
        inputs.append(u := run.step(outputs[-1], controller.information.seen(path, t)))
        states.append(
            plant.A[at] @ x
            + plant.B[at] @ u
            + plant.drift[at]
            + plant.Bd[at] @ d
            + plant.Bs[at] @ e
        )
    return np.array(states), np.array(inputs), np.array(outputs)


def _all_paths(chain: MarkovChain, horizon: int, most: int) -> Modes | None:
    paths = np.flatnonzero(chain.initial)[:, None]
    while len(paths) <= most and paths.shape[1] < horizon:
        rows, modes = np.nonzero(chain.transition[paths[:, -1]])
        paths = np.column_stack([paths[rows], modes])
    return paths if len(paths) <= most else None


def affordable_runs(controller: Controller) -> int:
    """Return the size of a sample: 4096 runs, or down to 256 where they are long."""
    return BATCHES * int(np.clip(8192 // controller.system.horizon, 16, 256))


def draw_runs(controller: Controller, count: int, zeta: Array | None = None) -> Trajectories:
    """Simulate, always with the same draws. If ζ is left out, each run has its own from the set."""
    plant, random = controller.system, np.random.default_rng(0)
    steps, rows = plant.layout.horizon, np.vstack([plant.chain.transition, plant.chain.initial])
    zetas = (
        controller.uncertainty.sample(count, random) if zeta is None else np.tile(zeta, (count, 1))
    )
    if controller.information.for_ever:  # ζ has one d, which stands for every step
        zetas = np.hstack([zetas[:, : plant.n_x], np.tile(zetas[:, plant.n_x :], steps)])
    return step_through(controller, zetas, draw_modes(rows, count, steps, random), random)


def _require_same_inputs(runs: Trajectories, controller: Controller) -> None:
    """Raise unless the running controller answers the first run's outputs as the simulation did."""
    run = controller.start(strict=False)
    seen = partial(controller.information.seen, runs.modes[0])
    inputs = np.array([run.step(y, seen(t)) for t, y in enumerate(runs.outputs[0])])
    room = 1e-6 * abs(runs.inputs).max(axis=(0, 1)) + 1e-10 * abs(runs.outputs).max(initial=0)
    if (abs(inputs - runs.inputs[0]) > room).any():
        raise ArithmeticError(
            "The running controller and its simulation give different inputs, so neither can be "
            "trusted. If the plant is unstable, round-off is the cause: give the policy a baseline."
        )


def _chances(initial: Array, transition: Array, modes: Modes) -> Array:
    return np.column_stack([initial[modes[:, 0]], transition[modes[:, :-1], modes[:, 1:]]])
