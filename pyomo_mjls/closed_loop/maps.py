"""What one edge of the scenario tree does to the closed loop.

An edge is one time step in one mode. A specification reads *rows*: affine functions of the
trajectory, each of which is *finished* in the step of its last term. The closed loop has two
states. The gains move s = (x, partial sums of the unfinished rows). They do not move η, which holds
the constant 1, the error δ of the controller's copy of the plant, earlier purified outputs v and
coordinates ξ of the uncertainty ζ. With q = (η, any ξ that enter here, the white noise e):

    (finished rows, linear rows, s₊) = state s + (control @ gains @ regressors + exogenous) q
                                  η₊ = eta q

A ₊ marks the value after the step, and the left side of the first equation is the *outputs*. Only
``gains`` holds variables, and they never multiply s. That is what keeps designs convex.

For example, the row x_1 + x_3 is finished in the step that gives x_3. From the step that gives x_1
until then, s carries x_1 as its partial sum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, Indices, Mask, clean_product

NO_ROWS = np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class EdgeMaps:
    """The matrices of the equations above.

    Attributes
    ----------
    finished : array of int
        Which rows of the specification this step completes. A method squares or averages them.
    n_linear : int
        The number of linear rows: costs that are added up step by step, and need no partial sum.
    state, control, exogenous : arrays
        The coefficients in the outputs of s, of ``gains @ regressors @ q``, and of q itself.
    gains : Affine
        The policy's [h H]. Below it is a row [p 0] for each Pyomo expression p of the user that is
        added to the outputs, such as one in the drift.
    is_input : array of bool
        Which rows of ``gains`` are the policy's.
    regressors, eta : arrays, which are sparse where η is long
        The maps from q to (1, the v_i that the input reads), and to η₊.
    n_noise : int
        The length of e.
    """

    finished: Indices
    n_linear: int
    state: Array
    control: Array
    gains: Affine
    is_input: Mask
    regressors: Any
    exogenous: Array
    eta: Any
    n_noise: int

    @classmethod
    def uncontrolled(cls, state: Array, eta: Array, n_linear: int, n_noise: int = 0) -> EdgeMaps:
        """Return the maps s₊ = state s and η₊ = eta q, with linear rows of zero."""
        height = n_linear + len(state)
        return cls(
            finished=NO_ROWS,
            n_linear=n_linear,
            state=np.pad(state, [(n_linear, 0), (0, 0)]),
            control=np.zeros((height, 0)),
            gains=Affine.zeros(0, 1),
            is_input=np.zeros(0, bool),
            regressors=np.eye(1, eta.shape[1]),
            exogenous=np.zeros((height, eta.shape[1])),
            eta=eta,
            n_noise=n_noise,
        )

    @classmethod
    def waiting(cls, n_s: int, width: int, n_linear: int) -> EdgeMaps:
        """Return the maps of an edge that only draws: s₊ = s and η₊ = q, of length `width`."""
        return cls.uncontrolled(np.eye(n_s), np.eye(width), n_linear)

    @property
    def n_finished(self) -> int:
        """The number of finished rows."""
        return len(self.finished)

    @property
    def squares(self) -> slice:
        """Where the finished rows, which a quadratic cost squares, stand among the outputs."""
        return slice(self.n_finished)

    @property
    def linear(self) -> slice:
        """Where the linear rows stand."""
        return slice(self.n_finished, self.n_finished + self.n_linear)

    @property
    def onward(self) -> slice:
        """Where s₊ stands."""
        return slice(self.n_finished + self.n_linear, None)

    @property
    def width(self) -> int:
        """The length of q without the noise."""
        return self.eta.shape[1] - self.n_noise

    @cached_property
    def inputs(self) -> Affine:
        """gains @ regressors: what ``control`` multiplies, as a matrix over q."""
        return self.gains @ self.regressors

    def forcing(self, outputs: slice) -> Affine:
        """Return the coefficients of q in some of the outputs."""
        return self.control[outputs] @ self.inputs + self.exogenous[outputs]

    def weighted_forcing(self, weights: Array, *, inputs: bool = True) -> Affine:
        """Return the coefficients of q in ``weights @ outputs``.

        With `inputs` false, the policy's [h H] count as zero, and the other rows of ``gains`` stay.
        """
        is_counted = inputs | ~self.is_input
        control = (weights @ self.control) * is_counted
        return control @ self.inputs + product(weights, self.exogenous)

    def closed(self, n_eta: int) -> tuple[Array, Array]:
        """Return two matrices for gains that are numbers. Any variables count as zero.

        The first gives the finished and linear rows, and the second gives (η₊, s₊). Both act on
        (η, s, the rest of q), where η has `n_eta` entries.
        """
        eta = self.eta.toarray() if sparse.issparse(self.eta) else self.eta
        forced = self.control @ (self.gains.constant() @ self.regressors) + self.exogenous
        n_rows = self.onward.start
        on_q = np.vstack([forced[:n_rows], eta, forced[n_rows:]])
        on_s = np.insert(self.state, [n_rows] * len(eta), 0.0, axis=0)  # η₊ does not read s
        whole = np.hstack([on_q[:, :n_eta], on_s, on_q[:, n_eta:]])
        return whole[:n_rows], whole[n_rows:]

    def combined(self, weights: Array, **changes: Any) -> EdgeMaps:
        """Return the maps whose outputs are ``weights @ outputs``.

        `changes` sets other fields, such as those that say what the new outputs are.
        """
        return replace(
            self,
            state=product(weights, self.state),
            control=product(weights, self.control),
            exogenous=product(weights, self.exogenous),
            **changes,
        )

    def substituted(self, basis: Array, **changes: Any) -> EdgeMaps:
        """Return the maps over new coordinates r, where q = ``basis`` @ r."""
        return replace(
            self,
            # Terms that cancel must give an exact zero, or a gain would be fitted to round-off.
            regressors=clean_product(self.regressors, basis),
            exogenous=product(self.exogenous, basis),
            eta=product(self.eta, basis),
            **changes,
        )

    def shifted(self, column: Affine, weights: Array) -> EdgeMaps:
        """Return the maps with ``weights @ column`` added to the outputs.

        Entries of the column that are numbers go into ``exogenous``, and the others into ``gains``.
        Both go into column 0, since the first entry of q and of the regressors is the constant 1.
        """
        varying = column.varying_rows()
        exogenous = self.exogenous.copy()
        numbers = column.constant()[~varying]
        exogenous[:, :1] = product(weights[:, ~varying], numbers, plus=exogenous[:, :1])
        if not varying.any():
            return replace(self, exogenous=exogenous)
        return replace(
            self,
            control=np.hstack([self.control, weights[:, varying]]),
            gains=vstack([self.gains, column[varying, :] @ np.eye(1, self.gains.shape[1])]),
            is_input=np.pad(self.is_input, (0, int(varying.sum()))),
            exogenous=exogenous,
        )
