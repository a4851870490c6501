"""Checking a solver's answer against the scaled problem, whatever the solver says of it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import lsqr

from pyomo_mjls.backends.adapters.base import Accuracy
from pyomo_mjls.backends.cones import Cone, smat, svec
from pyomo_mjls.backends.standard_form import Cones, ConicProblem, Point, Vector
from pyomo_mjls.solvers.continuous.frame import Frame
from pyomo_mjls.solvers.continuous.scaling import SMALL, demanded_size, finest_scale

CANCELLATION = 1e-4
"""An objective that cancels to less than this fraction of its terms is judged at that size."""

MAX_CREDIT = 100.0
"""Without an objective, a row's terms count for at most this multiple of what is left of them."""

REFERENCE_CERTIFICATE = 1e-4
"""The error allowed in a certificate of infeasibility when it is taken back to the first units."""

ZERO_OBJECTIVE = 1e-8
"""An objective below this fraction of its unit may be zero, which has no relative error."""


@dataclass(frozen=True)
class Residuals:
    """How far a point is from optimal. All three are relative.

    Attributes
    ----------
    primal, dual
        The largest violation of a cone, and of stationarity, over the terms summed there.
    objective
        An estimate of the objective's error, over the objective.
    near_zero
        Whether the objective and its error are both negligible in the objective's unit.
    """

    primal: float
    dual: float
    objective: float
    near_zero: bool

    def excess(self, accuracy: Accuracy, *, allow_zero: bool = False) -> float:
        """Return the factor by which the accuracy is missed; at most one if it is met."""
        objective = 0.0 if allow_zero and self.near_zero else self.objective / accuracy.objective
        return max(max(self.primal, self.dual) / accuracy.residual, objective)


def residuals(frame: Frame, point: Point) -> Residuals:
    """Measure a point of the frame's problem."""
    problem, x = frame.problem, point.x
    cones, unit = problem.cones, frame.unit * frame.scaling.objective
    sizes = _row_sizes(frame, x)
    values = (problem.A @ x + problem.b) / sizes
    inside = project(cones, values)
    violation = values - inside
    primal = float(abs(violation).max())
    if not problem.has_objective:
        return Residuals(primal, 0.0, 0.0, near_zero=False)

    weights = project(cones, point.y * sizes, dual=True)
    y = weights / sizes
    imbalance = problem.gradient(x) - problem.A.T @ y
    forces = problem.magnitudes.T @ abs(y) + abs(problem.c) + abs(problem.F.T) @ abs(problem.F @ x)
    dual = float((abs(imbalance) / np.maximum(forces, SMALL)).max())

    # To first order the objective is off by y'(Ax + b), and the dual bound by x'(imbalance).
    error = (
        abs(weights @ inside) + _effect(weights, violation) + _dual_effect(problem, x, imbalance)
    )
    value, cost = abs(problem.objective(x)), problem.objective_terms(x)
    # A large constant must not excuse a poor point, nor cancellation demand more than 16 digits.
    size = max(min(value, max(cost, unit)), CANCELLATION * cost)
    near_zero = min(value, cost) + error <= ZERO_OBJECTIVE * unit
    return Residuals(primal, dual, float(error) / max(float(size), 1e-300), bool(near_zero))


def _row_sizes(frame: Frame, x: Vector) -> Vector:
    """Return the size against which each row's violation is measured."""
    problem = frame.problem
    terms = problem.row_terms(x)
    floor = SMALL * np.minimum(finest_scale(problem, terms), frame.drift.rows)
    if not problem.has_objective:
        # Far enough out, x - y ≥ 1 and x - y ≤ 0 both hold to within their terms. With an
        # objective, the estimate of its error gives such a point away.
        net = np.maximum.reduce([abs(problem.A @ x + problem.b), abs(problem.b), floor])
        is_balance = (problem.b == 0) & (np.arange(len(net)) < problem.cones.zero)
        terms = np.where(is_balance, terms, np.minimum(terms, MAX_CREDIT * net))
    return problem.cones.spread(np.maximum(terms, floor))


def _dual_effect(problem: ConicProblem, x: Vector, imbalance: Vector) -> float:
    """Return how far an imbalance may move the dual bound."""
    effect = _effect(x, imbalance)
    if not problem.F.nnz:
        return effect
    # The part F'v of the imbalance meets the objective's curvature, and costs only ½‖v‖².
    v = lsqr(problem.F.T, imbalance, atol=1e-10, btol=1e-10, iter_lim=200)[0]
    return min(effect, v @ v / 2 + _effect(x, imbalance - problem.F.T @ v))


def _effect(weights: Vector, errors: Vector) -> float:
    """Return the size of ``weights @ errors``, without credit for a lucky cancellation."""
    products = weights * errors
    return max(abs(float(products.sum())), float(np.linalg.norm(products)))


def proves_infeasible(frame: Frame, y: Vector, accuracy: Accuracy) -> bool:
    """Return whether y is a certificate, also in the frame's first units.

    Rescaling at a poor point can put every feasible point out of a certificate's sight.
    """
    if _infeasibility_error(frame.problem, y) > accuracy.certificate:
        return False
    return _infeasibility_error(frame.reference, y * frame.drift.rows) <= REFERENCE_CERTIFICATE


def proves_unbounded(frame: Frame, x: Vector, accuracy: Accuracy) -> bool:
    """Return whether x is a ray of descent, also in the frame's first units."""
    if _unboundedness_error(frame.problem, x) > accuracy.certificate:
        return False
    return _unboundedness_error(frame.reference, x * frame.drift.columns) <= accuracy.certificate


def _infeasibility_error(problem: ConicProblem, y: Vector) -> float:
    """Return how far y is from proving that no point is feasible.

    A proof is y in the dual cones with A'y = 0 and b'y < 0. An error e still proves that any
    feasible point has a norm above 1/e, in units of the largest solution that the data suggest.
    """
    y = project(problem.cones, y, dual=True)
    margin = -float(problem.b @ y)
    if margin <= 1e-12 * float(abs(problem.b) @ abs(y)):
        return math.inf
    # A constant r off the diagonal of a cone can call for r² on it. That is the worst case, so it
    # gets a thinner margin of safety.
    largest = demanded_size(problem)
    reach = max(largest, 1e-2 * largest**2)
    return reach * float(abs(problem.A.T @ y).max()) / margin


def _unboundedness_error(problem: ConicProblem, x: Vector) -> float:
    """Return how far x is from a direction that stays in the cones and lowers the objective."""
    descent = -float(problem.c @ x)
    if descent <= 1e-12 * float(abs(problem.c) @ abs(x)):
        return math.inf
    # A row with small coefficients must not be allowed to hide its violation.
    reach = problem.magnitudes @ np.ones(len(x))
    direction = problem.A @ x / problem.cones.spread(np.where(reach > 0, np.minimum(reach, 1), 1))
    violation = abs(direction - project(problem.cones, direction)).max()
    return float(max(violation, abs(problem.F.T @ (problem.F @ x)).max())) / descent


def project(cones: Cones, vector: Vector, *, dual: bool = False) -> Vector:
    """Return the nearest point in the cones, or in their duals."""
    nearest = vector.copy()
    for kind, rows in cones:
        part = vector[rows]
        if kind is Cone.ZERO:
            nearest[rows] = part if dual else 0.0
        elif kind is Cone.NONNEGATIVE:
            nearest[rows] = np.maximum(part, 0.0)
        elif kind is Cone.SECOND_ORDER:
            nearest[rows] = _project_second_order(part)
        elif kind is Cone.ROTATED:
            nearest[rows] = _rotated(_project_second_order(_rotated(part)))
        else:
            values, vectors = np.linalg.eigh(smat(part))
            negative = vectors[:, values < 0]
            nearest[rows] -= svec(negative * values[values < 0] @ negative.T)
    return nearest


def _project_second_order(vector: Vector) -> Vector:
    head, radius = vector[0], np.linalg.norm(vector[1:])
    if radius <= head:
        return vector
    if radius <= -head:
        return np.zeros_like(vector)
    return (head + radius) / 2 * np.append(1.0, vector[1:] / radius)


def _rotated(vector: Vector) -> Vector:
    heads = np.array([vector[0] + vector[1], vector[0] - vector[1]]) / math.sqrt(2)
    return np.concatenate([heads, vector[2:]])
