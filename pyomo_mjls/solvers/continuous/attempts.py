"""Solving a conic problem without integers: the sequence of solver runs that leads to a verdict.

No solver's own status is believed. There are three nested loops, from the outside in:

1. over the solvers, and the variants of each one's settings, from a scaling fitted to the data;
2. over rescalings: a point that fails becomes the origin of a problem that is equilibrated there;
3. over runs in one scaling, with tighter tolerances or more iterations.

After each run, `OptimalityTest` examines the point, and `ClaimVerifier` any certificate of
infeasibility or unboundedness. The solver plugins call `solve`, and so does the search over
integers for its subproblems.

The problem is min ½‖F x‖² + c'x subject to A x + b ∈ cones. A row's *terms* are |A||x| + |b|. A
scaling aims at terms and an objective near one. ``scaled.objective`` is its factor on the
objective. The `prescaled` rows, those of the specifications, should need no factor.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Adapter, Answer, Status
from pyomo_mjls.backends.standard_form import ConicProblem, Point, Vector, with_entries
from pyomo_mjls.solvers.continuous.acceptance import OptimalityTest, TestedPoint
from pyomo_mjls.solvers.continuous.claims import ClaimVerifier
from pyomo_mjls.solvers.continuous.equilibration import Factors
from pyomo_mjls.solvers.continuous.optimality import Residuals
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.solvers.tolerances import UNDERFLOW, USABLE_RESIDUAL

logger = logging.getLogger(__name__)

MAX_RESCALINGS = 5
"""The most rescalings for each variant of a solver's settings."""

MAX_GROWTH_RESCALINGS = 40
"""The most rescalings of a kind that is counted apart: those at which `_objective_outgrows` holds.

Each corrects the scale by some six digits, so data of 1e-120 beside a cost of one takes many.
"""

BADLY_SCALED = 30.0
"""A stalled solver is rescaled if scaled terms are above this, or the objective below 1 / this."""

VERY_BADLY_SCALED = 1e3
"""At this factor, rescaling does more good than iterating even before the solver has stalled."""

STALL_ITERATIONS = 1500
"""A solver counts as stalled after this · 4^rescalings iterations in one scaling."""

MAX_FAILED_RECOMPUTATIONS = 10
"""The solve ends as inaccurate when so many points with small residuals have failed the check.

That check recomputes the specifications from the gains. More accuracy is then unlikely to help.
"""

MAX_DEPTH = 2
"""How deeply the auxiliary problems that verify a claim may be nested."""


def solve(
    problem: ConicProblem,
    settings: Settings,
    check: Check | None = None,
    start: Point | None = None,
    factors: Factors | None = None,
) -> Outcome:
    """Solve a problem. Optimal, infeasible and unbounded are reported only when checked.

    An optimum must also pass `check`. A warm `start` goes to the first solver. A caller who knows
    the sizes may give the `factors` of the first scaling, which are otherwise fitted to the data.
    """
    log: list[str] = []
    spent_before = settings.spent.total()
    # What overflows is infinite or NaN, and passes no test.
    with np.errstate(all="ignore"):
        problem, power = _with_magnified_objective(problem)
        start = start and Point(start.x, np.ldexp(start.y, power))
        factors = factors and (*factors[:2], math.ldexp(factors[2], -power))
        outcome = _solve(problem, settings, check or Check(), log, start, factors=factors)
    return replace(
        outcome,
        point=outcome.point and Point(outcome.point.x, np.ldexp(outcome.point.y, -power)),
        lower_bound=math.ldexp(outcome.lower_bound, -power),
        iterations=settings.spent.total() - spent_before,
        log=tuple(log),
    )


def _with_magnified_objective(problem: ConicProblem) -> tuple[ConicProblem, int]:
    """Multiply a small objective by 2^power, which is exact, so that its value does not underflow.

    Its largest coefficient becomes about one, unless its constant would pass 2^200. The power is
    even, since F takes the square root of the factor.
    """
    root = max(math.sqrt(abs(problem.c).max(initial=0)), abs(problem.F.data).max(initial=0))
    root = max(root, math.sqrt(abs(problem.constant)) / 2**100)
    half_power = max(-math.frexp(root)[1], 0)
    magnified = replace(
        problem,
        c=np.ldexp(problem.c, 2 * half_power),
        F=with_entries(problem.F, lambda entries: np.ldexp(entries, half_power)),
        constant=math.ldexp(problem.constant, 2 * half_power),
    )
    return magnified, 2 * half_power


def _solve(
    problem: ConicProblem,
    settings: Settings,
    check: Check,
    log: list[str],
    start: Point | None = None,
    depth: int = 0,
    factors: Factors | None = None,
) -> Outcome:
    """Make the attempts on a problem, or on an auxiliary one at this depth. Lines go to `log`."""
    if problem.A.nnz:
        return _Attempts(problem, settings, check, log, depth, factors).run(start)
    outcome = _Attempts(_padded(problem), settings, _PaddedCheck(check), log, depth).run(None)
    return replace(
        outcome,
        point=outcome.point and Point(outcome.point.x[:-1], outcome.point.y[1:]),
        certificate=None if outcome.certificate is None else outcome.certificate[1:],
    )


class _Attempts:
    """The three loops, on one problem."""

    def __init__(
        self,
        problem: ConicProblem,
        settings: Settings,
        check: Check,
        log: list[str],
        depth: int,
        factors: Factors | None = None,
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._log = log
        self._depth = depth
        self._uncentred = (
            ScaledProblem.of(problem, factors) if factors else ScaledProblem.from_data(problem)
        )
        self._first = self._uncentred.near_solution()  # its origin cancels any large constants
        self._optimality = OptimalityTest(self._first, check, settings.gap, self._solve_once)
        self._claims = ClaimVerifier(self._first, check, self._solve_auxiliary)
        self._backend = ""
        self._solver: Adapter  # the one at work
        self._spent_before = settings.spent.copy()

    def run(self, start: Point | None) -> Outcome:
        """Return the first verdict, or else the best account of the failure."""
        for adapter, options in self._settings.plan(self._problem):
            self._backend = adapter.name
            for scaled, variant in self._starts(adapter):
                if outcome := self._refine(scaled, adapter, {**variant, **options}, start):
                    return outcome
                if candidate := self._optimality.accept_fallback():
                    return candidate.outcome(Status.OPTIMAL)
                start = None

        last_run = self._log[-1]
        # A solver that failed on the whole may yet find a ray, or show that no point is feasible.
        if self._problem.has_objective and (
            outcome := self._claims.unboundedness or self._claims.infeasibility()
        ):
            return outcome
        self._log.append(f"nothing was settled; the last run was {last_run}")
        if self._settings.seconds_left <= 0:
            return self._stopped(Status.TIME_LIMIT)
        if (best := self._optimality.best) and best.residuals.primal <= USABLE_RESIDUAL:
            return best.outcome(Status.INACCURATE)
        return Outcome(Status.FAILED, self._backend)

    def _starts(self, adapter: type[Adapter]) -> Iterator[tuple[ScaledProblem, Mapping[str, Any]]]:
        """Yield the scalings, each with a variant of the solver's settings, to start from."""
        yield from ((self._first, variant) for variant in adapter.variants)
        if self._first.origin.any():
            yield self._uncentred, adapter.variants[0]
        if self._problem.prescaled.any():
            yield self._fully_equilibrated, adapter.variants[0]

    @cached_property
    def _fully_equilibrated(self) -> ScaledProblem:
        """The scaling that is fitted to the data alone, in the specifications' rows too.

        The user's constraints may force sizes that the specifications did not foresee.
        """
        return ScaledProblem.from_data(self._problem, keep_prescaled=False)

    def _refine(
        self,
        scaled: ScaledProblem,
        adapter: type[Adapter],
        options: Mapping[str, Any],
        start: Point | None,
    ) -> Outcome | None:
        """Solve and rescale in turn. Return None if that ends without an outcome."""
        rescalings = growth_rescalings = 0
        while rescalings <= MAX_RESCALINGS and growth_rescalings <= MAX_GROWTH_RESCALINGS:
            if not scaled.is_usable:
                self._log.append(f"{adapter.name}: not run, since the scaled numbers overflow")
                return None
            start = start and scaled.scale(start)
            self._solver = adapter(scaled.problem, options, self._settings.tee, start)
            found = self._iterate(scaled, self._solver)
            if found is None or isinstance(found, Outcome):
                return found
            if isinstance(found, TestedPoint) and _objective_outgrows(scaled, found.residuals):
                growth_rescalings += 1
            else:
                rescalings += 1

            start = None
            if isinstance(found, TestedPoint) and found.better_scaling:
                scaled = found.better_scaling
            elif self._optimality.fallback and found is not self._optimality.best:
                return None  # no progress, and an earlier point may do at reduced accuracy
            elif isinstance(found, TestedPoint):
                start = found.point
                scaled = scaled.refined_at(
                    start, found.residuals.largest_size, magnify=found.objection is not None
                )
            else:  # an x that a false claim overlooked
                scaled = scaled.refitted_at(found)
        return None

    def _iterate(
        self, scaled: ScaledProblem, solver: Adapter
    ) -> Outcome | TestedPoint | Vector | None:
        """Run a solver in one scaling, with ever tighter tolerances or more iterations.

        Returns
        -------
        found
            The outcome of the solve; or a candidate at which to rescale; or a vector x that a false
            claim of infeasibility or unboundedness overlooked; or None if nothing would help.
        """
        spent = 0
        for _ in range(solver.max_runs):
            answer = self._settings.run(solver)
            spent += answer.iterations
            is_unfinished = answer.claim is Status.ITERATION_LIMIT
            candidate = None
            terms = 1.0
            if answer.point and answer.claim not in (Status.INFEASIBLE, Status.UNBOUNDED):
                terms = float(scaled.problem.row_terms(answer.point.x).max())
                is_in_scale = terms <= VERY_BADLY_SCALED and scaled.rescalings <= 1
                is_converging = is_unfinished and solver.pauses and is_in_scale
                candidate = self._optimality.test(scaled, answer.point, solver.name, is_converging)
            self._record(scaled, solver, answer, candidate)

            if candidate and candidate.is_optimal:
                return candidate.outcome(Status.OPTIMAL)
            if candidate and candidate.better_scaling:
                return candidate
            if solver.is_slow and (fallback := self._optimality.accept_fallback()):
                return fallback.outcome(Status.OPTIMAL)
            if (found := self._claims.verify(scaled, answer, solver.name)) is not None:
                return found
            if answer.claim is Status.TIME_LIMIT:
                return self._stopped(answer.claim)
            if limit := self._settings.limit_reached(solver, answer):
                return self._stopped(limit)
            if self._optimality.failed_recomputations >= MAX_FAILED_RECOMPUTATIONS:
                return self._stopped(Status.INACCURATE)
            has_stalled = not is_unfinished or spent >= STALL_ITERATIONS * 4**scaled.rescalings
            # A rescaling discards the weights that a paused solver has fitted. But a `gap` needs
            # lower bounds on the way, which only a problem that is in scale gives.
            leeway = 1.0 if self._settings.gap else solver.own_scaling
            if candidate and _needs_rescaling(
                scaled, candidate.residuals, terms, has_stalled, leeway
            ):
                return candidate
            # `excess` is the factor by which the residuals miss their tolerances.
            # Ask for at least one more digit, and for two if there is no point to go by.
            if not solver.try_harder(answer, max(candidate.excess, 10) if candidate else 100):
                break
        # Rescaling goes on only while it helps. Without an objective, the residuals of two
        # scalings do not show whether it has.
        may_help = candidate is self._optimality.best or not self._problem.has_objective
        return candidate if may_help or not scaled.rescalings else None

    def _solve_once(self, scaled: ScaledProblem, purpose: str) -> Point | None:
        """Run the present solver in another scaling, with no check and no rescaling.

        A solver that pauses gets about as many iterations as it has had so far. This run only
        cross-checks a point, and might otherwise take far longer than the solve.
        """
        if not scaled.problem.is_finite:
            return None
        solver = type(self._solver)(scaled.problem, self._solver.settings, self._settings.tee, None)
        # `spent` counts iterations. It may grow again by what this problem has taken so far.
        budget = 2 * self._settings.spent[solver.name] - self._spent_before[solver.name]
        for _ in range(solver.max_runs):
            answer = self._settings.run(solver)
            self._log.append(
                f"{solver.name}: {answer.detail} after {answer.iterations} iterations {purpose}"
            )
            is_paused = answer.claim is Status.ITERATION_LIMIT and solver.pauses
            is_affordable = self._settings.spent[solver.name] < budget
            if not (is_paused and is_affordable and solver.try_harder(answer, 1)):
                break
        return None if answer.claim in (Status.INFEASIBLE, Status.UNBOUNDED) else answer.point

    def _solve_auxiliary(self, problem: ConicProblem, check: Check, sought: str) -> Outcome:
        """Solve a problem that verifies a claim, from the start. `sought` is for the log."""
        if self._depth >= MAX_DEPTH:
            return Outcome(Status.FAILED, self._backend)
        outcome = _solve(problem, self._settings, check, self._log, None, self._depth + 1)
        ending = "success" if outcome.status is Status.OPTIMAL else outcome.status.value
        self._log.append(f"the search for {sought} ended as {ending}")
        return outcome

    def _stopped(self, status: Status) -> Outcome:
        """Return the outcome of a solve that ends early, with the best point if there is one."""
        best = self._optimality.best
        return best.outcome(status) if best else Outcome(status, self._backend)

    def _record(
        self, scaled: ScaledProblem, solver: Adapter, answer: Answer, candidate: TestedPoint | None
    ) -> None:
        """Add the line for one run to the log."""
        line = f"{solver.name}: {answer.detail} after {answer.iterations} iterations"
        if scaled.rescalings:
            line += f" in rescaling {scaled.rescalings}"
        if candidate:
            line += f"; {candidate.residuals}"
        if candidate and candidate.objection:
            line += f"; {candidate.objection}"
        self._log.append(line)
        self._settings.say(line)
        logger.debug(line)


def _needs_rescaling(
    scaled: ScaledProblem, found: Residuals, terms: float, has_stalled: bool, leeway: float
) -> bool:
    """Say whether the scaled rows' `terms` are far above one, or the objective is far below.

    Until it stalls, the solver is trusted to make up for a factor of `leeway` by itself.
    """
    factor = max(terms, 1 / max(found.largest_size * scaled.objective, UNDERFLOW))
    # An early iterate can be far from the solution's sizes.
    shows_sizes = max(found.primal, found.dual) <= USABLE_RESIDUAL and found.objective <= 1
    is_hopeless = shows_sizes and factor > leeway * VERY_BADLY_SCALED
    return is_hopeless or (has_stalled and factor > BADLY_SCALED)


def _objective_outgrows(scaled: ScaledProblem, found: Residuals) -> bool:
    """Say whether the scaled objective of a model with specifications is still far above one."""
    is_far = VERY_BADLY_SCALED < found.size * scaled.objective < math.inf
    return is_far and bool(scaled.original.prescaled.any())


def _padded(problem: ConicProblem) -> ConicProblem:
    """Add a last variable, and a first row that holds it at zero: solvers reject an empty A."""
    n = len(problem.c)
    embedding = sparse.eye_array(n, n + 1, format="csr")
    problem = replace(
        problem, A=problem.A @ embedding, F=problem.F @ embedding, c=np.append(problem.c, 0)
    )
    return problem.with_equalities(sparse.eye_array(1, n + 1, k=n), np.zeros(1))


@dataclass(frozen=True)
class _PaddedCheck(Check):
    """A problem's check, for the points of its `_padded` form."""

    unpadded: Check

    def failure(self, x: Vector) -> str | None:
        return self.unpadded.failure(x[:-1])
