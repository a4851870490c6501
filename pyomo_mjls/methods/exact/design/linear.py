"""The cones of bounds on the entries of E[signal], and of chance constraints on a signal.

Both must hold for every disturbance ζ in the set, whose coordinates are ξ. A signal is a vector of
rows that are affine in the trajectory. A *sweep*, or recursion over the scenario tree, gives their
means as ``mean @ (1, ξ)``, affine in the gains, and the set's support function gives their
extremes. A chance constraint keeps κ standard deviations between each extreme and its level.

`lower`, `upper` and `equal` map the number of an entry to its level, a number or a Pyomo
expression. Each row is divided by its rough size, so that the cones are of order one in any units.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse, special

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine, hstack
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.conic.robust import deviations, s_lemma
from pyomo_mjls.methods.exact.design.backward import backward_sweep
from pyomo_mjls.methods.exact.design.capacity import check_sweep_size
from pyomo_mjls.methods.exact.design.mean import MeanResponse, mean_sweep
from pyomo_mjls.methods.exact.design.variances import moments_sweep
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Signal
from pyomo_mjls.problem.sets.matrices import parallel_rows
from pyomo_mjls.support.linalg import Array, Mask


def expand_mean_bound(
    policy: PolicyClass,
    signal: Signal,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
    equal: Mapping[int, Any],
) -> Expansion:
    """Keep entries of E[signal] above, below or at their levels for every ζ, exactly.

    An entry that equals its level must not respond to ζ at all, which takes no cone.
    """
    program = Program(policy.size)
    readout = Readout.of(signal)
    sizes = policy.magnitudes.levels(readout)
    mean = _response(policy, program, readout.divided_by(sizes)).mean
    centre = program.lift(mean[:, 0])  # the mean at ξ = 0
    _keep_between(program, policy, hstack([centre, mean[:, 1:]]), sizes, lower, upper)
    # The equalities: the mean at ξ = 0 meets the level, and all its slopes in ξ are zero.
    residual = _slack(program, equal, sizes, centre)
    program.require(Cone.ZERO, hstack([residual, mean[np.fromiter(equal, int), 1:]]))
    return program.finish(exact=True)


def safety_factors(risk: Array, *, gaussian: bool) -> Array:
    """Return the κ for which mean + κ·deviation is exceeded with a probability of at most `risk`.

    If `gaussian` it is the normal quantile, and a risk above 0.5 is refused. Otherwise it is
    Cantelli's bound, which holds for any distribution.
    """
    if not gaussian:
        return np.sqrt((1 - risk) / risk)
    if (risk > 0.5).any():
        raise ValueError(
            f"risk must be at most 0.5 with one mode, but is {risk.max():g}, which is not "
            "convex. The risk is the chance of passing the bound: write 0.05 for 95% confidence."
        )
    return -special.ndtri(risk)


def expand_chance(
    policy: PolicyClass,
    signal: Signal,
    kappa: Array,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
) -> Expansion:
    """Keep mean - κ·deviation above and mean + κ·deviation below their levels, for every ζ."""
    program = Program(policy.size)
    readout = Readout.of(signal)
    sizes = policy.magnitudes.spreads(readout)
    readout = readout.divided_by(sizes)
    bounded = np.isin(np.arange(len(readout)), [*lower, *upper])
    if policy.tree.is_single_path(readout.steps):
        response = _response(policy, program, readout)
        mean = response.mean
        # The mask zeroes the rows without a level, which need no deviation.
        deviation = program.norms(response.noise.scaled(bounded))
    else:
        mean, deviation = _mixture_moments(policy, program, readout, bounded)
    _keep_between(program, policy, mean, sizes, lower, upper, deviation.scaled(kappa))
    return program.finish(exact=policy.is_normal(readout.steps))


def _keep_between(
    program: Program,
    policy: PolicyClass,
    mean: Affine,
    sizes: Array,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
    margin: Affine | None = None,
) -> None:
    """Require lower + margin ≤ mean @ (1, ξ) ≤ upper - margin for every ξ.

    `mean` and `margin` are already divided by `sizes`, and the levels are not.
    """
    has_upper = np.isin(np.arange(len(sizes)), list(upper))
    has_lower = np.isin(np.arange(len(sizes)), list(lower))
    # The most by which ξ can raise and lower each mean.
    up, down = deviations(program, policy.uncertainty, mean[:, 1:], has_upper, has_lower)
    if margin is not None:
        up += margin
        down += margin
    program.require(Cone.NONNEGATIVE, _slack(program, upper, sizes, mean[:, 0] + up))
    program.require(Cone.NONNEGATIVE, -1 * _slack(program, lower, sizes, mean[:, 0] - down))


def _slack(program: Program, levels: Mapping[int, Any], sizes: Array, value: Affine) -> Affine:
    """Return the column of level / size - value, for the entries that have a level."""
    entries = np.fromiter(levels, int)
    column = program.known(np.fromiter(levels.values(), object))
    return column.scaled(1 / sizes[entries]) - value[entries, :]


def _response(policy: PolicyClass, program: Program, readout: Readout) -> MeanResponse:
    """Return the rows' means and their response to the noise, unless the sweep is too large."""
    check_sweep_size(policy, readout, quadratic=False)
    return mean_sweep(TreeLoop.of(policy, readout, program.known), program)


def _mixture_moments(
    policy: PolicyClass, program: Program, readout: Readout, bounded: Mask
) -> tuple[Affine, Affine]:
    """Return the means over (1, ξ), and a column of σ ≥ the standard deviation for every ξ.

    This is for switching modes, under which a row is a mixture of normals. Rows that are not
    `bounded` get a σ of zero. Variance ≤ σ² is not convex as it stands, but variance / σ ≤ σ is.
    """
    check_sweep_size(policy, readout, quadratic=False)
    moments = moments_sweep(TreeLoop.of(policy, readout, program.known), program)
    if moments.variances is None:  # then each row needs a backward sweep of its own
        check_sweep_size(policy, readout[:1], quadratic=True, sweeps=len(readout))
    # Rows that are multiples of each other, as x and -x are, form a class. The `first` row of each
    # class gets a σ, and the others scale it by the ratio of their `leading` entries. A row that
    # does not read the trajectory is constant, and needs none.
    rows = np.flatnonzero(bounded & readout.reads)
    first, classes, leading = parallel_rows(readout.matrix[rows])
    sigmas = program.variables(len(first), 1)
    program.require(Cone.NONNEGATIVE, sigmas)
    for number, k in enumerate(rows[first]):
        sigma = sigmas[number, :]
        if moments.variances is None:
            loop = TreeLoop.of(
                policy, readout[[k]].without_offset().accumulated_from_start(), program.known
            )
            variance = backward_sweep(loop, program, centred=True, divisor=sigma)
        else:
            variance = moments.variances[k]
        # Require variance / σ ≤ σ for every ξ.
        s_lemma(program, policy.uncertainty, sigma, variance, divisor=sigma)
    sizes = abs(leading * readout.weights[rows])
    ratios = sizes / sizes[first][classes]
    multiples = sparse.csr_array((ratios, (rows, classes)), shape=(len(readout), len(first)))
    return moments.mean, multiples @ sigmas
