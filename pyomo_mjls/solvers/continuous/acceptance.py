"""Deciding whether a solver's point is the optimum, or within the user's gap of it.

`attempts` brings every point here. One is accepted as optimal if

1. its residuals and the estimated error of its objective meet `tolerances.accuracy`;
2. no solve in an alternative scaling finds a clearly lower point;
3. it can be projected on the user's own constraints, and then still meets 1;
4. the model's specifications hold when they are recomputed from it, by `Check.failure`.

If the user gave a relative gap, a point may be accepted short of the optimum. The worst cases that
its gains are certified to meet give an upper bound, which must be within the gap of a lower bound.

The user's *own* constraints are the rows that are not `prescaled`: no specification made them.
The *first* scaling is the one that was fitted to the data, before any solver ran. The *reduced*
accuracy is the looser one that will do when a solver can go no further, or its runs are slow.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import Indices, Mask, Point
from pyomo_mjls.solvers.continuous.alternative_scalings import (
    HUGE_VALUE,
    fixed_at_zero,
    huge_variables,
    likely_needless,
    scaled_by_active_inequalities,
    scaled_by_active_rows,
)
from pyomo_mjls.solvers.continuous.feasibility import projected
from pyomo_mjls.solvers.continuous.optimality import Residuals, residuals
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.tolerances import UNDERFLOW, USABLE_RESIDUAL, ZERO_AT_MOST, accuracy

SolveOnce = Callable[[ScaledProblem, str], Point | None]
"""Runs the present solver, and returns its point of the scaled problem. The text is for the log."""

MAX_THINNING_RUNS = 16
"""The most runs, for one problem, that go into telling needless huge variables from needed ones.

In some units every gain is huge and needed, and a run for each would cost far more than the solve.
"""


@dataclass(frozen=True)
class TestedPoint:
    """A point of the original problem, and the result of testing it.

    Attributes
    ----------
    backend
        The solver that found it.
    point, residuals
        The variables and the multipliers, and how far they are from optimal.
    excess
        The largest ratio of a residual, or the objective's error, to its tolerance. Up to 1 passes.
    lower_bound
        A value that the optimum is not below, or -∞ if this point shows none.
    objection
        Why the point is not the optimum, although its residuals pass.
    better_scaling
        The scaling in which a lower point was found, if that is the objection.
    """

    backend: str
    point: Point
    residuals: Residuals
    excess: float
    lower_bound: float
    objection: str | None = None
    better_scaling: ScaledProblem | None = None

    @property
    def is_optimal(self) -> bool:
        """Whether the point passed every test."""
        return self.excess <= 1 and self.objection is None

    def outcome(self, status: Status) -> Outcome:
        """Return the outcome of a solve that ends on this point."""
        return Outcome(
            status, self.backend, self.point, self.residuals, lower_bound=self.lower_bound
        )


class OptimalityTest:
    """Tests the points that are found for one problem, given in its `first` scaling.

    Attributes
    ----------
    best
        The candidate with the least excess so far.
    fallback
        The latest candidate that meets only the reduced accuracy, with its scaling.
    failed_recomputations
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
        # An optimum passes for zero only if |objective| + error is at most this.
        self._largest_zero = ZERO_AT_MOST * least_expected_size(first)
        # |objective| + error, at the first point whose objective could not be told from zero.
        self._first_zero: float | None = None
        self._thinning_runs = 0
        self.best: TestedPoint | None = None
        self.fallback: tuple[ScaledProblem, TestedPoint] | None = None
        self.failed_recomputations = 0

    def test(
        self, scaled: ScaledProblem, point: Point, solver: str, is_converging: bool
    ) -> TestedPoint:
        """Test a point of the scaled problem. The cheap tests come first.

        Short of the optimum, a point gives a lower bound only if the solver `is_converging`: it
        has merely paused, at the sizes that were expected. A solver that has stalled, or has had to
        be rescaled again, may be on a long slope whose end no first-order estimate sees.
        """
        found = residuals(scaled, point)
        point = scaled.unscale(point)
        candidate = self._candidate(solver, point, found)
        if is_converging and found.dual <= USABLE_RESIDUAL:
            candidate = replace(
                candidate, lower_bound=self._problem.objective(point.x) - found.suboptimality
            )
        if candidate.excess <= 1:
            candidate = self._fully_tested(scaled, candidate)
        elif self._candidate(solver, point, found, reduced=True).excess <= 1:
            self.fallback = scaled, candidate
        # Certifying costs as much as many iterations, so it waits until success is likely.
        if not candidate.is_optimal and self._is_within_gap(candidate.lower_bound, found.error):
            candidate = self._certified_within_gap(scaled, candidate) or candidate
        if self.best is None or candidate.excess <= self.best.excess:
            self.best = candidate
        return candidate

    def accept_fallback(self) -> TestedPoint | None:
        """Use up the fallback, and return it if it passes every test at the reduced accuracy."""
        candidate = self.fallback and self._fully_tested(*self.fallback, reduced=True)
        self.fallback = None
        return candidate if candidate and candidate.is_optimal else None

    def _candidate(
        self, solver: str, point: Point, found: Residuals, reduced: bool = False
    ) -> TestedPoint:
        """Make test 1: compare a point's residuals with the accuracy asked of its solver."""
        asked = accuracy(solver, self._problem, reduced=reduced)
        residual_excess = max(found.primal, found.dual) / asked.residual
        error_excess = found.objective / asked.objective
        if found.may_be_zero and residual_excess <= 1:
            # Zero has no relative error, so |objective| + error must shrink far enough instead.
            self._first_zero = self._first_zero or found.largest_size
            wanted = min(asked.narrowing * self._first_zero, self._largest_zero)
            error_excess = min(error_excess, found.largest_size / max(wanted, UNDERFLOW))
        excess = max(residual_excess, error_excess)
        lower_bound = self._problem.objective(point.x) - found.suboptimality
        return TestedPoint(solver, point, found, excess, lower_bound if excess <= 1 else -math.inf)

    def _fully_tested(
        self, scaled: ScaledProblem, candidate: TestedPoint, reduced: bool = False
    ) -> TestedPoint:
        """Make tests 2 to 4. Return the candidate as it would be loaded, with any objection."""
        if better := self._better_scaling(scaled, candidate):
            return replace(
                candidate,
                excess=math.inf,
                lower_bound=-math.inf,
                objection="in other units the objective falls further",
                better_scaling=better,
            )
        candidate = self._without_huge_values(scaled, candidate, reduced)
        tested = self._as_loaded(scaled, candidate, reduced)
        if tested.objection and (thinned := self._thinned(scaled, candidate, reduced)):
            other = self._as_loaded(scaled, thinned, reduced)
            return other if other.is_optimal else tested
        return tested

    def _as_loaded(
        self, scaled: ScaledProblem, candidate: TestedPoint, reduced: bool
    ) -> TestedPoint:
        """Make tests 3 and 4. Return the projected candidate, with any objection."""
        if (point := self._projected(scaled, candidate.point)) is None:
            return replace(candidate, objection="the model's own constraints do not hold")
        has_moved = point.x is not candidate.point.x  # a point that needs no change is not copied
        found = residuals(scaled, scaled.scale(point)) if has_moved else candidate.residuals
        candidate = self._candidate(candidate.backend, point, found, reduced)
        if candidate.excess <= 1 and (objection := self._check.failure(point.x)) is not None:
            self.failed_recomputations += 1
            return replace(candidate, objection=objection)
        return candidate

    def _better_scaling(
        self, scaled: ScaledProblem, candidate: TestedPoint
    ) -> ScaledProblem | None:
        """Return an alternative scaling in which the solver finds a lower point, if any."""
        for rescale, purpose in (
            (scaled_by_active_rows, "in the units of the rows that bind"),
            (scaled_by_active_inequalities, "in the units of the inequalities that bind"),
        ):
            if (
                (other := rescale(scaled, candidate.point))
                and (point := self._solve_once(other, purpose))
                and self._is_clearly_lower(other, point, candidate)
            ):
                return other
        return None

    def _is_clearly_lower(
        self, scaled: ScaledProblem, point: Point, candidate: TestedPoint
    ) -> bool:
        """Say whether a scaled point is nearly feasible, and lower by more than both errors."""
        found = residuals(scaled, point)
        value = self._problem.objective(scaled.unscale(point).x)
        decrease = self._problem.objective(candidate.point.x) - value
        asked = accuracy(candidate.backend, self._problem, reduced=True)
        margin = asked.objective * candidate.residuals.size + candidate.residuals.error
        # A decrease far beyond the whole objective counts even if the solver has not converged.
        margin += min(found.error, 10 * candidate.residuals.largest_size)
        return found.primal <= USABLE_RESIDUAL and decrease > margin

    def _without_huge_values(
        self, scaled: ScaledProblem, candidate: TestedPoint, reduced: bool
    ) -> TestedPoint:
        """Prefer a point with huge variables at zero, if the same multipliers show it optimal."""
        for fixed in likely_needless(scaled, candidate.point.x):
            if other := self._with_zeros(scaled, candidate, fixed, reduced):
                return other
        return candidate

    def _thinned(
        self, scaled: ScaledProblem, candidate: TestedPoint, reduced: bool
    ) -> TestedPoint | None:
        """Return an optimum that keeps only the huge variables that it needs, if it has others.

        Where one is needed, a solver spreads its work over all that could do it. The cones see no
        harm in that, but a huge gain then multiplies an output whose digits a huge input has wiped
        out. So the variables are held at zero in groups, the largest values first, and a group
        that the optimum cannot do without is halved.
        """
        values = abs(candidate.point.x)
        is_huge = huge_variables(scaled)
        fixed = is_huge & (values == 0)  # those that an earlier run has held at zero stay there
        order = np.argsort(-values)
        # The whole set has been tried by `_without_huge_values`.
        groups = _halves(order[(is_huge & (values > HUGE_VALUE))[order]])
        thinned = None
        while groups and self._thinning_runs < MAX_THINNING_RUNS:
            self._thinning_runs += 1
            group = groups.pop(0)
            more = fixed.copy()
            more[group] = True
            if other := self._with_zeros(scaled, candidate, more, reduced):
                fixed, thinned = more, other
            else:
                groups = _halves(group) + groups
        return thinned

    def _with_zeros(
        self, scaled: ScaledProblem, candidate: TestedPoint, fixed: Mask, reduced: bool
    ) -> TestedPoint | None:
        """Solve with some variables at zero, and return that point if it is as good.

        It must pass test 1 in the whole problem with the candidate's multipliers, so that holding
        them at zero cannot raise what counts as the optimum.
        """
        fewer = fixed_at_zero(scaled, fixed)
        if not (solution := self._solve_once(fewer, "without variables that came out huge")):
            return None
        point = Point(fewer.unscale(solution).x, candidate.point.y)
        found = residuals(scaled, scaled.scale(point))
        other = self._candidate(candidate.backend, point, found, reduced)
        return other if other.excess <= 1 else None

    def _projected(self, scaled: ScaledProblem, point: Point) -> Point | None:
        """Return a nearby point that meets the user's own constraints, if one is found."""
        # The last two arguments are the unit of each variable, and the size of each row.
        x = projected(self._own, point.x, scaled.columns, 1 / scaled.first_rows[self._own_rows])
        return None if x is None else Point(x, point.y)

    def _is_within_gap(self, lower_bound: float, distance: float) -> bool:
        """Say whether |distance| ≤ gap · min(|lower_bound|, |lower_bound + distance|)."""
        if not (self._gap and math.isfinite(lower_bound + distance)):
            return False
        return abs(distance) <= self._gap * min(abs(lower_bound), abs(lower_bound + distance))

    def _certified_within_gap(
        self, scaled: ScaledProblem, candidate: TestedPoint
    ) -> TestedPoint | None:
        """Return a feasible point with the candidate's gains, if that is within the gap.

        Its variables that bound worst cases are set to values that are certified for those gains.
        """
        point = self._projected(scaled, candidate.point)
        if point is None or (x := self._check.certified(point.x)) is None:
            return None
        distance = self._problem.objective(x) - candidate.lower_bound
        if not self._is_within_gap(candidate.lower_bound, distance):
            return None
        if candidate.better_scaling or self._better_scaling(scaled, candidate):
            return None  # a lower point refutes the lower bound
        # With an excess of one, the point counts as optimal.
        return replace(candidate, point=Point(x, point.y), excess=1.0, objection=None)


def _halves(group: Indices) -> list[Indices]:
    """Return the two halves of a group of variables, or nothing if it cannot be split."""
    return np.array_split(group, 2) if len(group) > 1 else []


def least_expected_size(first: ScaledProblem) -> float:
    """Return a cautious guess of the objective's size, beside which an optimum may pass for zero.

    Let σ be the objective's factor in the first scaling, and d_j the unit of variable j. The
    scaling expects 1/σ, the cost of one unit of the dearest variable. But that unit is a guess,
    and may be far too large. So an objective with linear costs c gets

        min(1/σ, max(min_j |c_j| d_j, max_j |c_j|)),    over the j with c_j ≠ 0.

    The two other guesses are the cost of one unit of the cheapest variable, and the largest cost in
    the model's own units.
    """
    costs = abs(first.original.c)
    if not costs.any():
        return 1 / first.objective
    cheapest = (costs * first.columns)[costs > 0].min()
    return min(1 / first.objective, max(cheapest, costs.max()))
