"""The coordinates q in which envelopes are linear, and the set of q that can reach a node.

    q = (1, ξ, p_0 .. p_{N-1})        p_i = Δ_i[θ_i] (1, z_i)

Here z_i holds those entries of δ_i and d_i that a mode multiplies differently from another, and p_i
all that θ_i changes: an indicator of each mode but one, and the products with z_i. So δ and v are
the same linear functions of q on every path. Where a node remembers θ_i, p_i is substituted. Where
it does not, p_i is one more disturbance, in the convex hull over the modes of a box around z_i.

If the modes change only what is added, there is no z_i and that hull is a simplex. A row that reads
no p at all meets just the set of ξ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.envelopes.errors import error_boxes, error_maps
from pyomo_mjls.conic.envelopes.stacks import kept, pattern, variables
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.affine import Affine, Mask
from pyomo_mjls.scenario_tree.factors import product
from pyomo_mjls.scenario_tree.structure import PolicyStructure
from pyomo_mjls.scenario_tree.tree import Node
from pyomo_mjls.support.linalg import snapped


@dataclass(frozen=True, eq=False)
class _Step:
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
    def of(cls, maps: Array, possible: Mask, low: Array, high: Array) -> _Step:
        """Split the maps of all modes, given each mode's box around (δ, d)."""
        first, *others = np.flatnonzero(possible)
        maps = np.where(possible[:, None, None], maps, maps[first])
        differs = (maps != maps[first]).any(axis=0)[:, 1:]
        least, most = low.min(axis=0), high.max(axis=0)
        centre, radius = (most + least) / 2, snapped((most - least) / 2, abs(most), 1e-14)
        switching = maps[:, :, 1:] * differs
        ones = product(switching, centre, plus=maps[:, :, 0])
        shifts = snapped(ones[others] - ones[first], abs(ones[first]), 1e-14)

        columns = np.flatnonzero(differs.any(axis=0) & (radius > 0))
        slopes = switching[:, :, columns] * radius[columns]
        sizes = abs(slopes).sum(axis=2).max(axis=0)
        rows = np.flatnonzero(sizes)
        Delta = np.zeros((len(maps), len(others) + len(rows), 1 + len(columns)))
        Delta[others, np.arange(len(others)), 0] = 1.0
        Delta[:, len(others) :, 1:] = slopes[:, rows] / sizes[rows, None]
        low, high = (
            (np.where(possible[:, None], end, centre) - centre)[:, columns] / radius[columns]
            for end in (low, high)
        )
        return cls(
            common=np.column_stack([ones[first], maps[first, :, 1:] * ~differs]),
            lifted=np.hstack([shifts.T, np.diag(sizes)[:, rows]]),
            Delta=Delta,
            arguments=np.column_stack([-centre, np.eye(len(centre))])[columns]
            / radius[columns, None],
            centres=snapped((high + low) / 2, np.ones(1), 1e-14),
            radii=(high - low) / 2,
        )


class ReachableSet:
    """The coordinates q of a policy. Nothing here depends on the gains or on the tree's depth.

    Attributes
    ----------
    width : int
        The length of q.
    xi, p : slice, list of slice
        Where ξ and each p_i stand in q.
    zeta : (n_zeta, width) array
    delta, v : (N, n_x, width) and (N, n_y, width) arrays
        Their means over the noise, as rows over q.
    """

    def __init__(self, policy: PolicyStructure) -> None:
        plant, self._uncertainty = policy.system, policy.uncertainty
        N, n_x, maps = plant.horizon, plant.n_x, error_maps(policy)
        self._reachable, self._follows = plant.chain.reachable(N), plant.chain.transition > 0
        boxes = error_boxes(policy, maps)
        self._steps = steps = list(map(_Step.of, maps, self._reachable, *boxes))
        ends = np.cumsum([1, self._uncertainty.size, *(step.Delta.shape[1] for step in steps)])
        self.xi, *self.p = map(slice, ends[:-1].tolist(), ends[1:].tolist())
        self.width = int(ends[-1])

        self.zeta = np.zeros((plant.n_zeta, self.width))
        self.zeta[:, self.xi] = self._uncertainty.sparse_basis.toarray()
        self.delta, self.v = (np.zeros((N, n, self.width)) for n in (n_x, plant.n_y))
        one, self._z = np.eye(1, self.width), []
        delta = self.zeta[:n_x] + policy.mismatch.start[:, None] * one
        for t, step in enumerate(steps):
            self.delta[t], given = delta, np.vstack([one, delta, self.zeta[plant.layout.d(t)]])
            self._z.append(product(step.arguments, given))
            found = product(step.common, given)
            found[:, self.p[t]] = step.lifted
            self.v[t], delta = np.split(found, [plant.n_y])
        self.zeta[:, 0] = self._uncertainty.centre

        # For each mode, a row over q becomes one over the 1 and the z of every step.
        self._in_mode = [
            sparse.csr_array(
                linalg.block_diag(np.zeros((self.xi.stop, 0)), *(s.Delta[mode] for s in steps))
            )
            for mode in range(plant.chain.n_modes)
        ]

    def value(self, i: int, mode: int) -> Array:
        """Return p_i in a mode, as rows over the coordinates before it."""
        return self._steps[i].Delta[mode] @ np.vstack([np.eye(1, self.width), self._z[i]])

    def on_path(self, rows: Array, t: int, path: Sequence[int]) -> Array:
        """Return rows over q with the p_i substituted whose modes are given, up to θ_t."""
        for i, mode in zip(range(t, -1, -1), reversed(path), strict=False):
            rows = product(rows[:, self.p[i]], self.value(i, mode), plus=rows)
            rows[:, self.p[i]] = 0.0
        return rows

    def largest(self, program: Program, rows: Affine, nodes: Sequence[Node]) -> Affine:
        """Return a column that is at least each row's largest value over what reaches its node.

        With a multiplier ν_i on the definition of each z_i, the largest value of c'q is at most

            c_0 + max over ξ of c_ξ'ξ + Σ_i max over θ and its box of (c_i'Δ_i[θ] (1, z) - ν_i'z),

        where c includes Σ ν_i'z_i. This is the dual of the convex hull, and linear in c and ν.
        """
        reads = pattern(rows)
        of_z: list[Mask] = []
        for step, p, z in reversed(list(zip(self._steps, self.p, self._z, strict=True))):
            of_z.insert(0, reads[:, p] @ step.Delta[:, :, 1:].any(axis=0))
            reads |= of_z[0] @ (z != 0)
        forgotten = np.column_stack([reads[:, p].any(axis=1) for p in self.p])
        nu = variables(program, np.hstack(of_z))
        rows = program.lift(rows + nu @ np.vstack(self._z))
        bound = rows[:, 0] + largest_deviation(program, self._uncertainty, rows[:, self.xi])
        if not forgotten.any():
            return bound

        step_of = np.repeat(np.arange(len(self.p)), [1 + len(z) for z in self._z])
        is_z, by_step = np.diff(step_of, prepend=-1) == 0, np.eye(len(self.p))[step_of]
        nu = nu.placed((len(nodes), len(step_of)), np.arange(len(nodes)), np.flatnonzero(is_z))
        tables = {node: self._possible(node) for node in set(nodes)}
        possible = np.array([tables[node] for node in nodes]) & forgotten[:, :, None]
        gamma = variables(program, forgotten)
        for mode, in_mode in enumerate(self._in_mode):
            centre = np.concatenate([np.append(1.0, step.centres[mode]) for step in self._steps])
            radius = np.concatenate([np.append(0.0, step.radii[mode]) for step in self._steps])
            slopes = kept(rows @ in_mode - nu, possible[:, step_of, mode])
            worst = slopes.scaled(columns=centre) + _absolute(program, slopes.scaled(1.0, radius))
            program.require(Cone.NONNEGATIVE, kept(gamma, possible[..., mode]) - worst @ by_step)
        return bound + gamma @ np.ones((len(self.p), 1))

    def _possible(self, node: Node) -> Mask:
        """Say which modes each step that a node has forgotten can have had."""
        possible = np.zeros_like(self._reachable)
        later = np.isin(np.arange(len(self._follows)), node.history[:1])
        for i in reversed(range(node.time - len(node.history))):
            later = possible[i] = self._reachable[i] & (self._follows @ later)
        return possible


def _absolute(program: Program, matrix: Affine) -> Affine:
    """Return a matrix whose entries are at least the absolute values of another's."""
    entries = np.unique(matrix.entries)
    norms = program.norms(matrix.flat()[entries, :])
    rows, columns = np.divmod(entries[norms.rows], matrix.shape[1])
    return Affine(matrix.shape, rows, columns, norms.variables, norms.values)
