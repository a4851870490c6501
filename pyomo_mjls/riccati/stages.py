"""The plant and the priced rows of one policy in numbers, stage by stage.

A *decision* is the latest mode that the controller knows, and a *branch* is a decision together
with θ_t. Everything in a stage is a linear map, by branch, of

    ω = (z, u, 1, y):  the state or its estimate, the input, a constant, and the parameters.

z and u are in the units of the policy's `EstimatedPlant`. A map M has an axis q for the noise: it
gives M_0 ω + Σ_q e_q M_q ω, with q over the noise terms that multiply. The noise that only adds is
uncorrelated with all of these, and so is a constant in each square.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_mjls.methods.moments.statement import StepRows
from pyomo_mjls.riccati.parameters import Parameters
from pyomo_mjls.riccati.quantities import MeanTerms, Quantities, SquareTerms
from pyomo_mjls.scenario_tree.moments import mixed
from pyomo_mjls.support.linalg import Array, Indices, congruence


@dataclass(frozen=True, eq=False)
class Squares:
    """The `SquareTerms` of a stage, with their rows as maps of ω.

    Attributes
    ----------
    rows : (branches, 1 + noises, rows, len(ω)) array
        They are zero in a mode in which they do not count.
    constants : (count,) array
        What the noise that only adds, and the error of the estimate, give each square.
    """

    terms: SquareTerms
    rows: Array
    constants: Array

    def about(self, means: Array, one: int) -> Array:
        """Return the rows, less their means if they are centred. `one` is the place of 1 in ω."""
        if self.terms.centres is None:
            return self.rows
        rows = self.rows.copy()
        rows[:, 0, :, one] -= means[self.terms.centres]
        return rows

    def weights_on_rows(self, prices: Array) -> Array:
        """Return the symmetric Λ for which the priced squares are the mean of rows' Λ rows."""
        terms = self.terms
        weights = np.zeros((self.rows.shape[2],) * 2)
        weights[terms.left, terms.right] = prices[terms.squares, None] / 2
        return weights + weights.T


@dataclass(frozen=True, eq=False)
class Stage:
    """One step, which on an infinite horizon comes again in each cycle.

    Attributes
    ----------
    chances, decisions : (branches,) arrays
    weights : (next decisions, branches) array
        The probability of each branch, given the next decision.
    motion : (branches, 1 + noises, n_z, len(ω)) array
        The map to the next z, before the next output updates it.
    update : (decisions, n_z, n_z) array
        The covariance by which this stage's output updates z.
    squares : list of Squares
    means : (count,) array of int
        The numbers of the means to which this stage adds.
    mean_rows : (branches, count, len(ω)) array
        What it adds to each.
    """

    chances: Array
    decisions: Indices
    weights: Array
    motion: Array
    update: Array
    squares: list[Squares]
    means: Indices
    mean_rows: Array

    @cached_property
    def decision_chances(self) -> Array:
        """The probability of each decision."""
        return np.bincount(self.decisions, self.chances).astype(float)

    def by_decision(self, by_branch: Array) -> Array:
        """Sum some matrices over the branches of each decision."""
        count = len(self.decision_chances)
        if count == len(self.decisions):
            return by_branch
        return mixed(np.eye(count)[:, self.decisions], by_branch)


def build_stages(quantities: Quantities, parameters: Parameters) -> list[Stage]:
    """Return each stage of a policy. For ever, the terms of later cycles fall into the first."""
    timeline = quantities.policy.timeline
    squares: list[list[SquareTerms]] = [[] for _ in range(timeline.n_stages)]
    means: list[list[MeanTerms]] = [[] for _ in range(timeline.n_stages)]
    for of_squares in quantities.square_terms:
        squares[timeline.stage(of_squares.rows.time)].append(of_squares)
    for of_means in quantities.mean_terms:
        means[timeline.stage(of_means.rows.time)].append(of_means)
    return [
        _StageBuilder(quantities, parameters, t).stage(squares[t], means[t])
        for t in range(timeline.n_stages)
    ]


class _StageBuilder:
    """Turns rows on v = (x_t, u_t, x_{t+1}) into maps of ω."""

    def __init__(self, quantities: Quantities, parameters: Parameters, t: int) -> None:
        self._parameters = parameters
        self._plant = plant = quantities.policy.estimated
        self._branches = quantities.policy.steps[t]
        self._t = t
        self._one = one = len(plant.units)
        n_x = len(plant.x_units)
        maps = plant.steps[t].maps

        self._motion = np.pad(maps, [(0, 0)] * 3 + [(0, 1 + len(parameters))])
        drift = parameters.affine(quantities.policy.system.drift[t, self._branches.modes])
        self._motion[:, 0, :n_x, one:] = drift / plant.x_units[:, None]
        self._motion[:, 1:, :n_x, one] = plant.noise_maps(t)[1]

        # The map to v, in the user's units.
        present = plant.trajectory_maps(t)[:, :-n_x]
        self._to_v = np.zeros((*maps.shape[:2], present.shape[1] + n_x, self._motion.shape[3]))
        self._to_v[:, 0, :-n_x, :one] = present
        self._to_v[:, :, -n_x:] = plant.x_units[:, None] * self._motion[:, :, :n_x]

    def stage(self, squares: list[SquareTerms], means: list[MeanTerms]) -> Stage:
        """Return the stage with these terms."""
        step = self._plant.steps[self._t]
        numbers = np.unique([number for terms in means for number in terms.means]).astype(np.intp)
        mean_rows = np.zeros((len(self._branches), len(numbers), self._motion.shape[3]))
        for terms in means:
            rows = self._rows(terms.rows, self._parameters.affine(terms.offsets))[:, 0]
            places = numbers.searchsorted(terms.means)
            np.add.at(mean_rows.swapaxes(0, 1), places, rows.swapaxes(0, 1))
        return Stage(
            self._branches.chances,
            step.decisions,
            step.weights,
            self._motion,
            self._plant.update(self._t),
            [self._squares(terms) for terms in squares],
            numbers,
            mean_rows,
        )

    def _squares(self, terms: SquareTerms) -> Squares:
        """Return some terms in numbers."""
        offsets = self._parameters.affine(terms.offsets) * terms.factors[:, None]
        counts = terms.rows.counts.T[self._branches.modes, :, None]
        missed = congruence(counts * terms.rows.weights, self._missed)
        constants = self._branches.chances @ missed[:, terms.left, terms.right].sum(axis=2)
        return Squares(terms, self._rows(terms.rows, offsets), constants)

    @cached_property
    def _missed(self) -> Array:
        """The covariance, by branch, of the part of v that is no function of ω."""
        return self._plant.filter.unknown(self._t)

    def _rows(self, rows: StepRows, offsets: Array) -> Array:
        """Return the map to some rows, whose offsets are given by their coefficients on (1, y)."""
        maps = rows.weights @ self._to_v
        maps[:, 0, :, self._one :] += offsets
        return maps * rows.counts.T[self._branches.modes, None, :, None]
