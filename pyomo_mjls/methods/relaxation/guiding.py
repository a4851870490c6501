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


def means_of(controller: Controller) -> Means:
    """Return the means of a controller with cells, at the centre of its uncertainty set."""
    assert controller.folding is not None
    plant = controller.system
    z, disturbance = added_by(plant, controller.uncertainty.centre)
    following = (plant.x0 + z)[None, :, None]
    steps = []
    for step in controller.folding:
        at = step.time, step.modes
        x = (step.mixing @ following[..., 0])[..., None]
        offsets = controller.offsets[step.time][step.decisions, :, None]
        u = controller.model_copy.feedback[at] @ x + offsets
        added = plant.drift[at] + disturbance[at]
        following = plant.A[at] @ x + plant.B[at] @ u + added[..., None]
        steps.append(Affine.of(np.hstack([x, u, following])[..., 0]))
    magnitudes = Magnitudes(plant, controller.uncertainty, float)
    return Means(plant, controller.folding, magnitudes, Program(0), steps)


def guided_by(guide: Guide, means: Means, tails: Sequence[Form]) -> Guide:
    """Return a guide that interpolates some means, which are numbers, in place of the bare motion.

    `tails` are the costs whose CVaR counts. For each, the cost so far is one more state.
    """
    n_x = means.system.n_x
    costs = [costs_so_far(means, form, 1.0) for form in tails]
    so_far = np.zeros((1, len(tails)))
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
