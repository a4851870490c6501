"""The coupled Riccati recursions of a Markov jump linear system, for control and for filtering."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_mjls.problem.chain.stability import moved, second_moment_radius
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.sizes import state_sizes
from pyomo_mjls.support.linalg import Array, psd_inverse, zero_if_cancelled

_CANCELLED = 1e-14
_SENSOR_ERROR = 0.1  # what the stabilising observer assumes, as a fraction of each output's size
# How far the optimal observer's mean square error may exceed the stabilising one's peak.
FINAL_GROWTH = 1e4
_PEAK_GROWTH = 1e8


def feedback_gains(system: System, Q: Array, R: Array, terminal: Array) -> Array:
    """Return the optimal state feedback F, of shape (N, m, n_u, n_x).

    In each mode, with E the expected cost matrix of the next step::

        F = -(R + B'E B)⁺ B'E A        X = Q + F'R F + (A + B F)'E (A + B F)
    """
    F = np.zeros((system.horizon, system.chain.n_modes, system.n_u, system.n_x))
    E = terminal
    for t in reversed(range(system.horizon)):
        X = np.empty(E.shape)
        for i, (A, B) in enumerate(zip(system.A[t], system.B[t], strict=True)):
            F[t, i] = -psd_inverse(R[t, i] + _congruence(B.T, E[i])) @ B.T @ E[i] @ A
            closed = _difference(A, -B, F[t, i])
            X[i] = Q[t, i] + _congruence(F[t, i].T, R[t, i]) + _congruence(closed.T, E[i])
        E = np.tensordot(system.chain.at(t - 1), X, axes=1)
    return F


def observer_gains(system: System) -> Array:
    """Return an observer L of shape (N, m, n_x, n_y): optimal for the noise, unless unstable."""
    optimal, stabilising = candidate_observers(system)
    return optimal if is_tolerable(system, optimal, stabilising) else stabilising


def candidate_observers(system: System) -> tuple[Array, Array]:
    """Return the optimal observer for the noise and a stabilising one, each (N, m, n_x, n_y).

    Where the noise leaves the first open, it equals the second.
    """
    N = system.horizon
    m = system.chain.n_modes
    n_x = system.n_x
    n_y = system.n_y
    # Imagined noise on every state and output, each at its own size, leaves no error unexcited.
    states = _sizes(system)
    outputs = _SENSOR_ERROR * abs(system.C).max(axis=(0, 1)) @ states
    if measures_the_state(system):
        # Then L = A C⁻¹. Any doubt would leave traces of old disturbances in each purified output,
        # and an optimum would need huge gains to read them.
        outputs = np.zeros(n_y)
    imagined = np.diag(np.concatenate([states, outputs]))
    imagined = np.broadcast_to(imagined, (N, m, *imagined.shape))

    stabilising = _predictor(system, np.diag(states**2), imagined, np.zeros((N, m, n_x, n_y)))
    noise = np.concatenate([system.Bs, system.Ds], axis=2)
    return _predictor(system, system.x0_cov, noise, stabilising), stabilising


def is_tolerable(system: System, optimal: Array, stabilising: Array) -> bool:
    """Say whether the optimal observer keeps down the errors that the noise does not excite."""
    N, m, n_x, n_y = optimal.shape
    states = _sizes(system)
    on_states = np.broadcast_to(np.eye(n_x + n_y, n_x) * states, (N, m, n_x + n_y, n_x))

    def errors(L: Array) -> Array:
        covariances = _propagate(system, np.diag(states**2), on_states, lambda t, i, _: L[t, i])
        return np.einsum("tjj,j->t", covariances, states**-2.0)

    growth = errors(optimal) / errors(stabilising).max()
    tolerable = growth[-1] <= FINAL_GROWTH and growth.max() <= _PEAK_GROWTH
    # One mode's Kalman predictor is kept for what it is. A switching one must also settle.
    if tolerable and m > 1 and error_grows(system, optimal):
        last = system.A[-1] - optimal[-1] @ system.C[-1]
        tolerable = second_moment_radius(last, system.chain) < 1 or error_grows(system, stabilising)
    return bool(tolerable)


def error_grows(system: System, L: Array) -> bool:
    """Say whether an error in x_0 still grows over the second half of the horizon.

    An observer may need n_x steps to see an error, so a horizon too short for that shows nothing.
    """
    sizes = _sizes(system)
    chain = system.chain
    Y = np.multiply.outer(chain.initial, np.eye(system.n_x))
    errors = []
    for t, closed in enumerate((system.A - L @ system.C) * sizes / sizes[:, None]):
        Y = moved(closed, chain.at(t), Y)
        errors.append(np.einsum("ijj->", Y))
    middle = len(errors) // 2
    return middle > system.n_x and bool(errors[-1] > 1.01 * errors[middle - 1] > 0)


def measures_the_state(system: System) -> bool:
    """Say whether each output is one state, free of noise and disturbance, and none is left out."""
    seen = system.C != 0
    is_one_to_one = (seen.sum(axis=2) == 1).all() and (seen.sum(axis=3) == 1).all()
    return bool(is_one_to_one and not (system.Dd.any() or system.Ds.any()))


def _sizes(system: System) -> Array:
    sizes = state_sizes(system)
    return np.where(sizes > 0, sizes, 1.0)


def _predictor(system: System, prior: Array, noise: Array, default: Array) -> Array:
    """Return the gains that minimise the error, and equal ``default`` where they are free.

    With Y the error's covariance given the mode, and ``noise`` = (Bs; Ds)::

        L (C Y C' + Ds Ds') = A Y C' + Bs Ds'
    """
    L = np.empty(default.shape)

    def gain(t: int, i: int, Y: Array) -> Array:
        A = system.A[t, i]
        C = system.C[t, i]
        Bs, Ds = np.vsplit(noise[t, i], [system.n_x])
        innovation = _congruence(C, Y) + Ds @ Ds.T
        inverse = psd_inverse(innovation)
        free = _difference(np.eye(len(C)), innovation, inverse)
        L[t, i] = (A @ Y @ C.T + Bs @ Ds.T) @ inverse + default[t, i] @ free
        return L[t, i]

    _propagate(system, prior, noise, gain)
    return L


def _propagate(
    system: System, prior: Array, noise: Array, gain: Callable[[int, int, Array], Array]
) -> Array:
    """Return the covariance of x - x̂ at times 1..N, with L = gain(t, mode, Y)::

    Y' = (A - L C) Y (A - L C)' + (Bs - L Ds)(Bs - L Ds)'
    """
    chain = system.chain
    chances = chain.initial
    Y = np.array([prior] * chain.n_modes)
    covariances = []
    for t in range(system.horizon):
        after = np.empty(Y.shape)
        for i in range(chain.n_modes):
            L = gain(t, i, Y[i])
            Bs, Ds = np.vsplit(noise[t, i], [system.n_x])
            passed = _difference(Bs, L, Ds)
            closed = _difference(system.A[t, i], L, system.C[t, i])
            after[i] = _congruence(closed, Y[i]) + passed @ passed.T
        covariances.append(np.tensordot(chances, after, axes=1))
        # Condition on the next mode. One that cannot occur gets the overall covariance.
        joint = chances[:, None] * chain.at(t)
        joint, chances = np.where(joint.any(axis=0), joint, chances[:, None]), joint.sum(axis=0)
        Y = np.tensordot((joint / joint.sum(axis=0)).T, after, axes=1)
    return np.array(covariances)


# Without noise or a cost on u, terms cancel exactly. What round-off leaves of them must become
# zero, or the next generalised inverse would take it for data in small units.


def _difference(A: Array, L: Array, C: Array) -> Array:
    return zero_if_cancelled(A - L @ C, abs(A) + abs(L) @ abs(C), _CANCELLED)


def _congruence(M: Array, X: Array) -> Array:
    result = M @ X @ M.T
    alive = result.diagonal() > _CANCELLED * np.sum((abs(M) @ abs(X)) * abs(M), axis=1)
    return (result + result.T) / 2 * np.outer(alive, alive)
