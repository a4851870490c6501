"""A guide for the next folding, from the conditional means of the last solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_mjls.closed_loop.superposition import added_by
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Program
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.relaxation.inequalities import costs_so_far
from pyomo_mjls.policies.guides import Guide, Samples
from pyomo_mjls.problem import Form
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.scenario_tree.moments import WaysIn, propagate
from pyomo_mjls.support.linalg import Array


def means_of(controller: Controller) -> Means:
    """Return the means of a controller with cells, at the centre of its uncertainty set."""
    folding = controller.folding
    assert folding is not None
    plant = controller.system
    z, disturbance = added_by(plant, controller.uncertainty.centre)
    ways = [WaysIn(controller.timeline, step) for step in folding]

    def moved(t: int, x: Array, known: float) -> tuple[Array, Array]:
        """Return u_t and x_{t+1} by branch, with the known terms times a factor of 1 or 0."""
        step = folding[t]
        at = t, step.modes
        u = _times(controller.model_copy.feedback[at], x)
        u += known * controller.offsets[t][step.decisions]
        added = known * (plant.drift[at] + disturbance[at])
        return u, _times(plant.A[at], x) + _times(plant.B[at], u) + added

    def carried(t: int, earlier: Array) -> Array:
        by_branch = np.moveaxis(moved(t - 1, earlier, 0.0)[1], -2, 0)
        mixed = folding[t].mixing @ by_branch.reshape(len(by_branch), -1)
        return np.moveaxis(mixed.reshape(-1, *by_branch.shape[1:]), 0, -2)

    def known_part(t: int) -> Array:
        return moved(t, np.zeros((len(folding[t]), plant.n_x)), 1.0)[1]

    sources = [into.by_branch @ into.stacked(known_part, plant.x0 + z) for into in ways]
    states = propagate(controller.timeline, carried, sources)
    steps = [Affine.of(np.hstack([x, *moved(t, x, 1.0)])) for t, x in enumerate(states)]
    magnitudes = Magnitudes(plant, controller.uncertainty, float)
    return Means(plant, folding, magnitudes, Program(0), steps)


def guided_by(guide: Guide, means: Means, tails: Sequence[Form]) -> Guide:
    """Return a guide that interpolates some means, which are numbers, in place of the bare motion.

    `tails` are the costs whose CVaR counts. For each, the cost so far is one more state.
    """
    n_x = means.system.n_x
    costs = [costs_so_far(means, form, 1.0) for form in tails]
    so_far = np.zeros((means.folding[0].mixing.shape[1], len(tails)))
    samples = []
    for step, rows in zip(means.folding, means.steps, strict=True):
        values = rows.constant()
        states = np.hstack([values[:, :n_x], step.mixing @ so_far])
        so_far = np.hstack([values[:, :0], *(cost[step.time].constant() for cost in costs)])
        samples.append(Samples(step.modes, states, np.hstack([values[:, -n_x:], so_far])))

    # Where the samples say nothing, a cost so far stays as it is.
    more = (0, len(tails))
    A = np.pad(guide.A, [(0, 0), (0, 0), more, more])
    A[..., n_x:, n_x:] = np.eye(len(tails))
    added = np.pad(guide.added, [(0, 0), (0, 0), more])
    return replace(guide, start=np.pad(guide.start, more), A=A, added=added, samples=samples)


def _times(matrices: Array, vectors: Array) -> Array:
    """Return each branch's matrix times its vector. The vectors may have leading axes."""
    return (matrices @ vectors[..., None])[..., 0]
