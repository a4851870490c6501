"""Choosing the cells: paths are merged where a guide predicts that their states are close.

The folding goes forward in time. A *guide* predicts the next state of each branch, which is a cell
with the modes that it does not yet hold (see `scenario_tree/folding.py`). The branches' decisions
are then merged into the next cells by Ward's rule on those states. Any folding gives safe designs
and valid bounds, so the guide affects only how good they are.

The first guide knows only the motion *without inputs*, in which just the baseline's fixed feedback
acts. A later one also has *samples*: the states and next states of an earlier solution, between
which it interpolates. For each cost whose CVaR counts, its state has one more entry: the cost so
far.

On an infinite horizon the folding goes round the cycle until its cells have settled, and the last
step is then led back to the nearest cells of the first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.closed_loop.superposition import added_by
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.scenario_tree.folding import Branches, Folding
from pyomo_mjls.scenario_tree.repeating import repeating_folding
from pyomo_mjls.support.clustering import ward
from pyomo_mjls.support.linalg import Array, Indices, as_unit
from pyomo_mjls.support.tolerances import SAME_VALUE

_TIE_BREAK = 0.03
"""The weight of the recent modes beside the states, by which paths with equal states are merged."""

_FADING = 0.5
"""Each mode counts by this factor less than the one after it, in breaking those ties."""

_LEAST_WEIGHT = 0.1
"""No state counts for less than this share of the widest, however small its spread."""

_FREE_MOTION = 0.15
"""The weight of the next state without inputs, beside the predicted one.

Paths that a design had to treat alike lead to one state. Without this, they would stay merged.
"""

_SETTLING_CYCLES = 12
"""How often the folding of an infinite horizon goes round its cycle."""

_HOLDING = 0.7
"""There, a first guide lets a state's deviation from its mean shrink by this in each step."""

_LEAST_VISITS = 1e-12
"""There, every decision counts for at least so many visits, as the closed cycle may lead to it."""

_CLOSE_FIT, _LOOSE_FIT = 0.01, 1.0
"""How much the local linear fit of the samples is damped, relative to their scatter."""


@dataclass(frozen=True, eq=False)
class Samples:
    """One step of a solution: the mode, the state and the next state of each of its branches."""

    modes: Indices
    states: Array
    following: Array


@dataclass(frozen=True, eq=False)
class Guide:
    """A prediction of the state: z_0 = start, and z_{t+1} = A z_t + added if there are no samples.

    Attributes
    ----------
    start : (n,) array
    A, added : (N, m, n, n) and (N, m, n) arrays
        By time and mode.
    samples : sequence of Samples
        One for each time, or none at all.
    n_alike : int
        So many first states are taken to be in one unit, as stores of one good are.
    is_loose : bool
        Whether to trust the samples' slopes little, which suits a policy that jumps.
    to_split : Folding or None
        A folding with fewer cells, of which each new cell must lie within one. Its designs then
        stay feasible.
    """

    start: Array
    A: Array
    added: Array
    samples: Sequence[Samples] = ()
    n_alike: int = 0
    is_loose: bool = False
    to_split: Folding | None = None

    @classmethod
    def without_inputs(cls, policy: PolicyStructure, value: Callable[[Any], float]) -> Guide:
        """Return the plant's motion under its baseline alone. `value` gives symbols' numbers."""
        plant = policy.system.with_values(value)
        z, disturbance = added_by(plant, policy.uncertainty.centre)
        A = plant.A + plant.B @ policy.model_copy.feedback
        return cls(plant.x0 + z, A, plant.drift + disturbance, n_alike=plant.n_x)

    def units(self, spreads: Array) -> Array:
        """Return the difference in each state that counts as one, given the states' spreads.

        The states that are alike count by their spread in the user's units. Each other counts as
        much as the widest of those.
        """
        weights = np.ones(len(spreads))
        if (alike := spreads[: self.n_alike]).any():
            weights[: self.n_alike] = np.maximum(alike / alike.max(), _LEAST_WEIGHT)
        return as_unit(spreads) / weights

    @cached_property
    def sample_units(self) -> Array:
        """The `units` for the mean spread of the samples, which serve at all times."""
        return self.units(np.mean([_spreads(step.following) for step in self.samples], axis=0))

    def move(self, t: int, modes: Indices, states: Array) -> Array:
        """Return where each of some states (count, n) goes without inputs, in its own mode."""
        return np.einsum("bij,bj->bi", self.A[t, modes], states) + self.added[t, modes]

    def features(self, t: int, modes: Indices, states: Array) -> tuple[Array, Array]:
        """Return the next states, and the points (count, 2 n) by whose distances they merge."""
        with np.errstate(all="ignore"):  # an unstable plant may overflow without inputs
            following = np.nan_to_num(self.predict(t, modes, states))
            units = self.sample_units if self.samples else self.units(_spreads(following))
            free = _FREE_MOTION * self.move(t, modes, states)
            points = np.hstack([following / units, free / units])
        return following, np.where(np.isfinite(points), points, 0.0)

    def predict(self, t: int, modes: Indices, states: Array) -> Array:
        """Return the next state after each of some states (count, n), in its own mode."""
        following = self.move(t, modes, states)
        if not self.samples:
            return following
        samples = self.samples[t]
        units = self.sample_units
        ridge = _LOOSE_FIT if self.is_loose else _CLOSE_FIT
        for mode in np.intersect1d(modes, samples.modes):
            own = modes == mode
            known = samples.modes == mode
            points = samples.states[known] / units
            weights, nearest = _interpolation(points, states[own] / units, ridge)
            before = np.einsum("bk,bki->bi", weights, samples.states[known][nearest])
            after = np.einsum("bk,bki->bi", weights, samples.following[known][nearest])
            # What the samples do not explain moves as it would without inputs.
            following[own] = after + (states[own] - before) @ self.A[t, mode].T
        # The solution kept the limits, so no prediction should leave its range.
        return following.clip(samples.following.min(axis=0), samples.following.max(axis=0))


def fold_by_state(chain: MarkovChain, information: Information, guide: Guide) -> Folding:
    """Return a folding with at most ``information.cells`` cells at each time."""
    assert information.cells is not None
    if information.timeline.discount is not None:
        return fold_cycle(chain, information, guide)
    count = information.cells
    # For each branch of the last step: its next state, and a fading record of its modes.
    states = guide.start[None]
    records = np.zeros((1, chain.n_modes))
    parents = np.zeros(1, np.intp)  # for each present cell, that of `to_split` in which it lies

    def assign(step: Branches) -> Indices:
        nonlocal states, records, parents
        states, points = guide.features(step.time, step.modes, step.mixing @ states)
        records = _FADING * (step.mixing @ records) + np.eye(chain.n_modes)[step.modes]

        features = np.hstack([points, _TIE_BREAK * records])
        chances = step.decision_chances
        shares = step.chances / chances[step.decisions]
        averaging = sparse.csr_array((shares, (step.decisions, np.arange(len(step)))))
        kinds = np.zeros(len(chances), np.intp)  # only decisions of one kind may share a cell
        if guide.to_split is not None:
            kinds = guide.to_split[step.time].table[parents][step.occurs]
        # The root gives rare states more cells than their probability would, as limits bind there.
        cells = ward(averaging @ features, np.sqrt(chances), count, kinds)
        parents = kinds[np.unique(cells, return_index=True)[1]]
        return cells

    return Folding.grown(chain, information, assign)


class _Cells(NamedTuple):
    """The cells of one stage: their mean states and features, and their visits by the next mode."""

    states: Array
    centres: Array
    visits: Array


def fold_cycle(chain: MarkovChain, information: Information, guide: Guide) -> Folding:
    """Return cells that lead back to themselves, placed where the discounted visits are many.

    If there are several, cell 0 of stage 0 is kept for the start, whose state need never recur.
    """
    timeline = information.timeline
    assert information.cells is not None
    n_own = int(information.cells > 1)  # the cells that the start has to itself
    first = _Cells(guide.start[None], np.zeros((0, 0)), chain.initial[None])
    for _ in range(_SETTLING_CYCLES):
        entered = cells = first
        tables = []
        for t in timeline.cycle:
            count = information.cells - n_own * (timeline.stage(t + 1) == 0)
            points, cells = _next_cells(chain, information, guide, t, cells, count)
            tables.append(KDTree(cells.centres).query(points)[1])
        states = np.vstack([guide.start[None][:n_own], cells.states])
        visits = np.vstack(
            [np.zeros((n_own, chain.n_modes)), timeline.cycle_discount * cells.visits]
        )
        visits[0] += chain.initial
        first = _Cells(states, cells.centres, visits)
    tables[-1] = n_own + KDTree(entered.centres).query(points)[1]
    return repeating_folding(chain, information, tables)


def _next_cells(
    chain: MarkovChain, information: Information, guide: Guide, t: int, cells: _Cells, count: int
) -> tuple[Array, _Cells]:
    """Return the features (cells, reports, 2 n) of all decisions, and the cells that they make."""
    m = chain.n_modes
    sources, modes = np.divmod(np.arange(cells.visits.size), m)
    visits = np.maximum(cells.visits.ravel(), _LEAST_VISITS)
    following, points = guide.features(t, modes, cells.states[sources])
    if not guide.samples:
        # Inputs will hold the states near the start, so old deviations fade and no trend builds up.
        following = guide.start + _HOLDING * (following - visits @ following / visits.sum())

    def averaged(groups: Indices, values: Array) -> Array:
        adding = sparse.csr_array((visits, (groups, np.arange(len(groups)))))
        return np.asarray(adding @ values / adding.sum(axis=1)[:, None])

    decisions = sources * len(information.labels) + np.array(information.reports)[modes]
    by_decision = averaged(decisions, points)
    weights = np.sqrt(np.bincount(decisions, visits))
    targets = ward(by_decision, weights, count, np.zeros(len(weights), np.intp))[decisions]
    arriving = np.zeros((targets.max() + 1, m))
    np.add.at(arriving, targets, visits[:, None] * chain.at(t)[modes])
    made = _Cells(averaged(targets, following), averaged(targets, points), arriving)
    return by_decision.reshape(len(cells.states), len(information.labels), -1), made


def _spreads(states: Array) -> Array:
    """Return each state's standard deviation, but none so small that it is mostly round-off."""
    return np.maximum(states.std(axis=0), np.sqrt(SAME_VALUE) * abs(states).max(axis=0))


def _interpolation(known: Array, wanted: Array, ridge: float) -> tuple[Array, Indices]:
    """Return weights and the `known` rows that they apply to, both (wanted, k), for a local fit.

    The weights sum to one, and give the value at each wanted row of the affine function that best
    fits its k nearest known rows.
    """
    n = known.shape[1]
    k = min(3 * (n + 1), len(known))
    _, nearest = KDTree(known).query(wanted, list(range(1, k + 1)))
    centres = known[nearest].mean(axis=1)
    offsets = known[nearest] - centres[:, None]
    scatter = offsets.swapaxes(1, 2) @ offsets
    away = wanted - centres
    # The damping grows with the distance, so that a tight cluster of samples is not extrapolated.
    damping = ridge * as_unit(np.trace(scatter, axis1=1, axis2=2) + k * (away**2).sum(axis=1))
    steps = np.linalg.solve(scatter + damping[:, None, None] * np.eye(n), away[..., None])
    return 1 / k + (offsets @ steps)[..., 0], nearest
