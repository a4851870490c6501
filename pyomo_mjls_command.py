"""Makes the solvers of `pyomo_mjls` known to the ``pyomo`` command.

Pyomo loads this module for every command, some versions before ``pyomo.environ``, and gives up if
that fails. So it lies outside the package, which is imported only when one of its solvers is used.
"""

import importlib
from functools import partial
from typing import Any

from pyomo.opt import SolverFactory

SOLVERS = {
    "mjls": "The solver that suits a conic or mixed-integer model",
    "mjls.clarabel": "The conic solver Clarabel",
    "mjls.scs": "The conic solver SCS",
    "mjls.cvxpy": "Any conic solver that CVXPY can reach",
    "mjls.riccati": "Riccati sweeps for state feedback, without its cones",
}
"""The description of each solver, by its name in ``SolverFactory``."""


def _create(name: str, /, **keywords: Any) -> Any:
    """Import the package, and return its solver of this name."""
    # The import registers the real classes in the place of this function.
    importlib.import_module("pyomo_mjls")
    return SolverFactory.get_class(name)(**keywords)


for _name, _doc in SOLVERS.items():
    if _name not in SolverFactory:
        SolverFactory.register(_name, doc=_doc)(partial(_create, _name))
