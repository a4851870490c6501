"""The conditional means of the trajectory on the branches of a folding, under any causal policy.

A *branch* is a cell with the modes that it does not yet hold (see `scenario_tree/folding.py`). Fix
the disturbance ζ, and let x_b, u_b and x'_b be the means of x_t, u_t and x_{t+1} over the runs that
take branch b. The noise has mean zero, and the next mode depends on nothing but the last one. So

    x'_b = A x_b + B u_b + drift + Bd d_t,        x_b = Σ_a P(came by a | b) x'_a,

where a runs over the branches of the step before. Branches that the controller cannot tell apart
share their u_b. Values come as columns, with a block of consecutive rows for each branch.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.superposition import added_by
from pyomo_mjls.conic.affine import Affine, hstack, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.cells.design.enclosure import BranchRows
from pyomo_mjls.methods.envelopes.design.stacks import by_mode, scatter_add, take_rows
from pyomo_mjls.problem import System
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.scenario_tree.folding import Folding
from pyomo_mjls.support.linalg import Array, Mask


def most_information(system: System, information: Information, cells: int) -> Information:
    """Return what any causal policy may know of the modes, if it is told them as a policy is.

    The state may give away every earlier mode, however late or coarse the reports are. Only the
    present mode stays hidden, if it is reported late and does not show in the present output.
    """
    shows = any(np.ptp(M, axis=1).any() for M in (system.C, system.Dd, system.Ds))
    is_hidden = (information.mode_delay > 0 or information.is_blind) and not shows
    return Information.read(system, mode_delay=int(is_hidden), cells=cells)


@dataclass(frozen=True, eq=False)
class Means:
    """The conditional means of one system, and the `program` that holds what is asked of them.

    Attributes
    ----------
    steps : sequence of Affine
        For each time, a row (x_b, u_b, x'_b) for each branch.
    n_unknown : int
        The number of variables in them, which are the program's first.
    """

    system: System
    folding: Folding
    magnitudes: Magnitudes
    program: Program
    steps: Sequence[Affine]
    n_unknown: int = 0

    @classmethod
    def unknown(
        cls, system: System, folding: Folding, magnitudes: Magnitudes, zeta: Array
    ) -> Means:
        """Return the means as variables, which the plant's equations tie together at this ζ.

        They cover every causal policy only if the folding has `most_information`.
        """
        x_sizes = magnitudes.levels(Readout.of(system.x[-1]))
        u_sizes = magnitudes.levels(Readout.of(system.u[-1]))
        count = 0

        def variables(n_rows: int, sizes: Array) -> Affine:
            nonlocal count
            numbers = 1 + count + np.arange(n_rows * len(sizes)).reshape(n_rows, len(sizes))
            count += numbers.size
            return Affine.of(sizes, numbers)

        start = following = variables(1, x_sizes)
        steps = []
        for step in folding:
            states = (following.T @ step.mixing.T).T
            inputs = take_rows(variables(int(step.occurs.sum()), u_sizes), step.decisions)
            following = variables(len(step), x_sizes)
            steps.append(hstack([states, inputs, following]))
        means = cls(system, folding, magnitudes, program := Program(count), steps, count)

        z, disturbance = added_by(system, zeta)
        errors = [start - program.known(system.x0).T - z[None]]
        identity = np.broadcast_to(np.eye(system.n_x), system.A.shape[1:])
        for t, step in enumerate(folding):
            change = np.concatenate([system.A[t], system.B[t], -identity], axis=2)
            added = take_rows(program.known(system.drift[t]) + disturbance[t], step.modes)
            errors.append(means.weighted(t, change).reshaped(system.n_x) + added)
        for error in errors:
            program.require(Cone.ZERO, error.scaled(columns=1 / x_sizes))
        return means

    @classmethod
    def of_controller(cls, controller: Controller) -> Means:
        """Return the means of a controller with cells, at the centre of its uncertainty set."""
        assert controller.folding is not None
        plant = controller.system
        z, disturbance = added_by(plant, controller.uncertainty.centre)
        following = (plant.x0 + z)[None, :, None]
        steps = []
        for step in controller.folding:
            at = step.time, step.modes
            x = (step.mixing @ following[..., 0])[..., None]
            offsets = controller.offsets[step.time][step.decisions, :, None]
            u = controller.model_copy.feedback[at] @ x + offsets
            added = plant.drift[at] + disturbance[at]
            following = plant.A[at] @ x + plant.B[at] @ u + added[..., None]
            steps.append(Affine.of(np.hstack([x, u, following])[..., 0]))
        magnitudes = Magnitudes(plant, controller.uncertainty, float)
        return cls(plant, controller.folding, magnitudes, Program(0), steps)

    def at(self, values: Array) -> Means:
        """Return the means in numbers, given the values of their `n_unknown` variables."""
        steps = [Affine.of(step.at(np.append(1.0, values))) for step in self.steps]
        return Means(self.system, self.folding, self.magnitudes, Program(0), steps)

    def weighted(self, t: int, weights: Array) -> Affine:
        """Return, for each branch, some rows that weigh (x_t, u_t, x_{t+1}) by its mode."""
        modes = self.folding[t].modes
        return by_mode(weights, modes, np.arange(len(modes)), self._columns[t])

    def of_rows(self, readout: Readout, counts: Mask | None = None) -> Iterator[BranchRows]:
        """Yield the mean of each row of a readout, on the branches of its last step.

        `counts` (rows, modes) says in which modes each row is wanted. By default the readout does.
        """
        m = self.system.chain.n_modes
        counts = readout.counts(m) if counts is None else counts
        readout = readout.in_every_mode()
        offsets = self.program.known(readout.offset).scaled(readout.weights)
        partial_sums = Affine.zeros(1, 0)  # by branch, of the rows that are under way
        for step in self.folding.steps[: readout.steps]:
            rows, weights = readout.terms(step.time, 0)
            if not len(rows):
                continue
            sums = self.weighted(step.time, np.broadcast_to(weights, (m, *weights.shape)))
            sums = sums.reshaped(len(rows))
            if (begun := readout.first[rows] < step.time).any():
                earlier = (partial_sums.T @ step.mixing.T).T
                sums += earlier.placed(sums.shape, np.arange(len(step)), np.flatnonzero(begun))
            ends = readout.last[rows] == step.time
            partial_sums = self.program.lift(sums[:, ~ends], eagerly=True)

            wanted = counts[rows][:, step.modes].T & ends
            if wanted.any():
                branches, positions = np.nonzero(wanted)
                column = sums.flat()[wanted.ravel(), :] + take_rows(offsets, rows[positions])
                yield BranchRows(step.time, column, branches, rows[positions])

    def overall(self, readout: Readout) -> Affine:
        """Return a column with the mean of each row of a readout, over all runs."""
        parts = [Affine.zeros(len(readout), 1)]
        for t, column, branches, rows in self.of_rows(readout):
            chances = self.folding[t].chances[branches]
            parts.append(scatter_add(column, len(readout), rows, np.arange(len(rows)), chances))
        return total(parts)

    @cached_property
    def _columns(self) -> list[Affine]:
        return [step.flat() for step in self.steps]
