"""The coordinates of η on a finite tree: the state of the closed loop that no gain moves.

    η_t = (1, δ_t, the coordinates of ξ that still act, v_0..v_{t-1}),    δ = x - x̂

Here ξ are coordinates of ζ = centre + basis ξ, the uncertain first state and disturbances d_t. x̂ is
the state of the controller's copy of the plant, and the purified outputs v are the outputs less
those of the copy. A step gives η_{t+1} as a matrix over (η_t, e), with e white noise: that is, the
matrix times this vector. The exact method and its checks read these `StepMaps` in their recursions
over the tree of mode paths. Entries that are always zero or never read again are left out. The
others are divided by their typical size, so that η is of order one in any units.

If entries have a large mean, that scaling hides their small variations. Each node of the tree can
then have coordinates of its own, in which η is centred and decorrelated. The maps then differ from
edge to edge, and not just by time and mode.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.loop import StepMaps
from pyomo_mjls.closed_loop.zeros import zero_entries
from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.problem.policies.errors import Sources
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import psd_factor
from pyomo_mjls.problem.sizes import error_sizes
from pyomo_mjls.scenario_tree import Edge, Node, ScenarioTree
from pyomo_mjls.support.decorrelation import Decorrelation
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, Indices, Mask, block_diag
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF


class TreeCoordinates:
    """The maps of η for a policy whose gains need not be chosen yet.

    Parameters
    ----------
    copy : ModelCopy
    uncertainty : Uncertainty
    tree : ScenarioTree
    free : sequence of bool arrays
        For each time, which of the gains [h_t H_t,i ...] on (1, v_i, ...) may differ from zero.
    by_node : bool
        Whether `into_root` and `along` give each node coordinates of its own.
    """

    def __init__(
        self,
        copy: ModelCopy,
        uncertainty: Uncertainty,
        tree: ScenarioTree,
        free: Sequence[Mask],
        by_node: bool = False,
    ) -> None:
        self.copy = copy
        self.system = system = copy.system
        self.uncertainty = uncertainty
        self.tree = tree
        self.free = free
        N = system.horizon
        n_x = system.n_x
        self._errors = copy.errors(uncertainty.centre)
        # d_t = _d_centre[t] + _d[t] @ ξ.
        self._d = uncertainty.basis[n_x:].reshape(N, system.n_d, uncertainty.size)
        self._d_centre = uncertainty.centre[n_x:].reshape(N, system.n_d)
        self._steps: dict[tuple[int, int], StepMaps] = {}

        # Every η_t is a scaled selection from the *full vector* (1, δ, ξ, v_0..v_{N-1}). These are
        # the positions of δ, ξ and each v_t in it.
        self._delta = 1 + np.arange(n_x)
        self._xi = 1 + n_x + np.arange(uncertainty.size)
        self._v = 1 + n_x + uncertainty.size + np.arange(N * system.n_y).reshape(N, system.n_y)
        # `_sizes[t]` has the typical size of each entry at time t, or 0 if it is always zero.
        delta_sizes, v_sizes = error_sizes(self._errors, uncertainty)
        zero_delta, zero_v = zero_entries(self._errors, uncertainty)
        delta_sizes = np.where(zero_delta, 0.0, delta_sizes)
        self._v_sizes = np.where(zero_v, 0.0, v_sizes)
        self._sizes = [
            np.concatenate([[1.0], sizes, uncertainty.region.typical_sizes, self._v_sizes.ravel()])
            for sizes in delta_sizes
        ]
        self._entries = self._entries_in_use()
        self._by_node = self._node_coordinates() if by_node else None
        self._edges: dict[Edge, StepMaps] = {}

    def width(self, t: int) -> int:
        """Return the length of η_t."""
        return len(self._entries[t])

    @cached_property
    def start(self) -> StepMaps:
        """The maps into time 0, over (1, ξ, the noise in x_0), in the coordinates of `step`."""
        n_x = self.system.n_x
        noise = psd_factor(self.system.x0_cov).T  # noise @ noise.T is the covariance of x_0
        # The mismatch is the known part of x_0 that the copy does not start from.
        delta = np.column_stack([self._errors.mismatch.start, self.uncertainty.basis[:n_x], noise])
        full = np.zeros((len(self._sizes[0]), delta.shape[1]))
        full[0, 0] = 1.0
        full[self._delta] = delta
        full[self._xi, 1 + np.arange(self.uncertainty.size)] = 1.0
        # x_0 less the system's x0 is like δ_0, with the set's centre in the place of the mismatch.
        added = delta.copy()
        added[:, 0] = self.uncertainty.centre[:n_x]
        return StepMaps.of_start(self._selected(full, 0), added, noise.shape[1])

    def step(self, t: int, mode: int) -> StepMaps:
        """Return the maps of step t in a mode, in coordinates that all nodes share."""
        if (t, mode) in self._steps:
            return self._steps[t, mode]
        # The full vector and the noise, as matrices over (η_t, e).
        entries = self._entries[t]
        full = np.zeros((len(self._sizes[t]), len(entries) + self.system.n_e))
        full[entries, np.arange(len(entries))] = self._sizes[t][entries]
        e = np.eye(self.system.n_e, full.shape[1], len(entries))
        sources = Sources(full[:1], full[self._delta], self._d[t] @ full[self._xi], e)
        # The step fills v_t in, and puts δ_{t+1} in the place of δ_t.
        full[self._v[t]], full[self._delta] = self._errors.step(t, mode, sources)
        full[self._v[t, self._v_sizes[t] == 0]] = 0.0  # clear round-off from always-zero outputs
        eta = self._selected(full, t + 1)
        regressors = sparse.csr_array(full[np.append(0, self._v_read(t))])  # 1, and the v_i
        maps = StepMaps.of_step(self.copy, (t, mode), sources, self._d_centre[t], eta, regressors)
        return self._steps.setdefault((t, mode), maps)

    @cached_property
    def into_root(self) -> StepMaps:
        """The maps into time 0, in the coordinates of `along`."""
        if self._by_node is None:
            return self.start
        eta = product(self._by_node[self.tree.root].inverse, self.start.eta.toarray())
        return replace(self.start, eta=sparse.csr_array(eta))

    def along(self, edge: Edge) -> StepMaps:
        """Return the maps of an edge, from the coordinates of its source to those of its target."""
        step = self.step(edge.time, edge.mode)
        if self._by_node is None:
            return step
        if edge not in self._edges:
            sources = self._sources(self._by_node[edge.source])
            eta = product(step.eta.toarray(), sources)
            self._edges[edge] = replace(
                step,
                eta=sparse.csr_array(product(self._by_node[edge.target].inverse, eta)),
                regressors=sparse.csr_array(product(step.regressors.toarray(), sources)),
                correction=product(step.correction, sources),
                added=product(step.added, sources),
            )
        return self._edges[edge]

    def ignores_modes(self, steps: int) -> bool:
        """Say whether η moves alike in all modes during the first steps."""
        return self._by_node is None and all(
            (self.step(t, mode).eta != self.step(t, modes[0]).eta).nnz == 0
            for t, modes in enumerate(map(self.tree.modes, range(steps)))
            for mode in modes[1:]
        )

    @cached_property
    def nonzero(self) -> dict[Node, Mask]:
        """Which entries of η can differ from zero at each node."""
        nonzero = {self.tree.root: np.ones(self.width(0), bool)}
        for t in range(self.system.horizon):
            for edge in self.tree.edges(t):
                sources = np.concatenate([nonzero[edge.source], np.ones(self.system.n_e)])
                reached = abs(self.along(edge).eta) @ sources > 0
                nonzero[edge.target] = reached | nonzero.get(edge.target, False)
        return nonzero

    def _node_coordinates(self) -> dict[Node, Decorrelation]:
        """Return each node's own coordinates ν, with η = basis @ ν and ν = inverse @ η.

        They are uncorrelated if ξ is white noise of its typical size, and all edges into a node are
        equally likely. No path and no ξ is left out of these moments, so the coordinates span
        all that can occur.
        """
        sizes = np.ones(self.start.eta.shape[1])
        sizes[1 : 1 + self.uncertainty.size] = self.uncertainty.region.typical_sizes
        found = {
            self.tree.root: Decorrelation.of((self.start.eta.toarray() * sizes).T, FACTOR_ROUND_OFF)
        }
        for t in range(self.system.horizon):
            for node in self.tree.nodes(t + 1):
                edges = self.tree.entering(node)
                # For each edge, R with R R' = E[η η'] after it.
                roots = [self.step(t, e.mode).eta @ self._sources(found[e.source]) for e in edges]
                found[node] = Decorrelation.of(
                    np.hstack(roots).T / np.sqrt(len(edges)), FACTOR_ROUND_OFF
                )
        return found

    def _sources(self, coordinates: Decorrelation) -> Array:
        """Return (η, e) as a matrix over a node's own coordinates and e."""
        return block_diag(coordinates.basis, np.eye(self.system.n_e))

    def _v_read(self, t: int) -> Indices:
        """Return where the purified outputs that u_t may read stand in the full vector."""
        return self._v[self.tree.information.outputs_read(t)].ravel()

    def _selected(self, full: Array, t: int) -> sparse.csr_array:
        """Return the rows of η_t, from those of the full vector: select them, and scale them."""
        entries = self._entries[t]
        return sparse.csr_array(full[entries] / self._sizes[t][entries, None])

    def _entries_in_use(self) -> list[Indices]:
        """Return for t = 0..N the positions in the full vector that η_t keeps.

        They are those that step t or a later one reads, and that are not always zero.
        """
        plant = self.system
        read = np.zeros(len(self._sizes[0]), bool)
        read[0] = True  # the constant 1, which is all that η_N keeps
        entries = [np.flatnonzero(read)]
        for t in reversed(range(plant.horizon)):
            modes = self.tree.modes(t)
            read[self._v_read(t)] |= self.free[t][:, 1:].any(axis=0)  # column 0 is h_t
            # δ is read through v_t and through F x̂ = F x - F δ, and ξ through d_t.
            read[self._delta] |= read[self._v[t]].any() or self.copy.feedback[t, modes].any()
            # The entries of d_t that reach the state or the output in some mode.
            acting = plant.Bd[t, modes].any(axis=(0, 1)) | plant.Dd[t, modes].any(axis=(0, 1))
            read[self._xi] |= self._d[t, acting].any(axis=0)
            read[self._v[t]] = False  # step t makes v_t, so η_t does not hold it
            entries.append(np.flatnonzero(read & (self._sizes[t] > 0)))
        return entries[::-1]
