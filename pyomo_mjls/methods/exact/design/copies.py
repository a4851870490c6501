"""Copies of the closed loop, which turn a matrix of second moments into one mean square.

Let row a of a readout respond to e = (1, ξ) as M_a e, where M_a depends on the mode path. Run k
copies of the loop under the same modes and gains, drive copy a by an e_a of its own, and add up
row a of copy a. The mean square of that sum is

    E (Σ_a M_a e_a)² = Σ_ab e_a' E[M_a'M_b] e_b,

so the backward sweep over this one row gives all the E[M_a'M_b] that a covariance needs.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import block_diagonal
from pyomo_mjls.scenario_tree import Edge, Node
from pyomo_mjls.support.linalg import Mask


class Copies(TreeLoop):
    """One copy for each row, without noise. All rows must finish together, and ξ must exist."""

    @cached_property
    def start(self) -> EdgeMaps:
        return self._copied(super().start)

    def maps(self, edge: Edge) -> EdgeMaps:
        return self._copied(super().maps(edge))

    def nonzero(self, node: Node) -> Mask:
        return np.tile(super().nonzero(node), len(self.readout))

    def _copied(self, maps: EdgeMaps) -> EdgeMaps:
        """Return the maps of all copies, whose s and η stand one copy after the other."""
        k = len(self.readout)
        noiseless = slice(maps.width)
        # outputs[a, i] picks output i of copy a. Of the finished rows, only their sum is kept.
        outputs = np.eye(k * len(maps.state)).reshape(k, len(maps.state), -1)
        summed = outputs[maps.finished, np.arange(maps.n_finished)].sum(axis=0, keepdims=True)
        kept = np.vstack([summed[: maps.n_finished], *outputs[:, maps.onward]])
        return replace(
            maps,
            finished=maps.finished[:1],
            state=kept @ linalg.block_diag(*[maps.state] * k),
            control=kept @ linalg.block_diag(*[maps.control] * k),
            gains=block_diagonal([maps.gains] * k),
            is_input=np.tile(maps.is_input, k),
            regressors=sparse.block_diag([sparse.csr_array(maps.regressors[:, noiseless])] * k),
            exogenous=kept @ linalg.block_diag(*[maps.exogenous[:, noiseless]] * k),
            eta=sparse.csr_array(sparse.block_diag([maps.eta[:, noiseless]] * k)),
            n_noise=0,
        )
