"""Robust bounds on a covariance matrix."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.conic.robust import s_lemma
from pyomo_mjls.methods.exact.design.backward import backward_sweep
from pyomo_mjls.methods.exact.design.copies import Copies
from pyomo_mjls.methods.exact.design.forward import forward_sweep
from pyomo_mjls.methods.exact.design.mean import mean_sweep, response_ignores_modes
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import check_sweep_size
from pyomo_mjls.problem import Signal


def expand_covariance(
    policy: PolicyClass, signal: Signal, level: NDArray[Any], bound: NDArray[Any]
) -> Expansion:
    """State Cov(signal) ⪯ level for every ζ.

    The bound that the level is to meet serves only to scale the cones.
    """
    coordinates = policy.coordinates
    program = Program(policy.size)
    readout = Readout.of(signal).without_offset()
    sizes = policy.magnitudes.deviations(readout, bound)
    readout = readout.divided_by(sizes)
    room = program.known(level).scaled(1 / sizes, 1 / sizes)

    if coordinates.tree.is_single_path(readout.steps):
        # Proposition 3 of the paper: the covariance is the square of the response to noise.
        check_sweep_size(coordinates, readout, policy.max_size, quadratic=False)
        program.dominate(
            room, mean_sweep(TreeLoop.of(policy, readout, program.known), program).noise.T
        )
        return program.finish(exact=True)

    readout = readout.together()
    ignores_zeta = response_ignores_modes(coordinates, readout.steps)
    copies = 1 if ignores_zeta else len(readout)
    check_sweep_size(coordinates, readout, policy.max_size, quadratic=True, copies=copies)
    covariance = forward_sweep(
        TreeLoop.of(policy, readout, program.known), program, noise_only=not ignores_zeta
    )
    room -= covariance.matrix
    if ignores_zeta:
        program.dominate(room, covariance.rows)
        return program.finish(exact=True)

    # What the noise leaves of the bound must hold the scatter of the mode paths' means.
    room -= program.epigraph(Affine.zeros(*room.shape), covariance.rows)
    loop = Copies.of(policy, readout.from_outset(), program.known)
    scatter = backward_sweep(loop, program, centred=True)
    return program.finish(exact=s_lemma(program, coordinates.uncertainty, room, scatter))
