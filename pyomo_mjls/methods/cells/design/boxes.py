"""A box for each group of paths, around every nominal state that can reach it.

A *group* is a cell, with any modes that are not yet reported, and a *branch* is a group with the
present mode (see `scenario_tree/folding.py`). The *nominal* state is that without noise, and with
the disturbance at the centre of its set. A box is an upper bound on each of its *sides*: its
entries and their negatives, in perhaps rotated axes (see `nominal.py`). The *top* of a linear
function on a branch is its largest value over the box that the branch leaves. It is affine in the
sides and the policy's offsets. The boxes are defined by

    side of a group  ≥  top of that side of x_{t+1}, on each branch that enters the group.

Each side is built when a specification first reads it, and then serves all the others. Values come
as columns, with a block of consecutive rows for each branch or group.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.closed_loop.telescoping import telescoped
from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.shared import SharedRows
from pyomo_mjls.methods.cells.nominal import Nominal, StepWeights
from pyomo_mjls.methods.envelopes.design.stacks import (
    block_rows,
    by_block,
    by_mode,
    scatter_add,
    take_rows,
    variables,
)
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Array, Indices, Mask


class Boxes:
    """The boxes of a class of policies, or of a controller. Their rows go on `shared`."""

    def __init__(self, policy: PolicyStructure, shared: SharedRows, magnitudes: Magnitudes) -> None:
        plant = policy.system
        self.nominal = Nominal(policy)
        self._shared = shared
        self._height = 2 * plant.n_x
        # The variables are the sides in these units, and so of order one.
        self._units = abs(self.nominal.sides) @ magnitudes.levels(Readout.of(plant.x[-1]))
        self._origin = magnitudes.guess(plant.x0) + self.nominal.start
        steps = self.nominal.folding.steps
        self._sides = [Affine.zeros(step.n_groups * self._height, 1) for step in steps]
        self._built = np.zeros((plant.horizon, self._height), bool)

    def count_unbuilt(self) -> int:
        """Return how many more shared variables there may be. They are numbered in advance."""
        n_groups = [step.n_groups for step in self.nominal.folding]
        return int(n_groups @ (~self._built).sum(axis=1))

    def top(self, program: Program, t: int, weights: Array) -> Affine:
        """Return, for each branch, the tops of rows that weigh (x_t, u_t, x_{t+1}).

        `weights` has the shape (rows, entries), or (modes, rows, entries) if they differ by mode.
        """
        step = self.nominal.folding[t]
        followed = self.nominal.through_step(t, weights)
        on_sides = self.nominal.on_sides(t, followed.state)
        self._enclose(t, _are_read(on_sides[step.modes]))
        of_state = by_mode(on_sides * self._units[t], step.modes, step.sources, self._sides[t])
        return of_state + self.beside_state(program, t, followed)

    def beside_state(self, program: Program, t: int, weights: StepWeights) -> Affine:
        """Return, for each branch, what the offsets and the known terms add to some rows."""
        policy = self.nominal.policy
        step = self.nominal.folding[t]
        known = program.known(policy.system.drift[t].ravel())
        known += self.nominal.disturbance[t].reshape(-1, 1)
        return total(
            [
                by_mode(weights.offset, step.modes, step.decisions, policy.affine_offsets(t)),
                by_mode(weights.added, step.modes, step.modes, known),
            ]
        )

    def first_state(self, program: Program) -> Affine:
        """Return the nominal x_0."""
        return program.known(self.nominal.policy.system.x0) + self.nominal.start[:, None]

    def row_tops(self, program: Program, readout: Readout) -> Iterator[tuple[int, Indices, Affine]]:
        """Yield each time, the rows of a readout that end then, and their tops on each branch.

        A row that reads several steps has a bound of its own on its partial sum, in each group.
        """
        constants = program.known(readout.offset).scaled(readout.weights)
        partial_sums = Affine.zeros(0, 1)
        for t, (rows, weights) in enumerate(telescoped(self.nominal.policy, readout)):
            if not len(rows):
                continue
            step = self.nominal.folding[t]
            tops = self.top(program, t, weights)
            begun = readout.first[rows] < t
            places = np.flatnonzero(np.tile(begun, len(step)))
            earlier = block_rows(step.sources, begun.sum())
            tops += scatter_add(partial_sums, tops.shape[0], places, earlier)

            ends = readout.last[rows] == t
            if not ends.all():
                unfinished = tops[np.tile(~ends, len(step)), :]
                entered = block_rows(step.targets, (~ends).sum())
                partial_sums = largest(program, unfinished, entered)
            if ends.any():
                added = take_rows(constants, np.tile(rows[ends], len(step)))
                yield t, rows[ends], tops[np.tile(ends, len(step)), :] + added

    def _enclose(self, time: int, sides: Mask) -> None:
        """Build some sides of the boxes at a time, and all that they rest on."""
        program = self._shared.program
        for t, new in reversed(list(self._missing(time, sides))):
            rows = self.nominal.sides[t, new] / self._units[t, new, None]
            if t:
                tops = self.top(program, t - 1, self.nominal.of_next_state(rows))
                entered = block_rows(self.nominal.folding[t - 1].targets, len(rows))
            else:
                tops = by_block(rows[None], np.zeros(1, np.intp), self.first_state(program))
                entered = np.arange(len(rows))
            # A variable is the distance of a side from the first state's, which may be far from 0.
            origins = np.resize(rows @ self._origin, entered.max() + 1)
            bounds = largest(program, tops, entered, self._shared.variables, origins)
            shape = self._sides[t].shape
            places = np.flatnonzero(np.resize(new, shape[0]))
            self._sides[t] += bounds.placed(shape, places, np.zeros(1, np.intp))
            self._built[t] |= new

    def _missing(self, time: int, sides: Mask) -> Iterator[tuple[int, Mask]]:
        """Yield (t, mask) back from a time, for the unbuilt sides among these and all they read."""
        nominal = self.nominal
        for t in range(time, -1, -1):
            if not (sides := sides & ~self._built[t]).any():
                return
            yield t, sides
            if t:
                before = nominal.through_step(t - 1, nominal.of_next_state(nominal.sides[t, sides]))
                sides = _are_read(nominal.on_sides(t - 1, before.state))


def largest(
    program: Program,
    column: Affine,
    sets: Indices,
    new: Callable[[Mask], Affine] | None = None,
    origins: Array | None = None,
) -> Affine:
    """Return a column with an upper bound on each set of a column's entries.

    `sets` has the set of each entry, numbered from 0 without gaps. A set whose entries are all
    constant gets the largest. Any other gets a variable, which `new` may make, plus its entry of
    `origins` or else its largest constant.
    """
    varies = np.bincount(sets, column.varying_rows()) > 0
    constants = np.full(len(varies), -np.inf)
    np.maximum.at(constants, sets, column.constant()[:, 0])
    if origins is not None:
        constants[varies] = origins[varies]
    bounds = (new or partial(variables, program))(varies[:, None]) + constants[:, None]
    program.require(Cone.NONNEGATIVE, (take_rows(bounds, sets) - column)[varies[sets], :])
    return bounds


def _are_read(on_sides: Array) -> Mask:
    """Return which sides have a weight in any of some rows (modes, rows, sides)."""
    return np.asarray(on_sides.any(axis=(0, 1)))
