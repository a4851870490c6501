"""The cones of Cov(signal) ⪯ level, over modes and noise, for every disturbance ζ in the set.

A signal is a vector that is affine in the trajectory, and a *sweep* is a recursion over the
scenario tree that gives its moments in terms of the gains. ξ stands for the coordinates of ζ. There
are three cases:

* On a single mode path, the covariance is that of the noise alone: one Schur complement.
* If ξ cannot change the covariance, the forward sweep gives it. This is exact too.
* Otherwise a part of it is quadratic in ξ. A backward sweep over copies of the loop gives that
  part, and the matrix S-lemma bounds it, which in general is only sufficient.
"""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.conic.robust import s_lemma
from pyomo_mjls.methods.exact.design.backward import backward_sweep
from pyomo_mjls.methods.exact.design.capacity import check_sweep_size
from pyomo_mjls.methods.exact.design.copies import Copies
from pyomo_mjls.methods.exact.design.forward import forward_sweep
from pyomo_mjls.methods.exact.design.mean import mean_sweep, response_ignores_modes
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Signal


def expand_covariance(
    policy: PolicyClass, signal: Signal, level: NDArray[Any], bound: NDArray[Any]
) -> Expansion:
    """State Cov(signal) ⪯ level for every ζ. The (k, k) level may hold Pyomo expressions.

    `bound` is what the level is to meet, and serves only to scale the rows to order one.
    """
    program = Program(policy.size)
    readout = Readout.of(signal).without_offset()
    sizes = policy.magnitudes.deviations(readout, bound)
    readout = readout.divided_by(sizes)
    slack = program.known(level).scaled(1 / sizes, 1 / sizes)

    if policy.tree.is_single_path(readout.steps):
        # Proposition 3 of the paper: the covariance is M M', for the response M to white noise.
        check_sweep_size(policy, readout, quadratic=False)
        program.require_above_gram(
            slack, mean_sweep(TreeLoop.of(policy, readout, program.known), program).noise.T
        )
        return program.finish(exact=True)

    readout = readout.together()  # products of rows need all of them in the same step
    ignores_xi = response_ignores_modes(policy.coordinates, readout.steps)
    check_sweep_size(policy, readout, quadratic=True, copies=1 if ignores_xi else len(readout))
    # The covariance is matrix + rows' rows. If ξ can change it, this is only the noise's part.
    covariance = forward_sweep(
        TreeLoop.of(policy, readout, program.known), program, noise_only=not ignores_xi
    )
    slack -= covariance.matrix
    if ignores_xi:
        program.require_above_gram(slack, covariance.rows)
        return program.finish(exact=True)

    # The law of total covariance: what the noise leaves of the level must hold the covariance of
    # the mode paths' own means, which is `scatter`. The epigraph is a variable above rows' rows.
    slack -= program.epigraph(Affine.zeros(*slack.shape), covariance.rows)
    copies = Copies.of(policy, readout.accumulated_from_start(), program.known)
    scatter = backward_sweep(copies, program, centred=True)
    return program.finish(exact=s_lemma(program, policy.uncertainty, slack, scatter))
