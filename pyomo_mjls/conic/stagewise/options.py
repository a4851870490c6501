"""The options that call for the stagewise sweep, and what they ask of a policy."""

from __future__ import annotations

import enum
from collections.abc import Collection

import numpy as np
from scipy import linalg

from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.stagewise.certificates import certified_minimum
from pyomo_mjls.conic.stagewise.terms import dominate_mean, require_semidefinite
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.affine import Mask, total
from pyomo_mjls.scenario_tree.stagewise.transitions import Row
from pyomo_mjls.scenario_tree.structure import PolicyStructure


class Option(enum.Enum):
    """What the world may do beyond the paper's setting, by the name that a user knows it by."""

    DELAY = "disturbance_delay"
    RADIUS = "a chain with a radius"
    FOR_EVER = "horizon=math.inf"


def options_in_force(policy: PolicyStructure) -> list[Option]:
    """Return the options that change what a specification means, for a policy or a controller."""
    horizon, delay = policy.system.horizon, policy.disturbance_delay
    can_react = delay is not None and delay < horizon and policy.uncertainty.size > 0
    in_force = {
        Option.FOR_EVER: policy.information.for_ever,
        Option.RADIUS: not policy.system.chain.is_certain,
        Option.DELAY: can_react and not policy.tree.is_single_path(horizon),
    }
    return [option for option, holds in in_force.items() if holds]


def is_stagewise(policy: PolicyStructure) -> bool:
    """Say whether an option calls for the stagewise sweep, if only for its smaller size."""
    delay = policy.disturbance_delay
    return bool(options_in_force(policy)) or (delay is not None and delay < policy.system.horizon)


def refuse_options(what: str, policy: PolicyStructure, honoured: Collection[Option] = ()) -> None:
    """Raise if an option is in force that something does not honour."""
    if refused := [option for option in options_in_force(policy) if option not in honoured]:
        raise ValueError(f"{what} does not take {refused[0].value}. {_REMEDIES[refused[0]]}")


_REMEDIES = {
    Option.DELAY: "Leave that out, or use RobustAverageQuadratic or RobustMeanBound, which do.",
    Option.RADIUS: "Use chain.nominal, or RobustAverageQuadratic or RobustMeanBound, which do.",
    Option.FOR_EVER: (
        "Only averages can be bounded in the long run. Use a finite horizon, or bound a mean "
        "square with RobustAverageQuadratic or a variance with CovarianceBound."
    ),
}


def coverage(policy: PolicyStructure) -> str:
    """Say which modes a long-run average weighs."""
    chain = policy.system.chain
    if not chain.is_certain:
        return "The average is the worst over all chains, in whichever modes they can stay."
    shares = chain.long_run
    weighed = ", ".join(
        f"{label!r} {share:.3g}" for label, share in zip(chain.labels, shares, strict=True) if share
    )
    left = [chain.labels[i] for i in np.flatnonzero(_occurring(chain) & (shares == 0))]
    text = f"The average weighs the modes by their shares of the long run: {weighed}."
    return text + f" It does not cover {left}, which every run leaves for good." * bool(left)


def require_settled_mean(policy: PolicyStructure) -> None:
    """Refuse a bound on a mean that has no limit."""
    chain = policy.system.chain
    causes = ["a disturbance"] * any(_disturbed(policy)) + [Option.RADIUS.value] * (
        not chain.is_certain
    )
    if policy.information.for_ever and causes:
        raise ValueError(
            f"With horizon=math.inf and {' and '.join(causes)}, a mean never settles, so "
            "RobustMeanBound has no long-run meaning. RobustAverageQuadratic bounds the long-run "
            "average of an entry, or of its square."
        )


def unstable_loop(policy: PolicyStructure) -> str | None:
    """Name a loop of the baseline that some chain of the set may make unstable in mean square."""
    plant, copy = policy.system, policy.model_copy
    if plant.chain.is_certain or not policy.information.for_ever:
        return None
    loops = {
        "A + BF": plant.A[0] + plant.B[0] @ copy.feedback[0],
        "A - LC": plant.A[0] - copy.observer[0] @ plant.C[0],
    }
    return next((name for name, A in loops.items() if not _is_stable(A, plant.chain)), None)


def _is_stable(A: Array, chain: MarkovChain) -> bool:
    """Say whether some P_i ⪰ 0 have P_i ⪰ I + Σ p_j A_j'P_j A_j for every p of row i."""
    _, (scale, _) = linalg.matrix_balance(abs(A).sum(axis=0), permute=False, separate=True)
    A, n, program = A * scale / scale[:, None], len(scale), Program(1)
    P = {i: program.symmetric(n) for i in np.flatnonzero(_occurring(chain)).tolist()}
    for i, own in P.items():
        modes = np.flatnonzero(chain.transition[i]).tolist()
        row = Row.within(chain.lower[i, modes], chain.upper[i, modes])
        require_semidefinite(program, own)
        dominate_mean(program, row, own - np.eye(n), [P[j].congruence(A[j]) for j in modes])
    size = total([own.trace() for own in P.values()])
    return bool(np.isfinite(certified_minimum(program, size, margins=(0.5,))))


def _occurring(chain: MarkovChain) -> Mask:
    return np.asarray(chain.reachable(chain.n_modes).any(axis=0))


def _disturbed(policy: PolicyStructure) -> Array:
    """Return the weights of ξ in d."""
    return policy.uncertainty.sparse_basis[policy.system.n_x :].data
