"""The coordinates q in which envelopes are linear.

    q = (1, ξ, p_0 .. p_{N-1})        p_i = Δ_i[θ_i] (1, z_i)

Here z_i holds those entries of δ_i and d_i that a mode multiplies differently from another, and p_i
all that θ_i changes: an indicator of each mode but one, and the products with z_i. So δ and v are
the same linear functions of q on every path. Where a node remembers θ_i, p_i is substituted. Where
it does not, p_i is one more disturbance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.methods.envelopes.design.sets.errors import error_boxes, error_maps
from pyomo_mjls.problem import System
from pyomo_mjls.problem.reading.entries import numeric_part
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, Mask, zero_if_cancelled


@dataclass(frozen=True, eq=False)
class Step:
    """One step, as (v, δ') = common (1, δ, d) + lifted p with p = Δ[θ] (1, z).

    The entries of p and z are of order one.
    """

    common: Array
    lifted: Array
    Delta: Array
    arguments: Array
    """z, as rows over (1, δ, d)."""
    centres: Array
    radii: Array
    """The box around z in each mode."""

    @classmethod
    def of(cls, maps: Array, possible: Mask, low: Array, high: Array) -> Step:
        """Split the maps of all modes, given each mode's box around (δ, d)."""
        first, *others = np.flatnonzero(possible)
        maps = np.where(possible[:, None, None], maps, maps[first])
        differs = (maps != maps[first]).any(axis=0)[:, 1:]
        least = low.min(axis=0)
        most = high.max(axis=0)
        centre = (most + least) / 2
        radius = zero_if_cancelled((most - least) / 2, abs(most), 1e-14)
        switching = maps[:, :, 1:] * differs
        ones = product(switching, centre, plus=maps[:, :, 0])
        shifts = zero_if_cancelled(ones[others] - ones[first], abs(ones[first]), 1e-14)

        columns = np.flatnonzero(differs.any(axis=0) & (radius > 0))
        slopes = switching[:, :, columns] * radius[columns]
        sizes = abs(slopes).sum(axis=2).max(axis=0)
        rows = np.flatnonzero(sizes)
        Delta = np.zeros((len(maps), len(others) + len(rows), 1 + len(columns)))
        Delta[others, np.arange(len(others)), 0] = 1.0
        middle = 0.5 * (len(others) == 1)  # about which one indicator is an interval like any other
        Delta[:, : len(others), 0] -= middle
        Delta[:, len(others) :, 1:] = slopes[:, rows] / sizes[rows, None]
        low, high = (
            (np.where(possible[:, None], end, centre) - centre)[:, columns] / radius[columns]
            for end in (low, high)
        )
        return cls(
            common=np.column_stack(
                [ones[first] + middle * shifts.sum(axis=0), maps[first, :, 1:] * ~differs]
            ),
            lifted=np.hstack([shifts.T, np.diag(sizes)[:, rows]]),
            Delta=Delta,
            arguments=np.column_stack([-centre, np.eye(len(centre))])[columns]
            / radius[columns, None],
            centres=zero_if_cancelled((high + low) / 2, np.ones(1), 1e-14),
            radii=(high - low) / 2,
        )


class Coordinates:
    """The coordinates q of a policy. Nothing here depends on the gains or on the tree's depth.

    Attributes
    ----------
    width : int
        The length of q.
    xi, p : slice, list of slice
        Where ξ and each p_i stand in q.
    twins : (width, width) sparse array
        A column that is not zero belongs to an indicator that moves x, δ and v just as that ξ does.
        Envelopes then need no slope of their own for it.
    steps : list of Step
    z : list of arrays
    zeta : (n_zeta, width) array
    delta, v : (N, n_x, width) and (N, n_y, width) arrays
        These four are rows over q, with the noise at its mean.
    """

    def __init__(self, policy: PolicyStructure) -> None:
        plant = policy.system
        uncertainty = policy.uncertainty
        N = plant.horizon
        n_x = plant.n_x
        maps = error_maps(policy)
        boxes = error_boxes(policy, maps)
        self.steps = steps = list(map(Step.of, maps, plant.chain.reachable(N), *boxes))
        ends = np.cumsum([1, uncertainty.size, *(step.Delta.shape[1] for step in steps)])
        self.xi, *self.p = map(slice, ends[:-1].tolist(), ends[1:].tolist())
        self.width = int(ends[-1])

        self.zeta = np.zeros((plant.n_zeta, self.width))
        self.zeta[:, self.xi] = uncertainty.sparse_basis.toarray()
        self.delta, self.v = (np.zeros((N, n, self.width)) for n in (n_x, plant.n_y))
        one = np.eye(1, self.width)
        self.z = []
        delta = self.zeta[:n_x] + policy.mismatch.start[:, None] * one
        for t, step in enumerate(steps):
            self.delta[t] = delta
            given = np.vstack([one, delta, self.zeta[plant.layout.d(t)]])
            self.z.append(product(step.arguments, given))
            found = product(step.common, given)
            found[:, self.p[t]] = step.lifted
            self.v[t], delta = np.split(found, [plant.n_y])
        self.zeta[:, 0] = uncertainty.centre
        self.twins = self._twins(plant)

    def _twins(self, plant: System) -> sparse.csr_array:
        """Return the ξ that does the same as each indicator, where a mode is just a disturbance."""
        twins = sparse.lil_array((self.width, self.width))
        drift = numeric_part(plant.drift)
        times = np.repeat(np.arange(-1, plant.horizon), [plant.n_x] + [plant.n_d] * plant.horizon)
        for t, modes in enumerate(plant.chain.reachable(plant.horizon)):
            step = self.steps[t]
            (first, *others) = np.flatnonzero(modes)
            if not others or len(self.z[t]) or (plant.Bd[t, others] != plant.Bd[t, first]).any():
                continue
            own = np.flatnonzero(self.zeta[times == t].any(0) & ~self.zeta[times != t].any(0))
            own = own[own > 0]
            d = self.zeta[plant.layout.d(t), own]
            of_xi = np.vstack([step.common[:, 1 + plant.n_x :], plant.Bd[t, first]]) @ d
            of_modes = np.vstack([step.lifted, (drift[t, others] - drift[t, first]).T])
            weights = np.linalg.lstsq(of_xi, of_modes, rcond=None)[0].astype(float)
            weights = zero_if_cancelled(weights, abs(weights).max(axis=0, initial=0))
            if np.allclose(of_xi @ weights, of_modes, 1e-9, 0):
                twins[own, self.p[t]] = weights
        return sparse.csr_array(twins)

    def value(self, i: int, mode: int) -> Array:
        """Return p_i in a mode, as rows over the coordinates before it."""
        return self.steps[i].Delta[mode] @ np.vstack([np.eye(1, self.width), self.z[i]])

    def on_path(self, rows: Array, t: int, path: Sequence[int]) -> Array:
        """Return rows over q with the p_i substituted whose modes are given, up to θ_t."""
        for i, mode in zip(range(t, -1, -1), reversed(path), strict=False):
            if self.p[i].start == self.p[i].stop:
                continue
            rows = product(rows[:, self.p[i]], self.value(i, mode), plus=rows)
            rows[:, self.p[i]] = 0.0
        return rows
