"""HiGHS: linear programs only, whose vertices it finds to round-off.

The standard form is min c'x subject to A x + b ∈ cones, with the equalities first and then the rows
that are at least zero. HiGHS takes those as bounds on A x, and its multipliers have our signs.
"""

from __future__ import annotations

import importlib.metadata
from collections.abc import Mapping
from typing import Any

import numpy as np
from highspy import HighsModelStatus as ModelStatus

from pyomo_mjls.backends import highs
from pyomo_mjls.backends.adapters.base import Adapter, Answer, Status, UnsuitableSolverError

CLAIMS = {
    ModelStatus.kOptimal: Status.OPTIMAL,
    ModelStatus.kInfeasible: Status.INFEASIBLE,
    ModelStatus.kUnbounded: Status.UNBOUNDED,
    ModelStatus.kUnboundedOrInfeasible: Status.UNBOUNDED,  # the test of that claim tells which
    ModelStatus.kTimeLimit: Status.TIME_LIMIT,
    ModelStatus.kIterationLimit: Status.ITERATION_LIMIT,
    ModelStatus.kSolutionLimit: Status.ITERATION_LIMIT,  # on nodes, too
}
"""What each status claims. Any other is a failure."""

_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
"""Tighter than HiGHS's 1e-7, since the point must then pass a check to round-off."""

_SIMPLEX_NONZEROS = 2e4
"""With more non-zeros, the rows of specifications are solved faster by the interior-point method.

Its crossover still ends on a vertex.
"""

_ITERATION_LIMITS = "simplex_iteration_limit", "ipm_iteration_limit", "pdlp_iteration_limit"

_SCIPY_NAMES = {
    "disp": ("output_flag",),
    "maxiter": _ITERATION_LIMITS,
    "node_limit": ("mip_max_nodes",),
}
"""The options that SciPy spells in its own way, each with those of HiGHS that it sets."""

_OBJECTIVE_VALUES = "objective_bound", "objective_target"


def native(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return options in HiGHS's own spelling, given in that or in SciPy's."""
    own = {
        name: setting
        for option, setting in options.items()
        for name in _SCIPY_NAMES.get(option, [option])
    }
    if own.get("presolve") in (False, True):
        own["presolve"] = "on" if own["presolve"] else "off"
    return own


class Highs(Adapter):
    """HiGHS through highspy."""

    name = "highs"
    iteration_options = ("maxiter", *_ITERATION_LIMITS)
    time_options = ("time_limit",)

    @classmethod
    def available(cls) -> bool:
        return True

    @classmethod
    def version(cls) -> str:
        return importlib.metadata.version("highspy")

    @classmethod
    def accepts(cls, option: str) -> bool:
        return option in _SCIPY_NAMES or highs.default_of(option) is not None

    @classmethod
    def check(cls, options: Mapping[str, Any]) -> None:
        for option, given in options.items():
            if option in _OBJECTIVE_VALUES:
                raise ValueError(
                    f"HiGHS's option '{option}' cannot be used, as HiGHS sees a scaled objective. "
                    "Bound the objective by a constraint, or pass gap=."
                )
            for name, setting in native({option: given}).items():
                if option not in cls.iteration_options and not highs.takes(name, setting):
                    raise ValueError(
                        f"HiGHS's option '{option}' cannot be {given!r}. Its default is "
                        f"{highs.default_of(name)!r}, and HiGHS's manual lists what it may be."
                    )

    def solve(self, seconds: float) -> Answer:
        problem = self.problem
        if problem.cones.linear < len(problem.b) or problem.F.nnz:
            raise UnsuitableSolverError(
                f"HiGHS takes only linear models, and this one has {problem.nonlinear_parts()}. "
                "Use 'mjls' without naming a solver."
            )
        free = np.full(len(problem.c), np.inf)
        is_integer = np.zeros(len(problem.c), dtype=bool)
        program = highs.LinearProgram(
            problem.c, problem.A, problem.b, problem.is_equality, -free, free, is_integer
        )
        is_large = problem.prescaled.any() and problem.A.nnz > _SIMPLEX_NONZEROS
        options = {
            **_TOLERANCES,
            "solver": "ipm" if is_large else "choose",
            **native(self.limited_settings()),
            "time_limit": seconds,
        }
        result = highs.run(program, options, self.tee)
        claim = CLAIMS.get(result.status, Status.FAILED)
        x = result.x if claim is Status.OPTIMAL else None
        y = result.y if claim in (Status.OPTIMAL, Status.INFEASIBLE) else None
        return Answer(claim, result.detail, result.iterations, x, y)
