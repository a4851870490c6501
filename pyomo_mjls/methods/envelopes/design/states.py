"""Envelopes of the state: at each node n of the folded tree, X̲_n q ≤ x_t ≤ X̄_n q.

A node of the folded scenario tree stands for all mode paths with the same last few modes. In
q = (1, ξ, p), ξ is the disturbance and p stands for the modes that the node has forgotten (see
`sets/coordinates.py`). The matrices X̲_n and X̄_n are affine in the decision variables. Noise is
taken at its mean.

An edge is one value of the next mode. With the policy's fixed feedback F, a step is
x_{t+1} = (A + BF) x_t + B ũ_t + w_t. On an edge, both ũ_t = u_t - F x_t and w_t = drift + Bd d_t
are linear in q. Split a matrix into its positive and negative parts, M = M⁺ - M⁻, so that
M x_t ≤ top(M) = M⁺ X̄_n q - M⁻ X̲_n q. Then each edge n → n' requires, for every q that can reach
n,

    top(A + BF) + B ũ + w ≤ X̄_n' q        top(-A - BF) - B ũ - w ≤ -X̲_n' q.

Where only one edge enters n', the left side is the envelope itself, and nothing is lost.

What is really enclosed is y_t, the state in scaled and perhaps rotated axes. A *side* is an entry
of (y_t, -y_t), so that all bounds are upper bounds. Each side is built when a specification first
reads it, and then serves all the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.readout import Readout, through_plant
from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.shared import SharedRows
from pyomo_mjls.methods.envelopes.design.depth import (
    VARIABLES_PER_ENTRY,
    choose_depth,
    coordinates_for_limits,
    count_entries,
    tree_of_depth,
)
from pyomo_mjls.methods.envelopes.design.frames import choose_axes
from pyomo_mjls.methods.envelopes.design.layers import Layer
from pyomo_mjls.methods.envelopes.design.sets.coordinates import EnvelopeCoordinates
from pyomo_mjls.methods.envelopes.design.sets.reachable import ReachableSets
from pyomo_mjls.methods.envelopes.design.stacks import by_block
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import check_size
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.scenario_tree import Window
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, Mask, zero_if_cancelled
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF, SUM_ROUND_OFF


class _Store:
    """A block of rows over q for each node or edge of one time, filled in on demand.

    `built` says which rows of a block are there. It is the same for all blocks.
    """

    def __init__(self, count: int, height: int, width: int) -> None:
        self.rows = Affine.zeros(count * height, width)
        self.built: Mask = np.zeros(height, bool)

    def add(self, new: Mask, rows: Affine) -> None:
        """Fill in the rows that `new` marks in every block. `rows` has just those, in order."""
        places = np.flatnonzero(np.resize(new, self.rows.shape[0]))
        self.rows += rows.placed(self.rows.shape, places, np.arange(rows.shape[1]))
        self.built = self.built | new


class Envelopes:
    """The envelopes of a class of policies, or of a controller.

    Attributes
    ----------
    policy : PolicyClass or Controller
    q : EnvelopeCoordinates
        The disturbance, the purified outputs and the estimation error, as rows over q.
    layers : list of Layer
        The nodes and edges of each time.
    shared : SharedRows
        Holds the envelopes' variables and constraints, apart from any one specification.
    magnitudes : Magnitudes
        The typical sizes of signals, for scaling.
    closed_loop : (N, m, n_x, n_x) array
        A + BF, by time and mode.
    """

    def __init__(
        self,
        policy: Any,
        q: EnvelopeCoordinates,
        shared: SharedRows,
        magnitudes: Magnitudes,
        limit: float = np.inf,
    ) -> None:
        plant = policy.system
        self.q = q
        self.policy = policy
        self.shared = shared
        self.magnitudes = magnitudes
        depth = choose_depth(policy, self.q)  # the number of last modes that a node remembers
        size = VARIABLES_PER_ENTRY * count_entries(policy, self.q, depth)
        check_size(f"this specification, at depth {depth},", size, limit, policy.information)
        tree = tree_of_depth(policy, depth)
        sets = ReachableSets(policy, self.q)
        self.layers = [Layer(tree, self.q, sets, t) for t in range(plant.horizon)]
        self._states = [_Store(len(at.nodes), 2 * plant.n_x, self.q.width) for at in self.layers]
        self._inputs = [_Store(len(at.edges), plant.n_u, self.q.width) for at in self.layers]

        # The typical size of each entry of x and of u.
        x_sizes = magnitudes.levels(Readout.of(plant.x[-1]))
        self._u_sizes = magnitudes.levels(Readout.of(plant.u[-1]))
        self.closed_loop = product(plant.B, policy.stated_copy.feedback, plus=plant.A)
        scaled = self.closed_loop * x_sizes / x_sizes[:, None]
        axes = choose_axes(scaled, plant.chain.reachable(plant.horizon))
        # Rotated axes keep a box from growing as the state turns. Until paths merge, the
        # envelopes are exact and need none.
        axes[: self.unmerged] = np.eye(plant.n_x)
        # What is enclosed is y = axes' (x / x_sizes), of order one. `_sides` maps x to (y, -y).
        self._sides = np.concatenate([axes, -axes], axis=2).swapaxes(1, 2) / x_sizes
        self._from_axes = x_sizes[:, None] * axes

    @classmethod
    def of(cls, policy: PolicyClass, *, for_limits: bool = False) -> Envelopes:
        """Return the envelopes that a policy's specifications share, for its uncertainty set.

        Those `for_limits` may be coarse. They are then apart from those that serve means.
        """
        once = partial(policy.shared.once, policy.uncertainty)
        q = once("coordinates", partial(EnvelopeCoordinates, policy))
        if for_limits:
            q = once("coordinates for limits", partial(coordinates_for_limits, policy, q))
        make = partial(cls, policy, q, policy.shared, policy.magnitudes, policy.max_size)
        return once("coarse envelopes" if q.is_coarse else "envelopes", make)

    @property
    def unmerged(self) -> int:
        """The number of first steps in which each edge stands for a single path."""
        return next((at.time + 1 for at in self.layers[:-1] if at.merges), len(self.layers))

    def program(self) -> Program:
        """Begin a specification: return a program that can read the envelopes."""
        return self.shared.reserve(self.count_unbuilt())

    def count_unbuilt(self) -> int:
        """Return how many more shared variables there may be. They are numbered in advance."""
        # An entry may take two: one for the envelope, and one to stand for a long expression.
        unbuilt = sum(
            store.rows.shape[0] * (1 - store.built.mean())
            for store in self._states + self._inputs
            if store.built.size
        )
        return int(np.ceil(unbuilt)) * 2 * self.q.width

    def bound(self, program: Program, t: int, weights: Array) -> Affine:
        """Return rows over q that are at least ``weights[e] @ (x_t, u_t, x_{t+1})`` on each edge e.

        The weights have shape (edges, k, 2 n_x + n_u). Noise is taken at its mean.
        """
        plant = self.policy.system
        layer = self.layers[t]
        on_sides, on_input, on_next = self._split(t, weights)
        self._enclose(t, _used(on_sides))
        self._lift_inputs(t, _used(on_input))
        # w_t = Bd d_t + drift. The drift may hold Pyomo expressions, and multiplies the 1 in q.
        disturbance = product(on_next, plant.Bd[t, layer.modes]) @ self.q.zeta[plant.layout.d(t)]
        drift = by_block(on_next, layer.modes, program.known(plant.drift[t].ravel()))
        return total(
            [
                by_block(on_sides, layer.sources, self._states[t].rows),
                by_block(on_input * self._u_sizes, np.arange(len(weights)), self._inputs[t].rows),
                Affine.of(disturbance.reshape(-1, self.q.width)),
                drift @ np.eye(1, self.q.width),
            ]
        )

    def reads_state(self, t: int, weights: Array) -> bool:
        """Say whether `bound` would read an envelope, and not just the gains."""
        return bool(self._split(t, weights)[0].any())

    def _split(self, t: int, weights: Array) -> tuple[Array, Array, Array]:
        """Return the weights on the sides (y_t, -y_t), on u_t - F x_t and on w_t."""
        plant = self.policy.system
        modes = self.layers[t].modes
        A, B, F = (M[t, modes] for M in (plant.A, plant.B, self.policy.stated_copy.feedback))
        on_x, on_input, on_next = through_plant(weights, A, B, F)
        # The same sums over absolute values give the size against which a weight is round-off.
        x_terms, input_terms, _ = through_plant(abs(weights), abs(A), abs(B), abs(F))
        axes = self._from_axes[t]
        on_y = zero_if_cancelled(on_x @ axes, x_terms @ abs(axes), FACTOR_ROUND_OFF)
        # A positive weight reads the upper bound on y, and a negative one the upper bound on -y.
        on_sides = np.concatenate([on_y, -on_y], axis=2).clip(min=0)
        return on_sides, zero_if_cancelled(on_input, input_terms, SUM_ROUND_OFF), on_next

    def _enclose(self, time: int, sides: Mask) -> None:
        """Build some sides of the envelopes at a time, and all that they rest on."""
        plant = self.policy.system
        program = self.shared.program
        for t, new in reversed(list(self._missing(time, sides))):
            # Until paths merge the envelope is y itself. So only the upper sides are asked for, and
            # the lower ones are their negatives.
            exact = t < self.unmerged
            asked = new & (np.arange(len(new)) < plant.n_x) if exact else new
            if t == 0:
                x0 = program.known(plant.x0) @ np.eye(1, self.q.width)
                rows = self._sides[0, asked] @ (x0 + self.q.zeta[: plant.n_x])
            else:
                rows = self.bound(program, t - 1, self._weights(t, asked))
                # From a bound on each edge to one at each node, above those of its entering edges.
                rows = self.layers[t - 1].merged(program, rows, self.shared.variables)
            rows = self.shared.lift(rows)  # new variables stand for the long entries
            if exact:
                signs = np.kron([[1.0], [-1.0]], np.eye(asked.sum()))
                count = len(self.layers[t].nodes)
                rows = by_block(np.tile(signs, (count, 1, 1)), np.arange(count), rows)
            self._states[t].add(new, rows)

    def _missing(self, time: int, sides: Mask) -> Iterator[tuple[int, Mask]]:
        """Yield (t, mask) back from a time, for the unbuilt sides among these and all they read."""
        for t in range(time, -1, -1):
            if t < self.unmerged:
                # Until paths merge, the two sides of an entry are built together.
                sides = sides | np.roll(sides, len(sides) // 2)
            if not (sides := sides & ~self._states[t].built).any():
                return
            yield t, sides
            if t:
                sides = _used(self._split(t - 1, self._weights(t, sides))[0])

    def _weights(self, t: int, sides: Mask) -> Array:
        """Return sides of time t as weights on (x_{t-1}, u_{t-1}, x_t), for each edge into t."""
        plant = self.policy.system
        weights = np.pad(self._sides[t, sides], [(0, 0), (plant.n_x + plant.n_u, 0)])
        return np.tile(weights, (len(self.layers[t - 1].edges), 1, 1))

    def _lift_inputs(self, t: int, inputs: Mask) -> None:
        """Build the rows over q of some entries of u_t - F x_t, divided by their sizes.

        That is -F δ_t + [h, H] (1, v), with the estimation error δ = x - x̂, the recent purified
        outputs v, and the gains [h, H] of the edge's *window*: the recent modes on which the gains
        switch.
        """
        if not (new := inputs & ~self._inputs[t].built).any():
            return
        policy = self.policy
        q = self.q
        edges = self.layers[t].edges
        scales = 1 / self._u_sizes[new]
        v = q.v[policy.information.outputs_read(t)].reshape(-1, q.width)
        # The rows of (δ_t, 1, v) on each edge, with the modes that it remembers substituted.
        given = np.vstack([q.delta[t], np.eye(1, q.width), v])
        given = np.array([q.on_path(given, t, (*e.source.history, e.mode)) for e in edges])
        delta, read = np.split(given, [policy.system.n_x], axis=1)
        F = policy.stated_copy.feedback[t, self.layers[t].modes][:, new]
        rows = [Affine.of((product(-F, delta) * scales[:, None]).reshape(-1, q.width))]
        by_gains: dict[tuple[Window, int], list[int]] = {}
        for number, edge in enumerate(edges):
            by_gains.setdefault((edge.window, edge.source.cell), []).append(number)
        for (window, cell), numbers in by_gains.items():
            own = np.array(numbers)
            band = policy.affine_band(t, window, cell)[new, :].scaled(scales)  # rows of [h, H]
            # The edges of one window stand side by side. Columns that are multiples of each other
            # then share their product with the gains, and its variable.
            regressors = np.hstack(list(read[own])) * band.used_columns()[:, None]
            distinct, multiples = _distinct_columns(regressors)
            wide = self.shared.lift(band @ distinct) @ multiples
            # `wide` has the edges side by side. Move each one's columns into its block of rows.
            position, column = np.divmod(wide.columns, q.width)
            places = own[position] * len(scales) + wide.rows
            rows.append(Affine(rows[0].shape, places, column, wide.variables, wide.values))
        self._inputs[t].add(new, total(rows))


def _used(weights: Array) -> Mask:
    """Say which columns of weights (edges, k, columns) are not zero throughout."""
    return np.count_nonzero(weights, axis=(0, 1)) > 0


def _distinct_columns(matrix: Array) -> tuple[Array, sparse.csr_array]:
    """Factor a matrix as C M, where C keeps only one of any columns that are multiples."""
    sizes = abs(matrix).max(axis=0)
    used = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    # Divide each column by its first non-zero, and compare to 13 digits. Adding 0.0 turns -0.0 into
    # 0.0.
    leading = matrix[:, used][(matrix[:, used] != 0).argmax(axis=0), np.arange(len(used))]
    mantissas, exponents = np.frexp(matrix[:, used] / leading)
    keys = np.vstack([mantissas.round(13) + 0.0, exponents])
    _, first, same = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    entries = leading / leading[first[same.ravel()]], (same.ravel(), used)
    return matrix[:, used[first]], sparse.csr_array(entries, shape=(len(first), len(sizes)))
