"""How far a design is from the best of all policies, and refolding its cells to bring it nearer."""

from pyomo_mjls.workflows.gap.bound import optimality_gap
from pyomo_mjls.workflows.gap.refinement import refine
from pyomo_mjls.workflows.gap.report import Gap

__all__ = ["Gap", "optimality_gap", "refine"]
