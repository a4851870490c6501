"""The part of the closed loop that the policy does not move.

    η_t = (1, δ_t, v_0..v_{t-1}, the coordinates of ξ that still act),    δ = x - x̂

Here ζ = centre + basis ξ. Entries that are always zero or never read again are left out, and the
others are divided by their typical size, so that η is of order one in any units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_mjls.problem import System, Uncertainty
from pyomo_mjls.problem.reading.arrays import Array, psd_factor
from pyomo_mjls.scenario_tree.affine import Indices, Mask
from pyomo_mjls.scenario_tree.factors import compress, product
from pyomo_mjls.scenario_tree.tree import Node, ScenarioTree, Window

Gains = Mapping[tuple[int, Window], Array]
"""A policy in numbers: ``gains[t, window]`` is [h_t, H_t,0 .. H_t,t], of n_u rows."""


@dataclass(frozen=True, eq=False)
class StepMaps:
    """What one step in one mode makes of (η_t, e_t), as matrices with those columns."""

    eta: sparse.csr_array
    """η_{t+1}."""
    regressors: sparse.csr_array
    """(1, v_0..v_t), which the gains multiply."""
    correction: Array
    """-F δ_t, so that u_t = F x_t + correction + gains · regressors."""
    push: Array
    """Bd d_t + Bs e_t."""


@dataclass(frozen=True, eq=False)
class StartMaps:
    """What time 0 makes of (1, ξ, the white noise behind s_0)."""

    eta: sparse.csr_array
    """η_0."""
    push: Array
    """z + s_0."""


class ClosedLoop:
    """A system under a baseline and a policy whose gains are not yet chosen.

    Parameters
    ----------
    system, uncertainty, tree
    feedback, observer : ndarray
        The baseline's F and L, shaped (N, m, n_u, n_x) and (N, m, n_x, n_y).
    free : sequence of bool arrays, optional
        For each time, which entries of [h_t, H_t,0 .. H_t,t] may differ from zero. Default: all.
    """

    def __init__(
        self,
        system: System,
        uncertainty: Uncertainty,
        tree: ScenarioTree,
        feedback: Array,
        observer: Array,
        free: Sequence[Mask] | None = None,
    ) -> None:
        self.system, self.uncertainty, self.tree = system, uncertainty, tree
        self.feedback, self.observer = feedback, observer
        N, n_x, n_y = system.horizon, system.n_x, system.n_y
        self.free = free or [np.ones((system.n_u, 1 + (t + 1) * n_y), bool) for t in range(N)]
        self.xi_sizes = _typical_sizes(uncertainty)
        self._noise = psd_factor(system.x0_cov).T
        self._d = uncertainty.basis[n_x:].reshape(N, system.n_d, uncertainty.size)
        self._d_centre = uncertainty.centre[n_x:].reshape(N, system.n_d)
        self._steps: dict[tuple[int, int], StepMaps] = {}

        # Every η_t is a scaled selection from the long vector (1, δ, ξ, v_0..v_{N-1}).
        self._delta = 1 + np.arange(n_x)
        self._xi = 1 + n_x + np.arange(uncertainty.size)
        self._v = 1 + n_x + uncertainty.size + np.arange(N * n_y).reshape(N, n_y)
        delta_sizes, self.v_sizes = self._root_mean_squares()
        self._sizes = [
            np.concatenate([[1.0], sizes, self.xi_sizes, self.v_sizes.ravel()])
            for sizes in delta_sizes
        ]
        self._entries = self._entries_in_use()

    def width(self, t: int) -> int:
        """Return the length of η_t."""
        return len(self._entries[t])

    @cached_property
    def start(self) -> StartMaps:
        """The maps into time 0."""
        n_x, n_xi = self.system.n_x, self.uncertainty.size
        delta = np.hstack([np.zeros((n_x, 1)), self.uncertainty.basis[:n_x], self._noise])
        long = np.zeros((len(self._sizes[0]), delta.shape[1]))
        long[0, 0], long[self._delta], long[self._xi, 1 + np.arange(n_xi)] = 1.0, delta, 1.0
        push = delta.copy()
        push[:, 0] = self.uncertainty.centre[:n_x]
        return StartMaps(self._shortened(long, 0), push)

    def step(self, t: int, mode: int) -> StepMaps:
        """Return the maps of step t in a mode."""
        if (t, mode) not in self._steps:
            self._steps[t, mode] = self._build_step(t, mode)
        return self._steps[t, mode]

    def ignores_modes(self, steps: int) -> bool:
        """Say whether η moves alike in all modes during the first steps."""
        return all(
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
                reached = abs(self.step(t, edge.mode).eta) @ sources > 0
                nonzero[edge.target] = reached | nonzero.get(edge.target, False)
        return nonzero

    def _error_dynamics(self, t: int, mode: int) -> tuple[Array, Array]:
        """Return v_t and δ_{t+1} as matrices over (δ_t, ξ, e_t)."""
        plant, at = self.system, (t, mode)
        output = np.hstack([plant.C[at], plant.Dd[at] @ self._d[t], plant.Ds[at]])
        motion = np.hstack([plant.A[at], plant.Bd[at] @ self._d[t], plant.Bs[at]])
        return output, product(-self.observer[at], output, plus=motion)

    def _build_step(self, t: int, mode: int) -> StepMaps:
        plant, entries = self.system, self._entries[t]
        long = np.zeros((len(self._sizes[t]), len(entries) + plant.n_e))
        long[entries, np.arange(len(entries))] = self._sizes[t][entries]
        e = np.eye(plant.n_e, long.shape[1], len(entries))
        delta, xi = long[self._delta], long[self._xi]
        long[self._v[t]], long[self._delta] = (
            matrix @ np.vstack([delta, xi, e]) for matrix in self._error_dynamics(t, mode)
        )
        long[self._v[t, self.v_sizes[t] == 0]] = 0.0
        d = self._d[t] @ xi
        d[:, 0] = self._d_centre[t]
        return StepMaps(
            eta=self._shortened(long, t + 1),
            regressors=sparse.csr_array(long[np.append(0, self._v[: t + 1])]),
            correction=-self.feedback[t, mode] @ delta,
            push=plant.Bd[t, mode] @ d + plant.Bs[t, mode] @ e,
        )

    def _shortened(self, long: Array, t: int) -> sparse.csr_array:
        entries = self._entries[t]
        return sparse.csr_array(long[entries] / self._sizes[t][entries, None])

    def _entries_in_use(self) -> list[Indices]:
        plant, N = self.system, self.system.horizon
        read = np.zeros(len(self._sizes[0]), bool)
        read[0] = True
        entries = [np.flatnonzero(read)]
        for t in reversed(range(N)):
            modes = self.tree.modes(t)
            read[self._v[: t + 1].ravel()] |= self.free[t][:, 1:].any(axis=0)
            read[self._delta] |= read[self._v[t]].any() or self.feedback[t, modes].any()
            acting = plant.Bd[t, modes].any(axis=(0, 1)) | plant.Dd[t, modes].any(axis=(0, 1))
            read[self._xi] |= self._d[t, acting].any(axis=0)
            read[self._v[t]] = False
            entries.append(np.flatnonzero(read & (self._sizes[t] > 0)))
        return entries[::-1]

    def _root_mean_squares(self) -> tuple[Array, Array]:
        """Return the sizes of δ_0..δ_N and v_0..v_{N-1} for a random ξ of typical size."""
        plant, n_xi = self.system, self.uncertainty.size
        n_x, n_e = plant.n_x, plant.n_e
        delta = np.hstack([self.uncertainty.basis[:n_x] * self.xi_sizes, self._noise])
        xi = np.eye(n_xi, delta.shape[1]) * self.xi_sizes[:, None]
        # Rows R with R'R = E[(δ, ξ)(δ, ξ)'; θ_{t-1}], beside the chances of the next mode.
        factors = [(np.vstack([delta, xi]).T, plant.chain.initial)]
        delta_squares = np.zeros((plant.horizon + 1, n_x))
        v_squares = np.zeros((plant.horizon, plant.n_y))
        delta_squares[0] = (delta**2).sum(axis=1)
        for t in range(plant.horizon):
            following = []
            for mode in self.tree.modes(t):
                R = compress(np.vstack([np.sqrt(chances[mode]) * R for R, chances in factors]))
                chance = sum(self.tree.weight(e) for e in self.tree.edges(t) if e.mode == mode)
                joint = np.zeros((len(R) + n_e, n_x + n_xi + n_e))
                joint[: len(R), : n_x + n_xi] = R
                joint[len(R) :, n_x + n_xi :] = np.sqrt(chance) * np.eye(n_e)
                v, delta = (_response(joint, M) for M in self._error_dynamics(t, mode))
                v_squares[t] += (v**2).sum(axis=0)
                delta_squares[t + 1] += (delta**2).sum(axis=0)
                R = np.hstack([delta, joint[:, n_x : n_x + n_xi]])
                following.append((R, plant.chain.transition[mode]))
            factors = following
        return np.sqrt(delta_squares), np.sqrt(v_squares)


def _response(factor: Array, matrix: Array) -> Array:
    """Return ``factor @ matrix.T``, with exact zeros for the outputs that are round-off alone.

    A gain on such an output would be fitted to digits that the running controller never sees.
    """
    response = factor @ matrix.T
    terms = abs(matrix) @ np.linalg.norm(factor, axis=0)
    return response * (np.linalg.norm(response, axis=0) > 1e-14 * terms)


def _typical_sizes(uncertainty: Uncertainty) -> Array:
    """Return sizes for the coordinates of a random ξ that is, on average, on the boundaries."""
    if not uncertainty.factors:
        return np.ones(uncertainty.size)
    weights = sum((factor**2).sum(axis=0) for factor in uncertainty.factors)
    return np.sqrt(len(uncertainty.factors) / uncertainty.size / weights)
