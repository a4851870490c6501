"""Deciding whether a solver's point is the optimum, or within the gap of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import Point
from pyomo_mjls.solvers import tolerances
from pyomo_mjls.solvers.continuous.feasibility import projected
from pyomo_mjls.solvers.continuous.optimality import Residuals, residuals
from pyomo_mjls.solvers.continuous.other_units import unpinned, widened, without_huge_variables
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem

USABLE_RESIDUAL = 1e-2
"""A point with a larger residual says little about the solution."""

SolveOnce = Callable[[ScaledProblem, str], Point | None]
"""Runs the present solver, and returns its point of the scaled problem. The text says what for."""


@dataclass(frozen=True)
class Trial:
    """A point of the original problem, and how it fared.

    Attributes
    ----------
    excess
        The factor by which the residuals miss what is asked of them.
    objection
        Why the point is not the optimum, although its residuals pass.
    wider
        The problem in units in which the objective falls further, if that is the objection.
    """

    backend: str
    point: Point
    residuals: Residuals
    excess: float
    lower_bound: float
    objection: str | None = None
    wider: ScaledProblem | None = None

    @property
    def is_optimal(self) -> bool:
        """Whether the point passed every test."""
        return self.excess <= 1 and self.objection is None

    def outcome(self, status: Status) -> Outcome:
        """Return the outcome of a solve that ends on this point."""
        return Outcome(status, self.backend, self.point, self.residuals, 0, (), self.lower_bound)


class Judge:
    """Judges the points that are found for one problem, and remembers the best.

    Attributes
    ----------
    best
        The trial that came nearest to passing.
    refusals
        The number of points that failed when the specifications were recomputed.
    """

    def __init__(
        self, first: ScaledProblem, check: Check, gap: float | None, solve_once: SolveOnce
    ) -> None:
        self._solve_once = solve_once
        self._problem = first.original
        self._check = check
        self._gap = gap if self._problem.has_objective else None
        self._own, self._own_rows = self._problem.restricted(~self._problem.prescaled)
        self._widest_zero = tolerances.ZERO_AT_MOST * _least_expected_size(first)
        self._first_interval: float | None = None
        self._reserve: tuple[ScaledProblem, Trial] | None = None
        self.best: Trial | None = None
        self.refusals = 0

    def judge(self, scaled: ScaledProblem, point: Point, solver: str, is_steady: bool) -> Trial:
        """Test a point of the scaled problem. The cheap tests come first.

        Short of the optimum, a point gives a lower bound only if the solver `is_steady`: under
        way at the sizes that were expected. One that has stalled, or has had to be rescaled
        again, may be on a long slope whose end no estimate sees.
        """
        found = residuals(scaled, point)
        trial = self._trial(solver, scaled.unscale(point), found)
        if is_steady and found.dual <= USABLE_RESIDUAL:
            trial = replace(trial, lower_bound=self._problem.objective(trial.point.x) - found.below)
        if trial.excess <= 1:
            trial = self._checked(scaled, trial)
        elif self._trial(solver, trial.point, trial.residuals, at_last=True).excess <= 1:
            self._reserve = scaled, trial
        # Certifying costs many iterations, so it waits until the estimate promises success.
        if not trial.is_optimal and self._is_within_gap(trial.lower_bound, found.error):
            trial = self._certified(scaled, trial) or trial
        if self.best is None or trial.excess <= self.best.excess:
            self.best = trial
        return trial

    @property
    def has_reserve(self) -> bool:
        """Whether a point has been found that may do if no better one is."""
        return self._reserve is not None

    def settle(self) -> Trial | None:
        """Return a point that will do now that the solver can go no further, if there is one."""
        reserve = self._reserve
        self._reserve = None
        trial = reserve and self._checked(*reserve, at_last=True)
        return trial if trial and trial.is_optimal else None

    def _trial(self, solver: str, point: Point, found: Residuals, at_last: bool = False) -> Trial:
        asked = tolerances.accuracy(solver, self._problem, at_last=at_last)
        residual = max(found.primal, found.dual) / asked.residual
        error = found.objective / asked.objective
        if found.may_be_zero and residual <= 1:
            interval = found.interval
            self._first_interval = self._first_interval or interval
            wanted = min(asked.narrowing * self._first_interval, self._widest_zero)
            error = min(error, interval / max(wanted, tolerances.UNDERFLOW))
        excess = max(residual, error)
        lower_bound = self._problem.objective(point.x) - found.below
        return Trial(solver, point, found, excess, lower_bound if excess <= 1 else -math.inf)

    def _checked(self, scaled: ScaledProblem, trial: Trial, at_last: bool = False) -> Trial:
        """Return the trial at the values that would be loaded, with any objection to them."""
        if wider := self._way_down(scaled, trial):
            fault = "in other units the objective falls further"
            return Trial(
                trial.backend, trial.point, trial.residuals, math.inf, -math.inf, fault, wider
            )
        trial = self._moderated(scaled, trial, at_last)
        point = self._feasible(scaled, trial.point)
        found = trial.residuals
        if point is None:
            return replace(trial, objection="the model's own constraints do not hold")
        if point.x is not trial.point.x:
            found = residuals(scaled, scaled.scale(point))
        trial = self._trial(trial.backend, point, found, at_last)
        if not trial.excess <= 1:
            return trial
        objection = self._check.failure(point.x)
        self.refusals += objection is not None
        return replace(trial, objection=objection)

    def _way_down(self, scaled: ScaledProblem, trial: Trial) -> ScaledProblem | None:
        """Return wider units, if a solve in them finds a point that is feasible and lower."""
        choices = [
            (widened(scaled, trial.point), "in the units of the rows that bind"),
            (unpinned(scaled, trial.point), "in the units of the inequalities that bind"),
        ]
        for wider, aim in choices:
            if wider is not None and self._falls_further(wider, aim, trial):
                return wider
        return None

    def _falls_further(self, wider: ScaledProblem, aim: str, trial: Trial) -> bool:
        """Say whether a solve in other units finds a feasible point that is plainly lower."""
        if (point := self._solve_once(wider, aim)) is None:
            return False
        other = residuals(wider, point)
        value = self._problem.objective(trial.point.x)
        fall = value - self._problem.objective(wider.unscale(point).x)
        asked = tolerances.accuracy(trial.backend, self._problem, at_last=True)
        doubt = asked.objective * trial.residuals.size + trial.residuals.error
        # A fall by more than the whole objective counts even if the solver is still on its way.
        doubt += min(other.error, 10 * trial.residuals.interval)
        return other.primal <= USABLE_RESIDUAL and fall > doubt

    def _moderated(self, scaled: ScaledProblem, trial: Trial, at_last: bool) -> Trial:
        """Return a trial without huge variables, if the same multipliers show it to be optimal."""
        for fewer in without_huge_variables(scaled, trial.point.x):
            if (found := self._solve_once(fewer, "without variables that came out huge")) is None:
                continue
            point = Point(fewer.unscale(found).x, trial.point.y)
            measures = residuals(scaled, scaled.scale(point))
            if (other := self._trial(trial.backend, point, measures, at_last)).excess <= 1:
                return other
        return trial

    def _feasible(self, scaled: ScaledProblem, point: Point) -> Point | None:
        data_sizes = 1 / scaled.first_rows[self._own_rows]
        x = projected(self._own, point.x, scaled.columns, data_sizes)
        return None if x is None else Point(x, point.y)

    def _is_within_gap(self, lower_bound: float, distance: float) -> bool:
        if not (self._gap and math.isfinite(lower_bound + distance)):
            return False
        return abs(distance) <= self._gap * min(abs(lower_bound), abs(lower_bound + distance))

    def _certified(self, scaled: ScaledProblem, trial: Trial) -> Trial | None:
        """Return the trial with the bounds that its gains truly meet, if those are in the gap."""
        point = self._feasible(scaled, trial.point)
        lower_bound = trial.lower_bound
        if point is None or (x := self._check.certified(point.x)) is None:
            return None
        if not self._is_within_gap(lower_bound, self._problem.objective(x) - lower_bound):
            return None
        if trial.wider or self._way_down(scaled, trial):
            return None
        return replace(trial, point=Point(x, point.y), excess=1.0, objection=None)


def _least_expected_size(first: ScaledProblem) -> float:
    """Return a cautious guess of the objective's size, beside which an optimum may pass for zero.

    The scaling expects what one guessed unit of the heaviest variable costs, but that unit may be
    far too large. So a linear objective counts for no more than the larger of two other guesses:
    the cost of a guessed unit of its lightest variable, and its largest coefficient.
    """
    prices = abs(first.original.c)
    if not prices.any():
        return 1 / first.objective
    lightest = (prices * first.columns)[prices > 0].min()
    return min(1 / first.objective, max(lightest, prices.max()))
