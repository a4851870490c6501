"""Verifying a solver's claim that min f(x) subject to A x + b ∈ K is infeasible or unbounded.

A badly scaled problem draws such claims falsely, so `attempts` brings each one here. It is tested
by `certificates` and by auxiliary problems with no objective:

- infeasible: does the solver's certificate hold? If not, is there a point in the *relaxation* to
  those rows that can be part of a conflict?
- unbounded: is there a ray along which f decreases, and a feasible point to start it from?

A false claim often yields a point that the solver overlooked, at which the problem is rescaled.
"""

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

SolveAuxiliary = Callable[[ConicProblem, Check, str], Outcome]
"""Solves a problem under a check. The text, for the log, says what is being looked for."""


class ClaimVerifier:
    """Verifies the claims made of one problem, given in `first`, the scaling fitted to its data.

    Each auxiliary problem is solved only once. `check` is the model's own test of a feasible point,
    and a plain ``Check()`` accepts every point.
    """

    def __init__(self, first: ScaledProblem, check: Check, solve: SolveAuxiliary) -> None:
        self._first = first
        self._problem = first.original
        self._check = check
        self._solve = solve
        self._relaxations: dict[bytes, Outcome] = {}  # by the mask of the rows that are kept

    def verify(self, scaled: ScaledProblem, answer: Answer, solver: str) -> Outcome | Vector | None:
        """Test an answer to the scaled problem for infeasibility and unboundedness.

        Returns
        -------
        found
            The verdict; or an x of the original problem that the solver overlooked; or None if the
            answer shows neither.
        """
        if answer.claim is Status.UNBOUNDED and self._problem.has_objective:
            if self.unboundedness is not None or answer.x is None:
                return self.unboundedness
            # No true ray was found. The optimum may lie where the solver's ray ends: return that x.
            return scaled.origin + scaled.step(certificates.end_of_ray(scaled.problem, answer.x))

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
            return None  # the relaxation would be this very problem
        relaxed = self._relaxation(rows)
        if relaxed.status is Status.OPTIMAL and relaxed.point is not None:
            return relaxed.point.x
        return relaxed if relaxed.status is Status.INFEASIBLE else None

    def infeasibility(self) -> Outcome | None:
        """Return the verdict if the relaxation is infeasible. It needs no solver's claim."""
        relaxed = self._relaxation(certificates.conflicting_rows(self._problem))
        return relaxed if relaxed.status is Status.INFEASIBLE else None

    @cached_property
    def unboundedness(self) -> Outcome | None:
        """The verdict if a ray of descent is found, or else None.

        It is unbounded if a feasible point is found too, infeasible if there is proved to be none,
        and otherwise "infeasible or unbounded".
        """
        ray = self._solve(certificates.ray_problem(self._first.problem), Check(), "a ray")
        if ray.status is not Status.OPTIMAL or ray.point is None:
            return None
        if not certificates.is_ray(self._first.problem, ray.point.x):
            return None
        # A ray proves nothing without a point to start from.
        found = self._solve(self._problem.without_objective(), self._check, "any feasible point")
        if found.status is Status.INFEASIBLE:
            return found
        is_feasible = found.status is Status.OPTIMAL
        return Outcome(
            Status.UNBOUNDED if is_feasible else Status.INFEASIBLE_OR_UNBOUNDED, found.backend
        )

    def _counterexample(self, scaled: ScaledProblem, y: Vector, rows: Mask) -> Vector | None:
        """Return a point that the certificate y on these rows should rule out, and does not.

        An exact certificate has y'(A x + b) = -1 for every x. So a solution of an earlier
        relaxation refutes y if it gives more than -½. Failing that, a point is sought by projection
        on the rows. The result is None if y stands.
        """
        for found in self._relaxations.values():
            point = found.point if found.status is Status.OPTIMAL else None
            if point and not y @ self._problem.values(point.x) <= -0.5:
                return point.x
        return certificates.counterexample(scaled, rows)

    def _relaxation(self, kept: Mask) -> Outcome:
        """Look for any point that meets these rows. A certificate gets zeros for the others."""
        if kept.tobytes() not in self._relaxations:
            problem, rows = self._problem.without_objective().restricted(kept)
            outcome = self._solve(problem, Check(), "a point within the constraints in conflict")
            if outcome.certificate is not None:
                y = np.zeros(len(kept))
                y[rows] = outcome.certificate
                outcome = replace(outcome, certificate=y)
            self._relaxations[kept.tobytes()] = outcome
        return self._relaxations[kept.tobytes()]
