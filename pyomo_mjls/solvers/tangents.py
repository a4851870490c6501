"""Solving a model whose cones replace a concave term by its tangent: the convex-concave procedure.

Such cones are safe wherever the tangent touches, but lose more the further the solution lies from
there. So the tangents are moved to each solution, and the model is solved again. That solution
stays feasible, so the objective only improves, and every round's answer is checked as usual.

The first tangents are guesses, and may admit no point although others would. They are then moved to
the point that comes nearest: the one that needs the least sum of slacks on their *levels*, the Vars
through which the rest of the model bounds them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from scipy import sparse

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Vector
from pyomo_mjls.solvers.blocks import ExpandedBlock, active_blocks
from pyomo_mjls.solvers.continuous.outcome import Outcome
from pyomo_mjls.solvers.near_misses import elastic_problem, limit_shifts
from pyomo_mjls.solvers.reading.translation import Translation, translate
from pyomo_mjls.solvers.reading.traversal import at_trial_values
from pyomo_mjls.solvers.recomputation import EntryLimit
from pyomo_mjls.support.interrupts import Undo, all_or_nothing, paused_collection

_MOST_MOVES = 40
"""The limit on the moves, in the search for a feasible point and again in improving it."""

_LEAST_GAIN = 1e-5
"""The rounds end once one improves the objective by less than this share, unless a gap is given."""

_LEAST_APPROACH = 1e-2
"""The search for a feasible point ends once a round takes less than this share off the slacks."""

_NO_POINT = Status.INFEASIBLE, Status.INACCURATE, Status.FAILED


class TangentRounds:
    """The rounds of one solve. A model without tangents has just one.

    Parameters
    ----------
    solve
        Returns the checked outcome of a translation of the model.
    solve_unchecked
        Returns the outcome of a problem in its variables and some more.
    gap
        The relative gain below which the user is content, if one was given.
    """

    def __init__(
        self,
        model: Any,
        solve: Callable[[Translation], Outcome],
        solve_unchecked: Callable[[Translation, ConicProblem], Outcome],
        gap: float | None,
    ) -> None:
        self._model = model
        self._solve = solve
        self._solve_unchecked = solve_unchecked
        self._least_gain = max(gap or 0.0, _LEAST_GAIN)
        blocks = (block for block in active_blocks(model) if isinstance(block, ExpandedBlock))
        self._blocks = [block for block in blocks if block.tangent_levels()]
        self._moves: list[list[Undo]] = []
        self._outcomes: list[Outcome] = []

    def run(self, translation: Translation) -> tuple[Translation, Outcome]:
        """Return the best outcome, and the translation of the model as it is then left.

        Unless that is optimal, the tangents are put back, and no later round's point is kept.
        """
        if not self._blocks:
            return translation, self._solve(translation)
        translation, outcome = all_or_nothing(lambda: self._rounds(translation), self._undo)
        log = [line for each in self._outcomes if each is not outcome for line in each.log]
        log.append(f"moving the tangents took {len(self._outcomes) - 1} further solve(s)")
        iterations = sum(each.iterations for each in self._outcomes)
        return translation, replace(outcome, iterations=iterations, log=(*log, *outcome.log))

    def _rounds(self, first: Translation) -> tuple[Translation, Outcome]:
        at_first = self._recorded(self._solve(first))
        translation, outcome = self._made_feasible(first, at_first)
        if outcome.status is Status.OPTIMAL:
            return self._improved(translation, outcome)
        self._undo()
        # A point of a later round belongs to cones that are gone, but its verdict stands.
        return first, outcome if translation is first else replace(outcome, point=None)

    def _made_feasible(
        self, translation: Translation, outcome: Outcome
    ) -> tuple[Translation, Outcome]:
        """Move the tangents toward a feasible point, until there is one or they get no nearer."""
        distance = math.inf
        while outcome.status in _NO_POINT and len(self._moves) < _MOST_MOVES:
            problem = self._elastic(translation)
            nearest = self._recorded(self._solve_unchecked(translation, problem))
            if nearest.status is Status.TIME_LIMIT:
                return translation, replace(nearest, point=None)
            if nearest.point is None:
                break
            slacks = problem.objective(nearest.point.x)
            if not slacks < (1 - _LEAST_APPROACH) * distance:
                break
            distance = slacks
            translation = self._moved(translation, nearest.point.x[: len(translation.problem.c)])
            outcome = self._recorded(self._solve(translation))
        return translation, outcome

    def _improved(self, translation: Translation, best: Outcome) -> tuple[Translation, Outcome]:
        """Move the tangents to each optimum in turn, while that gains enough."""
        for _ in range(_MOST_MOVES if translation.problem.has_objective else 0):
            assert best.point is not None
            value = translation.problem.objective(best.point.x)
            moved = self._moved(translation, best.point.x)
            outcome = self._recorded(self._solve(moved))
            if outcome.status is not Status.OPTIMAL or outcome.point is None:
                self._undo(keep=len(self._moves) - 1)
                break
            translation, best = moved, outcome
            if value - moved.problem.objective(outcome.point.x) <= self._least_gain * abs(value):
                break
        return translation, best

    def _elastic(self, translation: Translation) -> ConicProblem:
        """Return the problem of the least slacks on the levels, each in units of its size."""
        columns = {id(variable): column for column, variable in enumerate(translation.variables)}
        sizes = {
            EntryLimit(columns[id(level.variable)], level.sign): size
            for block in self._blocks
            for level, size in block.tangent_levels()
        }
        shifts = limit_shifts(translation.reduction, list(sizes))
        return elastic_problem(translation.problem, shifts @ sparse.diags_array([*sizes.values()]))

    def _moved(self, translation: Translation, x: Vector) -> Translation:
        """Make the tangents touch at a point, and return the model's new translation."""
        steps: list[Undo] = []
        self._moves.append(steps)
        shared: dict[Any, Any] = {}

        def move() -> None:
            for block in self._blocks:
                steps.append(block.move_tangents(shared))

        with paused_collection():
            at_trial_values(translation.values(x), move)
            return translate(self._model)

    def _undo(self, keep: int = 0) -> None:
        """Take back all but so many first moves."""
        while len(self._moves) > keep:
            for step in self._moves.pop():
                step()

    def _recorded(self, outcome: Outcome) -> Outcome:
        self._outcomes.append(outcome)
        return outcome
