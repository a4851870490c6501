"""HiGHS, as SciPy ships it: linear programs only, whose vertices it finds to round-off."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy.optimize import linprog

from pyomo_mjls.backends.adapters.base import Adapter, Answer, Status, UnsuitableSolverError
from pyomo_mjls.backends.interrupts import interruptible
from pyomo_mjls.backends.standard_form import Vector

_CLAIMS = {0: Status.OPTIMAL, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}
_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_OPTIONS = {*_TOLERANCES, "ipm_optimality_tolerance", "maxiter", "presolve"}


def claim_of(result: Any) -> Status:
    """Return what a result of ``linprog`` or ``milp`` claims."""
    if result.status == 1:
        is_time = "time limit" in result.message.lower()
        return Status.TIME_LIMIT if is_time else Status.ITERATION_LIMIT
    # SciPy gives a model that HiGHS rejects the status of an infeasible one.
    if "model error" in result.message.lower():
        return Status.FAILED
    return _CLAIMS.get(result.status, Status.FAILED)


class Highs(Adapter):
    """HiGHS through ``scipy.optimize.linprog``."""

    name = "highs"
    iteration_options = ("maxiter",)
    time_options = ("time_limit",)

    @classmethod
    def available(cls) -> bool:
        return True

    @classmethod
    def version(cls) -> str:
        return scipy.__version__

    @classmethod
    def accepts(cls, option: str) -> bool:
        return option in _OPTIONS

    def solve(self, seconds: float) -> Answer:
        problem = self.problem
        A = problem.A
        b = problem.b
        zero = problem.cones.zero
        if problem.cones.linear < len(b) or problem.F.nnz:
            raise UnsuitableSolverError(
                "HiGHS takes only linear models, and this one has a cone or a quadratic "
                "objective. Use 'mjls' without naming a solver."
            )
        result = self._run(seconds, problem.c, -A[zero:], b[zero:], A[:zero], -b[:zero])
        claim = claim_of(result)
        x = None
        y = None
        if claim is Status.OPTIMAL:
            x = result.x
            y = np.concatenate([result.eqlin.marginals, -result.ineqlin.marginals])
        elif claim is Status.INFEASIBLE:
            y = self._certificate(seconds)
        return Answer(claim, claim.value if result.status < 4 else result.message, result.nit, x, y)

    def _certificate(self, seconds: float) -> Vector | None:
        """Find y in the dual cones with A'y = 0 and b'y < 0, since SciPy does not pass it on."""
        A = self.problem.A
        b = self.problem.b
        lower = np.where(np.arange(len(b)) < self.problem.cones.zero, -1.0, 0.0)
        bounds = np.column_stack([lower, np.ones(len(b))])
        return self._run(seconds, b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=bounds).x

    def _run(self, seconds: float, *program: Any, bounds: Any = (None, None), **rows: Any) -> Any:
        options = {
            **_TOLERANCES,
            "disp": self.tee,
            **self.limited_settings(),
            "time_limit": seconds,
        }
        return interruptible(
            partial(linprog, *program, **rows, bounds=bounds, options=options), abandon=True
        )
