"""The proof of stability, without which no long-run average has a meaning.

The fixed point of an unstable recursion can be finite, and even negative. So on an infinite
horizon, every design and every analysis begins with `prove_stability`. Gains on purified outputs
close no loop, so only the policy's *baseline* matters: the fixed feedback F and observer L of its
copy of the plant. The two loops are A + B F and A - L C.

An uncertain chain has a *radius*, within which its transition probabilities lie about the nominal
ones.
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
from pyomo_mjls.scenario_tree import ScenarioTree
from pyomo_mjls.support.linalg import Array


def prove_stability(policy: PolicyStructure) -> None:
    """Raise unless both loops are proven mean-square stable under every chain within the radius.

    That covers all modes that can occur, the transient ones too. A finite horizon always passes.
    """
    require_stable(policy.model_copy)  # under the nominal chain
    if policy.system.chain.is_certain:
        return
    for loop in repeating_loops(policy.model_copy):  # none on a finite horizon
        if not _has_lyapunov_function(loop.matrices, loop.chain):
            raise ValueError(
                f"The baseline must keep {loop.name} stable in mean square for every chain within "
                "the radius, but no proof of that was found. Use a baseline with more margin, or a "
                "smaller radius."
            )


def _has_lyapunov_function(A: Array, chain: MarkovChain) -> bool:
    """Say whether some P_i ⪰ 0 have P_i ⪰ I + Σ p_j A_j'P_j A_j, for every p of every row i.

    Then x'P_i x falls in the mean at each step of x₊ = A_j x, whichever chain of the set acts.
    """
    # Rescale the states, so that their units do not matter.
    _, (scale, _) = linalg.matrix_balance(abs(A).sum(axis=0), permute=False, separate=True)
    A = A * scale / scale[:, None]
    program = Program(1)
    tree = ScenarioTree(chain, math.inf, memory=0)  # a node for each mode i that can occur
    P = {node: program.symmetric(len(scale)) for node in tree}
    for node in tree:
        ahead = [P[edge.target].congruence(A[edge.mode]) for edge in tree.leaving(node)]
        program.require(Cone.SEMIDEFINITE, P[node])
        dominate_mean(program, tree.tight_intervals(node), P[node] - np.eye(len(scale)), ahead)
    # The minimum is finite only if some point is confirmed to lie in all cones. The I leaves room
    # for a wide margin, since any P that works can be scaled up.
    size = total([matrix.trace() for matrix in P.values()])
    return math.isfinite(certified_minimum(program, size, margins=(0.5,)))
