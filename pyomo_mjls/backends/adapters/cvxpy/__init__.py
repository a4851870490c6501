"""The solvers that CVXPY can reach. CVXPY is optional, and so is imported only where it is used.

- `program` states the standard form in CVXPY, and reads a solution back.
- `adapter` runs any solver on it.
- `evidence` recovers the multipliers or the certificate that a solver does not give.
- `solvers` has what differs among them: their options, limits, logs and counts of iterations.
"""

from pyomo_mjls.backends.adapters.cvxpy.adapter import Cvxpy
from pyomo_mjls.backends.adapters.cvxpy.solvers import behind_cvxpy

__all__ = ["Cvxpy", "behind_cvxpy"]
