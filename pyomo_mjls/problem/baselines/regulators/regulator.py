"""The jump linear quadratic regulator problem, and one step of policy improvement for it.

The plant is x⁺ = A_i x + B_i u in mode i, the feedback is u = K_i x, and the mode follows a Markov
chain. P_ij is the probability of a step from mode i to mode j, so P is the transpose of the
paper's. There are m modes, n states and k inputs, and (x; u) is x stacked on u.

Modes that the controller cannot tell apart form a *group*, and must share one gain.
`baselines.design` poses both the state feedback and, by duality, the observer in this form. The
modules `stationary` and `finite` solve it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.support.linalg import Array, psd_inverse
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF

_REFINEMENTS = 3
"""The steps of iterative refinement in solving for a gain."""
_SMALLEST_HESSIAN = 1e-280
"""A smaller entry of a Hessian has lost its digits to underflow, and its inverse would overflow."""
_INPUT_PADDING = 1e-2
"""In `Regulator.padding`, input j has the weight _INPUT_PADDING · ‖B_j‖²."""


@dataclass(frozen=True, eq=False)
class Regulator:
    """Choose gains K, equal within each group of modes, to minimise Σ_i shares_i tr X_i, with

        X_i = (I; K_i)' weight_i (I; K_i) + (A_i + B_i K_i)' E_i (A_i + B_i K_i)
        E_i = Σ_j P_ij X_j

    So x'X_i x is the cost to go from x in mode i, and E_i its expectation over the next mode.
    Transposed, and with the chain run backward, X is the covariance of an observer's error. On a
    finite horizon all but `groups` have a leading time axis, and E is of the next time.

    Attributes
    ----------
    A : (m, n, n) array
    B : (m, n, k) array
    weight : (m, n + k, n + k) array
        The stage cost is (x; u)' weight_i (x; u).
    P : (m, m) array
    shares : (m,) array
        How much each mode counts in the objective.
    groups : (m,) array of int
        The group of each mode.
    """

    A: Array
    B: Array
    weight: Array
    P: Array
    shares: Array
    groups: NDArray[np.intp]

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[-1]

    @property
    def noise_covariance(self) -> Array:
        """W_i = shares_i I. The objective is the expected cost if noise W_i enters in mode i."""
        return self.shares[..., None, None] * np.eye(self.n)

    @property
    def padding(self) -> Array:
        """A positive definite weight, added to regularise a `normalised` problem.

        It is diagonal, with 1 for each state and a small multiple of ‖B_j‖² for input j, where B_j
        is column j of B, with each entry at its largest over the modes and times. An input that
        moves nothing gets 1.
        """
        squared_norms = _largest_entries(self.B**2).sum(axis=0)
        input_weights = np.where(squared_norms > 0, _INPUT_PADDING * squared_norms, 1)
        return np.broadcast_to(np.diag([*np.ones(self.n), *input_weights]), self.weight.shape)

    def zero_gains(self) -> Array:
        """Return K = 0."""
        return np.zeros(self.B.swapaxes(-1, -2).shape)

    def at(self, t: int) -> Regulator:
        """Return one step of a problem on a finite horizon."""
        return Regulator(
            self.A[t], self.B[t], self.weight[t], self.P[t], self.shares[t], self.groups
        )

    def normalised(self) -> tuple[Regulator, Array, Array]:
        """Return the problem scaled so that its weights are near one, and the units of x and u.

        The units are vectors (n,) and (k,), with x = x_unit · (the scaled x), and likewise for u.
        """
        diagonal = _largest_entries(self.weight).diagonal()
        A_squared = _largest_entries(self.A**2)
        B_squared = _largest_entries(self.B**2)
        state_weights = diagonal[: self.n]
        # A state without a weight takes that of the states that it moves, within n steps.
        for _ in range(self.n):
            state_weights = np.where(state_weights > 0, state_weights, state_weights @ A_squared)
        state_weights = np.where(state_weights > 0, state_weights, 1)
        # An input has its own weight, plus that of the states that it moves.
        input_weights = diagonal[self.n :] + state_weights @ B_squared
        x_unit = state_weights**-0.5
        u_unit = np.where(input_weights > 0, input_weights, 1) ** -0.5
        units = np.append(x_unit, u_unit)
        scaled = replace(
            self,
            A=self.A * x_unit / x_unit[:, None],
            B=self.B * u_unit / x_unit[:, None],
            weight=self.weight * np.outer(units, units),
        )
        return scaled, x_unit, u_unit

    def closed_loop(self, K: Array) -> Array:
        """Return A + B K."""
        return self.A + self.B @ K

    def stage_cost(self, K: Array) -> Array:
        """Return (I; K)' weight (I; K)."""
        I_K = np.concatenate([np.broadcast_to(np.eye(self.n), self.A.shape), K], axis=-2)
        return I_K.swapaxes(-1, -2) @ self.weight @ I_K

    def policy_improvement(self, K: Array, E: Array, Y: Array) -> Array:
        """Return the change Δ (m, k, n) in K that is best for fixed E and state second moments Y.

        With R_i and S_i the blocks (u, u) and (u, x) of the weight, half the Hessian of the cost to
        go in u and half its gradient in K (for Y = I) are

            H_i = R_i + B_i'E_i B_i        G_i = S_i + R_i K_i + B_i'E_i (A_i + B_i K_i).

        Δ solves Σ_i H_i Δ Y_i = -Σ_i G_i Y_i over each group. For a mode alone in its group Y drops
        out, which gives the Riccati gain. If many solve it, a generalised inverse picks Δ.
        """
        n = self.n
        BE = self.B.swapaxes(1, 2) @ E
        H = self.weight[:, n:, n:] + BE @ self.B
        H = np.where(abs(H) > _SMALLEST_HESSIAN, H, 0.0)

        def gradient(K: Array) -> Array:
            return self.weight[:, n:, :n] + self.weight[:, n:, n:] @ K + BE @ self.closed_loop(K)

        G = gradient(K)
        change = np.zeros(K.shape)
        groups, sizes = np.unique(self.groups, return_counts=True)
        alone = np.isin(self.groups, groups[sizes == 1])
        inverse = np.linalg.pinv(H[alone], FACTOR_ROUND_OFF, hermitian=True)
        change[alone] = -inverse @ G[alone]
        # Refinement makes a deadbeat gain exact. The next H may be singular there, and then could
        # not correct it.
        for _ in range(_REFINEMENTS):
            change[alone] -= inverse @ gradient(K + change)[alone]
        for group in groups[sizes > 1]:
            modes = np.flatnonzero(self.groups == group)
            # Flattened by rows, H Δ Y is (H ⊗ Y) Δ.
            hessian = np.sum([np.kron(H[i], Y[i]) for i in modes], axis=0)
            rhs = (G[modes] @ Y[modes]).sum(axis=0)
            change[modes] = -(psd_inverse(hessian) @ rhs.ravel()).reshape(rhs.shape)
        return change


def _largest_entries(array: Array) -> Array:
    """Return the entrywise maximum of |M| over a stack of matrices M, by mode or time."""
    return abs(array).max(axis=tuple(range(array.ndim - 2)))
