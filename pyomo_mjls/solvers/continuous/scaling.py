"""The change of variables under which a solver is given a problem, and the ways to choose it.

The original problem is min f(x) subject to A x + b ∈ cones. The solver sees

    min σ f(x)  subject to  R (A x + b) ∈ cones,    over z, where x = origin + D T z.

The diagonal R and D and the number σ come from `equilibration`. T is the identity, unless columns
are nearly collinear. The aim is that z and the rows are of order one at the solution. Rows that
are *prescaled*, those of the specifications, are expected to be so already. A row's *terms* are
|A||x| + |b|, and f(x) is ½‖F x‖² + c'x + constant.

`attempts` begins with `from_data` and `near_solution`, and rescales at the points that it finds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Point, Vector
from pyomo_mjls.solvers.continuous.centring import cancelling_point
from pyomo_mjls.solvers.continuous.collinearity import near_null_directions
from pyomo_mjls.solvers.continuous.equilibration import (
    Factors,
    factors_at,
    factors_from_data,
    implied_size,
    scaled_matrix,
)
from pyomo_mjls.solvers.tolerances import CANCELLED_GRADIENT
from pyomo_mjls.support.linalg import zero_if_cancelled

_NEGLIGIBLE_CONSTANT = 1e-3
"""A constant below this share of the size that the others imply says nothing of the solution's."""

_CENTRING_ERROR = 1e-10
"""At an origin from least squares, a row counts as zero up to this share of its terms."""

_SOLVER_ERROR = 1e-6
"""The same at an origin that a solver found."""


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """The `original` problem in z, where ``x = origin + columns * (basis @ z)``.

    Attributes
    ----------
    rows, objective
        The diagonal of R, and σ: the factors by which the rows and the objective are multiplied.
    columns
        The diagonal of D: the unit of each variable.
    first_rows, first_columns
        R and D as `from_data`, `refitted_at` or `fitted_to` last gave them. `refined_at` leaves
        them as they are, so a solver's point cannot ease the tests that are made in these units.
    rescalings
        The number of rescalings that led here.
    basis
        T, or None for the identity.
    unrefined
        The scaling that this one refines, or None if it was itself fitted to data.
    """

    original: ConicProblem
    origin: Vector
    rows: Vector
    columns: Vector
    objective: float
    first_rows: Vector
    first_columns: Vector
    rescalings: int = 0
    basis: sparse.csr_array | None = None
    unrefined: ScaledProblem | None = None

    @classmethod
    def from_data(cls, original: ConicProblem, *, keep_prescaled: bool = True) -> ScaledProblem:
        """Scale a problem about zero, before anything is known of its solution.

        With `keep_prescaled`, the prescaled rows get a factor of one.
        """
        kept = original.prescaled & keep_prescaled
        return cls.of(original, factors_from_data(original, kept))

    @classmethod
    def of(cls, original: ConicProblem, factors: Factors) -> ScaledProblem:
        """Scale a problem about zero, by given factors."""
        rows, columns, objective = factors
        return cls(original, np.zeros(len(columns)), rows, columns, objective, rows, columns)

    def near_solution(self) -> ScaledProblem:
        """Return a scaling about the point at which large constants cancel, or else this one."""
        if not self.is_usable or (z := cancelling_point(self.problem)) is None:
            return self
        x = self.origin + self.step(z)
        centred = self._centred(x, abs(x) + self.columns, _CENTRING_ERROR)
        rows, columns, objective = factors_from_data(centred, centred.prescaled)
        return replace(self, origin=x, rows=rows, columns=columns, objective=objective)

    @cached_property
    def problem(self) -> ConicProblem:
        """The problem in z, which the solver is given."""
        centred = self.original.centred_at(self.origin)
        # Magnified round-off in the gradient would lead the solver off along the null space of F.
        gradient = zero_if_cancelled(centred.c, abs(self.original.c), CANCELLED_GRADIENT)
        root = np.full(centred.F.shape[0], math.sqrt(self.objective))
        scaled = replace(
            centred,
            A=scaled_matrix(centred.A, self.rows, self.columns),
            b=self.rows * centred.b,
            c=self.objective * self.columns * gradient,
            F=scaled_matrix(centred.F, root, self.columns),
            constant=self.objective * centred.constant,
        )
        if (basis := self.basis) is None:
            return scaled
        return replace(scaled, A=scaled.A @ basis, c=scaled.c @ basis, F=scaled.F @ basis)

    @cached_property
    def collinear(self) -> tuple[Indices, sparse.csc_array]:
        """The k collinear columns that T has not replaced, and their directions in z, as (n, k).

        A column is collinear if it is nearly a combination of others, and its direction is the step
        in z along which they nearly cancel. They are sought in the `unrefined` scaling, since a
        refinement magnifies some rows until they hide the others.
        """
        if self.basis is not None:
            return np.zeros(0, np.intp), sparse.csc_array((len(self.columns), 0))
        if self.unrefined is None:
            return near_null_directions(self.problem)
        columns, directions = self.unrefined.collinear
        ratios = sparse.diags_array(self.unrefined.columns / self.columns)
        return columns, sparse.csc_array(ratios @ directions)

    @property
    def is_usable(self) -> bool:
        """Whether every factor is positive and finite, and the scaled problem is finite."""
        factors = np.concatenate([self.rows, self.columns, [self.objective]])
        return bool(((factors > 0) & (factors < math.inf)).all()) and self.problem.is_finite

    def step(self, z: Vector) -> Vector:
        """Return D T z, the change of x that a change of z makes."""
        return self.columns * (z if self.basis is None else self.basis @ z)

    def coordinates(self, step: Vector) -> Vector:
        """Return (D T)⁻¹ step, the change of z that makes a change of x."""
        in_units = step / self.columns
        return in_units if self.basis is None else spsolve(sparse.csc_matrix(self.basis), in_units)

    def scale(self, point: Point) -> Point:
        """Return a point of the original problem in the scaled one."""
        return Point(self.coordinates(point.x - self.origin), point.y * self.objective / self.rows)

    def unscale(self, point: Point) -> Point:
        """Return a point of the scaled problem in the original one."""
        return Point(self.origin + self.step(point.x), point.y * self.rows / self.objective)

    def refined_at(self, point: Point, size: float, magnify: bool) -> ScaledProblem:
        """Rescale about a point near the solution, where the objective has this size.

        The point and the size are in the original units. `magnify` asks for finer units than the
        point suggests. Collinear columns are replaced however small the objective is: the slopes
        along them count in its error, and a solver brings those down only as coordinates.
        """
        base = self._without_collinearity()
        factors = factors_at(base.problem, base.scale(point), size * self.objective, magnify)
        return replace(base._rescaled(point.x, factors), unrefined=self.unrefined or self)

    def refitted_at(self, x: Vector) -> ScaledProblem:
        """Move the origin to an x that may be far from optimal, and fit all factors to the data."""
        centred = self._centred(x, x, _SOLVER_ERROR)
        centred = replace(
            centred, b=np.where(self._has_negligible_constant(centred), 0.0, centred.b)
        )
        # The mask is all false, so that the prescaled rows get new factors too.
        rows, columns, objective = factors_from_data(centred, np.zeros(len(centred.b), dtype=bool))
        return ScaledProblem(
            self.original, x, rows, columns, objective, rows, columns, self.rescalings + 1
        )

    def fitted_to(self, kept: Mask, least_peak: float) -> ScaledProblem:
        """Keep the factors of some rows, and fit the columns and the other rows to those.

        The unit of a variable in those rows grows by at most 1 / `least_peak`.
        """
        fitted = self._rescaled(self.origin, factors_from_data(self.problem, kept, least_peak))
        return replace(fitted, first_rows=fitted.rows, first_columns=fitted.columns)

    def _centred(self, x: Vector, sizes: Vector, error: float) -> ConicProblem:
        """Return the original problem about x, with zero for constants that are only x's error.

        Those are the ones up to error · (|A||sizes| + |b|). No factor should be fitted to them.
        """
        centred = self.original.centred_at(x)
        return replace(
            centred, b=zero_if_cancelled(centred.b, self.original.row_terms(sizes), error)
        )

    def _has_negligible_constant(self, centred: ConicProblem) -> Mask:
        """Say which prescaled rows have a constant that is too small to show the solution's size.

        Such is an initial state of 1e-20 where a limit asks for a state of 1. A constant is never
        negligible in a row without variables that is a pivot, such as a matrix's diagonal entry.
        """
        in_units = replace(
            centred,
            A=scaled_matrix(centred.A, self.first_rows, self.first_columns),
            b=self.first_rows * centred.b,
        )
        is_constant_pivot = centred.cones.is_pivot & (np.diff(centred.A.indptr) == 0)
        is_small = abs(in_units.b) < _NEGLIGIBLE_CONSTANT * implied_size(in_units)
        return centred.prescaled & is_small & ~is_constant_pivot

    def _without_collinearity(self) -> ScaledProblem:
        """Return the scaling in which T replaces each collinear column by its direction."""
        replaced, directions = self.collinear
        if not len(replaced):
            return self
        n = len(self.columns)
        order = np.arange(n)  # for each column of T, the column of (I, directions) that it takes
        order[replaced] = n + np.arange(len(replaced))
        basis = sparse.hstack([sparse.eye_array(n), directions], format="csc")[:, order]
        return replace(self, basis=sparse.csr_array(basis))

    def _rescaled(self, origin: Vector, factors: Factors) -> ScaledProblem:
        """Move the origin, and apply factors for the scaled problem on top of the present ones."""
        rows, columns, objective = factors
        return replace(
            self,
            origin=origin,
            rows=rows * self.rows,
            columns=columns * self.columns,
            objective=objective * self.objective,
            rescalings=self.rescalings + 1,
            # With E = diag(columns), D T E = (D E)(E⁻¹ T E).
            basis=None if self.basis is None else scaled_matrix(self.basis, 1 / columns, columns),
            unrefined=None,
        )
