"""A problem in the units of one attempt."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_mjls.backends.standard_form import ConicProblem, Point
from pyomo_mjls.solvers.continuous.scaling import Scaling, misfit, scaling_at, scaling_from_data

_PENALTY_RATIO = 1e-4
"""The objective's unit follows its lightest term, so that a heavy penalty does not set it, but
only down to this fraction of the heaviest."""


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
    unit
        The size that the data suggest for the original objective. Far below it, an optimum may
        pass for zero.
    """

    problem: ConicProblem
    scaling: Scaling
    reference: ConicProblem
    drift: Scaling
    unit: float
    rescalings: int = 0

    @classmethod
    def from_data(cls, original: ConicProblem, *, instead_of: Frame | None = None) -> Frame:
        """Return the first frame of a problem, or one that ignores the anchors instead of it."""
        scaling = scaling_from_data(original, original.prescaled & (instead_of is None))
        scaled = scaling.apply(original)
        no_drift = Scaling(np.ones(len(scaled.b)), np.ones(len(scaled.c)), 1.0)
        lightest = float(abs(scaled.c[scaled.c != 0]).min(initial=1.0))
        unit = max(lightest, _PENALTY_RATIO) / scaling.objective
        if instead_of is not None:
            # Data can be huge and yet cancel, as on an unstable plant, so the finer unit counts.
            unit = min(unit, instead_of.unit)
        return cls(scaled, scaling, scaled, no_drift, unit)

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
