"""One step of the Kalman filter that switches with the mode.

The plant is x_{t+1} = A x_t + B u_t + drift + Bs e_t and y_t = C x_t + Ds e_t, with the matrices of
θ_t and white noise e. The filter has a gain L for each *decision*, which is the latest mode that
the controller knows. From its prediction x̄_t:

    ν_t = y_t - C x̄_t                      the innovation
    z_t = (x̄_t, 0) + L ν_t                 the estimate
    x̄_{t+1} = Â z_t + B u_t + drift         with Â = [A, the shared columns of Bs]

The estimate is of x_t, followed by the *shared* noise terms. Those enter both y_t and x_{t+1}, so
the output tells of them in time to act. Most systems have none.

L is the best gain for the covariance Y of the error δ = x - x̄ given the decision. Given the
decision, what z_t misses of x_t is then uncorrelated with z_t, whatever the inputs. So it only adds
a constant to each mean square. If the output is the whole state, L is the inverse of C.

A *branch* is a decision together with θ_t. Noise that multiplies is left out here: it is allowed
only where the state is seen, and its covariance is then a variable of the design.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.policies.state_feedback.structure import StateFeedback
from pyomo_mjls.problem import System
from pyomo_mjls.problem.plant.multiplicative import multiplying_noises
from pyomo_mjls.problem.reading.schedules import stored_part
from pyomo_mjls.support.linalg import (
    Array,
    Indices,
    as_unit,
    clean_congruence,
    clean_difference,
    column_scales,
    gram,
    norm,
    psd_inverses,
)


def shared_noises(system: System) -> Indices:
    """Return the positions in e of the noise terms that enter both the state and the output."""
    in_state, in_output = (stored_part(M).any(axis=(0, 1, 2)) for M in (system.Bs, system.Ds))
    return np.flatnonzero(in_state & in_output)


def estimate_size(system: System) -> int:
    """Return n_z, the length of the estimate: the states, and then the shared noise terms."""
    return system.n_x + len(shared_noises(system))


def prediction_matrix(system: System, stage: int) -> Array:
    """Return Â for each mode, (m, n_x, n_z): the map from the estimate to the next prediction."""
    return np.concatenate([system.A[stage], system.Bs[stage][..., shared_noises(system)]], axis=2)


def motion_matrix(system: System, stage: int) -> Array:
    """Return [Â B] for each mode: the map from the estimate and the input to that prediction."""
    return np.concatenate([prediction_matrix(system, stage), system.B[stage]], axis=2)


class FilterStep:
    """The filter's equations at one stage. Its matrices are by branch, and L and Y by decision.

    The branches of a decision share C and Ds, so those are taken from the first, its *leader*.
    """

    def __init__(self, feedback: StateFeedback, t: int) -> None:
        system = feedback.system
        self.branches = feedback.steps[t]
        self.ways_in = feedback.ways_in[t]
        self.x0_cov = system.x0_cov
        at = t, self.branches.modes
        self.A = system.A[at]
        self.C = system.C[at]
        self.Ds = system.Ds[at]
        self.Bs = system.Bs[at]
        self.Bs[..., multiplying_noises(system)] = 0.0
        self.prediction = prediction_matrix(system, t)[self.branches.modes]
        self.shared = shared_noises(system)

    def inverse(self) -> Array:
        """Return the left inverse of C, found in units in which its rows and columns are alike."""
        C = self.C[self.branches.leaders]
        rows = 1 / as_unit(norm(C))[..., None]
        columns = np.array([column_scales(M) for M in rows * C])[:, None]
        return (columns * np.linalg.pinv(rows * C * columns).swapaxes(1, 2) * rows).swapaxes(1, 2)

    def covariances(self, Y: Array) -> tuple[Array, Array]:
        """Return the covariance S of the innovation, and that of (δ, the shared noise) with it."""
        C = self.C[self.branches.leaders]
        Ds = self.Ds[self.branches.leaders]
        with_innovation = np.concatenate([C @ Y, Ds[..., self.shared]], axis=2).swapaxes(1, 2)
        return clean_congruence(C, Y) + gram(Ds), with_innovation

    def best_gain(self, Y: Array) -> Array:
        """Return the L of least error: the covariance with the innovation, times S⁺."""
        S, with_innovation = self.covariances(Y)
        return with_innovation @ psd_inverses(S)

    def error_maps(self, L: Array) -> tuple[Array, Array]:
        """Return the matrices of δ_{t+1} = (A - Â L C) δ_t + (Bs - Â L Ds) e_t."""
        M = self.prediction @ L[self.branches.decisions]
        return clean_difference(self.A, M, self.C), clean_difference(self.Bs, M, self.Ds)

    def following(self, L: Array, Y: Array) -> Array:
        """Return the covariance of the next error, by branch."""
        on_error, on_noise = self.error_maps(L)
        return clean_congruence(on_error, Y[self.branches.decisions]) + gram(on_noise)
