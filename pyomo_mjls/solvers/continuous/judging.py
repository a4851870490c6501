"""Deciding whether a solver's point is the optimum, or within the gap of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Point
from pyomo_mjls.solvers.continuous import tolerances
from pyomo_mjls.solvers.continuous.feasibility import projected
from pyomo_mjls.solvers.continuous.optimality import Residuals, residuals
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem

USABLE_RESIDUAL = 1e-2
"""A point with a larger residual says little about the solution."""


@dataclass(frozen=True)
class Trial:
    """A point of the original problem, and how it fared.

    Attributes
    ----------
    excess
        The factor by which the residuals miss what is asked of them.
    objection
        Why the point is not feasible, although its residuals pass.
    """

    backend: str
    point: Point
    residuals: Residuals
    excess: float
    lower_bound: float
    objection: str | None = None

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
    zero
        The last feasible point whose objective stayed zero under some magnification.
    refusals
        The number of points that failed when the specifications were recomputed.
    """

    def __init__(self, problem: ConicProblem, check: Check, gap: float | None) -> None:
        self._problem, self._check, self._gap = problem, check, gap
        self._own, self._own_rows = problem.restricted(~problem.prescaled)
        self._first_interval: float | None = None
        self.best: Trial | None = None
        self.zero: Trial | None = None
        self.refusals = 0

    def judge(self, scaled: ScaledProblem, point: Point, solver: str) -> Trial:
        """Test a point of the scaled problem. The cheap tests come first."""
        trial = self._measured(scaled, scaled.unscale(point), solver, point)
        if trial.excess <= 1 or self._narrowing(trial) <= tolerances.ZERO_AT_LAST:
            trial = self._checked(scaled, trial)
        if not trial.is_optimal and self._is_within_gap(trial.point, trial.lower_bound):
            trial = self._certified(scaled, trial) or trial
        if self.best is None or trial.excess <= self.best.excess:
            self.best = trial
        return trial

    def _measured(
        self, scaled: ScaledProblem, point: Point, solver: str, in_scale: Point | None = None
    ) -> Trial:
        found = residuals(scaled, in_scale or scaled.scale(point))
        lower_bound = -math.inf
        if found.dual <= USABLE_RESIDUAL:
            lower_bound = self._problem.objective(point.x) - found.below
        excess = found.excess(tolerances.accuracy(solver, self._problem))
        return Trial(solver, point, found, excess, lower_bound)

    def _narrowing(self, trial: Trial) -> float:
        """Return the factor by which the interval around a zero optimum has shrunk."""
        found, asked = trial.residuals, tolerances.accuracy(trial.backend, self._problem)
        if not found.may_be_zero or max(found.primal, found.dual) > asked.residual:
            return math.inf
        self._first_interval = self._first_interval or found.size + found.error
        return (found.size + found.error) / (self._first_interval or 1.0)

    def _checked(self, scaled: ScaledProblem, trial: Trial) -> Trial:
        """Return the trial at the values that would be loaded, with any objection to them."""
        point = self._feasible(scaled, trial.point)
        if point is None:
            return replace(trial, objection="the model's own constraints do not hold")
        if point.x is not trial.point.x:
            trial = self._measured(scaled, point, trial.backend)
        narrowing = self._narrowing(trial)
        if trial.excess > 1 and narrowing > tolerances.ZERO_AT_LAST:
            return trial
        trial = replace(trial, objection=self._check.failure(point.x))
        self.refusals += trial.objection is not None
        if trial.objection is None and trial.excess > 1:
            self.zero = replace(trial, excess=1.0)
            return self.zero if narrowing <= tolerances.ZERO_AT_ONCE else trial
        return trial

    def _feasible(self, scaled: ScaledProblem, point: Point) -> Point | None:
        data_sizes = 1 / scaled.first_rows[self._own_rows]
        x = projected(self._own, point.x, scaled.columns, data_sizes)
        return None if x is None else Point(x, point.y)

    def _is_within_gap(self, point: Point, lower_bound: float) -> bool:
        if not self._gap or not self._problem.has_objective:
            return False
        value = self._problem.objective(point.x)
        return abs(value - lower_bound) <= self._gap * min(abs(value), abs(lower_bound))

    def _certified(self, scaled: ScaledProblem, trial: Trial) -> Trial | None:
        """Return the trial with the bounds that its gains truly meet, if those are in the gap."""
        point = self._feasible(scaled, trial.point)
        x = point and self._check.certified(point.x)
        if x is None or not self._is_within_gap(
            point := Point(x, trial.point.y), trial.lower_bound
        ):
            return None
        return replace(trial, point=point, excess=1.0, objection=None)
