"""The coupled Riccati recursions of a Markov jump linear system, for control and for filtering.

Over a finite horizon of N steps, with the matrices of time t and of the mode θ_t (one of m),

    x_{t+1} = A x_t + B u_t + Bs e_t        y_t = C x_t + Ds e_t        e_t ~ N(0, I).

The feedback is u = F x, and the observer adds L (y - C x̂) to its prediction x̂_{t+1}. Each mode
has its own gains. `design` builds `Baseline.lqg` on them. ``chain.at(t)`` is the matrix of
Pr(θ_{t+1} = j | θ_t = i), the transpose of the paper's P, and S⁺ is a generalised inverse of S.

The *optimal* observer minimises the mean square of x - x̂ under the noise e. It neglects errors
that e does not excite, which disturbances may excite all the same. The *stabilising* observer is
the optimal one for fictitious noise on every state and output, and so neglects none.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_mjls.problem.chain.long_run import mean_over_time
from pyomo_mjls.problem.chain.stability import propagate_moments, second_moment_radius
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.sizes import state_sizes
from pyomo_mjls.support.linalg import Array, clean_congruence, clean_difference, psd_inverse

_SENSOR_ERROR = 0.1
"""The noise that the stabilising observer assumes on each output, as a share of |C| |x|.

|x| stands for the typical sizes of the states, and |C| is at its largest over times and modes.
"""
FINAL_GROWTH = 1e4
"""The limit on the optimal observer's last mean square error, over the stabilising one's peak."""
_PEAK_GROWTH = 1e8
"""The same limit for earlier times. It is wider, since a transient does not last."""


def feedback_gains(system: System, Q: Array, R: Array, terminal: Array) -> Array:
    """Return the optimal state feedback F, of shape (N, m, n_u, n_x).

    In each mode, with x'X x the cost to go, and E the expectation of the next step's X::

        F = -(R + B'E B)⁺ B'E A        X = Q + F'R F + (A + B F)'E (A + B F)
    """
    F = np.zeros((system.horizon, system.chain.n_modes, system.n_u, system.n_x))
    E = terminal
    for t in reversed(range(system.horizon)):
        X = np.empty(E.shape)
        for i, (A, B) in enumerate(zip(system.A[t], system.B[t], strict=True)):
            F[t, i] = -psd_inverse(R[t, i] + clean_congruence(B.T, E[i])) @ B.T @ E[i] @ A
            closed = clean_difference(A, -B, F[t, i])
            X[i] = Q[t, i] + clean_congruence(F[t, i].T, R[t, i]) + clean_congruence(closed.T, E[i])
        # E for time t - 1. The one computed at t = 0 is not used.
        E = np.tensordot(system.chain.at(t - 1), X, axes=1)
    return F


def observer_gains(system: System) -> Array:
    """Return L (N, m, n_x, n_y): the optimal observer if `is_tolerable`, else the stabilising."""
    optimal, stabilising = candidate_observers(system)
    return optimal if is_tolerable(system, optimal, stabilising) else stabilising


def candidate_observers(system: System) -> tuple[Array, Array]:
    """Return the optimal observer for the noise and a stabilising one, each (N, m, n_x, n_y).

    Where the noise leaves the first undetermined, it equals the second.
    """
    N, m, n_y, n_x = system.C.shape
    # Fictitious noise on every state and output, each at its own size, leaves no error unexcited.
    states = _state_units(system)
    outputs = _SENSOR_ERROR * abs(system.C).max(axis=(0, 1)) @ states
    if measures_the_state(system):
        # Then L = A C⁻¹. Any sensor noise would leave traces of old disturbances in y - C x̂,
        # and an optimal policy would need huge gains to read them.
        outputs = np.zeros(n_y)
    fictitious = np.diag(np.concatenate([states, outputs]))
    fictitious = np.broadcast_to(fictitious, (N, m, *fictitious.shape))

    stabilising = _predictor(system, np.diag(states**2), fictitious, np.zeros((N, m, n_x, n_y)))
    noise = np.concatenate([system.Bs, system.Ds], axis=2)
    return _predictor(system, system.x0_cov, noise, stabilising), stabilising


def is_tolerable(system: System, optimal: Array, stabilising: Array) -> bool:
    """Say whether the optimal observer keeps down the errors that the noise does not excite.

    Both observers are tried with noise on every state. The optimal one's mean square error,
    relative to the stabilising one's peak, must stay within `_PEAK_GROWTH` and end within
    `FINAL_GROWTH`.
    """
    N, m, n_x, n_y = optimal.shape
    states = _state_units(system)
    # The noise (Bs; Ds) = (diag(states); 0).
    on_states = np.broadcast_to(np.eye(n_x + n_y, n_x) * states, (N, m, n_x + n_y, n_x))

    def errors(L: Array) -> Array:
        """Return E‖x - x̂‖² at the times 1..N, with each state in its own unit."""
        covariances = _error_covariances(
            system, np.diag(states**2), on_states, lambda t, i, _: L[t, i]
        )
        return np.einsum("tjj,j->t", covariances, states**-2.0)

    growth = errors(optimal) / errors(stabilising).max()
    tolerable = growth[-1] <= FINAL_GROWTH and growth.max() <= _PEAK_GROWTH
    # With one mode the optimal observer is the Kalman predictor, which users expect, so there is no
    # further test. With several, if its error still grows, its last A - L C must be mean-square
    # stable, unless the error of the stabilising observer grows too.
    if tolerable and m > 1 and error_grows(system, optimal):
        last = system.A[-1] - optimal[-1] @ system.C[-1]
        is_stable = second_moment_radius(last, mean_over_time(system.chain)) < 1
        tolerable = is_stable or error_grows(system, stabilising)
    return bool(tolerable)


def error_grows(system: System, L: Array) -> bool:
    """Say whether an error in x_0 still grows, by over 1%, in the second half of the horizon.

    An observer may need n_x steps to see an error, so a horizon too short for that shows nothing.
    """
    sizes = _state_units(system)
    # Y_i = E[δδ' 1{θ_t = i}] for the error δ = x - x̂, each entry over its size, without noise.
    Y = np.multiply.outer(system.chain.initial, np.eye(system.n_x))
    errors = []
    for t, closed in enumerate((system.A - L @ system.C) * sizes / sizes[:, None]):
        Y = propagate_moments(closed, system.chain.at(t), Y)
        errors.append(np.einsum("ijj->", Y))  # E‖δ‖²
    middle = len(errors) // 2
    return middle > system.n_x and bool(errors[-1] > 1.01 * errors[middle - 1] > 0)


def measures_the_state(system: System) -> bool:
    """Say whether y is x, up to order and scale, and free of noise and disturbance."""
    seen = system.C != 0
    is_one_to_one = (seen.sum(axis=2) == 1).all() and (seen.sum(axis=3) == 1).all()
    return bool(is_one_to_one and not (system.Dd.any() or system.Ds.any()))


def _state_units(system: System) -> Array:
    """Return a positive size (n_x,) for each state, which is 1 if the data suggests none."""
    sizes = state_sizes(system)
    return np.where(sizes > 0, sizes, 1.0)


def _predictor(system: System, prior: Array, noise: Array, default: Array) -> Array:
    """Return the Kalman predictor's gains, which equal ``default`` where undetermined.

    With ``noise`` = (Bs; Ds), and Y the error's covariance given the mode, which starts at
    ``prior``::

        L S = A Y C' + Bs Ds'        S = C Y C' + Ds Ds'

    If the innovation's covariance S is singular, any multiple of I - S S⁺ can be added to L.
    """
    L = np.empty(default.shape)

    def gain(t: int, i: int, Y: Array) -> Array:
        """Record and return L for time t and mode i."""
        A = system.A[t, i]
        C = system.C[t, i]
        Bs, Ds = np.vsplit(noise[t, i], [system.n_x])
        innovation = clean_congruence(C, Y) + Ds @ Ds.T
        inverse = psd_inverse(innovation)
        undetermined = clean_difference(np.eye(len(C)), innovation, inverse)
        L[t, i] = (A @ Y @ C.T + Bs @ Ds.T) @ inverse + default[t, i] @ undetermined
        return L[t, i]

    _error_covariances(system, prior, noise, gain)  # run only so that `gain` fills in L
    return L


def _error_covariances(
    system: System, prior: Array, noise: Array, gain: Callable[[int, int, Array], Array]
) -> Array:
    """Return the covariance of x - x̂ at the times 1..N, shaped (N, n_x, n_x).

    With Y the covariance given the mode, ``noise`` = (Bs; Ds) and L = gain(t, mode, Y), a step
    gives::

        Y₊ = (A - L C) Y (A - L C)' + (Bs - L Ds)(Bs - L Ds)'

    and Y starts at ``prior``.
    """
    chain = system.chain
    probabilities = chain.initial
    Y = np.array([prior] * chain.n_modes)
    covariances = []
    for t in range(system.horizon):
        after = np.empty(Y.shape)
        for i in range(chain.n_modes):
            L = gain(t, i, Y[i])
            Bs, Ds = np.vsplit(noise[t, i], [system.n_x])
            noise_gain = clean_difference(Bs, L, Ds)
            closed = clean_difference(system.A[t, i], L, system.C[t, i])
            after[i] = clean_congruence(closed, Y[i]) + noise_gain @ noise_gain.T
        covariances.append(np.tensordot(probabilities, after, axes=1))
        # Condition on the next mode j, with the weights Pr(θ_t = i | θ_{t+1} = j). A mode j that
        # cannot occur gets the overall covariance.
        joint = probabilities[:, None] * chain.at(t)
        weights = np.where(joint.any(axis=0), joint, probabilities[:, None])
        Y = np.tensordot((weights / weights.sum(axis=0)).T, after, axes=1)
        probabilities = joint.sum(axis=0)
    return np.array(covariances)
