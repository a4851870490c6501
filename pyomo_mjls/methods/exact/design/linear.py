"""Robust bounds on the means of signals, and on their tails."""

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
from pyomo_mjls.methods.exact.design.mean import Response, mean_sweep
from pyomo_mjls.methods.exact.design.variances import moments_sweep
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import check_sweep_size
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
    centre = program.lift(mean[:, 0])
    _keep_between(program, policy, hstack([centre, mean[:, 1:]]), sizes, lower, upper)
    room = _room(program, equal, sizes, centre)
    program.require(Cone.ZERO, hstack([room, mean[np.fromiter(equal, int), 1:]]))
    return program.finish(exact=True)


def is_gaussian(policy: PolicyClass, signal: Signal) -> bool:
    """Say whether a signal is normal. Once the modes switch, it is a mixture of normals."""
    return policy.coordinates.tree.is_single_path(Readout.of(signal).steps)


def safety_factors(risk: Array, *, gaussian: bool) -> Array:
    """Return the κ for which mean + κ·deviation is exceeded with at most this probability.

    It is the normal quantile, or else Cantelli's bound, which holds for any distribution.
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
    gaussian = is_gaussian(policy, signal)
    sizes = policy.magnitudes.spreads(readout)
    readout = readout.divided_by(sizes)
    bounded = np.isin(np.arange(len(readout)), [*lower, *upper])
    if gaussian:
        response = _response(policy, program, readout)
        mean = response.mean
        deviation = program.norms(response.noise.scaled(bounded))
    else:
        mean, deviation = _mixture(policy, program, readout, bounded)
    _keep_between(program, policy, mean, sizes, lower, upper, deviation.scaled(kappa))
    return program.finish(exact=gaussian)


def _keep_between(
    program: Program,
    policy: PolicyClass,
    mean: Affine,
    sizes: Array,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
    margin: Affine | None = None,
) -> None:
    """Keep mean @ (1, ξ) a margin away from its levels, for every ξ."""
    above, below = (np.isin(np.arange(len(sizes)), list(end)) for end in (upper, lower))
    rise, fall = deviations(program, policy.uncertainty, mean[:, 1:], above, below)
    if margin is not None:
        rise = rise + margin
        fall = fall + margin
    program.require(Cone.NONNEGATIVE, _room(program, upper, sizes, mean[:, 0] + rise))
    program.require(Cone.NONNEGATIVE, -1 * _room(program, lower, sizes, mean[:, 0] - fall))


def _room(program: Program, levels: Mapping[int, Any], sizes: Array, value: Affine) -> Affine:
    """Return the levels less the values, for the entries that have one."""
    entries = np.fromiter(levels, int)
    symbols = np.fromiter(levels.values(), object)
    return program.known(symbols).scaled(1 / sizes[entries]) - value[entries, :]


def _response(policy: PolicyClass, program: Program, readout: Readout) -> Response:
    check_sweep_size(policy.coordinates, readout, policy.max_size, quadratic=False)
    return mean_sweep(TreeLoop.of(policy, readout, program.known), program)


def _mixture(
    policy: PolicyClass, program: Program, readout: Readout, bounded: Mask
) -> tuple[Affine, Affine]:
    """Return the means, and for some rows a σ that is at least their deviation for every ζ.

    Variance ≤ σ² is not convex as it stands, but variance / σ ≤ σ is.
    """
    coordinates = policy.coordinates
    check_sweep_size(coordinates, readout, policy.max_size, quadratic=False)
    moments = moments_sweep(TreeLoop.of(policy, readout, program.known), program)
    if moments.variances is None:
        check_sweep_size(coordinates, readout[:1], policy.max_size / len(readout), quadratic=True)
    # Rows that are multiples of each other, as x and -x are, have one deviation.
    rows = np.flatnonzero(bounded & readout.reads)
    first, classes, leading = parallel_rows(readout.matrix[rows])
    sigmas = program.variables(len(first), 1)
    program.require(Cone.NONNEGATIVE, sigmas)
    for number, k in enumerate(rows[first]):
        sigma = sigmas[number, :]
        if moments.variances is None:
            loop = TreeLoop.of(policy, readout[[k]].without_offset().from_outset(), program.known)
            variance = backward_sweep(loop, program, centred=True, divisor=sigma)
        else:
            variance = moments.variances[k]
        s_lemma(program, coordinates.uncertainty, sigma, variance, divisor=sigma)
    sizes = abs(leading * readout.weights[rows])
    shape = (len(readout), len(first))
    multiples = sparse.csr_array((sizes / sizes[first][classes], (rows, classes)), shape)
    return moments.mean, multiples @ sigmas
