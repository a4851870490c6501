"""What one arc of a graph does to the two states.

With ξ the coordinates of the disturbance that enter, e the white noise, and q = (η, ξ, e):

    (squares, linear rows, s₊) = state s + (control @ gains @ regressors + exogenous) q
                            η₊ = eta q

Only ``gains`` holds variables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import clean_product


@dataclass(frozen=True, eq=False)
class Maps:
    """The matrices of an arc."""

    n_squares: int
    n_linear: int
    state: Array
    control: Array
    gains: Affine
    regressors: Array
    exogenous: Array
    eta: Array

    @classmethod
    def moving(cls, state: Array, eta: Array, n_linear: int) -> Maps:
        """Return maps that move s and η, with no input and at no cost."""
        state = np.vstack([np.zeros((n_linear, state.shape[1])), state])
        height = len(state)
        width = eta.shape[1]
        control = np.zeros((height, 0))
        exogenous = np.zeros((height, width))
        return cls(
            0, n_linear, state, control, Affine.zeros(0, 1), np.eye(1, width), exogenous, eta
        )

    @property
    def squares(self) -> slice:
        """The outputs whose squares add to the cost."""
        return slice(self.n_squares)

    @property
    def linear(self) -> slice:
        """The outputs whose values add to the cost."""
        return slice(self.n_squares, self.n_squares + self.n_linear)

    @property
    def onward(self) -> slice:
        """The outputs that are s₊."""
        return slice(self.n_squares + self.n_linear, None)

    @cached_property
    def inputs(self) -> Affine:
        """What ``control`` multiplies, as a matrix over q."""
        return self.gains @ self.regressors

    def forcing(self, outputs: slice) -> Affine:
        """Return the coefficients of q in some outputs."""
        return self.control[outputs] @ self.inputs + self.exogenous[outputs]

    def combined(self, weights: Array, n_squares: int, n_linear: int) -> Maps:
        """Return the maps whose outputs are ``weights @ outputs``."""
        matrices = self.state, self.control, self.exogenous
        state, control, exogenous = (product(weights, M) for M in matrices)
        return Maps(
            n_squares, n_linear, state, control, self.gains, self.regressors, exogenous, self.eta
        )

    def over(self, sources: Array) -> Maps:
        """Return the maps of other coordinates, of which q is ``sources`` times."""
        regressors = clean_product(self.regressors, sources)  # no gain may be fitted to round-off
        exogenous = product(self.exogenous, sources)
        eta = product(self.eta, sources)
        return replace(self, regressors=regressors, exogenous=exogenous, eta=eta)

    def shifted(self, column: Affine, spread: Array) -> Maps:
        """Add ``spread @ column`` to the outputs. The first regressor is the constant 1."""
        varying = column.varying_rows()
        exogenous = self.exogenous.copy()
        exogenous[:, :1] += spread[:, ~varying] @ column.constant()[~varying]
        if not varying.any():
            return replace(self, exogenous=exogenous)
        gains = vstack([self.gains, column[varying, :] @ np.eye(1, len(self.regressors))])
        control = np.hstack([self.control, spread[:, varying]])
        return replace(self, control=control, gains=gains, exogenous=exogenous)
