"""A system's feedback and its observer, each posed as a regulator problem and solved."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.problem.baselines import riccati
from pyomo_mjls.problem.baselines.regulators.finite import shared_gains
from pyomo_mjls.problem.baselines.regulators.regulator import Regulator
from pyomo_mjls.problem.baselines.regulators.stationary import Weights, stationary_gains
from pyomo_mjls.problem.chain.long_run import design_weights, reversed_transition
from pyomo_mjls.problem.chain.stability import least_stable_chain, second_moment_radius
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

Groups = NDArray[np.intp]

_ROUND_OFF = 1e-12
_REDESIGNS = 3
_PADDING = 1e-2
"""The share of imagined noise that makes a shared observer mind every error, if it has to."""

_NO_FEEDBACK = (
    "No feedback was found that makes system mean-square stable{shared}. Check that B reaches "
    "every unstable part, often enough over the modes."
)
_NO_OBSERVER = (
    "No observer was found that makes the error x - x̂ mean-square stable{shared}. Check that C "
    "sees every unstable part, often enough over the modes."
)
_OTHER_WEIGHTS = {
    Weights.NEARBY: (
        "Q leaves out a state on the edge of stability, such as an integrator, so the optimal "
        "feedback would leave it there. Baseline.lqg added a small weight on every state: the cost "
        "is close to the least, but that state settles slowly. Give it a weight of your own in Q."
    ),
    Weights.PADDED: (
        "The optimal feedback for Q and R leaves system on the edge of stability, so Baseline.lqg "
        "used larger weights on every state and input. Give each state a weight of your own in Q."
    ),
    Weights.NONE: (
        "The Riccati equations of the feedback are too ill conditioned to solve, so Baseline.lqg "
        "returns one that stabilises but ignores Q and R. Check that B reaches every unstable part."
    ),
}
_OTHER_NOISE = {
    Weights.NEARBY: (
        "The noise does not excite a state on the edge of stability, such as a constant bias, so "
        "the optimal observer would never correct it. Baseline.lqg added a little noise on every "
        "state, and that error decays slowly. Give the state some noise of your own in Bs."
    ),
    Weights.PADDED: (
        "The optimal observer for the noise would let errors persist or grow that the noise does "
        "not excite, so Baseline.lqg designed it for more noise on every state and output. To "
        "choose the balance yourself, give each state some noise in Bs."
    ),
    Weights.NONE: (
        "The Riccati equations of the observer are too ill conditioned to solve, so Baseline.lqg "
        "returns one that stabilises but ignores the noise. Check that C sees every unstable part."
    ),
}


def feedback(system: System, Q: Array, R: Array, terminal: Array, groups: Groups) -> Array:
    """Return F for each time and mode, equal within each group of modes."""
    n = system.n_x
    chain = system.chain
    weight = np.zeros((*Q.shape[:2], n + system.n_u, n + system.n_u))
    weight[..., :n, :n] = Q
    weight[..., n:, n:] = R
    shares = design_weights(chain)
    steady = Regulator(system.A[0], system.B[0], weight[0], chain.at(0), shares, groups)
    if system.layout.timeline.is_endless:
        F, weights = _required(_stationary(steady), _NO_FEEDBACK, groups)
        if weights is not Weights.GIVEN:
            warn(_OTHER_WEIGHTS[weights])
        return F[None]
    F = riccati.feedback_gains(system, Q, R, terminal)
    if _are_shared(F, groups):
        return F[:, _leaders(groups)]
    P = np.array([chain.at(t) for t in range(len(F))])
    problem = Regulator(system.A, system.B, weight, P, chain.distributions(len(F)), groups)
    return _shared(problem, terminal, _start(steady) if _is_constant(problem) else None)


def observer(system: System, groups: Groups) -> Array:
    """Return L for each time and mode, equal within each group of modes.

    Its transpose regulates A' - C'L' while the chain runs backward, at the cost of the noise.
    """
    chain = system.chain
    noise = np.concatenate([system.Bs, -system.Ds], axis=2)
    if not noise.any():
        noise = np.concatenate([system.Bd, -system.Dd], axis=2)
    A = system.A.swapaxes(2, 3)
    B = -system.C.swapaxes(2, 3)
    weight = noise @ noise.swapaxes(2, 3)
    steady = Regulator(
        A[0], B[0], weight[0], reversed_transition(chain), design_weights(chain), groups
    )
    tolerance = riccati.FINAL_GROWTH if system.n_d else math.inf
    if system.layout.timeline.is_endless:
        K, weights = _required(_stationary(steady, tolerance), _NO_OBSERVER, groups)
        _warn_of_other_noise(system, weights)
        return K.swapaxes(1, 2)[None]

    chances = chain.distributions(system.horizon)
    pasts = np.array([_past(chances[t - 1], chain.at(t - 1)) for t in range(len(chances))])
    problem = Regulator(A[::-1], B[::-1], weight[::-1], pasts[::-1], chances[::-1], groups)
    is_constant = _is_constant(problem)
    steady_gains = functools.cache(lambda: _start(steady, tolerance) if is_constant else None)
    optimal, stabilising = riccati.candidate_observers(system)
    is_tolerable = riccati.is_tolerable(system, optimal, stabilising)
    if not _are_shared(optimal if is_tolerable else stabilising, groups):
        prior = np.broadcast_to(system.x0_cov, A.shape[1:])
        padded = _shared(problem, prior, steady_gains(), _PADDING)
        unpadded = _shared(problem, prior, padded)
        optimal, stabilising = (K[::-1].swapaxes(2, 3) for K in (unpadded, padded))
        is_tolerable = riccati.is_tolerable(system, optimal, stabilising)
    L = optimal if is_tolerable else stabilising
    _warn_of_other_noise(system, Weights.GIVEN if is_tolerable else Weights.PADDED)
    if is_constant and riccati.error_grows(system, L) and steady_gains() is None:
        warn(f"{_message(_NO_OBSERVER, groups)} The error grows over the horizon.")
    return L[:, _leaders(groups)]


def _warn_of_other_noise(system: System, weights: Weights) -> None:
    """Warn unless the observer is the best for the system's own noise.

    If no noise reaches the state there is nothing to filter, and a stabilising gain just fills in.
    """
    has_state_noise = system.Bs.any() or (
        system.x0_cov.any() and not system.layout.timeline.is_endless
    )
    fills_in = weights is Weights.PADDED and not has_state_noise
    if not (weights is Weights.GIVEN or fills_in):
        warn(_OTHER_NOISE[weights])


def robustly(
    system: System, gains_for: Callable[[System], Array], loop: Callable[[Array], Array]
) -> Array:
    """Return the gains for the nominal chain, or for one within its radius that they would fail."""
    gains = gains_for(system)
    for _ in range(
        _REDESIGNS if system.layout.timeline.is_endless and not system.chain.is_certain else 0
    ):
        worst = least_stable_chain(closed := loop(gains)[0], system.chain)
        if second_moment_radius(closed, worst) < 1:
            break
        try:
            gains = gains_for(system.replace(chain=worst))
        except ValueError as error:
            raise ValueError(
                f"{error} The cause is the chain's radius, which admits the transition matrix "
                f"{worst.at(0).round(3).tolist()}."
            ) from None
    return gains


def is_stabilising(system: System, F: Array, L: Array) -> bool:
    """Say whether A + B F and A - L C are mean-square stable, or the horizon is finite."""
    if not system.layout.timeline.is_endless:
        return True
    loops = system.A + system.B @ F, system.A - L @ system.C
    return all(second_moment_radius(A[0], system.chain) < 1 for A in loops)


def _stationary(problem: Regulator, tolerance: float = math.inf) -> tuple[Array, Weights] | None:
    """Return stationary gains in the problem's own units. Modes that cannot occur play no part."""
    occurs = problem.shares > 0
    A = problem.A[occurs]
    B = problem.B[occurs]
    weight = problem.weight[occurs]
    P = problem.P[np.ix_(occurs, occurs)]
    groups = problem.groups[occurs]
    scaled, x, u = Regulator(A, B, weight, P, problem.shares[occurs], groups).normalised()
    if (found := stationary_gains(scaled, tolerance)) is None:
        return None
    K, weights = found
    by_group = problem.zero_gains()
    by_group[groups] = _in_units(K, x, u)
    return by_group[problem.groups], weights


def _start(steady: Regulator, tolerance: float = math.inf) -> Array | None:
    """Return stationary gains from which to search for those of a finite horizon."""
    found = _stationary(steady, tolerance)
    return None if found is None else found[0]


def _shared(problem: Regulator, terminal: Array, start: Array | None, padding: float = 0) -> Array:
    scaled, x, u = problem.normalised()
    scaled = replace(scaled, weight=scaled.weight + padding * scaled.padding)
    terminal = terminal * np.outer(x, x) + padding * np.eye(len(x))
    start = None if start is None else start * x / u[:, None]
    return _in_units(shared_gains(scaled, terminal, start), x, u)


def _in_units(K: Array, x: Array, u: Array) -> Array:
    """Undo `Regulator.normalised`. Parts of the plant that are apart get exact zeros."""
    largest = abs(K).max(axis=(-2, -1), keepdims=True, initial=0)
    return np.where(abs(K) > _ROUND_OFF * largest, K, 0.0) * u[:, None] / x


def _past(chances: Array, P: Array) -> Array:
    """Return the chance of each mode, given the next one. That is zero if it cannot occur."""
    joint = chances * P.T
    totals = joint.sum(axis=1, keepdims=True)
    return joint / np.where(totals > 0, totals, 1)


def _leaders(groups: Groups) -> Groups:
    """Return the first mode of each mode's group."""
    return np.argmax(groups[:, None] == groups, axis=1)


def _are_shared(gains: Array, groups: Groups) -> bool:
    peak = abs(gains).max(axis=(0, 1))
    return bool((abs(gains - gains[:, _leaders(groups)]) <= 1e3 * _ROUND_OFF * peak).all())


def _is_constant(problem: Regulator) -> bool:
    return bool((problem.A[0] == problem.A).all() and (problem.B[0] == problem.B).all())


def _required(
    found: tuple[Array, Weights] | None, message: str, groups: Groups
) -> tuple[Array, Weights]:
    if found is None:
        raise ValueError(_message(message, groups))
    return found


def _message(template: str, groups: Groups) -> str:
    shared = ", with one gain for the modes that mode_delay and observed do not tell apart"
    return template.format(shared=shared if len(set(groups)) < len(groups) else "")
