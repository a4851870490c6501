"""One adapter for each solver: its order of cones, its statuses and its settings."""

from pyomo_mjls.backends.adapters.base import Adapter, Answer
from pyomo_mjls.backends.adapters.clarabel import Clarabel
from pyomo_mjls.backends.adapters.cvxpy import Cvxpy, behind_cvxpy
from pyomo_mjls.backends.adapters.highs import Highs
from pyomo_mjls.backends.adapters.mosek import Mosek
from pyomo_mjls.backends.adapters.scs import Scs

__all__ = ["Adapter", "Answer", "Clarabel", "Cvxpy", "Highs", "Mosek", "Scs", "behind_cvxpy"]
