"""The coordinates q in which envelopes, the bounds on the state, are linear on every mode path.

The gains act on the purified outputs v, which depend on the controller's estimation error δ = x - x̂
and the disturbances d. With ζ = centre + basis ξ, those are linear in ξ, but by maps that change
with the modes θ_i. A linear fractional representation pulls that dependence out:

    (v_i, δ_{i+1}) = common (1, δ_i, d_i) + lifted p_i        p_i = Δ_i[θ_i] (1, z_i)

Here z_i is not the paper's initial state. It holds those entries of δ_i and d_i that one mode
multiplies differently from another. p_i holds all that θ_i changes: an indicator of each mode but
one, and the products with z_i. The matrices `common` and `lifted` are the same in all modes. With

    q = (1, ξ, p_0 .. p_{N-1}),

δ and v are the same linear functions of q on every path. Where a node of the scenario tree
remembers θ_i, p_i is substituted. Where it does not, p_i is one more disturbance.

With many modes those are too many coordinates. In *coarse* ones, `common` is the middle of the
modes' matrices, and p_i is how far θ_i moves each entry of (v_i, δ_{i+1}) from there. Once
forgotten, p_i is only known to lie in the unit box.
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
from pyomo_mjls.support.tolerances import SAME_VALUE, SUM_ROUND_OFF


@dataclass(frozen=True, eq=False)
class LinearFractional:
    """One step, as (v, δ') = common (1, δ, d) + lifted p with p = Δ[θ] (1, z).

    The entries of p are of order one, and so are those of z unless the split is `coarse`.
    """

    common: Array
    lifted: Array
    Delta: Array
    """Δ, with shape (modes, len(p), 1 + len(z))."""
    arguments: Array
    """z, as rows over (1, δ, d)."""
    centres: Array
    radii: Array
    """The centres and radii (modes, len(z)) of the box around z in each mode."""

    @classmethod
    def of(cls, maps: Array, possible: Mask, low: Array, high: Array) -> LinearFractional:
        """Split the maps (modes, n_y + n_x, 1 + n_x + n_d) from (1, δ, d) to (v, δ').

        `low` and `high` are the ends of each mode's box around (δ, d). The first of the `possible`
        modes is the reference, and the others have indicators.
        """
        first, *others = np.flatnonzero(possible)
        maps = np.where(possible[:, None, None], maps, maps[first])
        # Which coefficients on (δ, d) depend on the mode. The others go into `common`.
        differs = (maps != maps[first]).any(axis=0)[:, 1:]
        # z is centred and scaled by one box that holds the boxes of all modes.
        least = low.min(axis=0)
        most = high.max(axis=0)
        centre = (most + least) / 2
        radius = zero_if_cancelled((most - least) / 2, abs(most), SUM_ROUND_OFF)
        switching = maps[:, :, 1:] * differs
        # At that centre each mode adds a constant. Its shift from the first goes on its indicator.
        # `product` is a @ b + plus, with exact zeros where the terms cancel.
        constants = product(switching, centre, plus=maps[:, :, 0])
        shifts = zero_if_cancelled(
            constants[others] - constants[first], abs(constants[first]), SUM_ROUND_OFF
        )

        # z has the entries that can vary, and p an entry for each row that multiplies them.
        columns = np.flatnonzero(differs.any(axis=0) & (radius > 0))
        slopes = switching[:, :, columns] * radius[columns]
        sizes = abs(slopes).sum(axis=2).max(axis=0)
        rows = np.flatnonzero(sizes)
        Delta = np.zeros((len(maps), len(others) + len(rows), 1 + len(columns)))
        Delta[others, np.arange(len(others)), 0] = 1.0
        # With two modes the indicator is centred, ±1/2, which makes it an interval like any other.
        middle = 0.5 if len(others) == 1 else 0.0
        Delta[:, : len(others), 0] -= middle
        Delta[:, len(others) :, 1:] = slopes[:, rows] / sizes[rows, None]
        # Each mode's own box, in the units of z.
        low, high = (
            (np.where(possible[:, None], end, centre) - centre)[:, columns] / radius[columns]
            for end in (low, high)
        )
        return cls(
            common=np.column_stack(
                [constants[first] + middle * shifts.sum(axis=0), maps[first, :, 1:] * ~differs]
            ),
            lifted=np.hstack([shifts.T, np.diag(sizes)[:, rows]]),
            Delta=Delta,
            arguments=np.column_stack([-centre, np.eye(len(centre))])[columns]
            / radius[columns, None],
            centres=zero_if_cancelled((high + low) / 2, np.ones(1), SUM_ROUND_OFF),
            radii=(high - low) / 2,
        )

    @classmethod
    def coarse(cls, maps: Array, possible: Mask, low: Array, high: Array) -> LinearFractional:
        """Split the same maps so that p is in the unit box while z = (δ, d) is in its mode's."""
        middle = (maps[possible].max(axis=0) + maps[possible].min(axis=0)) / 2
        deviations = (maps - middle) * possible[:, None, None]
        centres = np.where(possible[:, None], high, 0) / 2 + np.where(possible[:, None], low, 0) / 2
        radii = np.where(possible[:, None], high - centres, 0)
        # The interval of each row's deviation, over all modes and their boxes.
        at_centres = deviations[..., 0] + np.einsum("mij,mj->mi", deviations[..., 1:], centres)
        spreads = np.einsum("mij,mj->mi", abs(deviations[..., 1:]), radii)
        least = (at_centres - spreads)[possible].min(axis=0)
        most = (at_centres + spreads)[possible].max(axis=0)
        sizes = zero_if_cancelled((most - least) / 2, abs(most), SUM_ROUND_OFF)
        shift = np.outer((most + least) / 2, np.eye(maps.shape[2])[0])
        rows = np.flatnonzero(sizes)
        return cls(
            common=middle + shift,
            lifted=np.diag(sizes)[:, rows],
            Delta=(deviations - shift)[:, rows] / sizes[rows, None],
            arguments=np.eye(maps.shape[2])[1:],
            centres=centres,
            radii=radii,
        )


class EnvelopeCoordinates:
    """The coordinates q of a policy. Nothing here depends on the gains or on the tree's depth.

    Attributes
    ----------
    is_coarse : bool
        Whether each p_i is that of `LinearFractional.coarse`.
    width : int
        The length of q.
    xi, p : slice, list of slice
        Where ξ and each p_i stand in q.
    equivalent_xi : (width, width) sparse array
        Column j is zero, or else the ξ that moves x, δ and v just as the indicator q_j does.
        Envelopes then need no slope of their own for that indicator.
    steps : list of LinearFractional
    z : list of arrays
        The z_i of each step.
    zeta : (n_zeta, width) array
        The uncertain vector ζ: the offset of x_0, and all d_t.
    delta, v : (N, n_x, width) and (N, n_y, width) arrays
        z, zeta, delta and v are rows over q, with the noise at its mean.
    """

    def __init__(self, policy: PolicyStructure, *, is_coarse: bool = False) -> None:
        plant = policy.system
        self.is_coarse = is_coarse
        maps = error_maps(policy)
        split = LinearFractional.coarse if is_coarse else LinearFractional.of
        possible = plant.chain.reachable(plant.horizon)
        self.steps = list(map(split, maps, possible, *error_boxes(policy, maps)))
        ends = np.cumsum(
            [1, policy.uncertainty.size, *(step.Delta.shape[1] for step in self.steps)]
        )
        self.xi, *self.p = map(slice, ends[:-1].tolist(), ends[1:].tolist())
        self.width = int(ends[-1])

        self.zeta = np.zeros((plant.n_zeta, self.width))
        self.zeta[:, self.xi] = policy.uncertainty.sparse_basis.toarray()
        self.delta = np.zeros((plant.horizon, plant.n_x, self.width))
        self.v = np.zeros((plant.horizon, plant.n_y, self.width))
        one = np.eye(1, self.width)
        self.z = []
        # δ_0 is the uncertain part of x_0, plus the known part that the controller's x̂_0 lacks.
        delta = self.zeta[: plant.n_x] + policy.mismatch.start[:, None] * one
        for t, step in enumerate(self.steps):
            self.delta[t] = delta
            given = np.vstack([one, delta, self.zeta[plant.layout.d(t)]])
            self.z.append(product(step.arguments, given))
            found = product(step.common, given)
            found[:, self.p[t]] = step.lifted
            self.v[t], delta = np.split(found, [plant.n_y])
        self.equivalent_xi = self._find_equivalent_xi(plant)
        # All of the above takes ζ less its centre, so the centre is put in last.
        self.zeta[:, 0] = policy.uncertainty.centre

    def _find_equivalent_xi(self, plant: System) -> sparse.csr_array:
        """Return the ξ that does the same as each indicator, where a mode is just a disturbance."""
        equivalent_xi = sparse.lil_array((self.width, self.width))
        drift = numeric_part(plant.drift)
        # The step in which each entry of ζ enters, with -1 for x_0.
        times = np.repeat(np.arange(-1, plant.horizon), [plant.n_x] + [plant.n_d] * plant.horizon)
        for t, modes in enumerate(plant.chain.reachable(plant.horizon)):
            first, *others = np.flatnonzero(modes)
            # The modes must change nothing but what is added.
            if not others or len(self.z[t]) or (plant.Bd[t, others] != plant.Bd[t, first]).any():
                continue
            # Look among the coordinates of ξ that enter d_t and nothing else.
            own = np.flatnonzero(self.zeta[times == t].any(0) & ~self.zeta[times != t].any(0))
            d = self.zeta[plant.layout.d(t), own]
            # The effects of those coordinates, and of the indicators, on (v_t, δ_{t+1}, x_{t+1}).
            of_xi = np.vstack([self.steps[t].common[:, 1 + plant.n_x :], plant.Bd[t, first]]) @ d
            of_modes = np.vstack([self.steps[t].lifted, (drift[t, others] - drift[t, first]).T])
            weights = np.linalg.lstsq(of_xi, of_modes, rcond=None)[0].astype(float)
            weights = zero_if_cancelled(weights, abs(weights).max(axis=0, initial=0))
            if np.allclose(of_xi @ weights, of_modes, rtol=SAME_VALUE, atol=0):
                equivalent_xi[own, self.p[t]] = weights
        return sparse.csr_array(equivalent_xi)

    def value(self, i: int, mode: int) -> Array:
        """Return p_i in a mode, as rows over the coordinates before it."""
        return self.steps[i].Delta[mode] @ np.vstack([np.eye(1, self.width), self.z[i]])

    def on_path(self, rows: Array, t: int, path: Sequence[int]) -> Array:
        """Return rows over q, with p_i substituted for each mode of `path`, which ends with θ_t."""
        # Go backward, because the value of p_i reads earlier p_j.
        for i, mode in zip(range(t, -1, -1), reversed(path), strict=False):
            if self.p[i].start < self.p[i].stop:
                rows = product(rows[:, self.p[i]], self.value(i, mode), plus=rows)
                rows[:, self.p[i]] = 0.0
        return rows
