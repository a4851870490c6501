"""A problem in the units of one attempt."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_mjls.solvers.problem import ConicProblem, Point
from pyomo_mjls.solvers.scaling import Scaling, misfit, scaling_at, scaling_from_data


@dataclass(frozen=True, eq=False)
class Frame:
    """A scaled problem, and the way that led to it.

    Attributes
    ----------
    problem
        What the solver is given.
    scaling
        From the original problem to `problem`.
    reference
        The problem as scaled from its data alone. No poor point has had a say in its units, so
        the checks fall back on them.
    drift
        From `reference` to `problem`.
    """

    problem: ConicProblem
    scaling: Scaling
    reference: ConicProblem
    drift: Scaling
    rescalings: int = 0

    @classmethod
    def from_data(cls, original: ConicProblem, *, trust_anchors: bool = True) -> Frame:
        """Return the first frame of a problem."""
        scaling = scaling_from_data(original, original.anchored & trust_anchors)
        scaled = scaling.apply(original)
        no_drift = Scaling(np.ones(len(scaled.b)), np.ones(len(scaled.c)), 1.0)
        return cls(scaled, scaling, scaled, no_drift)

    @property
    def objective_unit(self) -> float:
        """The size that the data suggest for the objective. A heavy penalty does not set it."""
        lightest = abs(self.reference.c[self.reference.c != 0]).min(initial=1.0)
        return self.drift.objective * max(float(lightest), 1e-4)

    def misfit(self, point: Point) -> float:
        """Return how far the terms are off order one at a point of the original problem."""
        return misfit(self.problem, self.scaling.scale(point).x)

    def rescaled_at(self, point: Point) -> Frame:
        """Return the frame whose terms are of order one at a point of the original problem."""
        step = scaling_at(self.problem, self.scaling.scale(point).x)
        return replace(
            self,
            problem=step.apply(self.problem),
            scaling=self.scaling.then(step),
            drift=self.drift.then(step),
            rescalings=self.rescalings + 1,
        )
