"""A system's feedback F and its observer L, each posed as a regulator problem and solved.

This is the work behind `Baseline.lqg`. A *baseline* is the fixed part of a policy: it adds F x̂ to
the input, and L (y - C x̂) to the prediction of the next x̂. A `Regulator` is the problem of
choosing u = K x, by mode, for the least quadratic cost. Finding F is such a problem, and by duality
so is finding L. The rows of a transition matrix P sum to one, so P is the transpose of the paper's.

Modes that the controller cannot tell apart form a *group*, and must share a gain: ``groups`` (m,)
numbers the group of each of the m modes. N is the number of steps. There are three cases:

- on an infinite horizon, `stationary_gains` solves the problem, for the pairs (stage, mode);
- on a finite one, the recursions of `riccati` do, if their gains happen to agree within each group;
- otherwise `shared_gains` searches for a local optimum, from the stationary gains if there are any.

*Padding* is an added weight on every state and input, or for an observer added noise. It makes the
gains stabilise what the given weights neglect. `Weights` says whether it was used, for a warning.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_mjls.problem.baselines import riccati
from pyomo_mjls.problem.baselines.regulators.finite import shared_gains
from pyomo_mjls.problem.baselines.regulators.regulator import Regulator
from pyomo_mjls.problem.baselines.regulators.stationary import Weights, stationary_gains
from pyomo_mjls.problem.chain.long_run import design_weights, mean_over_time, reversed_transition
from pyomo_mjls.problem.chain.stability import least_stable_chain, second_moment_radius
from pyomo_mjls.problem.chain.variants import over_cycle
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.support.linalg import Array, Indices
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF, SAME_VALUE
from pyomo_mjls.support.warnings import warn

_REDESIGNS = 3
"""How often gains are designed anew, for an admitted chain that the last ones do not stabilise."""
_PADDING = 1e-2
"""The multiple of `Regulator.padding` added to the noise, so that a shared observer stabilises."""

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


def feedback(system: System, Q: Array, R: Array, terminal: Array, groups: Indices) -> Array:
    """Return F (N, m, n_u, n_x), equal within each group of modes.

    It minimises E[Σ_t (x_t'Q x_t + u_t'R u_t) + x_N' terminal x_N] under u = F x. Q and R are by
    time and mode, and ``terminal`` by mode.
    """
    n = system.n_x
    chain = system.chain
    weight = np.zeros((*Q.shape[:2], n + system.n_u, n + system.n_u))
    weight[..., :n, :n] = Q
    weight[..., n:, n:] = R
    steady = _steady(system, system.A, system.B, weight, groups, backward=False)
    if system.layout.timeline.is_endless:
        F, weights = _or_raise(_discounted_feedback(steady, system), _NO_FEEDBACK, groups)
        if weights is not Weights.GIVEN:
            warn(_OTHER_WEIGHTS[weights])
        return F.reshape(*Q.shape[:2], system.n_u, n)
    F = riccati.feedback_gains(system, Q, R, terminal)
    if _are_shared(F, groups):
        return F[:, _first_in_group(groups)]  # exactly equal, and not only up to round-off
    P = np.array([chain.at(t) for t in range(len(F))])
    problem = Regulator(system.A, system.B, weight, P, chain.distributions(len(F)), groups)
    return _finite_shared_gains(
        problem, terminal, _initial_guess(steady) if _is_constant(problem) else None
    )


def observer(system: System, groups: Indices) -> Array:
    """Return L (N, m, n_x, n_y), equal within each group of modes.

    The error δ = x - x̂ follows δ₊ = (A - L C) δ + (I, L) G e, with G = (Bs; -Ds) and white noise
    e. So K = L' is the regulator for (A', -C') with the weight G G', while time and the chain run
    backward.
    """
    chain = system.chain
    noise = np.concatenate([system.Bs, -system.Ds], axis=2)
    if not noise.any():  # the disturbances d then stand in for the noise
        noise = np.concatenate([system.Bd, -system.Dd], axis=2)
    A = system.A.swapaxes(2, 3)
    B = -system.C.swapaxes(2, 3)
    weight = noise @ noise.swapaxes(2, 3)
    steady = _steady(system, A, B, weight, groups, backward=True)
    # Disturbances may excite errors that the noise does not, so those must not be left to grow.
    max_cost_ratio = riccati.FINAL_GROWTH if system.n_d else math.inf
    if system.layout.timeline.is_endless:
        found = _stationary(steady, max_cost_ratio)
        if found is None and system.discount is not None:
            found = _stationary(replace(steady, P=system.discount * steady.P), max_cost_ratio)
        K, weights = _or_raise(found, _NO_OBSERVER, groups)
        _warn_of_other_noise(system, weights)
        return K.swapaxes(1, 2).reshape(*A.shape[:3], system.n_y)

    probabilities = chain.distributions(system.horizon)
    # backward[t] leads from θ_t to θ_{t-1}. The entry for t = 0 is a filler: it belongs to the
    # regulator's last step, whose transition is never read.
    backward = np.array(
        [
            _backward_transition(probabilities[t - 1], chain.at(t - 1))
            for t in range(len(probabilities))
        ]
    )
    problem = Regulator(A[::-1], B[::-1], weight[::-1], backward[::-1], probabilities[::-1], groups)
    is_constant = _is_constant(problem)
    # These are costly, and are computed only if they are needed.
    steady_gains = functools.cache(
        lambda: _initial_guess(steady, max_cost_ratio) if is_constant else None
    )
    # The observer that is optimal for the noise is tolerable unless it lets errors grow that the
    # noise does not excite. Then one that is designed for added noise takes its place.
    optimal, stabilising = riccati.candidate_observers(system)
    is_tolerable = riccati.is_tolerable(system, optimal, stabilising)
    if not _are_shared(optimal if is_tolerable else stabilising, groups):
        # Search for shared versions of both. Backward, the covariance of x_0 is the terminal cost.
        prior = np.broadcast_to(system.x0_cov, A.shape[1:])
        padded = _finite_shared_gains(problem, prior, steady_gains(), _PADDING)
        unpadded = _finite_shared_gains(problem, prior, padded)
        optimal, stabilising = (K[::-1].swapaxes(2, 3) for K in (unpadded, padded))
        is_tolerable = riccati.is_tolerable(system, optimal, stabilising)
    L = optimal if is_tolerable else stabilising
    _warn_of_other_noise(system, Weights.GIVEN if is_tolerable else Weights.PADDED)
    stays = is_constant and all(np.array_equal(chain.at(t), chain.at(0)) for t in range(len(L)))
    if stays and riccati.error_grows(system, L) and steady_gains() is None:
        warn(f"{_message(_NO_OBSERVER, groups)} The error grows over the horizon.")
    return L[:, _first_in_group(groups)]


def _steady(
    system: System, A: Array, B: Array, weight: Array, groups: Indices, *, backward: bool
) -> Regulator:
    """Return the regulator that runs for ever on some data by time, with the chain in either sense.

    Its modes are the pairs (stage, mode) of a cycle. A finite horizon has no cycle, and there the
    data of time 0 is held constant, for a first guess.
    """
    period = system.period
    chain = over_cycle(system.chain, period) if period > 1 else mean_over_time(system.chain)
    A, B, weight = (np.concatenate(list(data[:period])) for data in (A, B, weight))
    P = reversed_transition(chain) if backward else chain.at(0)
    by_stage = np.add.outer(len(groups) * np.arange(period), groups)
    return Regulator(A, B, weight, P, design_weights(chain), by_stage.ravel())


def _discounted_feedback(steady: Regulator, system: System) -> tuple[Array, Weights] | None:
    """Return the best stationary gains under the system's discount, but stable ones if any are.

    The best may let the state grow, by less than the discount shrinks its cost. No limit could then
    hold for ever, so the best gains without the discount take their place.
    """
    if system.discount is None:
        return _stationary(steady)
    if (found := _stationary(replace(steady, P=system.discount * steady.P))) is None:
        return None
    closed = steady.closed_loop(found[0]).reshape(system.A.shape)
    is_stable = second_moment_radius(closed, system.chain) < 1 - DATA_ROUND_OFF
    return found if is_stable else _stationary(steady) or found


def _warn_of_other_noise(system: System, weights: Weights) -> None:
    """Warn unless the observer is the best for the system's own noise.

    If no noise reaches the state there is nothing to filter, so padding needs no warning.
    """
    has_state_noise = system.Bs.any() or (
        system.x0_cov.any() and not system.layout.timeline.is_endless
    )
    fills_in = weights is Weights.PADDED and not has_state_noise
    if not (weights is Weights.GIVEN or fills_in):
        warn(_OTHER_NOISE[weights])


def for_uncertain_chain(
    system: System, gains_for: Callable[[System], Array], loop: Callable[[Array], Array]
) -> Array:
    """Return the gains for the nominal chain, redesigned if a chain within its radius defeats them.

    The radius says how far the transition probabilities may be off. Each redesign is for the least
    stable chain found. After `_REDESIGNS` of them, the last gains are returned unchecked.

    ``gains_for`` designs gains for a system, and ``loop`` gives the matrices that must be
    mean-square stable under them, A + B F or A - L C. Only an infinite horizon asks for stability.
    """
    gains = gains_for(system)
    may_fail = system.layout.timeline.is_endless and not system.chain.is_certain
    for _ in range(_REDESIGNS if may_fail else 0):
        worst = least_stable_chain(closed := loop(gains), system.chain)
        # Gains that are stable only with the discount are asked no more under the other chains.
        is_stable = second_moment_radius(closed, system.chain) < 1
        if second_moment_radius(closed, worst) < (1 if is_stable else _largest_radius(system)):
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
    """Say whether A + B F and A - L C are mean-square stable under the nominal chain.

    On a finite horizon the answer is always yes. With a discount, both count times √discount.
    """
    if not system.layout.timeline.is_endless:
        return True
    loops = system.A + system.B @ F, system.A - L @ system.C
    return all(second_moment_radius(A, system.chain) < _largest_radius(system) for A in loops)


def _largest_radius(system: System) -> float:
    """Return the growth of second moments in a step from which on costs are infinite."""
    return 1 / (system.discount or 1.0)


def _stationary(
    problem: Regulator, max_cost_ratio: float = math.inf
) -> tuple[Array, Weights] | None:
    """Return stabilising gains in the problem's units, and the weights they are for, or None.

    Modes that cannot occur play no part in the design, and get the gain of their group, or else
    zero. ``max_cost_ratio`` is that of `stationary_gains`.
    """
    occurs = problem.shares > 0
    # x and u are the units of the states and the inputs in the scaled problem.
    scaled, x, u = Regulator(
        A=problem.A[occurs],
        B=problem.B[occurs],
        weight=problem.weight[occurs],
        P=problem.P[np.ix_(occurs, occurs)],
        shares=problem.shares[occurs],
        groups=problem.groups[occurs],
    ).normalised()
    if (found := stationary_gains(scaled, max_cost_ratio)) is None:
        return None
    K, weights = found
    by_group = problem.zero_gains()  # m gains, here indexed by the number of the group
    by_group[scaled.groups] = _unscaled(K, x, u)
    return by_group[problem.groups], weights


def _initial_guess(steady: Regulator, max_cost_ratio: float = math.inf) -> Array | None:
    """Return stationary gains from which to search for those of a finite horizon."""
    found = _stationary(steady, max_cost_ratio)
    return None if found is None else found[0]


def _finite_shared_gains(
    problem: Regulator, terminal: Array, start: Array | None, padding: float = 0
) -> Array:
    """Return locally optimal gains for a finite horizon, by a search from ``start`` if it is given.

    The search is in the units of `Regulator.normalised`. In those, ``padding`` times
    `Regulator.padding` is added to the weights, and ``padding`` times I to ``terminal``.
    """
    scaled, x, u = problem.normalised()
    scaled = replace(scaled, weight=scaled.weight + padding * scaled.padding)
    terminal = terminal * np.outer(x, x) + padding * np.eye(len(x))
    start = None if start is None else start * x / u[:, None]
    return _unscaled(shared_gains(scaled, terminal, start), x, u)


def _unscaled(K: Array, x: Array, u: Array) -> Array:
    """Undo `Regulator.normalised`, whose units are x and u, for the gains K.

    Entries at the level of round-off become zero, so that decoupled parts of the plant stay
    decoupled.
    """
    largest = abs(K).max(axis=(-2, -1), keepdims=True, initial=0)
    return np.where(abs(K) > DATA_ROUND_OFF * largest, K, 0.0) * u[:, None] / x


def _backward_transition(probabilities: Array, P: Array) -> Array:
    """Return Pr(θ_{t-1} = j | θ_t = i) by Bayes' rule, from the distribution of θ_{t-1}.

    The row of a mode i that cannot occur is zero.
    """
    joint = probabilities * P.T
    totals = joint.sum(axis=1, keepdims=True)
    return joint / np.where(totals > 0, totals, 1)


def _first_in_group(groups: Indices) -> Indices:
    """Return the first mode of each mode's group."""
    return np.argmax(groups[:, None] == groups, axis=1)


def _are_shared(gains: Array, groups: Indices) -> bool:
    """Say whether gains (N, m, ...) agree within each group, up to round-off."""
    peak = abs(gains).max(axis=(0, 1))
    return bool((abs(gains - gains[:, _first_in_group(groups)]) <= SAME_VALUE * peak).all())


def _is_constant(problem: Regulator) -> bool:
    """Say whether A and B are the same at all times, so that stationary gains make sense."""
    return bool((problem.A[0] == problem.A).all() and (problem.B[0] == problem.B).all())


def _or_raise(
    found: tuple[Array, Weights] | None, message: str, groups: Indices
) -> tuple[Array, Weights]:
    """Return the stationary gains that were found, or raise the message if there are none."""
    if found is None:
        raise ValueError(_message(message, groups))
    return found


def _message(template: str, groups: Indices) -> str:
    """Fill in a message, which mentions the sharing of gains if any group has several modes."""
    shared = ", with one gain for the modes that mode_delay and observed do not tell apart"
    return template.format(shared=shared if len(set(groups)) < len(groups) else "")
