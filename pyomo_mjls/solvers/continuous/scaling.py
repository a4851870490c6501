"""A problem in the units, and about the origin, in which a solver is given it.

All of this only steers the solver.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Point, Vector
from pyomo_mjls.solvers.continuous.collinearity import weak_directions
from pyomo_mjls.solvers.continuous.equilibration import (
    Factors,
    demanded_size,
    factors_at,
    factors_from_data,
    scaled_matrix,
)
from pyomo_mjls.solvers.continuous.first_origin import cancelling_point
from pyomo_mjls.support.linalg import snapped

_ZERO = 1e-5
"""An objective below this share of its expected size may well be zero."""

_GRADIENT_DIGITS = 1e-13
"""Where the squares cancel a linear cost down to this share, what is left is round-off."""

_DWARFED = 1e-3
"""A constant below this share of what the others demand says nothing of the solution's size."""


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """The `original` problem in z, where ``x = origin + columns * (basis @ z)``.

    Attributes
    ----------
    rows, objective
        The factors by which these are multiplied.
    first_rows, first_columns
        As they were found from the data, before any solver's point had a say.
    rescalings
        The number of times that the origin has moved to a solver's point.
    basis
        The identity, which is None, until collinear columns have been replaced.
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
        """Scale a problem before anything is known of its solution."""
        rows, columns, objective = factors_from_data(original, original.prescaled & keep_prescaled)
        return cls(original, np.zeros(len(columns)), rows, columns, objective, rows, columns)

    def near_solution(self) -> ScaledProblem:
        """Return a first scaling about the point at which any far constants cancel."""
        z = cancelling_point(self.problem) if self.is_usable else None
        if z is None:
            return self
        x = self.origin + self.step(z)
        centred = self.original.centred_at(x)
        # What the least squares leave of a constant is their error, and no scale.
        terms = self.original.row_terms(abs(x) + self.columns)
        centred = replace(centred, b=snapped(centred.b, terms, 1e-10))
        rows, columns, objective = factors_from_data(centred, centred.prescaled)
        return replace(self, origin=x, rows=rows, columns=columns, objective=objective)

    @cached_property
    def problem(self) -> ConicProblem:
        """What the solver is given."""
        centred = self.original.centred_at(self.origin)
        # Magnified round-off in the gradient would lead off along directions that no square reads.
        gradient = snapped(centred.c, abs(self.original.c), _GRADIENT_DIGITS)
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
        """The collinear columns that have not been replaced, and a direction of z for each.

        They are found before any refinement, which magnifies some rows until they hide the others.
        """
        if self.basis is not None:
            return np.zeros(0, np.intp), sparse.csc_array((len(self.columns), 0))
        if self.unrefined is None:
            return weak_directions(self.problem)
        columns, directions = self.unrefined.collinear
        ratios = sparse.diags_array(self.unrefined.columns / self.columns)
        return columns, sparse.csc_array(ratios @ directions)

    @property
    def is_usable(self) -> bool:
        """Whether no factor has overflowed or vanished, and no number of the scaled problem."""
        factors = np.concatenate([self.rows, self.columns, [self.objective]])
        return bool(((factors > 0) & (factors < math.inf)).all()) and self.problem.is_finite

    def step(self, z: Vector) -> Vector:
        """Return the change of x that a change of z makes."""
        return self.columns * (z if self.basis is None else self.basis @ z)

    def coordinates(self, step: Vector) -> Vector:
        """Return the change of z that makes a change of x."""
        in_units = step / self.columns
        return in_units if self.basis is None else spsolve(sparse.csc_matrix(self.basis), in_units)

    def scale(self, point: Point) -> Point:
        """Return a point of the original problem in the scaled one."""
        return Point(self.coordinates(point.x - self.origin), point.y * self.objective / self.rows)

    def unscale(self, point: Point) -> Point:
        """Return a point of the scaled problem in the original one."""
        return Point(self.origin + self.step(point.x), point.y * self.rows / self.objective)

    def refined_at(self, point: Point, size: float, magnify: bool) -> ScaledProblem:
        """Centre the problem at a point near its solution, where the objective has this size."""
        unrefined = self.unrefined or self
        # An objective of zero gains nothing along collinear columns, where the point would drift.
        before = self._without_collinearity() if size * unrefined.objective > _ZERO else self
        in_scale = before.scale(point), size * self.objective
        refined = before._rescaled(point.x, factors_at(before.problem, *in_scale, magnify))
        return replace(refined, unrefined=unrefined)

    def refitted_at(self, x: Vector) -> ScaledProblem:
        """Centre the problem at a point that shows no more than where to look, and start afresh."""
        centred = self.original.centred_at(x)
        # What is left of a row that holds at x is the solver's error, and no scale.
        centred = replace(centred, b=snapped(centred.b, self.original.row_terms(x), 1e-6))
        centred = replace(centred, b=np.where(self._is_dwarfed(centred), 0.0, centred.b))
        rows, columns, objective = factors_from_data(centred, np.zeros(len(centred.b), dtype=bool))
        moved = self._moved(x, (rows, columns, objective))
        return replace(moved, first_rows=rows, first_columns=columns)

    def fitted_to(self, kept: Mask, least_peak: float) -> ScaledProblem:
        """Keep the scale of some rows, and fit the columns and the other rows to those."""
        fitted = self._rescaled(self.origin, factors_from_data(self.problem, kept, least_peak))
        return replace(fitted, first_rows=fitted.rows, first_columns=fitted.columns)

    def _is_dwarfed(self, centred: ConicProblem) -> Mask:
        """Say which constants of the specifications are too small to show the solution's size.

        Such is x0 = 1e-20 where a limit asks for x ≥ 1. A constant pivot of a cone always counts.
        """
        A = scaled_matrix(centred.A, self.first_rows, self.first_columns)
        in_units = replace(centred, A=A, b=self.first_rows * centred.b)
        is_corner = centred.cones.is_pivot & (np.diff(centred.A.indptr) == 0)
        is_small = abs(in_units.b) < _DWARFED * demanded_size(in_units)
        return centred.prescaled & is_small & ~is_corner

    def _without_collinearity(self) -> ScaledProblem:
        """Return the problem with each collinear column replaced by its direction."""
        replaced, directions = self.collinear
        if not len(replaced):
            return self
        n = len(self.columns)
        order = np.arange(n)
        order[replaced] = n + np.arange(len(replaced))
        change = sparse.hstack([sparse.eye_array(n), directions], format="csc")[:, order]
        return replace(self, basis=sparse.csr_array(change))

    def _rescaled(self, origin: Vector, factors: Factors) -> ScaledProblem:
        """Move the origin, and apply these factors on top of the present ones."""
        rows, columns, objective = factors
        combined = rows * self.rows, columns * self.columns, objective * self.objective
        basis = None if self.basis is None else scaled_matrix(self.basis, 1 / columns, columns)
        return replace(self._moved(origin, combined), basis=basis)

    def _moved(self, origin: Vector, factors: Factors) -> ScaledProblem:
        firsts = self.first_rows, self.first_columns
        return ScaledProblem(self.original, origin, *factors, *firsts, self.rescalings + 1)
