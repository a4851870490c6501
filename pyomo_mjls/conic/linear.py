"""Robust bounds on the means of signals, and on their tails."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.capacity import check_sweep_size
from pyomo_mjls.conic.policy import PolicyClass
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.conic.robust import deviations, largest_deviation, s_lemma
from pyomo_mjls.problem import Signal
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.affine import Affine, hstack, vstack
from pyomo_mjls.scenario_tree.backward import backward_sweep
from pyomo_mjls.scenario_tree.mean import Response, mean_sweep
from pyomo_mjls.scenario_tree.readout import Readout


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
    program, readout = Program(policy.size), Readout.of(signal)
    sizes = policy.magnitudes.levels(readout)
    mean = _response(policy, program, readout.divided_by(sizes)).mean
    above, below = (np.isin(np.arange(len(readout)), list(end)) for end in (upper, lower))
    rise, fall = deviations(program, policy.uncertainty, mean[:, 1:], above, below)
    centre = program.lift(mean[:, 0])

    def room(levels: Mapping[int, Any], value: Affine) -> Affine:
        entries, symbols = np.fromiter(levels, int), np.fromiter(levels.values(), object)
        return program.known(symbols).scaled(1 / sizes[entries]) - value[entries, :]

    program.require(Cone.NONNEGATIVE, room(upper, centre + rise))
    program.require(Cone.NONNEGATIVE, -1 * room(lower, centre - fall))
    program.require(Cone.ZERO, hstack([room(equal, centre), mean[np.fromiter(equal, int), 1:]]))
    return program.finish(exact=True)


def is_gaussian(policy: PolicyClass, signal: Signal) -> bool:
    """Say whether a signal is normal. Once the modes switch, it is a mixture of normals."""
    return policy.loop.tree.is_single_path(Readout.of(signal).steps)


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
    policy: PolicyClass, signal: Signal, level: NDArray[Any], kappa: Array
) -> Expansion:
    """State mean + κ·deviation ≤ level for each entry and every ζ."""
    program, readout, gaussian = (
        Program(policy.size),
        Readout.of(signal),
        is_gaussian(policy, signal),
    )
    sizes = policy.magnitudes.spreads(readout)
    readout = readout.divided_by(sizes)
    response = _response(policy, program, readout)
    if gaussian:
        deviation = program.norms(response.noise)
    else:
        check_sweep_size(policy.loop, readout[:1], policy.max_size / len(readout), quadratic=True)
        deviation = vstack([_deviation(policy, program, readout[[k]]) for k in range(len(readout))])
    mean = response.mean[:, 0] + largest_deviation(
        program, policy.uncertainty, response.mean[:, 1:]
    )
    room = program.known(level).scaled(1 / sizes) - mean - deviation.scaled(kappa)
    program.require(Cone.NONNEGATIVE, room)
    return program.finish(exact=gaussian)


def _response(policy: PolicyClass, program: Program, readout: Readout) -> Response:
    check_sweep_size(policy.loop, readout, policy.max_size, quadratic=False)
    return mean_sweep(policy.network(program, readout), program)


def _deviation(policy: PolicyClass, program: Program, row: Readout) -> Affine:
    """Return a σ that is at least the standard deviation of one row, for every ζ.

    Variance ≤ σ² is not convex as it stands, but variance / σ ≤ σ is.
    """
    sigma = program.variables(1, 1)
    program.require(Cone.NONNEGATIVE, sigma)
    network = policy.network(program, row.without_offset().from_outset())
    variance = backward_sweep(network, program, centred=True, divisor=sigma)
    s_lemma(program, policy.loop, sigma, variance, divisor=sigma)
    return sigma
