"""From the rounds of Newton's method to a checked verdict.

- *Optimal*: a trial meets the rows as accurately as a conic solver's point must, its gains pass the
  model's own check, and the dual bound is within the tolerance of its objective.
- *Infeasible*: in the *elastic* problem, which minimises by how much the specifications must give
  way, the dual bound is clearly above zero. Its multipliers are then a certificate.
- *Unbounded*: the user's own variables have a ray of descent, and the elastic problem ends at zero.

Anything else is a failure, which reports the bound that there is.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Point, Vector
from pyomo_mjls.riccati.master import StoppedError
from pyomo_mjls.riccati.newton import HEAVY_DAMPING, LIGHT_DAMPING, MOST_ROUNDS, Newton
from pyomo_mjls.riccati.reading import PricedTranslation
from pyomo_mjls.riccati.tolerances import LEAST_INFEASIBILITY
from pyomo_mjls.riccati.trial import Trial
from pyomo_mjls.solvers.continuous.acceptance import least_expected_size
from pyomo_mjls.solvers.continuous.optimality import Residuals
from pyomo_mjls.solvers.continuous.outcome import LIMITS, Check, Outcome
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.solvers.tolerances import ZERO_AT_MOST, accuracy
from pyomo_mjls.support.linalg import Array

BACKEND = "riccati"
"""The name under which the results report this route."""

_RUNAWAY = 1e4
"""Prices that have grown by this factor suggest that no policy is feasible."""

_PLUNGE = 1e9
"""An objective that has fallen by this multiple of its expected size ends the rounds."""

_PATIENCE = 3
"""The reduced accuracy will do once so many feasible trials have met it, and yet not passed."""


class Verdicts:
    """One solve of a problem whose first variables are those of a translation."""

    def __init__(
        self,
        translation: PricedTranslation,
        problem: ConicProblem,
        settings: Settings,
        check: Check,
    ) -> None:
        self._translation = translation
        self._master = translation.master(problem)
        self._plants = [policy.plant for policy in translation.policies]
        self._settings = settings
        self._check = check
        self._asked = accuracy(BACKEND, problem)
        self._log: list[str] = []
        self._rounds = 0
        self._close_trials = 0
        self._last: Trial | None = None
        self._earlier_bound = -math.inf  # that at which a first attempt stopped

    def solve(self, prices: Array | None) -> Outcome:
        """Return the outcome, starting from some prices if they are given."""
        try:
            has_objective = self._master.problem.has_objective
            outcome = self._optimum(prices) if has_objective else self._feasible_point(self._check)
        except StoppedError as error:
            outcome = self._failure(error)
        return replace(outcome, iterations=self._rounds, log=tuple(self._log))

    def _optimum(self, prices: Array | None) -> Outcome:
        """Make the rounds. If they stop, ask why, and start once more with heavy damping."""
        try:
            return self._rounds_to_optimum(LIGHT_DAMPING, prices)
        except StoppedError as error:
            if error.status in LIMITS:
                raise
            self._say(f"{BACKEND}: {error}")
            if self._feasibility.status is Status.INFEASIBLE:
                return self._feasibility
            if error.status is Status.UNBOUNDED and self._feasibility.status is Status.OPTIMAL:
                return self._ending(Status.UNBOUNDED, "the model's own Vars have a ray of descent")
        self._earlier_bound = self._best_bound()
        return self._rounds_to_optimum(HEAVY_DAMPING, None)

    def _rounds_to_optimum(self, damping: float, prices: Array | None) -> Outcome:
        """Return the first trial that is optimal. If the prices run away, ask about feasibility."""
        newton = Newton(self._master, self._plants, self._settings, damping, prices)
        usual = max(abs(newton.first_prices).sum(), 1 / self._master.scaled.objective)
        constant = self._master.problem.constant
        for trial in newton.trials():
            self._last = trial
            self._report(trial, "objective", self._translation.sense * trial.objective)
            if outcome := self._as_optimum(trial):
                return outcome
            is_feasible = trial.violation <= self._asked.residual
            if is_feasible and trial.objective - constant < -_PLUNGE * usual:
                reason = "the objective keeps falling, so it may be unbounded"
                return self._failure(StoppedError(Status.FAILED, reason))
            runs_away = abs(trial.step.prices).sum() > _RUNAWAY * usual
            if runs_away and self._feasibility.status is Status.INFEASIBLE:
                return self._feasibility
        raise _unsettled()

    def _as_optimum(self, trial: Trial) -> Outcome | None:
        """Return the outcome if a trial is optimal, or within the user's gap."""
        gap = self._settings.gap or 0.0
        size, tolerance = self._size_and_tolerance(trial)
        allowed = max(tolerance * size, gap / (1 + gap) * trial.size)
        if not trial.error + max(trial.damping_cost, trial.pull) <= allowed:
            return None
        if not trial.violation <= max(self._asked.residual, gap):
            return None
        if not trial.objective - (bound := trial.bound(size)) <= allowed:
            return None
        if (x := self._checked(trial)) is None:
            return None
        # The check may have raised some levels to what the gains really give.
        distance = self._master.problem.objective(x) - bound
        if not distance <= allowed:
            return None
        assert trial.step.residuals is not None
        found = Residuals(trial.violation, trial.step.residuals.dual, abs(distance), size)
        point = Point(x, trial.point.y)
        return Outcome(Status.OPTIMAL, BACKEND, point, found, lower_bound=bound)

    def _size_and_tolerance(self, trial: Trial) -> tuple[float, float]:
        """Return the size of the objective, and the share of it by which it may err.

        After `_PATIENCE` close trials the reduced accuracy will do, and an objective that cannot be
        told from zero passes for zero. A conic solver that can go no further is granted the same.
        """
        reduced = accuracy(BACKEND, self._master.problem, reduced=True).objective
        largest_zero = ZERO_AT_MOST * least_expected_size(self._master.scaled)
        size = largest_zero / reduced if trial.size <= largest_zero else trial.size
        is_close = trial.error + trial.damping_cost <= reduced * size
        self._close_trials += is_close and trial.violation <= self._asked.residual
        if self._close_trials > _PATIENCE:
            return size, reduced
        return trial.size, self._asked.objective

    def _checked(self, trial: Trial) -> Vector | None:
        """Return the trial's x if its gains pass the check, if need be with other levels."""
        x = trial.point.x
        self._translation.record(x, trial.response.gains())
        if trial.violation <= self._asked.residual:
            if (objection := self._check.failure(x)) is None:
                return x
            self._log[-1] += f"; {objection}"
        return self._check.certified(x)

    @cached_property
    def _feasibility(self) -> Outcome:
        """Whether any policy meets the rows, or a failure if that is not settled."""
        try:
            return self._feasible_point(Check())
        except StoppedError as error:
            if error.status in LIMITS:
                raise
            return Outcome(Status.FAILED, BACKEND)

    def _feasible_point(self, check: Check) -> Outcome:
        """Solve the elastic problem, until it gives a feasible point or a certificate."""
        problem = self._master.problem
        try:
            newton = Newton(self._master.elastic(), self._plants, self._settings, HEAVY_DAMPING)
        except StoppedError as error:
            if error.status is Status.INFEASIBLE:  # though every specification could give way
                return self._ending(Status.INFEASIBLE, "the model's own constraints conflict")
            raise
        for trial in newton.trials():
            distance = math.sqrt(2 * trial.objective)
            self._report(trial, "distance from feasibility", distance)
            point = Point(trial.point.x[: len(problem.c)], np.zeros(len(problem.b)))
            found = Residuals(self._master.violation(point.x))
            if found.primal <= self._asked.residual and trial.step.residuals is not None:
                self._translation.record(point.x, trial.response.gains())
                if check.failure(point.x) is None:
                    value = problem.constant
                    return Outcome(Status.OPTIMAL, BACKEND, point, found, lower_bound=value)
            is_settled = trial.error + trial.damping_cost < trial.objective
            if is_settled and 2 * (bound := trial.bound(trial.objective)) > LEAST_INFEASIBILITY**2:
                reason = f"the specifications must give way by {math.sqrt(2 * bound):.1e} or more"
                # For all policies and x, λ'(A x + Q q + b) ≤ -(bound + ½‖t‖²).
                certificate = trial.point.y / (bound + trial.objective)
                return replace(self._ending(Status.INFEASIBLE, reason), certificate=certificate)
        raise _unsettled()

    def _failure(self, error: StoppedError) -> Outcome:
        """Return why the rounds stopped, with the best bound at hand."""
        last = self._last
        bound = self._best_bound()
        sense = self._translation.sense
        known = f"the optimum is {'at least' if sense > 0 else 'at most'} {sense * bound:.8g}"
        reason = f"{error}; {known if bound > -math.inf else 'no bound was found'}"
        if last:
            reason += (
                f", and the last policy gave {sense * last.objective:.8g} with a violation of "
                f"{last.violation:.1e}"
            )
        status = error.status if error.status in LIMITS else Status.FAILED
        return replace(self._ending(status, reason), lower_bound=bound)

    def _best_bound(self) -> float:
        """Return the highest lower bound so far, that of the last trial included, or -∞."""
        last = self._last
        return max(self._earlier_bound, last.bound(last.size) if last else -math.inf)

    def _ending(self, status: Status, reason: str) -> Outcome:
        self._say(f"{BACKEND}: {reason}")
        return Outcome(status, BACKEND)

    def _report(self, trial: Trial, name: str, value: float) -> None:
        """Give a round its line."""
        self._rounds += 1
        error = (trial.error + trial.damping_cost) / trial.size if trial.size else math.inf
        self._say(
            f"{BACKEND}: round {self._rounds}, {name} {value:.8g}, "
            f"violation {trial.violation:.1e}, error {error:.1e}"
        )

    def _say(self, line: str) -> None:
        self._log.append(line)
        self._settings.say(line)


def _unsettled() -> StoppedError:
    return StoppedError(Status.FAILED, f"the prices had not settled after {MOST_ROUNDS} rounds")
