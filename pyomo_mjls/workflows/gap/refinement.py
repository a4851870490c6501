"""`refine`: fold a policy's cells again around its own design, until the gap is small.

A *round* refolds the cells and solves the design. If it has more cells than any before, it also
solves the bound, on a folding of its own. Each folding is guided by the best design, or until there
is one by the bound's solution. Rounds do not improve steadily, so the best design and the best
bound are kept: the two *sides* of the gap. The model is put back to the best design, cells and
values alike, however the loop ends.
"""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mjls.policies.guides import Guide
from pyomo_mjls.problem.reading.arrays import real_number
from pyomo_mjls.pyomo_internals import saved_block
from pyomo_mjls.solvers.reading.translation import translate
from pyomo_mjls.solvers.reading.traversal import active_contents
from pyomo_mjls.solvers.results import saved_solution
from pyomo_mjls.support.errors import ModelTooLargeError
from pyomo_mjls.support.interrupts import Undo
from pyomo_mjls.workflows.gap.relaxed import solve_by_moments, solve_relaxed
from pyomo_mjls.workflows.gap.report import Gap, Sides, describe
from pyomo_mjls.workflows.gap.schedule import Schedule
from pyomo_mjls.workflows.gap.subjects import Subject, read_objective, read_subjects
from pyomo_mjls.workflows.solving import SolverCall, find_solver, optional_nonnegative

logger = logging.getLogger(__name__)

_FIRST_BOUND_SHARE = 0.3
"""The first bound, which guides the first design, may take this share of the time."""

_SOLVERS_SHARE = 0.9
"""A solver gets this share of the time that is left. The rest is for checking its answer."""

_CLEARLY_BETTER = 0.1
"""The states' own units are given up only if that closes this share of the gap."""

_TRIAL_ROUNDS = 10
"""Other units are tried only if there is time for so many more designs."""


def refine(
    model: Any,
    gap: float = 0.05,
    timelimit: float | None = None,
    solver: str = "mjls",
    *,
    progress: bool = True,
) -> Gap:
    """Solve a model whose policy has cells, refold them around the result, and repeat.

    The cells grow in number when refolding alone gains little. The best design stays loaded, also
    after Ctrl-C, and the policy keeps its cells. If none is found, the model stays as it was.

    It stops with "no gain" once four times the cells have closed less than a tenth of the gap, or
    no paths merge any more, and with "too large" if more cells would pass ``max_size``.
    "Infeasible" means that no policy of any kind meets the specifications. Until there is a design,
    the bound is taken at the centre of the set, so a model that only the disturbance makes
    infeasible ends as "no gain". A design that the model held before counts once it has been solved
    again.

    The bound has no more cells than the designs, so `optimality_gap` may prove more afterwards.

    Parameters
    ----------
    model
        A model with an objective, of ``pyomo.environ`` or ``pyomo.kernel``. Each round gives a
        policy new Vars ``h``, so nothing else in the model may read, fix or bound those. Several
        policies with cells all get the same number, from the largest on.
    gap : float
        Stop once `Gap.relative` is at most this.
    timelimit : float, optional
        Seconds for the whole call. Building and checking the last design are not cut short.
    solver : str
        The solver of the designs. The bounds are always solved and checked by "mjls".
    progress : bool
        Print a line for each round on standard error. If the log shows level INFO, that has the
        line instead.

    Returns
    -------
    Gap
        Its ``stopped`` says why the rounds ended.
    """
    if (wanted := real_number("gap", gap)) < 0:
        raise ValueError(f"gap must not be negative, but is {wanted:g}. Write 0.05 for 5%.")
    seconds = optional_nonnegative("timelimit", timelimit)
    deadline = time.monotonic() + (math.inf if seconds is None else seconds)
    SolverCall(timelimit=seconds).solver(solver, kept={})  # raises if it is unsuited
    refinement = _Refinement(model, solver, deadline, progress)
    try:
        stopped = refinement.run(wanted)
    except KeyboardInterrupt:
        stopped = "interrupted"
    except ModelTooLargeError:
        if not (refinement.rows or refinement.sides.has_design):
            raise
        stopped = "too large"
    finally:
        refinement.restore_best()

    left_out = [name for subject in refinement.subjects for name in subject.left_out]
    result = refinement.sides.gap(refinement.rows, left_out, stopped)
    if not refinement.sides.has_design:
        logger.warning("refine loaded no design. %s %s", result, refinement.message)
    return result


class _Refinement:
    """The state of one call of `refine`.

    Attributes
    ----------
    subjects, folded : list of Subject
        All policies, and those with cells.
    sides : Sides
    rows : list of dict
        The rows of `Gap.rounds`.
    message : str
        What the solver said of the last design.
    """

    def __init__(self, model: Any, solver: str, deadline: float, progress: bool) -> None:
        self.model = model
        self.subjects = read_subjects(model)
        self.folded = [subject for subject in self.subjects if subject.cells]
        self.sides = Sides(int(read_objective(model).sense))
        _require_free_offsets(model, self.folded)
        self.rows: list[dict[str, float]] = []
        self.message = ""
        self._solver = solver
        self._deadline = deadline
        self._progress = progress
        self._best = self._saved()
        self._round_began = time.monotonic()
        self._design_seconds = 0.0  # of the last design
        self._is_unbounded = False
        self._bound_is_whole = False  # whether no paths merged in the last bound

    def run(self, wanted: float) -> str:
        """Make rounds until there is a reason to stop, and return that."""
        cells = max(subject.cells or 1 for subject in self.folded)
        self._begin(cells)
        if self.sides.is_infeasible:
            self._report(cells)
            return "infeasible"
        schedule = Schedule()
        while True:
            self._improve_design(cells, split=schedule.wants_split(cells))
            if schedule.wants_bound(cells, self._seconds_left) and self.sides.relative > wanted:
                self._improve_bound(cells, self._seconds_left)
            self._report(cells)
            schedule.add(cells, self._design_seconds, self.sides.design, self.sides.bound)
            if reason := self._reason_to_stop(wanted, schedule):
                return reason
            if (following := schedule.next_cells(self._seconds_left)) is None:
                return "time limit"
            cells = following

    def restore_best(self) -> None:
        """Put the model back to its best design, or to how it came if there is none."""
        for step in self._best:
            step()

    @property
    def _seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    @property
    def _merges(self) -> bool:
        """Whether the present cells of some policy merge any paths."""
        return any(subject.affine.design.policies.merges_in_cells for subject in self.folded)

    def _reason_to_stop(self, wanted: float, schedule: Schedule) -> str | None:
        """Return why no further round is needed, if that is so."""
        if self.sides.relative <= wanted:
            return "gap"
        if self.sides.is_infeasible:
            return "infeasible"
        if self._is_unbounded:
            return "unbounded"
        if not self._seconds_left:
            return "time limit"
        is_whole = self._bound_is_whole and not self._merges
        return "no gain" if is_whole or schedule.has_stalled(self.sides.has_design) else None

    def _begin(self, cells: int) -> None:
        """Find a first guide: the model's own design if it has one, and otherwise a bound.

        The bound that covariances give does not depend on the cells, and so is solved only here.
        """
        if any(h.value is not None for subject in self.folded for h in subject.affine.h.values()):
            self._solve()  # its cells may come from an earlier refinement
        if any(subject.wants_covariances for subject in self.subjects):
            seconds = _FIRST_BOUND_SHARE * self._seconds_left
            self.sides.proved = solve_by_moments(self.model, self.subjects, seconds).bound
        if not self.sides.has_design:
            self._improve_bound(cells, _FIRST_BOUND_SHARE * self._seconds_left)

    def _improve_design(self, cells: int, *, split: bool) -> None:
        """Refold and solve. If that gains nothing, the next guide switches `is_loose`.

        The second round also tries whether the states' own units suit the cells. They do where the
        states store one good. Otherwise each state is better measured by its spread.
        """
        guides = [subject.guide(split=split) for subject in self.folded]
        best = self.sides.design
        if not self._refold_and_solve(cells, guides) < best:
            for subject in self.folded:
                subject.is_loose = not subject.is_loose

        has_units = any(subject.policy.system.n_x > 1 for subject in self.folded)
        has_time = self._seconds_left > _TRIAL_ROUNDS * self._design_seconds
        if len(self.rows) == 1 and has_units and has_time and self._merges:
            to_beat = self.sides.design - _CLEARLY_BETTER * self.sides.distance
            by_spread = [replace(guide, n_alike=0) for guide in guides]
            if self._refold_and_solve(cells, by_spread) < to_beat:
                for subject in self.folded:
                    subject.units_agree = False

    def _refold_and_solve(self, cells: int, guides: Sequence[Guide]) -> float:
        """Design on new cells, and return the objective as `_solve` does."""
        started = time.monotonic()
        for subject, guide in zip(self.folded, guides, strict=True):
            subject.affine.refold(cells, guide)
        objective = self._solve()
        self._design_seconds = time.monotonic() - started
        return objective

    def _solve(self) -> float:
        """Solve the model, and keep its design if that is the best. The best guides the next.

        Return the objective as it is minimised, or ∞ if there is no design.
        """
        seconds = _SOLVERS_SHARE * self._seconds_left if self._deadline < math.inf else None
        outcome = SolverCall(timelimit=seconds).run(self.model, find_solver(self._solver))
        self.message = outcome.message
        self._is_unbounded = outcome.status == "unbounded"
        objective = math.inf if outcome.objective is None else self.sides.sense * outcome.objective
        if objective < self.sides.design:
            self._best, self.sides.design = self._saved(), objective
            for subject in self.subjects:
                subject.learn_from_design()
        return objective

    def _improve_bound(self, cells: int, seconds: float) -> None:
        """Solve the bound. Its solution guides the next folding until there is a design."""
        relaxed = solve_relaxed(self.model, self.subjects, cells, _SOLVERS_SHARE * seconds)
        self.sides.proved = max(self.sides.proved, relaxed.bound)
        self._bound_is_whole = relaxed.is_whole
        for subject, means in zip(self.subjects, relaxed.means, strict=True):
            if means and not (self.sides.has_design and subject.cells):
                subject.means = means

    def _report(self, cells: int) -> None:
        """Record a round, and show it."""
        seconds = time.monotonic() - self._round_began
        self._round_began += seconds
        self.rows.append(row := self.sides.row(cells, seconds))
        sides = describe(row["design"], row["bound"])
        line = f"Round {len(self.rows)}: {cells} cells, {sides}, {seconds:.1f} s"
        logger.info(line)
        if self._progress and not logger.isEnabledFor(logging.INFO):
            print(line, file=sys.stderr, flush=True)

    def _saved(self) -> list[Undo]:
        """Return the steps that put the model back as it is now."""
        blocks = [b for s in self.folded for b in (s.policy, *s.all_specifications)]
        return [*map(saved_block, blocks), saved_solution(self.model)]


def _require_free_offsets(model: Any, folded: Sequence[Subject]) -> None:
    """Raise unless there are cells, and nothing but specifications depends on their offsets."""
    if not folded:
        raise ValueError(
            "model must have a policy with cells and an active specification, but has none. Give "
            "its AffinePolicy cells=10, or solve it and call optimality_gap."
        )
    translation = translate(model)
    problem = translation.reduction.full
    is_users_row = ~problem.prescaled  # the others come from specifications
    is_read = problem.magnitudes.T @ is_users_row > 0
    is_read |= problem.c != 0  # by the objective's linear part
    is_read[problem.F.indices] = True  # or by its squares
    read = {id(translation.variables[column]) for column in np.flatnonzero(is_read)}
    read |= active_contents(model).variables.keys()  # fixed, integer or inside a signal
    for subject in folded:
        if used := [h for h in subject.affine.h.values() if id(h) in read]:
            raise ValueError(
                f"{used[0].name} must be free, since each round replaces the Vars of h, but the "
                "model fixes, bounds or reads it. Limit the inputs with RobustBound instead."
            )
