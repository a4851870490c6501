"""Settling a solver's claim that a problem is infeasible or unbounded, by simpler problems."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_mjls.backends.adapters.base import Answer, Status
from pyomo_mjls.backends.standard_form import ConicProblem, Mask, Vector
from pyomo_mjls.solvers.continuous import certificates
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem

Ask = Callable[[ConicProblem, Check, str], Outcome]
"""Solves a problem under a check. The text says what is being looked for."""


class SecondLook:
    """Looks into the claims made of one problem, and remembers what it has found."""

    def __init__(self, first: ScaledProblem, check: Check, ask: Ask) -> None:
        self._first = first
        self._problem = first.original
        self._check = check
        self._ask = ask
        self._relaxations: dict[bytes, Outcome] = {}

    def at(self, scaled: ScaledProblem, answer: Answer, solver: str) -> Outcome | Vector | None:
        """Return the verdict on an answer's certificate, or else a point that it overlooked."""
        if answer.claim is Status.UNBOUNDED and self._problem.has_objective:
            if self.unboundedness is not None or answer.x is None:
                return self.unboundedness
            step = certificates.end_of_ray(scaled.problem, answer.x)
            return scaled.origin + scaled.step(step)

        # A run that stalls often ends on a valid certificate, whatever it claims.
        y = answer.y
        is_claimed = answer.claim is Status.INFEASIBLE
        if y is None or (not is_claimed and certificates.certificate(scaled, y) is None):
            return None
        rows = certificates.conflicting_rows(scaled.problem, y)
        if (proof := certificates.certificate(scaled, y, rows)) is not None:
            x = self._counterexample(scaled, proof, rows)
            return Outcome(Status.INFEASIBLE, solver, certificate=proof) if x is None else x
        if rows.all() and not self._problem.has_objective:
            return None
        relaxed = self._relaxation(rows)
        if relaxed.status is Status.OPTIMAL and relaxed.point is not None:
            return relaxed.point.x
        return relaxed if relaxed.status is Status.INFEASIBLE else None

    def infeasibility(self) -> Outcome | None:
        """Return the verdict if the rows that cannot give way have no point in common."""
        relaxed = self._relaxation(certificates.conflicting_rows(self._problem))
        return relaxed if relaxed.status is Status.INFEASIBLE else None

    @cached_property
    def unboundedness(self) -> Outcome | None:
        """The verdict if there is a ray, which proves nothing without a point to start from."""
        ray = self._ask(certificates.ray_problem(self._first.problem), Check(), "a ray")
        if ray.status is not Status.OPTIMAL or ray.point is None:
            return None
        if not certificates.is_ray(self._first.problem, ray.point.x):
            return None
        found = self._ask(self._problem.without_objective(), self._check, "any feasible point")
        if found.status is Status.INFEASIBLE:
            return found
        is_feasible = found.status is Status.OPTIMAL
        return Outcome(
            Status.UNBOUNDED if is_feasible else Status.INFEASIBLE_OR_UNBOUNDED, found.backend
        )

    def _counterexample(self, scaled: ScaledProblem, y: Vector, rows: Mask) -> Vector | None:
        """Return a point that a certificate should rule out and does not."""
        for found in self._relaxations.values():
            point = found.point if found.status is Status.OPTIMAL else None
            if point and not y @ self._problem.values(point.x) <= -0.5:
                return point.x
        return certificates.counterexample(scaled, rows)

    def _relaxation(self, kept: Mask) -> Outcome:
        """Look for any point that meets these rows."""
        if kept.tobytes() not in self._relaxations:
            problem, rows = self._problem.without_objective().restricted(kept)
            outcome = self._ask(problem, Check(), "a point within the constraints in conflict")
            if outcome.certificate is not None:
                y = np.zeros(len(kept))
                y[rows] = outcome.certificate
                outcome = replace(outcome, certificate=y)
            self._relaxations[kept.tobytes()] = outcome
        return self._relaxations[kept.tobytes()]
