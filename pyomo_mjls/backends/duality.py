"""The problems whose solutions are multipliers, for a solver that gives none or poor ones.

For min f(x) = ½‖F x‖² + c'x subject to A x + b ∈ K, multipliers y prove a feasible x optimal if

    y ∈ K*,    A'y = ∇f(x),    y'(A x + b) = 0.

Each problem here has the same kinds of cones as the given one, since all but the zero cone are
their own duals. So a solver that takes the one takes the others. Their last variables are y.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem, Point, Vector


def optimality_error(problem: ConicProblem, point: Point) -> float:
    """Return by how much the multipliers, moved into K*, miss the two equations above.

    Each is taken over its terms, which count as at least one: the problem should be scaled.
    """
    y = project(problem.cones, point.y, dual=True)
    gradient = problem.gradient(point.x)
    terms = problem.magnitudes.T @ abs(y) + abs(gradient)
    stationarity = abs(gradient - problem.A.T @ y) / np.maximum(terms, 1)
    gap = abs(y @ problem.values(point.x)) / max(problem.objective_terms(point.x), 1)
    return float(max(stationarity.max(), gap))


def dual_problem(problem: ConicProblem) -> ConicProblem:
    """Return the dual of a problem without squares: min b'y subject to A'y = c and y ∈ K*."""
    return _over_multipliers(problem, problem.b).with_equalities(problem.A.T, -problem.c)


def primal_dual_problem(problem: ConicProblem) -> ConicProblem:
    """Return the problem of the least duality gap, over (x, y):

        min ‖F x‖² + c'x + b'y    subject to    A'y = F'F x + c,    A x + b ∈ K,    y ∈ K*.

    Where f has squares, a solver finds x only to the square root of its tolerance. So the y of a
    separate solve would not fit that x, while here A'y = ∇f(x) is a linear constraint.
    """
    dual = _over_multipliers(problem, problem.b)
    one, other = problem.cones, dual.cones
    cones = replace(
        one,
        nonnegative=2 * one.nonnegative,
        second_order=2 * one.second_order,
        rotated=2 * one.rotated,
        semidefinite=2 * one.semidefinite,
    )
    order = np.argsort(np.append(one.kinds, other.kinds), kind="stable")
    n_multipliers = len(problem.b)
    both = ConicProblem(
        A=sparse.csr_array(sparse.block_diag([problem.A, dual.A], "csr"))[order],
        b=np.append(problem.b, dual.b)[order],
        cones=cones,
        c=np.append(problem.c, problem.b),
        F=sparse.csr_array(
            sparse.hstack(
                [np.sqrt(2) * problem.F, sparse.csr_array((problem.F.shape[0], n_multipliers))]
            )
        ),
        constant=0.0,
        prescaled=np.zeros(len(order), dtype=bool),
    )
    return both.with_equalities(sparse.hstack([-problem.F.T @ problem.F, problem.A.T]), -problem.c)


def farkas_problem(problem: ConicProblem) -> ConicProblem:
    """Return the problem of finding a certificate of infeasibility: y ∈ K*, A'y = 0, b'y = -1."""
    rows = sparse.vstack([problem.A.T, sparse.csr_array(problem.b[None])])
    offset = np.append(np.zeros(len(problem.c)), 1.0)
    return _over_multipliers(problem, np.zeros(len(problem.b))).with_equalities(rows, offset)


def _over_multipliers(problem: ConicProblem, cost: Vector) -> ConicProblem:
    """Return the problem min cost'y subject to y ∈ K*. The multipliers of equalities are free."""
    n_rows = len(problem.b)
    n_bound = n_rows - problem.cones.zero
    return ConicProblem(
        A=sparse.eye_array(n_rows, format="csr")[problem.cones.zero :],
        b=np.zeros(n_bound),
        cones=replace(problem.cones, zero=0),
        c=cost,
        F=sparse.csr_array((0, n_rows)),
        constant=0.0,
        prescaled=np.zeros(n_bound, dtype=bool),
    )
