"""The regulator problem, of which a baseline's feedback and its observer are two cases."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.support.linalg import psd_inverse

_RANK = 1e-13
_REFINEMENTS = 3
_UNDERFLOW = 1e-280
"""A smaller curvature has lost its digits, and its inverse would overflow."""
_CHEAP = 1e-2
"""The weight of an input in `Regulator.padding`, beside that of the states that it moves."""


@dataclass(frozen=True, eq=False)
class Regulator:
    """Choose gains K, equal within each group of modes, to minimise Σ_i tr(source_i X_i), with

        X_i = (I; K_i)' weight_i (I; K_i) + (A_i + B_i K_i)' E_i (A_i + B_i K_i)
        E_i = Σ_j P_ij X_j

    Transposed, and with the chain run backward, X is the covariance of an observer's error.
    On a finite horizon all but `groups` have a leading time axis, and E is of the next time.

    Attributes
    ----------
    A : (m, n, n) array
    B : (m, n, k) array
    weight : (m, n + k, n + k) array
    P : (m, m) array
    shares : (m,) array
        How much each mode counts: source_i is shares_i times the identity.
    groups : (m,) array of int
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
    def source(self) -> Array:
        """The second moment that is added to the state in each mode."""
        return self.shares[..., None, None] * np.eye(self.n)

    @property
    def padding(self) -> Array:
        """A positive definite weight that suits a `normalised` problem."""
        reach = _peak(self.B**2).sum(axis=0)
        weight = np.diag(np.append(np.ones(self.n), np.where(reach > 0, _CHEAP * reach, 1)))
        return np.broadcast_to(weight, self.weight.shape)

    def zero_gains(self) -> Array:
        """Return K = 0."""
        return np.zeros(self.B.swapaxes(-1, -2).shape)

    def at(self, t: int) -> Regulator:
        """Return one step of a problem on a finite horizon."""
        fields = (self.A, self.B, self.weight, self.P, self.shares)
        A, B, weight, P, shares = (field[t] for field in fields)
        return Regulator(A, B, weight, P, shares, self.groups)

    def normalised(self) -> tuple[Regulator, Array, Array]:
        """Return the problem in units in which weights are near one, and the units of x and u."""
        diagonal = _peak(self.weight).diagonal()
        A = _peak(self.A**2)
        B = _peak(self.B**2)
        states = diagonal[: self.n]
        for _ in range(self.n):  # a state without a weight takes that of the states that it moves
            states = np.where(states > 0, states, states @ A)
        states = np.where(states > 0, states, 1)
        inputs = diagonal[self.n :] + states @ B
        x = states**-0.5
        u = np.where(inputs > 0, inputs, 1) ** -0.5
        both = np.append(x, u)
        scaled = replace(
            self,
            A=self.A * x / x[:, None],
            B=self.B * u / x[:, None],
            weight=self.weight * np.outer(both, both),
        )
        return scaled, x, u

    def closed(self, K: Array) -> Array:
        """Return A + B K."""
        return self.A + self.B @ K

    def stage_cost(self, K: Array) -> Array:
        """Return (I; K)' weight (I; K)."""
        both = np.concatenate([np.broadcast_to(np.eye(self.n), self.A.shape), K], axis=-2)
        return both.swapaxes(-1, -2) @ self.weight @ both

    def improvement(self, K: Array, E: Array, Y: Array) -> Array:
        """Return the change in K that is best if E and the state's second moments Y stay put.

        It solves Σ_i H_i Δ Y_i = -Σ_i G_i Y_i over each group, with H the curvature of the cost in
        u and G its slope. A mode alone in its group needs no Y. What is left open stays as it is.
        """
        n = self.n
        BE = self.B.swapaxes(1, 2) @ E
        H = self.weight[:, n:, n:] + BE @ self.B
        H = np.where(abs(H) > _UNDERFLOW, H, 0.0)

        def slope(K: Array) -> Array:
            return self.weight[:, n:, :n] + self.weight[:, n:, n:] @ K + BE @ self.closed(K)

        G = slope(K)
        change = np.zeros(K.shape)
        for group in np.unique(self.groups):
            own = np.flatnonzero(self.groups == group)
            if len(own) == 1:
                inverse = np.linalg.pinv(H[own], _RANK, hermitian=True)
                change[own] = -inverse @ G[own]
                # Refinement makes a deadbeat gain exact, which the next H may leave open.
                for _ in range(_REFINEMENTS):
                    change[own] -= inverse @ slope(K + change)[own]
            else:
                curvature = np.sum([np.kron(H[i], Y[i]) for i in own], axis=0)
                total = (G[own] @ Y[own]).sum(axis=0)
                change[own] = -(psd_inverse(curvature) @ total.ravel()).reshape(total.shape)
        return change


def _peak(array: Array) -> Array:
    return abs(array).max(axis=tuple(range(array.ndim - 2)))
