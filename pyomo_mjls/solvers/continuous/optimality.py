"""How far a point is from optimal, whatever the solver says of it.

For min f(x) = ½‖F x‖² + c'x + constant subject to s = A x + b ∈ K, the optimality conditions are

    s ∈ K,    y ∈ K*,    r = ∇f(x) - A'y = 0,    y's = 0.

`residuals` measures the violation of s ∈ K and the dual residual r, each relative to its *terms*:
the absolute values that are summed in it. From those and y's it estimates the error of f, to first
order. `acceptance` compares the results with the tolerances.

Here y holds the multipliers, and K* is the dual cone. The solver works on a scaled problem in z,
whose objective is f times ``scaled.objective``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import lsqr

from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem, Point, Vector
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.tolerances import (
    LARGEST_DISTANCE,
    LARGEST_TERMS,
    LEAST_OBJECTIVE_SHARE,
    OVERLOOKED_COST,
    SCALED_TERMS,
    SMALLEST_COST,
    VARIABLE_PART_FACTOR,
)
from pyomo_mjls.support.tolerances import LAST_DIGITS

_LSQR_TOLERANCE = 1e-10
"""Where LSQR stops in splitting a vector into F'v and a rest. The rest takes up any error in v."""


@dataclass(frozen=True)
class Residuals:
    """The measures of a point. One that could not be computed is infinite, and never NaN.

    Attributes
    ----------
    primal, dual
        The largest violation of a cone, and the largest entry of r, each over its terms. `dual` is
        at least the share of the objective that is due to costs the solver overlooked: those of
        variables with a linear cost whose entry of r is far from zero.
    error
        An estimate of the objective's absolute error.
    size
        What that error is relative to: |f(x)|, or less if much of f does not depend on x.
    suboptimality
        By how much the optimum may lie below f(x).
    """

    primal: float
    dual: float = 0.0
    error: float = 0.0
    size: float = math.inf
    suboptimality: float = 0.0

    @property
    def objective(self) -> float:
        """The relative error of the objective."""
        if not self.error:
            return 0.0
        return self.error / self.size if self.size else math.inf

    @property
    def largest_size(self) -> float:
        """The largest size that the objective may have at the optimum."""
        return self.size + self.error

    @property
    def may_be_zero(self) -> bool:
        """Whether the error leaves open that the objective is zero."""
        return self.size <= 10 * self.error

    def __str__(self) -> str:
        return (
            f"primal residual {self.primal:.1e}, dual residual {self.dual:.1e}, "
            f"objective error {self.objective:.1e}"
        )


UNMEASURED = Residuals(math.inf, math.inf, math.inf, 0.0, math.inf)
"""The measures of a point at which something overflows. They pass no test."""


def residuals(scaled: ScaledProblem, point: Point) -> Residuals:
    """Measure a point of the scaled problem. The objective's figures are in the original units."""
    original = scaled.unscale(point)
    if not (np.isfinite(original.x).all() and np.isfinite(original.y).all()):
        return UNMEASURED

    # The primal residual. Geometric means make the division by the sizes map K onto itself.
    problem = scaled.problem
    z = point.x
    s = problem.values(z)
    sizes = np.maximum(abs(s), problem.row_terms(z).clip(*SCALED_TERMS))
    sizes = problem.cones.geometric_means(sizes)
    inside = project(problem.cones, s / sizes)
    violation = s / sizes - inside
    primal = float(abs(violation).max())
    if not problem.has_objective:
        return Residuals(primal) if math.isfinite(primal) else UNMEASURED

    # The dual residual, with y projected on K*. The weights are the multipliers of s / sizes.
    weights = project(problem.cones, point.y * sizes, dual=True)
    y = weights / sizes
    r = problem.gradient(z) - problem.A.T @ y
    r_terms = problem.magnitudes.T @ abs(y) + abs(problem.c) + abs(problem.F.T) @ abs(problem.F @ z)
    has_linear_cost = (problem.c != 0) & (np.bincount(problem.F.indices, minlength=len(z)) == 0)
    floors = np.where(has_linear_cost, SMALLEST_COST, SCALED_TERMS[0])
    dual = float((abs(r) / np.maximum(r_terms, floors)).max())

    # To first order f is off by y's, and the dual bound by r'(z - z*) for an optimum z*. As z* is
    # unknown, the point's distance from x = 0 stands for z - z*. If the scaling has moved the
    # origin, that move counts for at most LARGEST_DISTANCE units.
    distance = z + scaled.coordinates(scaled.origin).clip(-LARGEST_DISTANCE, LARGEST_DISTANCE)
    # Where columns nearly cancel, a long step w in z moves the rows by only one, and the optimum
    # may be that far away. ``collinear[1]`` has such steps as its columns.
    slopes = r @ scaled.collinear[1]
    dual_error = _dual_bound_error(problem, distance, r) + float(np.linalg.norm(slopes))
    # y's is counted in two parts: with the projection of s on K, and with the violation.
    error = abs(float(weights @ inside)) + _inner_product_size(weights, violation) + dual_error
    suboptimality = (float(y @ s) + 2 * dual_error) / scaled.objective
    size = objective_size(scaled.original, original.x, abs(problem.objective(z)) / scaled.objective)

    # A cost that the solver has overlooked is harmless only if it is a small share of that size.
    # Unlike a scaled cost, this share does not depend on the units that were guessed.
    is_overlooked = has_linear_cost & (abs(r) > OVERLOOKED_COST * r_terms)
    if overlooked := abs(scaled.original.c * original.x)[is_overlooked].sum():
        dual = max(dual, float(overlooked / max(size, overlooked)))
    error = error / scaled.objective + _round_off_in_squares(scaled, original.x)
    measures = primal, dual, error, size, suboptimality
    return Residuals(*measures) if np.isfinite(measures).all() else UNMEASURED


def objective_size(problem: ConicProblem, x: Vector, value: float) -> float:
    """Return what the objective's error is relative to: `value` = |f(x)|, or less.

    A large part of f that x cannot change must not excuse an error in the rest. There are three
    such parts, and for each a measure of f that leaves it out.

    - The constant. It is not in the terms T = |c|'|x| + ½‖F x‖².
    - The cost of bringing the variables from zero to x₀, the nearest point within their bounds. It
      is not in V₁ = |∇f(x₀)|'|x - x₀| + ½‖F(x - x₀)‖².
    - The constant left by completing the squares. With ∇f(x) = F'v + rest, it is not in
      V₂ = ½‖v‖² + |rest|'|x|.

    With α = `VARIABLE_PART_FACTOR` and ε = `LEAST_OBJECTIVE_SHARE`, the result is

        S = min(value, clip(α V₁, ε T, T)),    and then clip(α V₂, ε S, S) if there are squares.
    """
    terms = problem.objective_terms(x)
    x0 = np.clip(0.0, *problem.bounds)
    V1 = problem.centred_at(x0).objective_terms(x - x0) if x0.any() else terms
    size = np.minimum(
        value, np.clip(VARIABLE_PART_FACTOR * V1, LEAST_OBJECTIVE_SHARE * terms, terms)
    )
    if problem.F.nnz:
        v, rest = _split_along_squares(problem, problem.gradient(x))
        V2 = float(v @ v / 2 + abs(rest) @ abs(x))
        size = np.clip(VARIABLE_PART_FACTOR * V2, LEAST_OBJECTIVE_SHARE * size, size)
    return float(size)


def _round_off_in_squares(scaled: ScaledProblem, x: Vector) -> float:
    """Return the round-off in ‖F x‖² that is due to the part of x beyond a plausible size.

    A solver can drift along the null space of F, until F x has no digits left.
    """
    beyond = np.maximum(abs(x) - LARGEST_TERMS * scaled.first_columns, 0.0)
    return float(np.sum((LAST_DIGITS * abs(scaled.original.F) @ beyond) ** 2))


def _split_along_squares(problem: ConicProblem, vector: Vector) -> tuple[Vector, Vector]:
    """Return v and the shortest rest with vector = F'v + rest."""
    v = lsqr(problem.F.T, vector, atol=_LSQR_TOLERANCE, btol=_LSQR_TOLERANCE, iter_lim=200)[0]
    return v, vector - problem.F.T @ v


def _dual_bound_error(problem: ConicProblem, distance: Vector, r: Vector) -> float:
    """Return how far the dual residual r may move the dual bound, with the optimum so far away."""
    linear_error = _inner_product_size(distance, r)
    if not problem.F.nnz:
        return linear_error
    # The part F'v of r meets the objective's curvature, and costs at most ½‖v‖² at any distance.
    v, rest = _split_along_squares(problem, r)
    return float(np.minimum(linear_error, v @ v / 2 + _inner_product_size(distance, rest)))


def _inner_product_size(a: Vector, b: Vector) -> float:
    """Return max(|a'b|, ‖a ∘ b‖): the size of a'b, without credit for a lucky cancellation."""
    products = a * b
    return float(np.maximum(abs(products.sum()), np.linalg.norm(products)))
