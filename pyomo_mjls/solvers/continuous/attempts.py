"""The sequence of attempts that leads to a checked answer.

For each solver and each of its variants of settings, the problem is scaled from its data and
solved. While the answer fails the check, the problem is rescaled at the point found, or the
tolerance is tightened.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters import Adapter, Answer
from pyomo_mjls.backends.adapters.base import Accuracy, Status
from pyomo_mjls.backends.standard_form import ConicProblem, Point
from pyomo_mjls.solvers.continuous import checking
from pyomo_mjls.solvers.continuous.checking import Residuals
from pyomo_mjls.solvers.continuous.frame import Frame
from pyomo_mjls.solvers.continuous.outcome import Outcome
from pyomo_mjls.solvers.continuous.scaling import demanded_size

logger = logging.getLogger(__name__)

MAX_RESCALINGS = 3
"""Rescalings at a point, for each variant of settings."""

MAX_MISFIT = 30.0
"""With terms further than this from order one, rescaling does more good than iterating."""

PATIENCE = 1500
"""The iterations after which a solver that has not converged is first rescaled, if that is due."""

MAX_DEMAND = 1e3
"""Sizes that are further than this from the anchors' order one contradict them."""

USABLE_RESIDUAL = 1e-2
"""A point with a larger residual says little about the solution."""

UNCONVERGED_RESIDUAL = 1e-9
"""Without an objective, the residual asked of a point at which the solver did not converge.

On an infeasible problem the iterates run away, and can come to look feasible in relative terms.
"""

UNRESOLVED = 1e-2
"""An objective with a larger relative error cannot be told from zero."""

Plan = Sequence[tuple[type[Adapter], Mapping[str, Any]]]
"""The solvers to try in turn, each with the user's options for it."""


def solve(
    problem: ConicProblem, plan: Plan, *, tee: bool = False, seconds: float = math.inf
) -> Outcome:
    """Solve a problem. Optimal, infeasible and unbounded are reported only when checked."""
    if not problem.A.nnz:
        outcome = solve(_padded(problem), plan, tee=tee, seconds=seconds)
        point = outcome.point and Point(outcome.point.x[1:], outcome.point.y[1:])
        return replace(outcome, point=point)

    search = _Search(tee, deadline=time.monotonic() + seconds)
    outcome = search.run(problem, plan)
    if outcome.status is Status.UNBOUNDED:
        # A ray proves nothing about a problem that has no feasible point to start from.
        found = search.run(problem.without_objective(), plan).status
        search.log.append(f"the search for any feasible point ended as {found.value}")
        verdicts = {Status.OPTIMAL: Status.UNBOUNDED, Status.INFEASIBLE: Status.INFEASIBLE}
        outcome = replace(outcome, status=verdicts.get(found, Status.INFEASIBLE_OR_UNBOUNDED))
    return replace(outcome, iterations=search.iterations, log=tuple(search.log))


def _has_idle_cost(problem: ConicProblem) -> bool:
    """Return whether a variable has a cost and nothing to hold it, which is a ray by itself."""
    idle_costs = problem.c.copy()
    idle_costs[problem.A.indices] = idle_costs[problem.F.indices] = 0.0
    return bool(idle_costs.any())


def _padded(problem: ConicProblem) -> ConicProblem:
    """Put a variable that must be zero in front, because solvers reject an empty matrix."""
    n_rows, n_columns = problem.A.shape
    return ConicProblem(
        A=sparse.csr_array(([1.0], ([0], [0])), shape=(n_rows + 1, n_columns + 1)),
        b=np.append(0.0, problem.b),
        cones=replace(problem.cones, zero=problem.cones.zero + 1),
        c=np.append(0.0, problem.c),
        F=problem.F @ sparse.eye_array(n_columns, n_columns + 1, k=1, format="csr"),
        constant=problem.constant,
        prescaled=np.append(False, problem.prescaled),
    )


@dataclass(frozen=True)
class _Trial:
    """An answer with its check. The point is in the problem's own units."""

    backend: str
    accuracy: Accuracy
    claim: Status
    proved: Status | None = None
    point: Point | None = None
    residuals: Residuals | None = None
    rescaled: bool = False

    def excess(self) -> float:
        if self.residuals is None:
            return math.inf
        return self.residuals.excess(self.accuracy, allow_zero=True)

    def is_optimal(self) -> bool:
        if self.residuals is None:
            return False
        # A tiny optimum looks like zero until it is magnified.
        is_zero = self.rescaled and self.residuals.objective > UNRESOLVED
        return self.residuals.excess(self.accuracy, allow_zero=is_zero) <= 1

    def shows_sizes(self) -> bool:
        """Return whether the point has the solution's sizes; an early iterate can be far off."""
        if self.residuals is None:
            return False
        found = self.residuals
        return max(found.primal, found.dual) <= USABLE_RESIDUAL and found.objective <= 1

    def outcome(self, status: Status) -> Outcome:
        return Outcome(status, self.backend, self.point, self.residuals)


@dataclass
class _Search:
    """The clock and the record that all attempts of one solve share."""

    tee: bool
    deadline: float
    iterations: int = 0
    log: list[str] = field(default_factory=list)

    def run(self, problem: ConicProblem, plan: Plan) -> Outcome:
        """Return the first checked answer, or else the best account of the failure."""
        if _has_idle_cost(problem):
            self.log.append("a Var of the objective is in no constraint")
            return Outcome(Status.UNBOUNDED, plan[0][0].name)
        best, stop = _Trial(plan[0][0].name, plan[0][0].accuracy, Status.FAILED), Status.FAILED
        frame = Frame.from_data(problem)
        fitted = cache(lambda: Frame.from_data(problem, instead_of=frame))
        for adapter, options in plan:
            for trial in self._trials(frame, fitted, adapter, options):
                if trial.proved is not None:
                    return Outcome(trial.proved, adapter.name)
                if trial.is_optimal():
                    return trial.outcome(Status.OPTIMAL)
                best, stop = min(trial, best, key=_Trial.excess), trial.claim
                is_user_limit = stop is Status.ITERATION_LIMIT and adapter.is_limited_by(options)
                if is_user_limit or stop is Status.TIME_LIMIT:
                    return best.outcome(stop)
                if time.monotonic() >= self.deadline:
                    return best.outcome(Status.TIME_LIMIT)
            if best.excess() <= 1:
                # Zero to within the objective's unit, and magnifying it did not show more.
                return best.outcome(Status.OPTIMAL)
        if best.residuals is not None and best.residuals.primal <= USABLE_RESIDUAL:
            return best.outcome(Status.INACCURATE)
        return Outcome(stop if stop is Status.ITERATION_LIMIT else Status.FAILED, best.backend)

    def _trials(
        self,
        frame: Frame,
        fitted: Callable[[], Frame],
        adapter: type[Adapter],
        options: Mapping[str, Any],
    ) -> Iterator[_Trial]:
        """Yield one solver's answers, in the anchors' frame and in the one fitted to the data."""

        def refine(frame: Frame, variants: Sequence[Mapping[str, Any]]) -> Iterator[_Trial]:
            for variant in variants:
                yield from self._refine(frame, adapter, {**variant, **options})

        if not frame.problem.prescaled.any():
            yield from refine(frame, adapter.variants)
            return
        # The anchors were set when the model was built. Since then Params may have moved, or the
        # user's constraints may force sizes that nothing foretold. Then only the data are a guide.
        if demanded_size(frame.problem) > MAX_DEMAND:
            yield from refine(fitted(), adapter.variants)
            yield from refine(frame, adapter.variants[:1])
            return
        for trial in refine(frame, adapter.variants):
            is_tiny = trial.residuals is not None and trial.residuals.near_zero
            if is_tiny and MAX_DEMAND * fitted().unit < frame.unit:
                yield from refine(fitted(), adapter.variants)
                yield trial
                return
            yield trial
        yield from refine(fitted(), adapter.variants[:1])

    def _refine(
        self, frame: Frame, adapter: type[Adapter], settings: Mapping[str, Any]
    ) -> Iterator[_Trial]:
        """Yield ever better answers for one variant of settings, until there is no way on."""
        solver, spent = adapter(frame.problem, settings, self.tee, None), 0
        for _ in range(adapter.max_runs):
            answer = self._run(solver)
            trial = self._check(frame, answer, solver)
            yield trial

            spent += answer.iterations
            point = trial.point if frame.rescalings < MAX_RESCALINGS else None
            misfit = 1.0 if point is None else frame.misfit(point)
            # A solver that is still under way is given time, unless the scaling is plainly wrong.
            is_stalled = spent >= PATIENCE * 4**frame.rescalings
            is_settled = is_stalled or answer.claim is not Status.ITERATION_LIMIT
            is_plain = misfit > MAX_DEMAND and trial.shows_sizes()
            rescale_now = is_plain or (is_settled and misfit > MAX_MISFIT)
            if not rescale_now and solver.try_harder(answer, trial.excess()):
                continue
            if point is None or (frame.rescalings and misfit <= MAX_MISFIT):
                return
            frame, spent = frame.rescaled_at(point), 0
            solver = adapter(frame.problem, settings, self.tee, frame.scaling.scale(point))

    def _run(self, solver: Adapter) -> Answer:
        seconds = self.deadline - time.monotonic()
        if seconds <= 0:
            return Answer(Status.TIME_LIMIT, "no time left")
        answer = solver.solve(seconds)
        self.iterations += answer.iterations
        return answer

    def _check(self, frame: Frame, answer: Answer, solver: Adapter) -> _Trial:
        accuracy = solver.accuracy
        if answer.claim is not Status.OPTIMAL and not frame.problem.has_objective:
            accuracy = replace(accuracy, residual=UNCONVERGED_RESIDUAL)
        trial = _Trial(solver.name, accuracy, answer.claim, rescaled=frame.rescalings > 0)
        line = f"{solver.name}: {answer.detail} after {answer.iterations} iterations"
        if frame.rescalings:
            line += f" in rescaling {frame.rescalings}"
        if answer.claim not in (Status.INFEASIBLE, Status.UNBOUNDED) and answer.point:
            found = checking.residuals(frame, answer.point)
            trial = replace(trial, point=frame.scaling.unscale(answer.point), residuals=found)
            line += (
                f"; primal residual {found.primal:.1e}, dual residual {found.dual:.1e}, "
                f"objective error {found.objective:.1e}"
            )
        if trial.excess() > 1 and (proof := _proof(frame, answer, accuracy)):
            trial = replace(trial, proved=proof)
            line += f"; checked as {proof.value}"
        self.log.append(line)
        logger.debug(line)
        return trial


def _proof(frame: Frame, answer: Answer, accuracy: Accuracy) -> Status | None:
    """Return what the answer proves. A run that stalls often ends on a valid certificate."""
    if answer.y is not None and checking.proves_infeasible(frame, answer.y, accuracy):
        return Status.INFEASIBLE
    if answer.x is not None and checking.proves_unbounded(frame, answer.x, accuracy):
        return Status.UNBOUNDED
    return None
