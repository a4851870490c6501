"""Any conic solver that CVXPY can reach. The option ``solver`` names it."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import (
    Accuracy,
    Adapter,
    Answer,
    Status,
    UnsuitableSolverError,
    usable,
)
from pyomo_mjls.backends.cones import Cone, matrix_order, packing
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

# CVXPY has no common names for tolerances or time limits.
_SETTINGS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"static_regularization_constant": 1e-7},
    # Its default factorisation fails when rows or columns are dependent.
    "CVXOPT": {"abstol": 1e-8, "reltol": 1e-8, "feastol": 1e-8, "kktsolver": "robust"},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8},
}
_TIME_LIMITS = {
    "CLARABEL": "time_limit",
    "COPT": "TimeLimit",
    "GUROBI": "TimeLimit",
    "HIGHS": "time_limit",
    "SCS": "time_limit_secs",
}


class Cvxpy(Adapter):
    """A solver behind CVXPY, which is Clarabel unless another is named."""

    name = "cvxpy"
    accuracy = Accuracy(objective=1e-5, residual=1e-5, certificate=1e-6)
    iteration_options = ("max_iter", "max_iters", "maxiters")

    @classmethod
    def accepts(cls, option: str) -> bool:
        return True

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
        constraints = self._constraints(x, problem.b)
        claim, detail, iterations = self._run(cost, constraints, seconds)
        if claim in (Status.OPTIMAL, Status.INACCURATE, Status.ITERATION_LIMIT):
            return Answer(claim, detail, iterations, _value(x), self._multipliers(constraints))

        # CVXPY does not pass on every solver's certificates, so each is found as a solution.
        ray = certificate = None
        if claim is not Status.UNBOUNDED:
            y = cvxpy.Variable(len(problem.b))
            in_cones = [_within(k, y[rows]) for k, rows in problem.cones if k is not Cone.ZERO]
            balance = [problem.A.T @ y == 0, problem.b @ y == -1]
            self._run(0, in_cones + balance, seconds)
            certificate = _value(y)
        if claim is not Status.INFEASIBLE and certificate is None:
            descent = [problem.c @ x == -1, *([problem.F @ x == 0] if problem.F.nnz else [])]
            self._run(0, self._constraints(x, 0 * problem.b) + descent, seconds)
            ray = _value(x)
        return Answer(claim, detail, iterations, ray, certificate)

    def _constraints(self, x: Any, b: Vector) -> list[Any]:
        A = self.problem.A
        return [_within(kind, A[rows] @ x + b[rows]) for kind, rows in self.problem.cones]

    def _run(self, cost: Any, constraints: list[Any], seconds: float) -> tuple[Status, str, int]:
        import cvxpy

        solver = str(self.settings.get("solver", "CLARABEL")).upper()
        settings = {"verbose": self.tee, **_SETTINGS.get(solver, {}), **self.settings}
        settings["solver"] = solver
        if solver in _TIME_LIMITS and seconds < math.inf:
            settings[_TIME_LIMITS[solver]] = seconds
        program = cvxpy.Problem(cvxpy.Minimize(cost), constraints)
        try:
            program.get_problem_data(solver)
        except cvxpy.SolverError as error:
            raise UnsuitableSolverError(
                f"CVXPY's solver {solver} cannot take this model ({error}). Choose another with "
                f"solver=; these are installed: {', '.join(self.solvers())}."
            ) from error
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Solution may be inaccurate|\s*The problem is")
                program.solve(**settings)
        except BaseException as error:
            is_numerical = isinstance(error, cvxpy.SolverError | ArithmeticError)
            if not is_numerical and type(error).__name__ != "PanicException":
                raise
            return Status.FAILED, f"{solver} failed", 0
        claim = _CLAIMS.get(program.status, Status.FAILED)
        return claim, f"{solver} {program.status}", int(program.solver_stats.num_iters or 0)

    def _multipliers(self, constraints: list[Any]) -> Vector | None:
        parts = []
        for (kind, rows), constraint in zip(self.problem.cones, constraints, strict=True):
            dual, size = constraint.dual_value, rows.stop - rows.start
            if dual is None:
                return None
            # The dual of a second-order cone comes as a list of its head and its tail.
            flat = np.concatenate(dual if isinstance(dual, list) else [dual], axis=None)
            if kind is Cone.SEMIDEFINITE:
                flat = _unpacking(size).T @ flat
            parts.append(-flat if kind is Cone.ZERO else flat)
        return usable(self.problem.cones.unrotation() @ np.concatenate(parts))


def _within(kind: Cone, vector: Any) -> Any:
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
    """Return the map from a packed symmetric matrix to all of its entries."""
    order = matrix_order(size)
    i, j, weights = packing(order)
    halves = np.tile(np.where(i == j, 0.5, 1 / weights), 2)
    entries = np.concatenate([i * order + j, j * order + i])
    return sparse.csr_array((halves, (entries, np.tile(np.arange(size), 2))), (order**2, size))


def _value(variable: Any) -> Vector | None:
    return None if variable.value is None else usable(variable.value)
