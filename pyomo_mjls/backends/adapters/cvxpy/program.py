"""The standard form as a CVXPY problem, with one constraint for each cone."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, matrix_order, packing
from pyomo_mjls.backends.standard_form import Cones, ConicProblem, Vector


class Program:
    """The CVXPY problem `stated` for min f(x) = ½‖F x‖² + c'x subject to A x + b ∈ cones."""

    def __init__(self, problem: ConicProblem) -> None:
        import cvxpy

        self._cones = problem.cones
        self._x = x = cvxpy.Variable(len(problem.c))
        cost = problem.c @ x + (cvxpy.sum_squares(problem.F @ x) / 2 if problem.F.nnz else 0)
        self._constraints = [
            _in_cone(kind, problem.A[rows] @ x + problem.b[rows]) for kind, rows in problem.cones
        ]
        self.stated = cvxpy.Problem(cvxpy.Minimize(cost), self._constraints)

    def variables(self, solution: Any) -> Vector | None:
        """Return x from one of CVXPY's solutions, if it has one."""
        return (solution.primal_vars or {}).get(self._x.id)

    def multipliers(self, solution: Any) -> Vector | None:
        """Return y, with A'y = ∇f, or None unless the solution has a whole dual for each cone."""
        parts = []
        for (kind, rows), constraint in zip(self._cones, self._constraints, strict=True):
            if (dual := (solution.dual_vars or {}).get(constraint.id)) is None:
                return None
            if (flat := np.ravel(dual)).size != constraint.size:
                return None
            if kind is Cone.SEMIDEFINITE:
                flat = _unpacking(rows.stop - rows.start).T @ flat
            # For an equality, CVXPY's dual has the opposite sign.
            parts.append(-flat if kind is Cone.ZERO else flat)
        # `_in_cone` stated each rotated cone as a second-order one. The same map leads back.
        return self._cones.unrotation() @ np.concatenate(parts)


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
