"""The sets with which users bound the uncertainty ζ = (z, d), gathered from `kinds` for export.

z is the uncertain part of the initial state, and d holds the disturbances of all steps.
"""

from pyomo_mjls.problem.sets.kinds.budget import Budget
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ball, Box, Ellipsoid
from pyomo_mjls.problem.sets.kinds.polytope import Polytope

__all__ = ["Ball", "Box", "Budget", "Ellipsoid", "Polytope"]
