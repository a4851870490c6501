"""One run of Clarabel or SCS on a conic problem, for the layers below Pyomo.

They use it for auxiliary problems, such as a worst case or the extent of a set, and judge the
answer themselves. A user's model goes through `solvers/` instead, which scales, checks and retries.
"""

from __future__ import annotations

import math
from typing import Any

from pyomo_mjls.backends.adapters import Adapter, Answer, Clarabel
from pyomo_mjls.backends.adapters.scs import SingleRunScs
from pyomo_mjls.backends.standard_form import ConicProblem

_SOLVERS: dict[str, type[Adapter]] = {"clarabel": Clarabel, "scs": SingleRunScs}


def solve_conic(problem: ConicProblem, solver: str = "clarabel", **settings: Any) -> Answer:
    """Run a solver once, with any of its own settings.

    The problem is not scaled and the answer is not checked. Its variables `x` and multipliers `y`
    may be None after a numerical failure. At an optimum, ``A.T @ y`` is the objective's gradient.
    """
    return _SOLVERS[solver](problem, settings, tee=None, start=None).solve(math.inf)
