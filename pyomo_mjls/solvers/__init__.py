"""Conic solvers for Pyomo models. Importing this package registers them with ``SolverFactory``."""

from pyomo_mjls.solvers import plugins as plugins
from pyomo_mjls.solvers.comparison import compare_solvers
from pyomo_mjls.solvers.errors import UnsupportedConeError, UnsupportedModelError
from pyomo_mjls.solvers.export import write_cbf, write_sdpa

__all__ = [
    "UnsupportedConeError",
    "UnsupportedModelError",
    "compare_solvers",
    "write_cbf",
    "write_sdpa",
]
