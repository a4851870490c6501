"""An enclosure, for all times and paths, of the part of the loop that no gain moves.

That is η: the error δ = x - x̂ of the controller's copy of the plant, and the past purified
outputs that the policy still holds. In a mode it moves by η₊ = c + Φ η + Γ d, with the disturbance
d measured from the centre of its set. A bounded noise is part of d, and a limit that normal noise
reaches has been refused. Write

    η_t = Σ_k M_k d_{t-k} + tail_t,        for the ages k = 1..K,

where an entry of M_k is the response to d_{t-k} if that is the same in all modes, and else zero.
The tail is the rest, and each of its entries lies in an interval.

A node of the scenario tree knows its last step, so that step is taken exactly, from the η before
it. That keeps the link between an error and the output that has just shown it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.methods.invariant.boxes import Boxes, Move
from pyomo_mjls.methods.invariant.runs import At
from pyomo_mjls.methods.invariant.sides import Step
from pyomo_mjls.methods.invariant.stability import UnboundedError, contracting_sides, unbounded
from pyomo_mjls.methods.invariant.symbols import START, Maxima, Uncertain
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, Mask, as_unit, feeding

_LOOP = "A - L C"

_MOST_AGES = 16
"""Older disturbances are left to the tail."""

_FADED = 1e-6
"""So is an entry of M_k below this share of what a younger disturbance adds to it."""


class Past(NamedTuple):
    """The enclosed entries of η at a node, as rows over (1, the disturbances of `stages`, ρ).

    ρ lies in the unit box. The latest disturbance comes first.
    """

    eta: Array
    stages: list[int]


class Errors:
    """The enclosure of η.

    Parameters
    ----------
    policy : PolicyStructure
    start : array
        (1, η_0) as rows over (1, z, ...).
    maps : mapping
        Those of each stage and mode, whose q is (1, η, d, noise).
    read : array of bool
        The entries of η that must be enclosed. The others are too, if all are bounded.
    detail : int
        As for `Sides`.

    Attributes
    ----------
    entries : array of bool
        The entries that are enclosed. Each other is always zero, or is not read.
    n_ages : int
        The number of past disturbances in the `Past` of a node other than the root.
    """

    def __init__(
        self,
        policy: PolicyStructure,
        start: Array,
        maps: Mapping[At, EdgeMaps],
        read: Mask,
        detail: int,
    ) -> None:
        self._policy = policy
        self._detail = detail
        plant = policy.system
        n = len(read)
        varies = np.diff(policy.uncertainty.sparse_basis.indptr) > 0  # which entries of ζ do
        first = start[1:, : 1 + plant.n_x] * np.append(1.0, varies[: plant.n_x])
        # Of each step: c, Φ and Γ.
        steps = {}
        for (t, mode), own in maps.items():
            c, Phi, Gamma = np.hsplit(own.eta[1:, : own.width], [1, 1 + n])
            steps[t, mode] = c, Phi, Gamma * varies[plant.layout.d(t)]
        pattern = np.any([Phi for _, Phi, _ in steps.values()], axis=0)
        driven = np.hstack([first, *(np.hstack([c, Gamma]) for c, _, Gamma in steps.values())])
        moving = feeding(pattern.T, np.asarray(driven.any(axis=1)))
        # G can use every entry that moves. If one is unbounded, keep just those that are needed.
        try:
            self._enclose(first, steps, moving)
        except UnboundedError:
            self._enclose(first, steps, moving & feeding(pattern, read))

    def at(self, node: Node) -> Past:
        """Return the enclosure at a node."""
        if not node.history:
            return Past(self._first, [START])
        t = (node.time - 1) % self._policy.system.period
        c, Phi, Gamma = self._steps[t, node.history[-1]]
        lower, upper = self._tails[t, node.history[-1]]
        radii = (upper - lower) / 2
        parts = [
            c + Phi @ (lower + radii)[:, None],
            Gamma,
            product(Phi, self._M[t]),
            (Phi * radii)[:, radii > 0],
        ]
        if not self.n_ages:
            del parts[1]
        return Past(np.hstack(parts), self._stages_before(node.time, self.n_ages))

    def _enclose(self, first: Array, steps: Mapping[At, tuple[Array, ...]], entries: Mask) -> None:
        """Find the M_k and the intervals of the tail, for some entries that no others feed."""
        self.entries = entries
        self._first = first[entries]
        self._steps = {
            at: (c[entries], Phi[np.ix_(entries, entries)], Gamma[entries])
            for at, (c, Phi, Gamma) in steps.items()
        }
        self._M = self._common_responses()
        n_d = self._policy.system.n_d
        is_disturbed = any(Gamma.any() for _, _, Gamma in self._steps.values())
        self.n_ages = 1 + self._M[0].shape[1] // n_d if is_disturbed else 0
        self._tails = self._intervals()

    def _common_responses(self) -> list[Array]:
        """Return [M_1 M_2 ...] for each stage."""
        plant = self._policy.system
        stages = range(plant.period)
        by_age: list[Array] = []  # each (stages, entries, n_d)
        while len(by_age) < _MOST_AGES:
            common = []
            for t in stages:
                own = [step for at, step in self._steps.items() if at[0] == (t - 1) % plant.period]
                moved = np.array(
                    [product(Phi, by_age[-1][t - 1]) if by_age else Gamma for _, Phi, Gamma in own]
                )
                common.append(moved[0] * (moved == moved[0]).all(axis=0))
            younger = np.max([abs(M).max(axis=0) for M in [np.array(common), *by_age]], axis=0)
            if not (M := np.array(common) * (np.abs(common) > _FADED * younger)).any():
                break
            by_age.append(M)
        none = np.zeros((self.entries.sum(), 0))
        return [np.hstack([none, *(M[t] for M in by_age)]) for t in stages]

    def _intervals(self) -> dict[At, tuple[Array, Array]]:
        """Return the least and the greatest tail before each stage and mode."""
        plant = self._policy.system
        n = int(self.entries.sum())
        if not n:
            return dict.fromkeys(self._steps, (np.zeros(0), np.zeros(0)))
        terms = [self._first, *self._M, *(np.hstack([c, G]) for c, _, G in self._steps.values())]
        units = as_unit(abs(np.hstack(terms)).max(axis=1))
        outputs = np.vstack([np.diag(1 / units), np.diag(-1 / units)])
        steps = {at: Step(outputs, Phi) for at, (_, Phi, _) in self._steps.items()}
        sides = contracting_sides(plant, steps, [units] * plant.period, self._detail, _LOOP)
        boxes = Boxes(self._policy.window_tree, sides, dict.fromkeys(steps, 2 * n))

        def added(move: Move) -> Uncertain:
            """Return what a move's outputs and next sides hold besides the tail before it."""
            t = move.edge.time
            c, Phi, Gamma = self._steps[t, move.edge.mode]
            # The new tail is the next η, less its Σ M_k d, over (1, d_t, d_{t-1}, ...).
            responses = np.hstack([Gamma, product(Phi, self._M[t])])
            following = self._M[(t + 1) % plant.period]
            responses[:, : following.shape[1]] -= following
            stages = self._stages_before(t + 1, responses.shape[1] // max(plant.n_d, 1))
            tail = np.zeros((n, 1 + responses.shape[1]))
            onward = np.hstack([c, responses])
            if move.source == boxes.start:  # the first tail is η_0, which is over (1, z)
                constant, on_z = np.hsplit(self._first, [1])
                tail = np.hstack([constant, tail[:, 1:], on_z])
                onward = np.pad(onward, [(0, 0), (0, plant.n_x)]) + Phi @ tail
                stages.append(START)
            rows = np.vstack([outputs @ tail, boxes.rows(move.target) @ onward])
            return Uncertain(Affine.of(rows), stages)

        largest = Maxima(self._policy, list(map(added, boxes.moves))).at(np.ones(1))
        tops, rise = boxes.least_tops(largest)
        if rise:
            raise unbounded(plant, steps, _LOOP)
        ends = {at: np.full(2 * n, -np.inf) for at in steps}
        for move, own in zip(boxes.moves, boxes.outputs, strict=True):
            at = move.edge.time, move.edge.mode
            ends[at] = np.maximum(ends[at], tops[own])
        return {at: (-units * end[n:], units * end[:n]) for at, end in ends.items()}

    def _stages_before(self, t: int, count: int) -> list[int]:
        return [(t - age) % self._policy.system.period for age in range(1, count + 1)]
