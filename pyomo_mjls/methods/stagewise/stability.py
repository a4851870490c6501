"""The proof of stability, without which no long-run average has a meaning.

The fixed point of an unstable recursion can be finite, and even negative. So every design and every
analysis for ever begins with `prove_stability`.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.baseline_loops import repeating_loops, require_stable
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.conic.affine import total
from pyomo_mjls.conic.certificates import certified_minimum
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.stagewise.inequalities import dominate_mean
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.long_run import occurring_modes
from pyomo_mjls.scenario_tree.intervals import Intervals
from pyomo_mjls.support.linalg import Array


def prove_stability(policy: PolicyStructure) -> None:
    """Raise unless an endless loop is mean-square stable under every chain within the radius.

    That covers all modes that can occur, the transient ones too.
    """
    require_stable(policy.model_copy)
    if policy.system.chain.is_certain:
        return
    for name, matrices in zip(
        ("A + BF", "A - LC"), repeating_loops(policy.model_copy), strict=False
    ):
        if not _has_lyapunov_function(matrices, policy.system.chain):
            raise ValueError(
                f"The baseline must keep {name} stable in mean square for every chain within the "
                "radius, but no proof of that was found. Use a baseline with more margin, or a "
                "smaller radius."
            )


def _has_lyapunov_function(A: Array, chain: MarkovChain) -> bool:
    """Say whether some P_i ⪰ 0 have P_i ⪰ I + Σ p_j A_j'P_j A_j for every p of row i."""
    _, (scale, _) = linalg.matrix_balance(abs(A).sum(axis=0), permute=False, separate=True)
    A = A * scale / scale[:, None]
    n = len(scale)
    program = Program(1)
    modes = np.flatnonzero(occurring_modes(chain)).tolist()
    P = {i: program.symmetric(n) for i in modes}
    for i, own in P.items():
        ahead = [P[j].congruence(A[j]) for j in np.flatnonzero(chain.at(0)[i]).tolist()]
        program.require(Cone.SEMIDEFINITE, own)
        dominate_mean(program, Intervals.after(chain, i), own - np.eye(n), ahead)
    size = total([own.trace() for own in P.values()])
    return math.isfinite(certified_minimum(program, size, margins=(0.5,)))
