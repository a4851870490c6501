"""How far a point is from optimal, whatever the solver says of it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import lsqr

from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem, Point, Vector
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.tolerances import LARGEST_TERMS, LAST_DIGITS

_TERMS = 0.1, 30.0
"""The range to which the terms of a scaled row or column are clipped. They may all be zero, or
be large only because the origin is far away."""

_LIGHTEST_COST = 1e-6
"""A variable with a cost must be balanced to that cost, down to this share of the heaviest."""

_OVERLOOKED = 0.1
"""The solver has missed a cost that is off balance by this share of the forces on its variable."""

_CHOSEN = 10.0, 1e-5
"""The terms count for at most this multiple of what can be chosen, and at least this share."""

_REACH = 100.0
"""After a change of origin, the optimum is taken to lie within this many units of the point."""


@dataclass(frozen=True)
class Residuals:
    """The measures of a point. One that could not be computed is infinite, and never NaN.

    Attributes
    ----------
    primal, dual
        The largest violation of a cone, and of stationarity, over the terms summed there. The
        second is at least the share of the objective that the solver has overlooked.
    error
        An estimate of the objective's error.
    size
        The objective's value, or its terms without the constant if those are smaller.
    below
        By how much the optimum may lie below the objective's value.
    """

    primal: float
    dual: float = 0.0
    error: float = 0.0
    size: float = math.inf
    below: float = 0.0

    @property
    def objective(self) -> float:
        """The relative error of the objective."""
        if not self.error:
            return 0.0
        return self.error / self.size if self.size else math.inf

    @property
    def interval(self) -> float:
        """The largest size that the optimum may have."""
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

    problem = scaled.problem
    cones = scaled.problem.cones
    z = point.x
    values = problem.values(z)
    sizes = cones.spread(np.maximum(abs(values), problem.row_terms(z).clip(*_TERMS)))
    inside = project(cones, values / sizes)
    violation = values / sizes - inside
    primal = float(abs(violation).max())
    if not problem.has_objective:
        return Residuals(primal) if math.isfinite(primal) else UNMEASURED

    weights = project(cones, point.y * sizes, dual=True)
    y = weights / sizes
    imbalance = problem.gradient(z) - problem.A.T @ y
    forces = problem.magnitudes.T @ abs(y) + abs(problem.c) + abs(problem.F.T) @ abs(problem.F @ z)
    is_priced = (problem.c != 0) & (np.bincount(problem.F.indices, minlength=len(z)) == 0)
    floors = np.where(is_priced, _LIGHTEST_COST, _TERMS[0])
    dual = float((abs(imbalance) / np.maximum(forces, floors)).max())

    # To first order the objective is off by y'(Ax + b), and the dual bound by x'(imbalance).
    reach = z + scaled.coordinates(scaled.origin).clip(-_REACH, _REACH)
    # Along collinear columns the optimum may be a unit of the rows away, however far that is in x.
    slopes = imbalance @ scaled.collinear[1]
    dual_effect = _dual_effect(problem, reach, imbalance) + float(np.linalg.norm(slopes))
    error = abs(float(weights @ inside)) + _effect(weights, violation) + dual_effect
    below = float(y @ values) + 2 * dual_effect
    value = abs(problem.objective(z)) / scaled.objective
    size = _size(scaled.original, original.x, value)

    # A cost that the solver has overlooked is harmless only if it is a small share of that size.
    # Unlike a scaled cost, this share does not depend on the units that were guessed.
    is_overlooked = is_priced & (abs(imbalance) > _OVERLOOKED * forces)
    if paid := abs(scaled.original.c * original.x)[is_overlooked].sum():
        dual = max(dual, float(paid / max(size, paid)))
    error = error / scaled.objective + _lost_in_squares(scaled, original.x)
    measures = primal, dual, error, size, below / scaled.objective
    return Residuals(*measures) if np.isfinite(measures).all() else UNMEASURED


def _size(problem: ConicProblem, x: Vector, value: float) -> float:
    """Return the objective's value, or less if its terms show that less can be chosen.

    No choice changes its constant, the cost of bringing each variable from zero to its bounds, or
    the constant that is left when its squares are completed.
    """
    terms = problem.objective_terms(x)
    nearest = np.clip(0.0, *problem.bounds)
    chosen = problem.centred_at(nearest).objective_terms(x - nearest) if nearest.any() else terms
    size = np.minimum(value, np.clip(_CHOSEN[0] * chosen, _CHOSEN[1] * terms, terms))
    if problem.F.nnz:
        roots, slopes = _along_squares(problem, problem.gradient(x))
        chosen = float(roots @ roots / 2 + abs(slopes) @ abs(x))
        size = np.clip(_CHOSEN[0] * chosen, _CHOSEN[1] * size, size)
    return float(size)


def _lost_in_squares(scaled: ScaledProblem, x: Vector) -> float:
    """Return the round-off in ‖F x‖², beyond that of a point of a plausible size.

    A solver can drift along a direction that no square reads, until F x has no digits left.
    """
    beyond = np.maximum(abs(x) - LARGEST_TERMS * scaled.first_columns, 0.0)
    return float(np.sum((LAST_DIGITS * abs(scaled.original.F) @ beyond) ** 2))


def _along_squares(problem: ConicProblem, slope: Vector) -> tuple[Vector, Vector]:
    """Return v and the rest r with slope = F'v + r, for the least r."""
    v = lsqr(problem.F.T, slope, atol=1e-10, btol=1e-10, iter_lim=200)[0]
    return v, slope - problem.F.T @ v


def _dual_effect(problem: ConicProblem, x: Vector, imbalance: Vector) -> float:
    """Return how far an imbalance may move the dual bound."""
    effect = _effect(x, imbalance)
    if not problem.F.nnz:
        return effect
    # The part F'v of the imbalance meets the objective's curvature, and costs only ½‖v‖².
    v, rest = _along_squares(problem, imbalance)
    return float(np.minimum(effect, v @ v / 2 + _effect(x, rest)))


def _effect(weights: Vector, errors: Vector) -> float:
    """Return the size of ``weights @ errors``, without credit for a lucky cancellation."""
    products = weights * errors
    return float(np.maximum(abs(products.sum()), np.linalg.norm(products)))
