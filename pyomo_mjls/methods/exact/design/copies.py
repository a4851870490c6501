"""Copies of the closed loop, which turn a matrix of second moments into one mean square.

A covariance bound under switching needs the products of different rows, but the backward sweep over
the scenario tree gives only mean squares. Take a *readout* of k rows that are affine in the
trajectory. Let row a respond to z = (1, ξ) as M_a z, where ξ are the coordinates of the disturbance
and M_a depends on the mode path. Run k copies of the loop under the same modes and gains, drive
copy a by a z_a of its own, and add up row a of copy a. The mean square of that sum is

    E (Σ_a M_a z_a)² = Σ_ab z_a' E[M_a'M_b] z_b,

so the backward sweep over this one row gives all the E[M_a'M_b] that a covariance needs.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import block_diagonal
from pyomo_mjls.scenario_tree import Edge, Node
from pyomo_mjls.support.linalg import Mask, block_diag


class Copies(TreeLoop):
    """One copy of the loop for each row of the readout, without noise.

    All rows must *finish*, or have their sums completed, in the same step, and ξ must not be empty.
    """

    @cached_property
    def start(self) -> EdgeMaps:
        return self._copied(super().start)

    def maps(self, edge: Edge) -> EdgeMaps:
        return self._copied(super().maps(edge))

    def nonzero(self, node: Node) -> Mask:
        return np.tile(super().nonzero(node), len(self.readout))

    def _copied(self, maps: EdgeMaps) -> EdgeMaps:
        """Return block-diagonal maps, in which the copies' states stand one after the other.

        The outputs of a copy are its finished rows, and then the next value of the state that the
        gains move. The new outputs are the sum of the finished rows, and then that state of each
        copy.
        """
        k = len(self.readout)
        noiseless = slice(maps.width)
        # outputs[a, i] picks output i of copy a. Of the finished rows, only a sum is kept.
        outputs = np.eye(k * len(maps.state)).reshape(k, len(maps.state), -1)
        # Row a is read from copy a. A step that finishes no row gets no sum.
        summed = outputs[maps.finished, np.arange(maps.n_finished)].sum(axis=0, keepdims=True)
        selection = np.vstack([summed[: maps.n_finished], *outputs[:, maps.onward]])
        return replace(
            maps,
            finished=maps.finished[:1],
            state=selection @ block_diag(*[maps.state] * k),
            control=selection @ block_diag(*[maps.control] * k),
            gains=block_diagonal([maps.gains] * k),
            is_input=np.tile(maps.is_input, k),
            regressors=sparse.block_diag([sparse.csr_array(maps.regressors[:, noiseless])] * k),
            exogenous=selection @ block_diag(*[maps.exogenous[:, noiseless]] * k),
            eta=sparse.csr_array(sparse.block_diag([maps.eta[:, noiseless]] * k)),
            n_noise=0,
        )
