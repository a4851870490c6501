"""Solving a model whose cones replace a concave term by its tangent: the convex-concave procedure.

Such cones are safe wherever the tangent touches, but lose more the further the solution lies from
there. So the tangents are moved to each solution, and the model is solved again. That solution
stays feasible, so the objective only improves, and every round's answer is checked as usual.

The first tangents are guesses. They may admit no point although others would, or shut out the best
choice of the integers. So multiples of the guesses are tried as further *starts*. If none admits a
point, the tangents are moved to the one that comes nearest: that which needs the least sum of
slacks on their *levels*, the Vars through which the rest of the model bounds them.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from scipy import sparse

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Vector
from pyomo_mjls.pyomo_internals import saved_block
from pyomo_mjls.solvers.blocks import ExpandedBlock, active_blocks
from pyomo_mjls.solvers.continuous.outcome import Outcome
from pyomo_mjls.solvers.near_misses import NO_FEASIBLE_POINT, elastic_problem, limit_shifts
from pyomo_mjls.solvers.reading.translation import Translation
from pyomo_mjls.solvers.reading.traversal import at_trial_values
from pyomo_mjls.solvers.recomputation import EntryLimit
from pyomo_mjls.solvers.routes import Route
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.support.interrupts import Undo, all_or_nothing, paused_collection

logger = logging.getLogger(__name__)

_STARTS = 0.2, 0.04, 0.008, 5.0
"""The multiples of the guesses at which the tangents of further starts touch."""

_MOST_MOVES = 40
"""The limit on the moves, in the search for a feasible point and again in improving it."""

_LEAST_GAIN = 1e-5
"""The rounds end once one improves the objective by less than this share, unless a gap is given."""

_LEAST_APPROACH = 1e-2
"""The search for a feasible point ends once a round takes less than this share off the slacks."""

_INTEGER_WARNING = (
    "The integers were chosen under tangents, which can shut out a better choice, such as one "
    "that leaves a chance constraint no width. Fix them to compare choices, or use AffinePolicy."
)


@dataclass(frozen=True, eq=False)
class _Round:
    """One solve, with the steps that give the blocks the tangents that it had.

    `has_settled` says that a further move would gain next to nothing.
    """

    translation: Translation
    outcome: Outcome
    restore: list[Undo]
    has_settled: bool = False

    @property
    def is_optimal(self) -> bool:
        return self.outcome.status is Status.OPTIMAL

    @property
    def x(self) -> Vector:
        assert self.outcome.point is not None
        return self.outcome.point.x

    @property
    def objective(self) -> float:
        return self.translation.problem.objective(self.x)


class TangentRounds:
    """The rounds of one solve. A model without tangents has just one.

    Parameters
    ----------
    route
        Has the model, and translates it.
    solve
        Returns the checked outcome of a translation of the model.
    solve_unchecked
        Returns the outcome of a problem in its variables and some more.
    settings
        Has the log, and any gap: the relative gain below which the user is content.
    """

    def __init__(
        self,
        route: Route,
        solve: Callable[[Translation], Outcome],
        solve_unchecked: Callable[[Translation, ConicProblem], Outcome],
        settings: Settings,
    ) -> None:
        self._route = route
        self._say = settings.say
        self._solve = solve
        self._solve_unchecked = solve_unchecked
        self._least_gain = max(settings.gap or 0.0, _LEAST_GAIN)
        blocks = (b for b in active_blocks(route.model) if isinstance(b, ExpandedBlock))
        self._blocks = [block for block in blocks if block.tangent_levels()]
        self._outcomes: list[Outcome] = []

    def run(self, translation: Translation) -> tuple[Translation, Outcome]:
        """Return the best outcome, and the translation of the model as it is then left.

        Without an optimum, the tangents are put back as they were.
        """
        first = self._round(translation)
        if not self._blocks:
            return translation, first.outcome
        best = all_or_nothing(lambda: self._best(first), *first.restore)
        _restore(best)
        solves = f"{len(self._outcomes)} solve(s)"
        if best.is_optimal:
            state = "had settled" if best.has_settled else "were still moving, and could gain more"
            ending = f"after {solves}, the tangents {state}"
        else:
            ending = f"none of the tangents in {solves} gave an optimum, though others might"
        self._say(ending)
        if best.is_optimal and len(best.translation.integers):
            logger.warning(_INTEGER_WARNING)
        return best.translation, replace(
            best.outcome,
            iterations=sum(outcome.iterations for outcome in self._outcomes),
            log=(*(line for outcome in self._outcomes for line in outcome.log), ending),
        )

    def _best(self, first: _Round) -> _Round:
        """Improve each start that makes a new choice of the integers, and return the best end."""
        ends: dict[tuple[int, ...], _Round] = {}
        for start in self._starts(first):
            if start.is_optimal:
                choice = tuple(map(round, start.x[start.translation.integers].tolist()))
                if choice not in ends:
                    ends[choice] = self._improved(start)
                if not choice:  # without integers, one start is enough
                    break
            elif start.outcome.status not in NO_FEASIBLE_POINT:  # unbounded, or at a limit
                break
        if ends:
            return min(ends.values(), key=lambda end: end.objective)
        if start.outcome.status in NO_FEASIBLE_POINT:
            start = self._approached(first)
        if start.is_optimal:
            return self._improved(start)
        if start is first:
            return first
        # A later round's point belongs to cones that will be gone, so only its status is kept.
        return replace(first, outcome=replace(start.outcome, point=None))

    def _starts(self, first: _Round) -> Iterator[_Round]:
        yield first
        for multiple in _STARTS:
            with paused_collection():
                for block in self._blocks:
                    block.guess_tangents(multiple)
            yield self._round(self._route.translate())

    def _approached(self, last: _Round) -> _Round:
        """Move the tangents toward a feasible point, until there is one or they get no nearer."""
        _restore(last)
        distance = math.inf
        for _ in range(_MOST_MOVES):
            problem = self._elastic(last.translation)
            self._outcomes.append(nearest := self._solve_unchecked(last.translation, problem))
            if nearest.status is Status.TIME_LIMIT:
                return replace(last, outcome=nearest)
            if nearest.point is None:
                break
            slacks = problem.objective(nearest.point.x)
            if not slacks < (1 - _LEAST_APPROACH) * distance:
                break
            distance = slacks
            last = self._moved(last.translation, nearest.point.x[: len(last.translation.problem.c)])
            if last.outcome.status not in NO_FEASIBLE_POINT:
                break
        return last

    def _improved(self, best: _Round) -> _Round:
        """Move the tangents to each optimum in turn, while that gains enough."""
        if not best.translation.problem.has_objective:
            return replace(best, has_settled=True)
        for _ in range(_MOST_MOVES):
            if not (moved := self._moved(best.translation, best.x)).is_optimal:
                break
            gain = best.objective - moved.objective
            if gain <= self._least_gain * abs(best.objective):
                return replace(moved if gain > 0 else best, has_settled=True)
            best = moved
        return best

    def _elastic(self, translation: Translation) -> ConicProblem:
        """Return the problem of the least slacks on the levels, each in units of its size."""
        columns = translation.columns()
        sizes = {
            EntryLimit(columns[id(level.variable)], level.sign): size
            for block in self._blocks
            for level, size in block.tangent_levels()
        }
        shifts = limit_shifts(translation.reduction, list(sizes))
        return elastic_problem(translation.problem, shifts @ sparse.diags_array([*sizes.values()]))

    def _moved(self, translation: Translation, x: Vector) -> _Round:
        """Make the tangents touch at a point, and solve."""
        shared: dict[Any, Any] = {}

        def move() -> None:
            for block in self._blocks:
                block.move_tangents(shared)

        with paused_collection():
            at_trial_values(translation.values(x), move)
        return self._round(self._route.translate())

    def _round(self, translation: Translation) -> _Round:
        self._outcomes.append(outcome := self._solve(translation))
        return _Round(translation, outcome, [saved_block(block) for block in self._blocks])


def _restore(solved: _Round) -> None:
    """Give the blocks the tangents of a round."""
    for step in solved.restore:
        step()
