"""The conditional means of the trajectory on the branches of a folding, under any causal policy.

A *branch* is a cell with the modes that it does not yet hold (see `scenario_tree/folding.py`). Fix
the disturbance ζ, and let x_b, u_b and x'_b be the means of x_t, u_t and x_{t+1} over the runs that
take branch b. The noise has mean zero, and the next mode depends on nothing but the last one. So

    x'_b = A x_b + B u_b + drift + Bd d_t,        x_b = Σ_a P(came by a | b) x'_a,

where a runs over the `WaysIn`: the branches of the step before, and the start, which brings x_0.
Branches that the controller cannot tell apart share their u_b. Values come as columns, with a block
of consecutive rows for each branch.

On an infinite horizon the same holds for means over all cycles, discounted or not.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.superposition import added_by
from pyomo_mjls.conic.affine import Affine, hstack, total, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.cells.design.enclosure import BranchRows
from pyomo_mjls.methods.envelopes.design.stacks import by_mode, scatter_add, take_rows
from pyomo_mjls.methods.moments.design.covariances import Covariances
from pyomo_mjls.methods.moments.statement import by_step
from pyomo_mjls.policies.state_feedback.unknowns import Unknowns, as_variables
from pyomo_mjls.problem import System
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.scenario_tree.folding import Branches, Folding
from pyomo_mjls.scenario_tree.moments import WaysIn
from pyomo_mjls.support.linalg import Array, Mask


@dataclass(frozen=True, eq=False)
class Means:
    """The conditional means of one system, and the `program` that holds what is asked of them.

    Attributes
    ----------
    steps : sequence of Affine
        For each stage, a row (x_b, u_b, x'_b) for each branch.
    covariances : Covariances or None
        Those within the branches. Without them each branch counts as its mean alone, which can
        only lower a mean square.
    """

    system: System
    folding: Folding
    magnitudes: Magnitudes
    program: Program
    steps: Sequence[Affine]
    covariances: Covariances | None = None

    @classmethod
    def unknown(
        cls,
        system: System,
        folding: Folding,
        magnitudes: Magnitudes,
        program: Program,
        unknowns: Unknowns,
    ) -> Means:
        """Return the means as variables of a program, which `require_motion` must tie together."""
        steps = []
        for step in folding:
            if unknowns.states:
                states = as_variables(unknowns.states[step.time][step.decisions])
            else:
                ways = WaysIn(system.layout.timeline, step)
                states = (as_variables(unknowns.arriving(ways)).T @ ways.by_branch.T).T
            inputs = as_variables(unknowns.inputs[step.time][step.decisions])
            steps.append(hstack([states, inputs, as_variables(unknowns.following[step.time])]))
        return cls(system, folding, magnitudes, program, steps)

    def require_motion(self, unknowns: Unknowns, zeta: Array) -> None:
        """State the plant's equations for the means, at this ζ."""
        system = self.system
        program = self.program
        z, disturbance = added_by(system, zeta)
        errors = []
        if unknowns.start.any():
            errors.append(as_variables(unknowns.start) - program.known(system.x0).T - z[None])
        identity = np.broadcast_to(np.eye(system.n_x), system.A.shape[1:])
        for t, step in enumerate(self.folding):
            change = np.concatenate([system.A[t], system.B[t], -identity], axis=2)
            added = take_rows(program.known(system.drift[t]) + disturbance[t], step.modes)
            error = self.weighted(t, change).reshaped(system.n_x) + added
            errors.append(error[step.chances > 0, :])
            if unknowns.states:
                ways = WaysIn(system.layout.timeline, step)
                arriving = ways.by_decision @ as_variables(unknowns.arriving(ways))
                errors.append(as_variables(unknowns.states[t]) - arriving)
        sizes = self.magnitudes.levels(Readout.of(system.x[0]))
        program.require(Cone.ZERO, vstack(errors).scaled(columns=1 / sizes))

    def branches(self, t: int) -> Branches:
        """Return the branches of a time."""
        return self.folding[self.system.layout.timeline.stage(t)]

    def at(self, values: Array) -> Means:
        """Return the means in numbers, given the values of their variables."""
        steps = [Affine.of(step.at(np.append(1.0, values))) for step in self.steps]
        return Means(self.system, self.folding, self.magnitudes, Program(0), steps)

    def weighted(self, t: int, weights: Array) -> Affine:
        """Return, for each branch, some rows that weigh (x_t, u_t, x_{t+1}) by its mode."""
        modes = self.branches(t).modes
        column = self._columns[self.system.layout.timeline.stage(t)]
        return by_mode(weights, modes, np.arange(len(modes)), column)

    def of_rows(self, readout: Readout, counts: Mask | None = None) -> Iterator[BranchRows]:
        """Yield the mean of each row of a readout, on the branches of its last step.

        `counts` (rows, modes) says in which modes each row is wanted. By default the readout does.
        """
        m = self.system.chain.n_modes
        counts = readout.counts(m) if counts is None else counts
        offsets = self.program.known(readout.offset).scaled(readout.weights)
        partial_sums = Affine.zeros(1, 0)  # by branch, of the rows that are under way
        for t, rows, weights, _ in by_step(readout):
            step = self.branches(t)
            sums = self.weighted(t, np.broadcast_to(weights, (m, *weights.shape)))
            sums = sums.reshaped(len(rows))
            if (begun := readout.first[rows] < t).any():
                earlier = (partial_sums.T @ step.mixing.T).T
                sums += earlier.placed(sums.shape, np.arange(len(step)), np.flatnonzero(begun))
            ends = readout.last[rows] == t
            partial_sums = self.program.lift(sums[:, ~ends], eagerly=True)

            wanted = counts[rows][:, step.modes].T & ends
            if wanted.any():
                branches, positions = np.nonzero(wanted)
                column = sums.flat()[wanted.ravel(), :] + take_rows(offsets, rows[positions])
                yield BranchRows(t, column, branches, rows[positions])

    def overall(self, readout: Readout) -> Affine:
        """Return a column with the mean of each row of a readout, over all runs."""
        parts = [Affine.zeros(len(readout), 1)]
        for t, column, branches, rows in self.of_rows(readout):
            chances = self.branches(t).chances[branches]
            parts.append(scatter_add(column, len(readout), rows, np.arange(len(rows)), chances))
        return total(parts)

    @cached_property
    def _columns(self) -> list[Affine]:
        return [step.flat() for step in self.steps]
