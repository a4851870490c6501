"""The sequence of attempts that leads to a verdict.

The problem is scaled from its data and solved. A point that fails the check becomes the origin of
a rescaled problem, which is solved again. A claim of infeasibility or unboundedness gets a second
look. When that leads no further, the next settings or the next solver start afresh.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters import Adapter, Answer
from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Mask, Point, Vector
from pyomo_mjls.solvers.continuous import certificates
from pyomo_mjls.solvers.continuous.equilibration import demanded_size, scaling_error
from pyomo_mjls.solvers.continuous.judging import USABLE_RESIDUAL, Judge, Trial
from pyomo_mjls.solvers.continuous.outcome import LIMITS, Check, Outcome
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.settings import Settings

logger = logging.getLogger(__name__)

MAX_RESCALINGS = 5
"""For each variant of a solver's settings."""

BADLY_SCALED, PLAINLY_MISSCALED = 30.0, 1e3
"""With terms this far from order one, rescaling does more good than iterating; and this far, it
does so even before the solver has settled."""

MAX_REFUSALS = 10
"""When so many points pass in the cones and fail the recomputation, accuracy is not the cause."""

MAX_DEPTH = 2
"""How often a second look may call for another."""

PATIENCE = 1500
"""The iterations after which a solver that has not converged counts as settled."""


def solve(
    problem: ConicProblem,
    settings: Settings,
    check: Check | None = None,
    start: Point | None = None,
) -> Outcome:
    """Solve a problem. Optimal, infeasible and unbounded are reported only when checked."""
    log: list[str] = []
    before = settings.spent.total()
    outcome = _Search(problem, settings, check or Check(), log).run(start)
    return replace(outcome, iterations=settings.spent.total() - before, log=tuple(log))


class _Search:
    """The attempts on one problem."""

    def __init__(
        self,
        problem: ConicProblem,
        settings: Settings,
        check: Check,
        log: list[str],
        depth: int = 0,
    ) -> None:
        if not problem.A.nnz:
            problem, check = _padded(problem), _Padded(check)
        self._problem, self._settings, self._check, self._log = problem, settings, check, log
        self._depth = depth
        self._expected = ScaledProblem.from_data(problem)
        self._judge = Judge(self._expected, check, settings.gap)
        self._relaxations: dict[bytes, Outcome] = {}
        self._backend = settings.plan(problem)[0][0].name

    def run(self, start: Point | None = None) -> Outcome:
        """Return the first verdict, or else the best account of the failure."""
        outcome = self._first_verdict(start) or self._without_verdict()
        if isinstance(self._check, _Padded):
            point, y = outcome.point, outcome.certificate
            point = point and Point(point.x[:-1], point.y[1:])
            return replace(outcome, point=point, certificate=None if y is None else y[1:])
        return outcome

    def _first_verdict(self, start: Point | None) -> Outcome | None:
        for adapter, options in self._settings.plan(self._problem):
            self._backend = adapter.name
            for scaled, variant in self._starts(adapter):
                outcome = self._refine(scaled, adapter, {**variant, **options}, start)
                if outcome is None and (trial := self._judge.settle()):
                    return trial.outcome(Status.OPTIMAL)
                if outcome is not None:
                    return outcome
                start = None
        return None

    def _without_verdict(self) -> Outcome:
        """Ask the simpler questions, which a solver may answer where it failed on the whole."""
        best, last = self._judge.best, self._log[-1]
        is_near = best is not None and best.residuals.primal <= USABLE_RESIDUAL
        if self._problem.has_objective:
            if not is_near or (best is not None and best.objection):
                relaxed = self._relaxation(certificates.conflicting_rows(self._problem))
                if relaxed.status is Status.INFEASIBLE:
                    return relaxed
            if self._unboundedness is not None and self._unboundedness.status not in LIMITS:
                return self._unboundedness
        self._log.append(f"no attempt settled it; the last was {last}")
        return (
            self._stopped(Status.INACCURATE) if is_near else Outcome(Status.FAILED, self._backend)
        )

    def _starts(self, adapter: type[Adapter]) -> Iterator[tuple[ScaledProblem, Mapping[str, Any]]]:
        """Yield the scalings and settings to start from.

        The user's constraints may force sizes that the specifications did not foresee. Then only
        the data are a guide.
        """
        expected = self._expected
        if not self._problem.prescaled.any():
            yield from ((expected, variant) for variant in adapter.variants)
        elif demanded_size(expected.problem) > PLAINLY_MISSCALED:
            yield self._fitted, adapter.variants[0]
            yield from ((expected, variant) for variant in adapter.variants)
        else:
            yield from ((expected, variant) for variant in adapter.variants)
            yield self._fitted, adapter.variants[0]

    @cached_property
    def _fitted(self) -> ScaledProblem:
        return ScaledProblem.from_data(self._problem, keep_prescaled=False)

    def _refine(
        self,
        scaled: ScaledProblem,
        adapter: type[Adapter],
        options: Mapping[str, Any],
        start: Point | None,
    ) -> Outcome | None:
        """Solve and rescale in turn, until there is a verdict or no way on."""
        for _ in range(1 + MAX_RESCALINGS):
            solver = adapter(
                scaled.problem, options, self._settings.tee, start and scaled.scale(start)
            )
            found = self._iterate(scaled, solver)
            if found is None or isinstance(found, Outcome):
                return found
            if self._judge.has_reserve and found is not self._judge.best:
                return None
            if isinstance(found, Trial):
                start, magnify = found.point, found.objection is not None
                scaled = scaled.refined_at(start, found.residuals.interval, magnify)
            else:
                start, scaled = None, scaled.refitted_at(found)
        return None

    def _iterate(self, scaled: ScaledProblem, solver: Adapter) -> Outcome | Trial | Vector | None:
        """Run a solver ever harder. Return an outcome, or the point at which to rescale."""
        spent, trial = 0, None
        for _ in range(solver.max_runs):
            answer, trial = self._settings.run(solver), None
            spent += answer.iterations
            if answer.point and answer.claim not in (Status.INFEASIBLE, Status.UNBOUNDED):
                trial = self._judge.judge(scaled, answer.point, solver.name)
            self._record(scaled, solver, answer, trial)
            if trial and trial.is_optimal:
                return trial.outcome(Status.OPTIMAL)
            if (found := self._second_look(scaled, answer)) is not None:
                return found
            if answer.claim is Status.TIME_LIMIT:
                return self._stopped(answer.claim)
            if limit := self._settings.limit_reached(solver):
                return self._stopped(limit)
            if self._judge.refusals >= MAX_REFUSALS:
                return self._stopped(Status.INACCURATE)
            is_settled = answer.claim is not Status.ITERATION_LIMIT
            if trial and _needs_rescaling(
                scaled, trial, is_settled or spent >= PATIENCE * 4**scaled.rescalings
            ):
                return trial
            if not solver.try_harder(answer, max(trial.excess, 10) if trial else 100):
                break
        # Rescaling goes on only while it helps.
        is_progress = trial is self._judge.best or (trial and trial.residuals.may_be_zero)
        return trial if is_progress or not scaled.rescalings else None

    def _second_look(self, scaled: ScaledProblem, answer: Answer) -> Outcome | Vector | None:
        """Return the verdict on a certificate, or else a point that it overlooked."""
        if answer.claim is Status.UNBOUNDED and self._problem.has_objective:
            if self._unboundedness is not None or answer.x is None:
                return self._unboundedness
            return scaled.origin + scaled.columns * certificates.end_of_ray(
                scaled.problem, answer.x
            )
        # A run that stalls often ends on a valid certificate, whatever it claims.
        y = answer.y
        if y is None or (
            answer.claim is not Status.INFEASIBLE and certificates.certificate(scaled, y) is None
        ):
            return None
        rows = certificates.conflicting_rows(scaled.problem, y)
        if (proof := certificates.certificate(scaled, y, rows)) is not None:
            if (x := self._counterexample(scaled, proof, rows)) is not None:
                self._log[-1] += "; refuted by a distant point"
                return x
            self._log[-1] += "; checked as infeasible"
            return Outcome(Status.INFEASIBLE, self._backend, certificate=proof)
        if self._depth >= MAX_DEPTH or (rows.all() and not self._problem.has_objective):
            return None
        relaxed = self._relaxation(rows)
        if relaxed.status is Status.INFEASIBLE:
            return relaxed
        return relaxed.point.x if relaxed.point and relaxed.status is Status.OPTIMAL else None

    def _counterexample(self, scaled: ScaledProblem, y: Vector, rows: Mask) -> Vector | None:
        """Return a point that a certificate should rule out and does not."""
        for found in self._relaxations.values():
            point = found.point if found.status is Status.OPTIMAL else None
            if point and y @ self._problem.values(point.x) > -0.5:
                return point.x
        return certificates.counterexample(scaled, rows)

    def _relaxation(self, kept: Mask) -> Outcome:
        """Look for any point that meets these rows."""
        if kept.tobytes() not in self._relaxations:
            problem, rows = self._problem.without_objective().restricted(kept)
            outcome = self._ask(problem, "a point that meets the constraints in conflict")
            if outcome.certificate is not None:
                y = np.zeros(len(kept))
                y[rows] = outcome.certificate
                outcome = replace(outcome, certificate=y)
            self._relaxations[kept.tobytes()] = outcome
        return self._relaxations[kept.tobytes()]

    @cached_property
    def _unboundedness(self) -> Outcome | None:
        """The verdict if there is a ray, which proves nothing without a point to start from."""
        ray = self._ask(certificates.ray_problem(self._expected.problem), "a ray")
        if ray.status is not Status.OPTIMAL:
            return self._stopped(ray.status) if ray.status in LIMITS else None
        found = self._ask(self._problem.without_objective(), "any feasible point", self._check)
        if found.status is Status.INFEASIBLE:
            return found
        is_feasible = found.status is Status.OPTIMAL
        status = Status.UNBOUNDED if is_feasible else Status.INFEASIBLE_OR_UNBOUNDED
        return Outcome(status, found.backend)

    def _ask(self, problem: ConicProblem, aim: str, check: Check | None = None) -> Outcome:
        outcome = _Search(
            problem, self._settings, check or Check(), self._log, self._depth + 1
        ).run()
        ending = "success" if outcome.status is Status.OPTIMAL else outcome.status.value
        self._log.append(f"the search for {aim} ended as {ending}")
        return outcome

    def _stopped(self, status: Status) -> Outcome:
        best = self._judge.best
        return best.outcome(status) if best else Outcome(status, self._backend)

    def _record(
        self, scaled: ScaledProblem, solver: Adapter, answer: Answer, trial: Trial | None
    ) -> None:
        line = f"{solver.name}: {answer.detail} after {answer.iterations} iterations"
        if scaled.rescalings:
            line += f" in rescaling {scaled.rescalings}"
        if trial:
            line += f"; {trial.residuals}" + (f"; {trial.objection}" if trial.objection else "")
        self._log.append(line)
        logger.debug(line)


def _needs_rescaling(scaled: ScaledProblem, trial: Trial, is_settled: bool) -> bool:
    found = trial.residuals
    off = scaling_error(
        scaled.problem, scaled.scale(trial.point).x, found.interval * scaled.objective
    )
    # An early iterate can be far from the solution's sizes.
    shows_sizes = max(found.primal, found.dual) <= USABLE_RESIDUAL and found.objective <= 1
    return (is_settled and off > BADLY_SCALED) or (shows_sizes and off > PLAINLY_MISSCALED)


def _padded(problem: ConicProblem) -> ConicProblem:
    """Add a last variable that must be zero, because solvers reject an empty matrix."""
    n_columns = len(problem.c)
    wider = sparse.eye_array(n_columns, n_columns + 1, format="csr")
    problem = replace(problem, A=problem.A @ wider, F=problem.F @ wider, c=np.append(problem.c, 0))
    return problem.with_equalities(sparse.eye_array(1, n_columns + 1, k=n_columns), np.zeros(1))


class _Padded(Check):
    def __init__(self, check: Check) -> None:
        self._check = check

    def failure(self, x: Vector) -> str | None:
        return self._check.failure(x[:-1])
