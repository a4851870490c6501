"""The sequence of attempts that leads to a verdict.

The problem is scaled from its data and solved. A point that fails the check becomes the origin of
a rescaled problem, which is solved again. A claim of infeasibility or unboundedness gets a second
look. When that leads no further, the next settings or the next solver start afresh.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters import Adapter, Answer
from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Point, Vector, with_entries
from pyomo_mjls.solvers.continuous.judging import USABLE_RESIDUAL, Judge, Trial
from pyomo_mjls.solvers.continuous.optimality import Residuals
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.continuous.second_look import SecondLook
from pyomo_mjls.solvers.settings import Settings

logger = logging.getLogger(__name__)

MAX_RESCALINGS = 5
"""For each variant of a solver's settings."""

MAX_CLIMBS = 40
"""Further rescalings are allowed while the objective outgrows the size that the specifications
expected. Each gains some six digits, and data of 1e-120 beside a price of one takes many."""

BADLY_SCALED = 30.0
PLAINLY_MISSCALED = 1e3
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
    # What overflows is infinite or NaN, and passes no test.
    with np.errstate(all="ignore"):
        problem, power = _with_magnified_objective(problem)
        start = start and Point(start.x, np.ldexp(start.y, power))
        outcome = _solve(problem, settings, check or Check(), log, start)
    return replace(
        outcome,
        point=outcome.point and Point(outcome.point.x, np.ldexp(outcome.point.y, -power)),
        lower_bound=math.ldexp(outcome.lower_bound, -power),
        iterations=settings.spent.total() - before,
        log=tuple(log),
    )


def _with_magnified_objective(problem: ConicProblem) -> tuple[ConicProblem, int]:
    """Multiply a small objective by 2^power, which is exact, so that its value does not underflow.

    Its largest coefficient becomes about one, unless its constant would pass 2^200.
    """
    root = max(math.sqrt(abs(problem.c).max(initial=0)), abs(problem.F.data).max(initial=0))
    root = max(root, math.sqrt(abs(problem.constant)) / 2**100)
    half = max(-math.frexp(root)[1], 0)
    magnified = replace(
        problem,
        c=np.ldexp(problem.c, 2 * half),
        F=with_entries(problem.F, lambda entries: np.ldexp(entries, half)),
        constant=math.ldexp(problem.constant, 2 * half),
    )
    return magnified, 2 * half


def _solve(
    problem: ConicProblem,
    settings: Settings,
    check: Check,
    log: list[str],
    start: Point | None = None,
    depth: int = 0,
) -> Outcome:
    if problem.A.nnz:
        return _Search(problem, settings, check, log, depth).run(start)
    outcome = _Search(_padded(problem), settings, _PaddedCheck(check), log, depth).run(None)
    point = outcome.point
    y = outcome.certificate
    point = point and Point(point.x[:-1], point.y[1:])
    return replace(outcome, point=point, certificate=None if y is None else y[1:])


class _Search:
    """The attempts on one problem."""

    def __init__(
        self, problem: ConicProblem, settings: Settings, check: Check, log: list[str], depth: int
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._log = log
        self._depth = depth
        self._expected = ScaledProblem.from_data(problem).near_solution()
        self._judge = Judge(self._expected, check, settings.gap, self._solve_once)
        self._second_look = SecondLook(self._expected, check, self._ask)
        self._backend = ""
        self._solver: Adapter
        self._spent_before = settings.spent.copy()

    def run(self, start: Point | None) -> Outcome:
        """Return the first verdict, or else the best account of the failure."""
        for adapter, options in self._settings.plan(self._problem):
            self._backend = adapter.name
            for scaled, variant in self._starts(adapter):
                if outcome := self._refine(scaled, adapter, {**variant, **options}, start):
                    return outcome
                if trial := self._judge.settle():
                    return trial.outcome(Status.OPTIMAL)
                start = None

        # A solver may answer the simpler questions where it failed on the whole.
        best = self._judge.best
        last = self._log[-1]
        is_near = best is not None and best.residuals.primal <= USABLE_RESIDUAL
        if self._problem.has_objective:
            look = self._second_look
            if outcome := look.unboundedness or look.infeasibility():
                return outcome
        self._log.append(f"nothing was settled; the last run was {last}")
        if self._settings.seconds_left <= 0:
            return self._stopped(Status.TIME_LIMIT)
        return (
            self._stopped(Status.INACCURATE) if is_near else Outcome(Status.FAILED, self._backend)
        )

    def _starts(self, adapter: type[Adapter]) -> Iterator[tuple[ScaledProblem, Mapping[str, Any]]]:
        """Yield the scalings and settings to start from.

        The user's constraints may force sizes that the specifications did not foresee. Then only
        the data are a guide.
        """
        yield from ((self._expected, variant) for variant in adapter.variants)
        if self._expected.origin.any():
            yield ScaledProblem.from_data(self._problem), adapter.variants[0]
        if self._problem.prescaled.any():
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
        rescalings = climbs = 0
        while rescalings <= MAX_RESCALINGS and climbs <= MAX_CLIMBS:
            if not scaled.is_usable:
                self._log.append(f"{adapter.name}: not run, since the scaled numbers overflow")
                return None
            start = start and scaled.scale(start)
            self._solver = adapter(scaled.problem, options, self._settings.tee, start)
            found = self._iterate(scaled, self._solver)
            if found is None or isinstance(found, Outcome):
                return found
            if isinstance(found, Trial) and _is_climbing(scaled, found.residuals):
                climbs += 1
            else:
                rescalings += 1
            if isinstance(found, Trial) and found.wider:
                start = None
                scaled = found.wider
                continue
            if self._judge.has_reserve and found is not self._judge.best:
                return None
            if isinstance(found, Trial):
                start = found.point
                magnify = found.objection is not None
                scaled = scaled.refined_at(start, found.residuals.interval, magnify)
            else:
                start = None
                scaled = scaled.refitted_at(found)
        return None

    def _iterate(self, scaled: ScaledProblem, solver: Adapter) -> Outcome | Trial | Vector | None:
        """Run a solver ever harder. Return an outcome, or the point at which to rescale."""
        spent = 0
        trial = None
        for _ in range(solver.max_runs):
            answer = self._settings.run(solver)
            trial = None
            spent += answer.iterations
            is_under_way = answer.claim is Status.ITERATION_LIMIT
            terms = 1.0
            if answer.point and answer.claim not in (Status.INFEASIBLE, Status.UNBOUNDED):
                terms = float(scaled.problem.row_terms(answer.point.x).max())
                is_in_scale = terms <= PLAINLY_MISSCALED and scaled.rescalings <= 1
                is_steady = is_under_way and solver.pauses and is_in_scale
                trial = self._judge.judge(scaled, answer.point, solver.name, is_steady)
            self._record(scaled, solver, answer, trial)
            if trial and trial.is_optimal:
                return trial.outcome(Status.OPTIMAL)
            if trial and trial.wider:
                return trial
            if (found := self._second_look.at(scaled, answer, solver.name)) is not None:
                return found
            if answer.claim is Status.TIME_LIMIT:
                return self._stopped(answer.claim)
            if limit := self._settings.limit_reached(solver):
                return self._stopped(limit)
            if self._judge.refusals >= MAX_REFUSALS:
                return self._stopped(Status.INACCURATE)
            is_settled = not is_under_way or spent >= PATIENCE * 4**scaled.rescalings
            if trial and _needs_rescaling(trial.residuals, scaled.objective, terms, is_settled):
                return trial
            if not solver.try_harder(answer, max(trial.excess, 10) if trial else 100):
                break
        # Rescaling goes on only while it helps. Without an objective, the residuals of two
        # scalings do not show whether it has.
        may_help = trial is self._judge.best or not self._problem.has_objective
        return trial if may_help or not scaled.rescalings else None

    def _solve_once(self, scaled: ScaledProblem, aim: str) -> Point | None:
        """Run the present solver on a problem in other units, with no check and no rescaling.

        A solver that pauses gets about as many iterations as it has had so far. This is only a
        second opinion, which it might otherwise take far longer over than the solve.
        """
        if not scaled.problem.is_finite:
            return None
        solver = type(self._solver)(scaled.problem, self._solver.settings, self._settings.tee, None)
        most = 2 * self._settings.spent[solver.name] - self._spent_before[solver.name]
        for _ in range(solver.max_runs):
            answer = self._settings.run(solver)
            self._log.append(
                f"{solver.name}: {answer.detail} after {answer.iterations} iterations {aim}"
            )
            is_paused = answer.claim is Status.ITERATION_LIMIT and solver.pauses
            is_affordable = self._settings.spent[solver.name] < most
            if not (is_paused and is_affordable and solver.try_harder(answer, 1)):
                break
        return None if answer.claim in (Status.INFEASIBLE, Status.UNBOUNDED) else answer.point

    def _ask(self, problem: ConicProblem, check: Check, aim: str) -> Outcome:
        if self._depth >= MAX_DEPTH:
            return Outcome(Status.FAILED, self._backend)
        outcome = _solve(problem, self._settings, check, self._log, None, self._depth + 1)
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


def _needs_rescaling(found: Residuals, factor: float, terms: float, is_settled: bool) -> bool:
    """Say whether the rows' largest terms, or the objective times its factor, are far from one."""
    off = max(terms, 1 / max(found.interval * factor, 1e-300))
    # An early iterate can be far from the solution's sizes.
    shows_sizes = max(found.primal, found.dual) <= USABLE_RESIDUAL and found.objective <= 1
    return (is_settled and off > BADLY_SCALED) or (shows_sizes and off > PLAINLY_MISSCALED)


def _is_climbing(scaled: ScaledProblem, found: Residuals) -> bool:
    """Say whether the objective of a model with specifications is still far above its unit."""
    is_far = PLAINLY_MISSCALED < found.size * scaled.objective < math.inf
    return is_far and bool(scaled.original.prescaled.any())


def _padded(problem: ConicProblem) -> ConicProblem:
    """Add a last variable that must be zero, because solvers reject an empty matrix."""
    n_columns = len(problem.c)
    wider = sparse.eye_array(n_columns, n_columns + 1, format="csr")
    problem = replace(problem, A=problem.A @ wider, F=problem.F @ wider, c=np.append(problem.c, 0))
    return problem.with_equalities(sparse.eye_array(1, n_columns + 1, k=n_columns), np.zeros(1))


class _PaddedCheck(Check):
    def __init__(self, check: Check) -> None:
        self._check = check

    def failure(self, x: Vector) -> str | None:
        return self._check.failure(x[:-1])
