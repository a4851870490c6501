"""One adapter for each solver: its order of cones, its statuses and its settings."""

from pyomo_mjls.solvers.adapters.base import Adapter, Answer
from pyomo_mjls.solvers.adapters.clarabel import Clarabel
from pyomo_mjls.solvers.adapters.cvxpy import Cvxpy
from pyomo_mjls.solvers.adapters.mosek import Mosek
from pyomo_mjls.solvers.adapters.scs import Scs

__all__ = ["Adapter", "Answer", "Clarabel", "Cvxpy", "Mosek", "Scs"]
