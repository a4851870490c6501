"""The sets in which the uncertainty ζ = (z, d) is known to lie."""

from pyomo_mjls.problem.sets.kinds.budget import Budget
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ball, Box, Ellipsoid
from pyomo_mjls.problem.sets.kinds.polytope import Polytope

__all__ = ["Ball", "Box", "Budget", "Ellipsoid", "Polytope"]
