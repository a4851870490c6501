"""A problem in the units, and about the origin, in which a solver is given it.

All of this only steers the solver.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_mjls.backends.standard_form import ConicProblem, Point, Vector
from pyomo_mjls.solvers.continuous.equilibration import (
    Factors,
    factors_at,
    factors_from_data,
    scaled_matrix,
)
from pyomo_mjls.support.linalg import snapped


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """The `original` problem in z, where ``x = origin + columns * z``.

    Attributes
    ----------
    rows, objective
        The factors by which these are multiplied.
    first_rows, first_columns
        As they were found from the data, before any solver's point had a say.
    rescalings
        The number of times that the origin has moved.
    """

    original: ConicProblem
    origin: Vector
    rows: Vector
    columns: Vector
    objective: float
    first_rows: Vector
    first_columns: Vector
    rescalings: int = 0

    @classmethod
    def from_data(cls, original: ConicProblem, *, keep_prescaled: bool = True) -> ScaledProblem:
        """Scale a problem before anything is known of its solution."""
        rows, columns, objective = factors_from_data(original, original.prescaled & keep_prescaled)
        return cls(original, np.zeros(len(columns)), rows, columns, objective, rows, columns)

    @cached_property
    def problem(self) -> ConicProblem:
        """What the solver is given."""
        centred = self.original.centred_at(self.origin)
        root = np.full(centred.F.shape[0], math.sqrt(self.objective))
        return replace(
            centred,
            A=scaled_matrix(centred.A, self.rows, self.columns),
            b=self.rows * centred.b,
            c=self.objective * self.columns * centred.c,
            F=scaled_matrix(centred.F, root, self.columns),
            constant=self.objective * centred.constant,
        )

    def scale(self, point: Point) -> Point:
        """Return a point of the original problem in the scaled one."""
        return Point((point.x - self.origin) / self.columns, point.y * self.objective / self.rows)

    def unscale(self, point: Point) -> Point:
        """Return a point of the scaled problem in the original one."""
        return Point(self.origin + point.x * self.columns, point.y * self.rows / self.objective)

    def refined_at(self, point: Point, size: float, magnify: bool) -> ScaledProblem:
        """Centre the problem at a point near its solution, where the objective has this size."""
        in_scale = self.scale(point), size * self.objective
        rows, columns, objective = factors_at(self.problem, *in_scale, magnify)
        factors = rows * self.rows, columns * self.columns, objective * self.objective
        return self._moved(point.x, factors)

    def refitted_at(self, x: Vector) -> ScaledProblem:
        """Centre the problem at a point that shows no more than where to look, and start afresh."""
        centred = self.original.centred_at(x)
        # What is left of a row that holds at x is the solver's error, and no scale.
        centred = replace(centred, b=snapped(centred.b, self.original.row_terms(x), 1e-6))
        rows, columns, objective = factors_from_data(centred, np.zeros(len(centred.b), dtype=bool))
        moved = self._moved(x, (rows, columns, objective))
        return replace(moved, first_rows=rows, first_columns=columns)

    def _moved(self, origin: Vector, factors: Factors) -> ScaledProblem:
        firsts = self.first_rows, self.first_columns
        return ScaledProblem(self.original, origin, *factors, *firsts, self.rescalings + 1)
