"""HiGHS, as SciPy ships it: linear programs only, whose vertices it finds to round-off.

The standard form is min c'x subject to A x + b ∈ cones, with the equalities first and then the rows
that are at least zero. ``linprog`` takes the inequalities as -A x ≤ b, so their multipliers come
back with the opposite sign.
"""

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
"""By SciPy's status. Of the others, 1 is a limit and 4 is any other trouble."""

_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
"""Tighter than HiGHS's 1e-7, since the point must then pass a check to round-off."""

_SIMPLEX_NONZEROS = 2e4
"""With more non-zeros, the rows of specifications are solved faster by the interior-point method.

Its crossover still ends on a vertex.
"""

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
        A = self.problem.A
        b = self.problem.b
        zero = self.problem.cones.zero  # the number of equalities
        if self.problem.cones.linear < len(b) or self.problem.F.nnz:
            raise UnsuitableSolverError(
                "HiGHS takes only linear models, and this one has a cone or a quadratic "
                "objective. Use 'mjls' without naming a solver."
            )
        result = self._run(
            seconds, self.problem.c, A_ub=-A[zero:], b_ub=b[zero:], A_eq=A[:zero], b_eq=-b[:zero]
        )
        claim = claim_of(result)
        detail = claim.value if result.status < 4 else result.message
        if claim is Status.OPTIMAL:
            y = np.concatenate([result.eqlin.marginals, -result.ineqlin.marginals])
            return Answer(claim, detail, result.nit, result.x, y)
        certificate = self._certificate(seconds) if claim is Status.INFEASIBLE else None
        return Answer(claim, detail, result.nit, y=certificate)

    def _certificate(self, seconds: float) -> Vector | None:
        """Find a certificate of infeasibility, since SciPy does not pass on that of HiGHS.

        It minimises b'y over the y in the dual cones with A'y = 0 and |y| ≤ 1. A negative
        minimum proves that no x is feasible.
        """
        problem = self.problem
        bounds = np.where(problem.is_equality[:, None], (-1.0, 1.0), (0.0, 1.0))
        return self._run(
            seconds, problem.b, bounds, A_eq=problem.A.T, b_eq=np.zeros(len(problem.c))
        ).x

    def _run(self, seconds: float, c: Vector, bounds: Any = (None, None), **rows: Any) -> Any:
        """Call ``linprog``, with free variables unless there are bounds. Ctrl-C abandons it."""
        options = {
            **_TOLERANCES,
            "disp": self.tee,
            **self.limited_settings(),
            "time_limit": seconds,
        }
        is_large = self.problem.prescaled.any() and self.problem.A.nnz > _SIMPLEX_NONZEROS
        method = "highs-ipm" if is_large else "highs"
        run = partial(linprog, c, **rows, bounds=bounds, method=method, options=options)
        return interruptible(run, abandon=True)
