"""Any conic solver that CVXPY can reach. The option ``solver`` names it.

The standard form, min f(x) = ½‖F x‖² + c'x subject to A x + b ∈ cones, becomes a CVXPY problem with
one constraint for each cone. CVXPY is optional, and so is imported only where it is used.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import (
    Adapter,
    Answer,
    Status,
    UnsuitableSolverError,
)
from pyomo_mjls.backends.adapters.clarabel import Clarabel
from pyomo_mjls.backends.adapters.scs import Scs
from pyomo_mjls.backends.cones import Cone, matrix_order, packing
from pyomo_mjls.backends.interrupts import interruptible
from pyomo_mjls.backends.standard_form import Cones, Vector

_CLAIMS = {
    "optimal": Status.OPTIMAL,
    "optimal_inaccurate": Status.INACCURATE,
    "infeasible": Status.INFEASIBLE,
    "infeasible_inaccurate": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "unbounded_inaccurate": Status.UNBOUNDED,
    "infeasible_or_unbounded": Status.INFEASIBLE_OR_UNBOUNDED,
    "user_limit": Status.ITERATION_LIMIT,
}

_SETTINGS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"static_regularization_constant": 1e-7},
    # CVXOPT's default factorisation fails when rows or columns are dependent.
    "CVXOPT": {"abstol": 1e-8, "reltol": 1e-8, "feastol": 1e-8, "kktsolver": "robust"},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8},
}
"""Default settings for each solver, since CVXPY has no common names for tolerances."""

_CVXPY_OPTIONS = (
    *("solver", "verbose", "solver_verbose", "warm_start", "canon_backend", "ignore_dpp"),
    *("use_quad_obj", "accept_unknown", "eps"),
)
"""The options that CVXPY reads itself, whatever the solver."""

_CVXOPT_OPTIONS = (
    *("max_iters", "maxiters", "abstol", "reltol", "feastol", "refinement", "kktsolver"),
    "show_progress",
)
_TIME_LIMITS = {
    "CLARABEL": "time_limit",
    "COPT": "TimeLimit",
    "GUROBI": "TimeLimit",
    "HIGHS": "time_limit",
    "SCS": "time_limit_secs",
}
"""The name of each solver's option for a limit in seconds."""

_LEAST_SECONDS = 1e-6
"""The limit that is passed once the time is up. Zero could be taken for no limit."""


class Cvxpy(Adapter):
    """A solver behind CVXPY, which is Clarabel unless another is named."""

    name = "cvxpy"
    iteration_options = ("max_iter", "max_iters", "maxiters")
    time_options = tuple(set(_TIME_LIMITS.values()))

    @classmethod
    def accepts(cls, option: str) -> bool:
        return True  # the options depend on the solver, so `_check_options` tests them in each run

    @classmethod
    def solvers(cls) -> list[str]:
        """Return the names of the solvers that CVXPY finds installed."""
        import cvxpy

        return cvxpy.installed_solvers()

    def solve(self, seconds: float) -> Answer:
        import cvxpy

        problem = self.problem
        x = cvxpy.Variable(len(problem.c))
        cost = problem.c @ x + (cvxpy.sum_squares(problem.F @ x) / 2 if problem.F.nnz else 0)
        deadline = time.monotonic() + seconds
        constraints = [
            _in_cone(kind, problem.A[rows] @ x + problem.b[rows]) for kind, rows in problem.cones
        ]
        claim, detail, iterations = self._run(cost, constraints, deadline)
        if claim in (Status.OPTIMAL, Status.INACCURATE, Status.ITERATION_LIMIT):
            return Answer(claim, detail, iterations, _value(x), self._multipliers(constraints))

        # CVXPY does not pass on every solver's certificate, so a second problem finds one:
        # y in the dual cones, with A'y = 0 and b'y = -1.
        if claim in (Status.INFEASIBLE, Status.INFEASIBLE_OR_UNBOUNDED):
            y = cvxpy.Variable(len(problem.b))
            in_cones = [_in_cone(k, y[rows]) for k, rows in problem.cones if k is not Cone.ZERO]
            self.iterations_left = max(self.iterations_left - iterations, 1)
            farkas = [problem.A.T @ y == 0, problem.b @ y == -1]
            iterations += self._run(0, in_cones + farkas, deadline)[2]
            if y.value is not None:
                return Answer(Status.INFEASIBLE, detail, iterations, None, _value(y))
        # If no certificate of infeasibility was found, "infeasible or unbounded" means unbounded.
        is_either = claim is Status.INFEASIBLE_OR_UNBOUNDED
        return Answer(Status.UNBOUNDED if is_either else claim, detail, iterations)

    def _run(self, cost: Any, constraints: list[Any], deadline: float) -> tuple[Status, str, int]:
        """Solve a CVXPY problem, and return the claim, the solver's words and the iterations."""
        import cvxpy

        solver = str(self.settings.get("solver", "CLARABEL")).upper()
        _check_options(solver, self.settings)
        settings = {
            "verbose": self.tee,
            **_SETTINGS.get(solver, {}),
            **self.limited_settings(),
            "solver": solver,
        }
        if solver in _TIME_LIMITS and deadline < math.inf:
            settings[_TIME_LIMITS[solver]] = max(deadline - time.monotonic(), _LEAST_SECONDS)
        # A solver that does not count its iterations is taken to use all that it was allowed.
        uncounted = int(self.iterations_left) if self.iterations_left < math.inf else 0
        program = cvxpy.Problem(cvxpy.Minimize(cost), constraints)
        try:
            program.get_problem_data(solver)  # only to raise if the solver is missing or unsuitable
        except cvxpy.SolverError as error:
            raise UnsuitableSolverError(
                f"CVXPY's solver {solver} cannot take this model ({error}). Choose another with "
                f"solver=; these are installed: {', '.join(self.solvers())}."
            ) from error
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Solution may be inaccurate|\s*The problem is")
                if solver == "CVXOPT":  # its iterations are in Python, so Ctrl-C works as it is
                    program.solve(**settings)
                else:  # SCS stops at Ctrl-C, and any other solver is left to finish in its thread
                    interruptible(lambda: program.solve(**settings), abandon=solver != "SCS")
        except BaseException as error:
            is_numerical = isinstance(error, cvxpy.SolverError | ArithmeticError)
            # A panic in Rust is no Exception, and its class cannot be imported.
            if not is_numerical and type(error).__name__ != "PanicException":
                raise
            return Status.FAILED, f"{solver} failed", uncounted
        claim = _CLAIMS.get(program.status, Status.FAILED)
        return claim, f"{solver} {program.status}", int(program.solver_stats.num_iters or uncounted)

    def _multipliers(self, constraints: list[Any]) -> Vector | None:
        """Return y, with A'y = ∇f, from the duals of the cones, or None if CVXPY lacks one."""
        parts = []
        for (kind, rows), constraint in zip(self.problem.cones, constraints, strict=True):
            if (dual := constraint.dual_value) is None:
                return None
            # The dual of a second-order cone comes as a list of its head and its tail.
            flat = np.concatenate(dual if isinstance(dual, list) else [dual], axis=None)
            if kind is Cone.SEMIDEFINITE:
                flat = _unpacking(rows.stop - rows.start).T @ flat
            # For an equality, CVXPY's dual has the opposite sign.
            parts.append(-flat if kind is Cone.ZERO else flat)
        # `_in_cone` stated each rotated cone as a second-order one. The same map leads back.
        return self.problem.cones.unrotation() @ np.concatenate(parts)


def _check_options(solver: str, options: Mapping[str, Any]) -> None:
    """Refuse an option that Clarabel, SCS or CVXOPT lacks. Other solvers must check their own."""
    known = {"CLARABEL": Clarabel.accepts, "SCS": Scs.accepts, "CVXOPT": _CVXOPT_OPTIONS.count}
    for name in options:
        if solver in known and name not in _CVXPY_OPTIONS and not known[solver](name):
            raise ValueError(
                f"'mjls.cvxpy' got the option '{name}', which {solver} does not have. Check its "
                "spelling in the solver's manual."
            )


def _in_cone(kind: Cone, vector: Any) -> Any:
    """Return CVXPY's constraint that an affine expression lies in a cone of this kind."""
    import cvxpy

    if kind is Cone.ZERO:
        return vector == 0
    if kind is Cone.NONNEGATIVE or vector.size == 1:
        return vector >= 0
    if kind is Cone.SEMIDEFINITE:
        order = matrix_order(vector.size)
        return cvxpy.reshape(_unpacking(vector.size) @ vector, (order, order), order="C") >> 0
    if kind is Cone.ROTATED:
        vector = Cones(rotated=(vector.size,)).unrotation() @ vector
    return cvxpy.SOC(vector[0], vector[1:])


def _unpacking(size: int) -> sparse.csr_array:
    """Return the matrix (order², size) that unpacks a semidefinite cone's rows, as `smat` does.

    It gives the symmetric matrix row by row, and its transpose packs such a matrix, as `svec` does.
    """
    order = matrix_order(size)
    i, j, weights = packing(order)
    # Each packed entry goes to (i, j) and to (j, i), which on the diagonal add up.
    halves = np.tile(np.where(i == j, 0.5, 1 / weights), 2)
    entries = np.concatenate([i * order + j, j * order + i])
    return sparse.csr_array((halves, (entries, np.tile(np.arange(size), 2))), (order**2, size))


def _value(variable: Any) -> Vector | None:
    """Return the value of a CVXPY variable, or None if the solver gave it none."""
    return None if variable.value is None else np.asarray(variable.value, float)
