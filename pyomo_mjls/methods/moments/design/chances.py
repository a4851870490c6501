"""Chance constraints of a state feedback: mean ± κ · deviation within a level.

The variance v is convex in the moments, but √v is concave in v. So the root is replaced by its
tangent at a deviation σ, which lies above it:

    √v ≤ (v / σ + σ) / 2,        with equality at v = σ².

That is safe for any σ, and loses κ (√v - σ)² / 2σ. The package's solvers move σ to the deviation of
each solution and solve again: see `solvers/tangents.py`.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods.envelopes.design.stacks import take_rows
from pyomo_mjls.methods.moments.design.expansions import moments_of
from pyomo_mjls.methods.moments.design.inequalities import Levels, scaled_limits, variances
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem import Signal
from pyomo_mjls.support.linalg import Array, Indices, Mask

_LEAST_TANGENT = 1e-4
"""No tangent touches below this share of a typical deviation. A steeper one would magnify the
solver's error in the variance."""


def expand_chance(
    policy: StateFeedbackClass,
    signal: Signal,
    kappa: Array,
    lower: Levels,
    upper: Levels,
    tangents: Array,
) -> Expansion:
    """Keep mean - κ·deviation above and mean + κ·deviation below their levels.

    `tangents` has the σ of each entry. The result is exact only if nothing random reaches any.
    """
    readout = Readout.of(signal)
    entries = np.array([*lower, *upper], np.intp)  # that of each level
    random = random_entries(policy, readout, entries)
    means = moments_of(policy, readout[random])

    sizes = policy.magnitudes.spreads(readout)[random]
    scaled_variances = variances(means, readout[random].divided_by(sizes))
    deviations = above_deviations(scaled_variances, sizes, tangents[random])
    margins = deviations.placed((len(readout), 1), random, np.zeros(1, np.intp)).scaled(kappa)

    rows, levels = scaled_limits(means, signal, lower, upper)
    margins = take_rows(margins, entries).scaled(rows.weights)
    means.program.require(Cone.NONNEGATIVE, levels - means.overall(rows) - margins)
    return means.program.finish(exact=not len(random))


def above_deviations(scaled_variances: Affine, sizes: Array, tangents: Array) -> Affine:
    """Return the column (v / σ + σ) / 2, given each variance v over the square of its size."""
    sigma = np.maximum(tangents, _LEAST_TANGENT * sizes)
    return scaled_variances.scaled(sizes**2 / (2 * sigma)) + sigma[:, None] / 2


def random_entries(policy: StateFeedbackClass, readout: Readout, bounded: ArrayLike) -> Indices:
    """Return those of the bounded rows that noise or the modes can make differ by run."""
    is_bounded = np.isin(np.arange(len(readout)), bounded)
    return np.flatnonzero(is_bounded & (abs(readout.matrix) @ _random_columns(policy) > 0))


def _random_columns(policy: StateFeedbackClass) -> Mask:
    """Say of each entry of the trajectory whether noise or the modes can make it differ by run."""
    plant = policy.system
    layout = plant.layout
    random = np.zeros(layout.width, bool)
    x_varies = plant.x0_cov.any(axis=0)
    # On an infinite horizon, time 0 comes after enough steps for any cause to reach any state.
    for t in range(-len(policy.timeline.cycle) * (plant.n_x + 1), layout.horizon):
        stage = policy.timeline.stage(t)
        step = policy.steps[stage]
        at = stage, step.modes
        u_varies = len(step.leaders) > 1 or x_varies.any() or policy.filter.update(stage).any()
        if t >= 0:
            random[layout.x(t)] = x_varies
            random[layout.u(t)] = u_varies
        entering = plant.Bs[at], plant.A_noise[at].any(axis=3), plant.B_noise[at].any(axis=3)
        moved = plant.A[at].any(axis=0) @ x_varies | u_varies & plant.B[at].any(axis=(0, 2))
        x_varies = moved | np.concatenate(entering, axis=2).any(axis=(0, 2)) | (len(step) > 1)
    random[layout.x(layout.horizon)] = x_varies
    return random
